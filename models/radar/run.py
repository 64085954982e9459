"""The radar study: `python -m models.radar.run`."""

from typing import cast

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import stratdsl
from models.radar import detection, phases, scene
from models.shared.comparison import COMMON, KERNEL, OURS, PAPER, contenders, losses, smoothers
from models.shared.kernel import KernelSmoother
from models.shared.study import Study, run

SEED = 0
DRAWS = 20  # for the detector, at each orientation
TRUTH = "true covariances"
# By auto.strat.
FOUND = {
    "range.weight": 295.5,
    "range.scale": 1.134,
    "azimuth.weight": 15.89,
    "azimuth.scale": 0.07053,
    "doppler.weight": 11.43,
    "doppler.scale": 0.1174,
    "laplacian.interactions": 21.62,
}
PERIODS, KERNEL_SETTINGS = {"range_bin": None, "azimuth_bin": 10, "doppler_bin": None}, (7.17, 2.16, 2.61, 2.59)


def main(study: Study) -> None:
    """Covariances of synthetic radar interference by orientation, and a target detector that uses them."""
    random = np.random.default_rng(SEED)
    truth = scene.true_covariances(random)
    rows = study.keep("rows", scene.measurements(truth, random))
    models = contenders(study, rows, scene.COLUMNS, {"gamma": 0.001, "sparsity": 59.6})
    models |= smoothers(study, rows, FOUND, KernelSmoother(rows, scene.COLUMNS, PERIODS, KERNEL_SETTINGS))
    table = {name: losses(model, rows) for name, model in models.items()}
    table[TRUTH] = {f"{fold} nll": _true_nll(truth, rows[rows.fold == fold]) for fold in ("validate", "test")}

    targets, present = scene.targets(), random.random((*scene.SHAPE, DRAWS)) < 0.5
    returns = scene.interference(truth, DRAWS, random) + present[..., None] * targets[..., None, :]
    thetas = {name: model.theta for name, model in models.items() if name != KERNEL} | {TRUTH: np.linalg.inv(truth)}
    statistics = {name: detection.statistic(theta, targets, returns).ravel() for name, theta in thetas.items()}
    for name, theta in thetas.items():
        table[name]["D"] = detection.divergence(theta, truth)
        table[name]["area under ROC"] = roc_auc_score(present.ravel(), statistics[name])
    study.table("results", table)
    shown = {name: statistics[name] for name in (PAPER, OURS, COMMON, TRUTH)}
    study.figure("roc", detection.roc_figure(present.ravel(), shown))
    study.table("complex", phases.compare(study, truth, rows, cast(stratdsl.Fit, models[OURS]), random))


def _true_nll(truth: np.ndarray, rows: pd.DataFrame) -> float:
    own, y = truth[rows.range_bin, rows.azimuth_bin, rows.doppler_bin], rows[scene.COLUMNS].to_numpy()[..., None]
    return float(np.mean((y * np.linalg.solve(own, y)).sum(axis=(1, 2)) + np.linalg.slogdet(2 * np.pi * own)[1]) / 2)


if __name__ == "__main__":
    run(__file__, main, downloads=False)
