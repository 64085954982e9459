"""The forecasts of variances that a tracker mixes, and the cells that it does not take at face value.

Each forecast is an exponentially weighted mean of earlier rows. Every function that has a `state` takes consecutive
rows as (rows, n), with NaN in a hole, and moves the state on past them.
"""

from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array

State: TypeAlias = dict[str, Array]
"""What the earlier rows of one series leave behind. It starts empty, and its arrays are replaced, never changed."""

HALF_LIVES = np.array([2.0, 5, 10, 21, 63, 125, 250, 500, 1000])
DECAYS = 0.5 ** (1 / HALF_LIVES)
SHORT, MONTH, YEAR = 5, 3, 6  # how many of the half-lives are short, and the places of 21 and 250
CLIP = 4.2  # standard deviations
WARM_UP, LISTING = 20, 60  # the values over which a mean leaves its constant, and a column the typical variance
JUMPS = 3  # experts
STALE = 3  # repeats
LONG_SILENCE = 21  # rows without a value, after which a column is in none of the usual portfolios
_WILD, _WILDEST = 10, 25  # mean absolute values


def without_stale(state: State, rows: Array) -> Array:
    """Return the rows with a hole for each leading zero, and wherever a value has repeated `STALE` times running."""
    size = rows.shape[1]
    values = np.vstack([state.get("last", np.zeros(size)), rows])
    seen, places = ~np.isnan(values), np.arange(len(values))[:, None]
    held = np.take_along_axis(values, np.maximum.accumulate(places * seen), 0)
    counts = np.cumsum(seen[1:], axis=0) + state.get("repeats", np.full(size, float(STALE)))
    repeats = counts - np.maximum.accumulate(counts * (held[1:] != held[:-1]))
    state["last"], state["repeats"] = held[-1], repeats[-1]
    return np.where(repeats >= STALE, np.nan, rows)


def silences(state: State, rows: Array) -> Array:
    """For each cell, how many rows have passed since its column had a value. It is infinite before the first."""
    places = np.arange(len(rows) + 1.0)[:, None]
    before = -state.get("silence", np.full(rows.shape[1], np.inf))
    counts = places - np.maximum.accumulate(np.vstack([before, np.where(np.isnan(rows), -np.inf, places[1:])]))
    state["silence"] = counts[-1]
    return counts[:-1]


def tamed(state: State, rows: Array, constant: Array) -> tuple[Array, Array]:
    """Return the rows with each wild cell clipped, and the calm rows, which have a hole there.

    A cell is wild if it is far beyond its column's recent size, and the rest of its row is not.
    """
    sizes = warmed(*means(state, "recent", np.abs(rows), DECAYS[[MONTH]], 0.0), np.sqrt(constant)[:, None])[:, :, 0]
    sizes *= np.fmax(_median(np.abs(rows) / sizes), 1)
    return np.clip(rows, -_WILDEST * sizes, _WILDEST * sizes), np.where(np.abs(rows) > _WILD * sizes, np.nan, rows)


def means(state: State, name: str, values: Array, decays: Array, start: float) -> tuple[Array, Array]:
    """sum_j d^j x_j / sum_j d^j over each column's earlier values x_1, x_2, ..., the latest first, or else `start`.

    They are (rows, n, decays). With them come the counts of those values, as (rows, n).
    """
    seen = ~np.isnan(values)
    counts = np.cumsum(seen, axis=0) + state.get(f"{name}_count", 0.0)
    distinct, places = np.unique(np.maximum(counts, 1), return_inverse=True)
    gains = ((1 - decays) / -np.expm1(distinct[:, None] * np.log(decays)))[places.reshape(seen.shape)]
    gains[~seen] = 0
    averages = np.empty((len(values) + 1, *gains.shape[1:]))
    averages[0], averages[1:] = state.get(name, start), gains * np.where(seen, values, 0)[:, :, None]
    for before, after, kept in zip(averages, averages[1:], np.maximum(1 - gains, 0), strict=False):
        after += kept * before
    state[name], state[f"{name}_count"] = averages[-1].copy(), counts[-1]
    return averages[:-1], counts - seen


def across(values: Array) -> Array:
    """Return the mean of the cells that each row has, as (rows, 1)."""
    counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
    return np.nansum(values, axis=1, keepdims=True) / np.where(counts, counts, np.nan)


def _median(values: Array) -> Array:
    """Return the lower median of the cells that each row has, as (rows, 1)."""
    middle = ((~np.isnan(values)).sum(axis=1, keepdims=True) - 1) // 2
    return np.take_along_axis(np.sort(values, axis=1), middle, 1)


def warmed(averages: Array, counts: Array, constant: Array | float, length: int = WARM_UP) -> Array:
    """A mean of a few squares may be near zero by chance, so a constant has a share that falls from 1 to 0."""
    share = np.maximum(1 - counts[:, :, None] / length, 0) ** 2
    return (1 - share) * averages + share * constant if share.any() else averages


def variances(state: State, rows: Array, constant: Array, listings: bool = True) -> Array:
    """The (rows, n, 23) experts are each column's mean squares; π/2 times its squared mean sizes, which one jump moves
    less; and its 250-row mean square times the recent shocks to all columns.

    With `listings`, a young column's constant rises and falls with the same expert of the older columns.
    """
    squares, counts = means(state, "squares", rows**2, DECAYS, 0.0)
    by_column = np.dstack([squares, np.pi / 2 * means(state, "sizes", np.abs(rows), DECAYS, 0.0)[0] ** 2])
    start = constant[:, None]
    if listings:
        older = counts >= LISTING
        levels = (older / constant)[:, None] @ by_column / np.maximum(older.sum(axis=1), 1)[:, None, None]
        start = start * np.where(levels > 0, levels, 1)
    by_column = warmed(by_column, counts, start, LISTING if listings else WARM_UP)
    usual = by_column[:, :, YEAR]
    shocks = warmed(*means(state, "shocks", across(rows**2 / usual), DECAYS[:SHORT], 1.0), 1.0)
    return np.dstack([by_column, usual[:, :, None] * shocks])


def jumps(state: State, clipped: Array, calm: Array) -> Array:
    """The (rows, n, `JUMPS`) experts are each column's mean squares, in which only its wild cells are not zero."""
    return means(state, "jumps", np.where(np.isnan(calm), clipped**2, 0), DECAYS[1::2][:JUMPS], 0.0)[0]


def residual_variances(state: State, rows: Array, listings: bool = True) -> Array:
    """The (rows, n, 19) experts for whitened rows are each column's clipped mean squares, those of all, and 1."""
    squares = np.minimum(rows**2, CLIP**2)
    by_column = warmed(*means(state, "residuals", squares, DECAYS, 1.0), 1.0, LISTING if listings else WARM_UP)
    shared = warmed(*means(state, "shared", across(squares), DECAYS, 1.0), 1.0)
    return np.concatenate([by_column, np.broadcast_to(shared, by_column.shape), np.ones((*rows.shape, 1))], axis=2)
