"""Fits beside their baselines."""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf

import stratdsl
from models.shared.kernel import KernelSmoother
from models.shared.study import Study

PAPER, OURS = "stratified, paper's weights", "stratified, tuned"
AUTO, KERNEL = "stratified, scale apart, auto", "kernel smoother"
PAPER_COMMON, COMMON, LEDOIT_WOLF = "common, paper's weights", "common, tuned", "Ledoit-Wolf"


class FixedGaussian:
    """One zero-mean Gaussian for all rows, which answers as a `Fit` with no strata does."""

    def __init__(self, covariance: np.ndarray, columns: Sequence[str]) -> None:
        self._covariance = pd.DataFrame(covariance, index=columns, columns=columns)
        self.theta = np.linalg.inv(covariance)

    def score(self, rows: pd.DataFrame) -> dict[str, float]:
        return {"nll": -multivariate_normal(cov=self._covariance).logpdf(rows[self._covariance.columns]).mean()}

    def predict(self, rows: pd.DataFrame, given: Sequence[str]) -> pd.DataFrame:
        known = self._covariance.loc[given]
        gains = np.linalg.solve(known[given], known.drop(columns=given))
        return (rows[given] @ gains).set_axis(known.columns.drop(given) + "_mean", axis=1)


Gaussian = stratdsl.Fit | FixedGaussian


def ledoit_wolf(rows: pd.DataFrame, columns: Sequence[str]) -> FixedGaussian:
    """About zero, as the other models are."""
    return FixedGaussian(LedoitWolf(assume_centered=True).fit(rows[columns]).covariance_, columns)


def contenders(
    study: Study, rows: pd.DataFrame, columns: Sequence[str], paper_common: Mapping[str, float]
) -> dict[str, Gaussian]:
    """The five models that each of the paper's studies compares, all fitted to the rows whose `fold` is `train`."""
    return {
        PAPER: study.solve("paper", rows),
        OURS: study.tuned("tuned", rows),
        PAPER_COMMON: study.solve("common", rows, paper_common),
        COMMON: study.tuned("common", rows),
        LEDOIT_WOLF: ledoit_wolf(rows[rows.fold == "train"], columns),
    }


def smoothers(
    study: Study, rows: pd.DataFrame, found: Mapping[str, float], kernel: KernelSmoother
) -> dict[str, stratdsl.Fit | KernelSmoother]:
    """`auto.strat` and its rival. Without --tune, they take the params `found` and the kernel's own settings."""
    if study.tune:
        kernel.tune()
        print(f"kernel smoother: {', '.join(f'{value:.3g}' for value in kernel.settings)}", file=sys.stderr)
    return {AUTO: study.tuned("auto", rows) if study.tune else study.solve("auto", rows, found), KERNEL: kernel}


def losses(
    model: Gaussian | KernelSmoother, rows: pd.DataFrame, folds: Sequence[str] = ("validate", "test")
) -> dict[str, float]:
    return {f"{fold} nll": model.score(rows[rows.fold == fold])["nll"] for fold in folds}


def held_out(fit: stratdsl.Fit, metric: str = "nll") -> dict[str, float]:
    """A fit's score on each split but `train`. The metric `common_nll` gives its common model's."""
    label = metric.removeprefix("common_")
    return {f"{split} {label}": scores[metric] for split, scores in fit.scores.items() if split != "train"}


def against_common(fit: stratdsl.Fit, metric: str = "nll") -> dict[str, dict[str, float]]:
    return {"stratified": held_out(fit, metric), "common": held_out(fit, f"common_{metric}")}


def random_folds(count: int, random: np.random.Generator) -> np.ndarray:
    """Labels for a 60/20/20 split."""
    return np.array(["train", "validate", "test"])[np.digitize(random.permutation(count) / count, [0.6, 0.8])]
