"""What a backtest measures on each row that it forecasts, and the sums and sentences that it makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.dependence import Dependence
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import TEST, TRAIN
from stratdsl.data.time.order import Group
from stratdsl.fit.parameters.tables import free_name
from stratdsl.fit.record import Record
from stratdsl.fit.rows import covariances
from stratdsl.fit.scores.paired import Paired
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import CONVERGED
from stratdsl.terms.losses.base import Distribution, Parameters
from stratdsl.tracking import volatility
from stratdsl.tracking.ewma import HALF_LIVES, forecasts, minimum_variance
from stratdsl.tracking.forecasts import Rows

ROW = "row"  # a block's key for each row's number among the usable ones
BACKTEST = "backtest"  # the name under which its rows are scored
_LAST = "the rows after the last refit"

Outcomes: TypeAlias = dict[Any, Array]
"""By row. A model's "loss", and for a covariance its "portfolio" and "variance", have the key (model, what)."""


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def shifted(recipe: Recipe, block: Block) -> Array:
    return block.numbers(recipe.loss.numeric) - recipe.preparation.untracked.shift(block)


def of_block(recipe: Recipe, models: Mapping[str, Parameters], block: Block) -> Outcomes:
    loss = recipe.loss
    strata, codes, _ = recipe.locate(block, True)
    kept = (strata >= 0) & (block.weights(loss.weights) > 0)
    block = block.select(kept)
    batch = recipe.batch(block, strata[kept], codes[kept])
    found: Outcomes = {ROW: block.values[ROW], "weight": batch.weights}
    if covariance := "covariance" in loss.predictive.views and not loss.is_complex:
        found |= {"returns": block.numbers(loss.numeric), "realized": shifted(recipe, block).mean(axis=1)}
    for name, fitted in models.items():
        own = batch if name == "fit" else replace(batch, strata=np.zeros_like(batch.strata))
        found[name, "loss"] = recipe.losses(fitted, block, own)
        if covariance:
            portfolios, variances = [np.empty((0, len(loss.numeric)))], [np.empty(0)]
            for matrices in covariances.of_rows(recipe, fitted, block, own):
                portfolios.append(minimum_variance(matrices))
                variances.append(matrices.mean(axis=(1, 2)))
            found[name, "portfolio"], found[name, "variance"] = np.concatenate(portfolios), np.concatenate(variances)
    return found


def ewma(rows: Rows, times: Array, starts: Array, outcomes: Outcomes, centred: bool) -> Outcomes:
    """The EWMA's outcomes on the same rows. At each refit it takes the half-life that was best on all earlier rows."""
    earlier, wanted = rows.values[times < starts[0]], outcomes[ROW]
    centre = np.nanmean(earlier, axis=0) * centred
    values, earlier = rows.values - centre, np.nan_to_num(earlier - centre)
    start, window = earlier.T @ earlier / len(earlier), np.searchsorted(starts, times, "right")
    losses, portfolios, variances = np.zeros(len(values)), np.zeros(values.shape), np.zeros(len(values))
    found = {("ewma", "loss"): losses[wanted], ("ewma", "portfolio"): portfolios[wanted]}
    found |= {("ewma", "variance"): variances[wanted], ("ewma", "half_life"): variances[wanted]}
    best = np.full(len(starts), np.inf)
    for half_life in HALF_LIVES:
        for run in rows.runs.values():
            losses[run], portfolios[run], variances[run] = forecasts(values[run], half_life, start)
        so_far = np.cumsum(np.bincount(window, losses, len(starts) + 1))[:-1]
        better, best = (so_far < best)[window[wanted] - 1], np.fmin(so_far, best)
        for key, own in zip(found, (losses, portfolios, variances, np.full(len(values), half_life)), strict=True):
            found[key][better] = own[wanted[better]]
    return found


def conclude(
    record: Record,
    outcomes: Outcomes,
    times: Array,
    written: Array,
    runs: Mapping[Group, Array],
    statuses: Sequence[str],
    dated: bool,
) -> tuple[Record, pd.DataFrame]:
    """The last fit's record with the results, and the table of rows, in order of time. It shows `written` times."""
    groups = np.zeros(len(times), np.intp)
    for place, run in enumerate(runs.values()):
        groups[run] = place
    order = np.argsort(times[outcomes[ROW]], kind="stable")
    outcomes = {key: values[order] for key, values in outcomes.items()}
    times, groups, predictive = times[outcomes[ROW]], groups[outcomes[ROW]], record.recipe.loss.predictive
    models = {
        name: "" if name == "fit" else f"{name}_" for name in ("fit", "common", "ewma") if (name, "loss") in outcomes
    }
    scores = {
        prefix + predictive.metric: predictive.score(float(np.average(outcomes[name, "loss"], 0, outcomes["weight"])))
        for name, prefix in models.items()
    }
    gain, evidence = _gain(predictive, outcomes, "common", times, dated)
    scores |= gain
    if "ewma" in models:
        scores |= {f"ewma_{key}": own for key, own in _gain(predictive, outcomes, "ewma", times, dated)[0].items()}
    status = next((own for own in statuses if own not in CONVERGED), statuses[-1])
    results: dict[str, Any] = {"status": status, "rows": len(times), "refits": len(statuses), **scores}
    label = "nll" if predictive.metric == "nll" else "loss"
    table = {prefix + label: outcomes[name, "loss"] for name, prefix in models.items()}
    if "ewma" in models:
        earned = {name: (outcomes[name, "portfolio"] * outcomes["returns"]).sum(axis=1) for name in models}
        variances = {name: outcomes[name, "variance"] for name in models}
        results["ewma_half_life"] = float(outcomes["ewma", "half_life"][-1])
        results["min_variance"] = {name: _trading(earned[name], outcomes[name, "portfolio"], groups) for name in models}
        record.volatility = volatility.windows(times, outcomes["realized"], variances, dated)
        table["mean_return"] = outcomes["realized"]
        table |= {f"{prefix}volatility": np.sqrt(variances[name]) for name, prefix in models.items()}
        table |= {f"{prefix}min_variance_return": earned[name] for name, prefix in models.items()}
    record.backtest = results
    pair = {key: scores[key] for key in (predictive.metric, f"common_{predictive.metric}", *gain)}
    record.scores = {TRAIN: record.scores[TRAIN], BACKTEST: {"rows": len(times), **pair}}
    record.evidence = {TRAIN: record.evidence[TRAIN], BACKTEST: evidence, _LAST: record.evidence.get(TEST, {})}
    record.dependence |= {"among": "time", "shuffled": False}
    record.calibration = {_LAST: record.calibration[TEST]} if TEST in record.calibration else {}
    order_by, labels = record.recipe.order, np.array(list(runs), object)
    placing = {order_by.time or ROW: volatility.as_written(written[outcomes[ROW]], dated)}
    placing |= {name: labels[groups, place] for place, name in enumerate(order_by.by)}
    return record, pd.DataFrame(placing | {free_name(name, set(placing)): own for name, own in table.items()})


def _gain(
    predictive: Distribution, outcomes: Outcomes, rival: str, times: Array, dated: bool
) -> tuple[dict[str, float], dict[str, Any]]:
    weights, losses = outcomes["weight"], [outcomes[name, "loss"] for name in ("fit", rival)]

    def place(row: int) -> str:
        return f"the row at {str(volatility.as_written(times[row : row + 1], dated)[0]).removesuffix('T00:00:00.000')}"

    with np.errstate(invalid="ignore"):
        paired = Paired.of(weights, losses[1] - losses[0], {"time": times}, place)
    return paired.gain(Dependence("time"), predictive.score, *(float(np.average(own, 0, weights)) for own in losses))


def _trading(earned: Array, portfolios: Array, groups: Array) -> dict[str, float]:
    """The standard deviation of a row's return, and the mean of sum |w - w before| within each group."""
    order = np.argsort(groups, kind="stable")
    trades = np.abs(np.diff(portfolios[order], axis=0)).sum(axis=1)[np.diff(groups[order]) == 0]
    earned = earned[~np.isnan(earned)]
    return {
        "volatility": float(earned.std()) if len(earned) else np.nan,
        "turnover": float(trades.mean()) if len(trades) else np.nan,
    }
