"""Forecast against realized volatility through time, for the mean of the columns: an equally weighted portfolio."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.terms.losses.base import Parameters
from stratdsl.tracking.forecasts import TRACK

_MOST_WINDOWS, _USUAL_WINDOW = 300, 21


def windows(times: Array, realized: Array, variances: Mapping[str, Array], dated: bool) -> dict[str, Any] | None:
    """Root mean squares over runs of rows in time, as `Record.volatility` holds them. All arrays are (rows,)."""
    rows = np.flatnonzero(np.isfinite([times, realized, *variances.values()]).all(axis=0))
    if not len(rows):
        return None
    rows = rows[np.argsort(times[rows], kind="stable")]
    length = max(min(_USUAL_WINDOW, len(rows) // 20), -(-len(rows) // _MOST_WINDOWS), 1)
    runs = np.array_split(rows, len(rows) // length)
    squares = {"realized": realized**2, **variances}
    curves = {name: [float(np.sqrt(own[run].mean())) for run in runs] for name, own in squares.items()}
    return {"times": [float(times[run[len(run) // 2]]) for run in runs], "dated": dated, "rows": length, **curves}


def of_fit(recipe: Recipe, fitted: Parameters, dataset: Dataset, dated: bool) -> dict[str, Any] | None:
    """For a tracked fit, over all of its rows. "held_out" is the time from which no row was a training row."""
    times, splits, realized, variances = np.hstack(list(dataset.table.scan(partial(_of_block, recipe, fitted))))
    times = times if recipe.order.time else np.arange(1.0, len(times) + 1)
    later = times[times > times[splits == 0].max()]
    found = windows(times, realized, {"fit": variances}, dated)
    return found and found | ({"held_out": float(later.min())} if len(later) else {})


def _of_block(recipe: Recipe, fitted: Parameters, block: Block) -> Array:
    assert recipe.preparation.tracking is not None
    strata, predictive = recipe.locate(block, True)[0], recipe.loss.predictive
    loadings = block.values[TRACK].loadings @ np.linalg.inv(recipe.preparation.tracking.reference.T).T
    variances = np.full(len(block), np.nan)
    for run in chunks(len(block), fitted["theta"][0].size, 1 << 20):
        distinct, which = np.unique(strata[run], return_inverse=True)
        covariances = predictive.view({name: values[distinct] for name, values in fitted.items()}, "covariance")
        variances[run] = ((covariances[which] @ loadings[run, :, None])[:, :, 0] * loadings[run]).sum(axis=1)
    realized = (block.numbers(recipe.loss.numeric) - recipe.preparation.untracked.shift(block)).mean(axis=1)
    times = recipe.order.times(block) if recipe.order.time else np.zeros(len(block))
    return np.array([times, block.values[SPLIT], realized, np.where(strata < 0, np.nan, variances)])


def as_written(times: Array, dated: bool) -> Array:
    """Days since 1970 as times again, and whole numbers as such."""
    if dated:
        return np.round(times * 86_400_000).astype("datetime64[ms]")
    return times.astype(np.int64) if np.array_equal(times, np.round(times)) else times
