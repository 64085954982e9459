"""What a tracked fit says of portfolios on its own rows, and the mean forecast in each stratum."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from stratdsl.data.dataset import Dataset
from stratdsl.data.splits import SPLIT, TEST, TRAIN, VALIDATE
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.tracking.corrected import Corrected
from stratdsl.tracking.experts import across
from stratdsl.tracking.fitted_rows import sample
from stratdsl.tracking.forecasts import TRACK

PORTFOLIOS = {"equal_weights": "equal weights", "min_variance": "minimum variance", "weights": "the given weights"}
LEVEL = 0.99  # of their value at risk
_MOST_ENTRIES = 8e6  # of the covariances that are averaged
_MOST_WINDOWS, _USUAL_WINDOW = 300, 21


def most_trustworthy(splits: Iterable[str]) -> str:
    return min(splits, key=lambda name: (name == TRAIN, name != TEST, name == VALIDATE))


def equal_weights(active: Array) -> Array:
    return active / np.maximum(active.sum(axis=1, keepdims=True), 1)


def returns_and_loadings(corrected: Corrected, weights: Array, rows: Array) -> tuple[Array, Array]:
    """The (rows, m) returns of (rows, m, n) portfolios, and their loadings. A hole earns nothing, and has no risk."""
    held = weights * ~np.isnan(rows[:, None])
    return (held * np.nan_to_num(rows[:, None])).sum(axis=2), corrected.loadings(held)


def volatility_ratios(record: Record, dataset: Dataset) -> dict[str, Any]:
    """Realized over forecast volatility, on the rows of the most trustworthy "split" that have their roots."""
    recipe, sums = record.recipe, np.zeros((2, 2))
    split = most_trustworthy(record.scores)
    for block in dataset.only(split).scan(lambda block: block):
        strata = recipe.locate(block, True)[0]
        if (usable := (strata >= 0) & block.values[TRACK].rooted).any():
            block = block.select(usable)
            corrected, active = recipe.corrected(record.fitted, block, strata[usable]), block.values[TRACK].active
            weights = np.stack([equal_weights(active), corrected.minimum_variance(active)], axis=1)
            returns, loadings = returns_and_loadings(corrected, weights, recipe.shifted(block))
            pairs = np.array([returns**2, corrected.variances(loadings)])
            sums += pairs[:, np.isfinite(pairs).all(axis=(0, 2))].sum(axis=1)
    if not sums[1].all():
        return {}
    return {"split": split, **dict(zip(PORTFOLIOS, np.sqrt(sums[0] / sums[1]).tolist(), strict=False))}


def windows(times: Array, realized: Array, variances: Mapping[str, Array], dated: bool) -> dict[str, Any] | None:
    """Return root mean squares over runs of rows in time, as `Record.volatility` holds them. All arrays are (rows,)."""
    rows = np.flatnonzero(np.isfinite([times, realized, *variances.values()]).all(axis=0))
    if not len(rows):
        return None
    rows = rows[np.argsort(times[rows], kind="stable")]
    length = max(min(_USUAL_WINDOW, len(rows) // 20), -(-len(rows) // _MOST_WINDOWS), 1)
    runs = np.array_split(rows, len(rows) // length)
    squares = {"realized": realized**2, **variances}
    curves = {name: [float(np.sqrt(values[run].mean())) for run in runs] for name, values in squares.items()}
    return {"times": [float(times[run[len(run) // 2]]) for run in runs], "dated": dated, "rows": length, **curves}


def through_time(record: Record, dataset: Dataset, dated: bool) -> tuple[dict[str, Any] | None, Array]:
    """`Record.volatility` over all rows, and `Record.typical`. "held_out" is the time from which no row trained."""
    recipe = record.recipe
    times, splits, strata, realized, variances = map(np.concatenate, zip(*_by_row(record, dataset), strict=True))
    times = times if recipe.order.time else np.arange(1.0, len(times) + 1)
    curves = windows(times, realized, {"fit": variances}, dated)
    if curves and len(later := times[times > times[splits == 0].max()]):
        curves["held_out"] = float(later.min())
    return curves, _typical(record, dataset, np.where(splits == 0, strata, -1), variances)


def _by_row(record: Record, dataset: Dataset) -> Iterator[tuple[Array, ...]]:
    """Yield each row's time, split and stratum, and the mean of its cells with that mean's forecast variance."""
    recipe = record.recipe
    assert recipe.preparation.tracking is not None
    for block in dataset.table.scan(lambda block: block):
        strata = recipe.locate(block, True)[0]
        corrected = Corrected.of(record.fitted, strata, None, recipe.preparation.tracking.reference)
        variances = np.where(strata < 0, np.nan, corrected.variances(block.values[TRACK].loadings[:, None])[:, 0])
        times = recipe.order.times(block) if recipe.order.time else np.zeros(len(block))
        yield times, block.values[SPLIT], strata, across(recipe.shifted(block))[:, 0], variances


def _typical(record: Record, dataset: Dataset, strata: Array, variances: Array) -> Array:
    """Return the (K, n, n) mean forecast over the rows that train in each stratum, which are -1 in `strata` otherwise.

    Where those are many, a sample of them is scaled so that the mean of the columns has its variance over them all.
    """
    recipe, total, done = record.recipe, np.zeros(record.fitted["theta"].shape), 0
    used = dataset.table.gather(lambda block: block.values[TRACK].rooted) & (strata >= 0)
    used[used] = sample(strata[used], _MOST_ENTRIES / total[0].size, 1)
    for block in dataset.table.scan(lambda block: block):
        some, done = used[done : done + len(block)], done + len(block)
        trained = strata[done - len(block) : done][some]
        corrected = recipe.corrected(record.fitted, block.select(some), trained)
        for run in chunks(len(trained), total[0].size, 1 << 20):
            np.add.at(total, trained[run], corrected.matrices(run))
    with np.errstate(invalid="ignore"):
        means, sums = (np.bincount(strata[rows], variances[rows], recipe.count) for rows in (strata >= 0, used))
        return total * (means / np.bincount(strata[strata >= 0], minlength=recipe.count) / sums)[:, None, None]
