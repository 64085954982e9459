"""What a backtest measures on each row that it forecasts, and the sums and sentences that it makes of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.dependence import Dependence
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import TEST, TRAIN
from stratdsl.data.time.order import Group
from stratdsl.fit.parameters.tables import free_name
from stratdsl.fit.record import Record, as_written
from stratdsl.fit.scores.book import LEVEL, RIVALS, ROW, Outcomes
from stratdsl.fit.scores.paired import Paired
from stratdsl.fit.scores.portfolios import PORTFOLIOS, windows
from stratdsl.fit.scores.scoring import row_losses
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import CONVERGED
from stratdsl.terms.losses.base import Parameters
from stratdsl.tracking import tails

BACKTEST = "backtest"  # the name under which its rows are scored
_LAST = "the rows after the last refit"


def of_block(recipe: Recipe, models: Mapping[str, Parameters], block: Block) -> Outcomes:
    losses = {(name, "loss"): row_losses(recipe, fitted, block) for name, fitted in models.items()}
    return {ROW: block.values[ROW], "weight": block.weights(recipe.loss.weights), **losses}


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
        name: "" if name == "fit" else f"{name}_" for name in ("fit", "common", *RIVALS) if (name, "loss") in outcomes
    }
    scores = {
        prefix + predictive.metric: predictive.score(float(np.average(outcomes[name, "loss"], 0, outcomes["weight"])))
        for name, prefix in models.items()
    }
    compare = partial(_gain, outcomes["weight"], times, dated, frequency=record.dependence["frequency"])
    gain, evidence = compare(predictive.score, outcomes["fit", "loss"], outcomes["common", "loss"])
    scores |= gain
    for rival in filter(models.get, RIVALS):
        on_rival = compare(predictive.score, outcomes["fit", "loss"], outcomes[rival, "loss"])[0]
        scores |= {f"{rival}_{key}": value for key, value in on_rival.items()}
    status = next((status for status in statuses if status not in CONVERGED), statuses[-1])
    results: dict[str, Any] = {"status": status, "rows": len(times), "refits": len(statuses), **scores}
    label = "nll" if predictive.metric == "nll" else "loss"
    table = {prefix + label: outcomes[name, "loss"] for name, prefix in models.items()}
    if "ewma" in models:
        earned = {
            name: (outcomes[name, "portfolio"] * np.nan_to_num(outcomes["returns"])).sum(axis=1) for name in models
        }
        variances = {name: outcomes[name, "variance"] for name in models}
        results |= {f"{rival}_half_life": float(outcomes[rival, "half_life"][-1]) for rival in RIVALS}
        results["min_variance"] = {name: _trading(earned[name], outcomes[name, "portfolio"], groups) for name in models}
        squares = {name: (returns - returns.mean()) ** 2 for name, returns in earned.items()}
        for name in filter(models.get, models):
            less = _gain(np.ones(len(times)), times, dated, math.sqrt, squares["fit"], squares[name])[0]
            results["min_variance"][name] |= {f"volatility_{key}": value for key, value in less.items()}
        judged = zip(PORTFOLIOS, *(outcomes[key].T for key in ("earned", "variances", "limits")), strict=False)
        results["portfolios"], risks = {}, dict[str, Array]()
        for name, returns, forecast, limits in judged:
            results["portfolios"][name] = _judged(returns, forecast, limits)
            risks |= {f"{name}_value_at_risk": limits} | ({} if name == "min_variance" else {f"{name}_return": returns})
        drawn = {name: variances[name] for name in ("fit", "common", "ewma")}
        record.volatility = windows(times, outcomes["realized"], drawn, dated)
        table["mean_return"] = outcomes["realized"]
        table |= {f"{prefix}volatility": np.sqrt(variances[name]) for name, prefix in models.items()}
        table |= {f"{prefix}min_variance_return": earned[name] for name, prefix in models.items()} | risks
    record.backtest = results
    pair = {key: scores[key] for key in (predictive.metric, f"common_{predictive.metric}", *gain)}
    record.scores = {TRAIN: record.scores[TRAIN], BACKTEST: {"rows": len(times), **pair}}
    record.evidence = {TRAIN: record.evidence[TRAIN], BACKTEST: evidence, _LAST: record.evidence.get(TEST, {})}
    record.dependence |= {"among": "time", "shuffled": False}
    record.calibration = {_LAST: record.calibration[TEST]} if TEST in record.calibration else {}
    order_by, labels = record.recipe.order, np.array(list(runs), object)
    placing = {order_by.time or ROW: as_written(written[outcomes[ROW]], dated)}
    placing |= {name: labels[groups, place] for place, name in enumerate(order_by.by)}
    return record, pd.DataFrame(placing | {free_name(name, set(placing)): values for name, values in table.items()})


def _gain(
    weights: Array, times: Array, dated: bool, score: Callable[[float], float], *losses: Array, frequency: bool = False
) -> tuple[dict[str, float], dict[str, Any]]:
    def place(row: int) -> str:
        return f"the row at {str(as_written(times[row : row + 1], dated)[0]).removesuffix('T00:00:00.000')}"

    with np.errstate(invalid="ignore"):
        paired = Paired.of(weights, losses[1] - losses[0], {"time": times}, place, frequency)
    return paired.gain(Dependence("time"), score, *(float(np.average(loss, 0, weights)) for loss in losses))


def _judged(returns: Array, variances: Array, limits: Array) -> dict[str, float]:
    """How a portfolio's volatility and its losses beyond the value at risk compare with the forecasts."""
    at_risk = variances > 0
    rows, breaches = int(at_risk.sum()), int((-returns > limits)[at_risk].sum())
    squares, forecast = ((values[at_risk].mean() if rows else np.nan) for values in (returns**2, variances))
    return {
        "volatility": math.sqrt(squares),
        "volatility_ratio": math.sqrt(squares / forecast),
        "breaches": breaches,
        "expected_breaches": round(rows * (1 - LEVEL), 2),
        "kupiec_p": tails.kupiec(breaches, rows, LEVEL),
    }


def _trading(earned: Array, portfolios: Array, groups: Array) -> dict[str, float]:
    """The standard deviation of a row's return, and the mean of sum |w - w before| within each group."""
    order = np.argsort(groups, kind="stable")
    trades = np.abs(np.diff(portfolios[order], axis=0)).sum(axis=1)[np.diff(groups[order]) == 0]
    earned = earned[~np.isnan(earned)]
    return {
        "volatility": float(earned.std()) if len(earned) else np.nan,
        "turnover": float(trades.mean()) if len(trades) else np.nan,
    }
