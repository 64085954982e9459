"""The sector study: `python -m models.sectors.run`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import stratdsl
from models.sectors import figures, portfolio
from models.sectors.rows import FUNDS, frame, index_returns
from models.shared.comparison import (
    COMMON,
    OURS,
    PAPER,
    FixedGaussian,
    Gaussian,
    contenders,
    ledoit_wolf,
    losses,
    smoothers,
)
from models.shared.kernel import KernelSmoother
from models.shared.sources import SECTORS, SPY
from models.shared.study import Study, run

CHRONOLOGICAL, INDEX = "stratified, tuned chronologically", "SPY, bought and held"
TRACKED, TRACKED_COMMON = "tracked and stratified", "tracked, common"
STRATIFIED = (PAPER, OURS, CHRONOLOGICAL)
UNTRACKED = "order time(date)\nsplit column(fold)\nloss gaussian(XLB .. XLU)"
# By auto.strat.
FOUND = {
    "vix.weight": 42.83,
    "vix.scale": 3.884,
    "volume.weight": 9.567,
    "volume.scale": 1.632,
    "laplacian.interactions": 4.185,
}
PERIODS, KERNEL_SETTINGS = {"vix_bin": None, "volume_bin": None}, (5.35, 2.83, 8.08)


def main(study: Study) -> None:
    """Covariances of sector returns by market regime, and a portfolio that trades on them through 2018."""
    folder = study.folder(SECTORS, SPY)
    rows = study.keep("rows", frame(folder))
    models = contenders(study, rows, FUNDS, {"gamma": 5, "sparsity": 0})
    every = models | smoothers(study, rows, FOUND, KernelSmoother(rows, FUNDS, PERIODS, KERNEL_SETTINGS))
    study.table("loss", {name: losses(model, rows, ("validate", "test", "holdout")) for name, model in every.items()})

    past = study.keep("before_2018", rows[rows.fold != "holdout"])
    models[CHRONOLOGICAL] = study.tuned("chronological", past, folds=5)
    on_every_day = {
        CHRONOLOGICAL: models[CHRONOLOGICAL],
        "pooled covariance": FixedGaussian(past[FUNDS].T @ past[FUNDS] / len(past), FUNDS),
        "Ledoit-Wolf": ledoit_wolf(past, FUNDS),
    }
    table = {name: losses(model, rows, ["holdout"]) for name, model in on_every_day.items()}

    # 2018 follows the fitted days, so each of its forecasts continues from the fit and the days since.
    tracked = stratdsl.load(study.home / "tracked.strat").tune(past, refit=True, threads=study.threads)
    year = rows[rows.fold == "holdout"]
    score = tracked.score(year)
    walk = stratdsl.parse(UNTRACKED).backtest(pd.concat([past.assign(fold="train"), year]), refit=len(year))
    table["EWMA"] = {"holdout nll": walk["ewma_nll"]}
    table |= {TRACKED_COMMON: {"holdout nll": score["common_nll"]}, TRACKED: {"holdout nll": score["nll"]}}
    study.table("chronological", table)
    forecasts = tracked.covariances(year)
    study.figure("forecasts", figures.forecasts(year.set_index("date")[FUNDS], forecasts, past[FUNDS]))
    trade(study, models, forecasts, rows, index_returns(folder))


def trade(
    study: Study, models: Mapping[str, Gaussian], forecasts: np.ndarray, rows: pd.DataFrame, index: pd.Series
) -> None:
    """`forecasts` are the tracked model's covariances for the days of 2018."""
    covariances = {name: np.linalg.inv(model.theta) for name, model in models.items()}
    means = rows.loc[rows.fold == "train", FUNDS].median().to_numpy()
    policies = {name: portfolio.markowitz(own, means) for name, own in covariances.items()}
    risks = {name: portfolio.uniform_risk(own) for name, own in covariances.items()}
    leverages = {name: np.abs(policy).sum(axis=-1) for name, policy in policies.items()}
    study.table("ranges", {name: _extremes(risk=risks[name], leverage=leverages[name]) for name in models})
    study.figure("risk", figures.regime_maps({name: risks[name] for name in STRATIFIED}, "daily risk (%)"))
    study.figure("leverage", figures.regime_maps({name: leverages[name] for name in STRATIFIED}, "leverage"))

    year = rows[rows.fold == "holdout"].set_index("date")
    weights = {name: _daily(policy, year) for name, policy in policies.items()}
    weights[TRACKED] = pd.DataFrame(portfolio.markowitz(forecasts, means), year.index, FUNDS)
    returns = {name: (own * year[FUNDS]).sum(axis=1) / 100 for name, own in weights.items()}
    returns[INDEX] = index.loc[year.index]
    study.table("policy", {name: portfolio.performance(daily) for name, daily in returns.items()})
    study.figure("value", figures.values({name: returns[name] for name in (*STRATIFIED, TRACKED, COMMON, INDEX)}))
    study.figure("weights", figures.holdings({name: weights[name] for name in (PAPER, OURS, TRACKED, COMMON)}))


def _daily(policy: np.ndarray, days: pd.DataFrame) -> pd.DataFrame:
    """A common model's one portfolio serves every regime."""
    held = np.broadcast_to(policy, (50, 50, len(FUNDS)))[days.vix_bin, days.volume_bin]
    return pd.DataFrame(held, index=days.index, columns=FUNDS)


def _extremes(**maps: np.ndarray) -> dict[str, float]:
    ends = {"least": np.min, "most": np.max}
    return {f"{end} {name}": pick(values) for name, values in maps.items() for end, pick in ends.items()}


if __name__ == "__main__":
    run(__file__, main)
