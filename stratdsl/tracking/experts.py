"""The forecasts that a tracker mixes. Each is an exponentially weighted mean of earlier rows.

Every function takes consecutive rows as (rows, n), with NaN in a hole, and moves `state` on past them.
"""

from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array

State: TypeAlias = dict[str, Array]
"""What the earlier rows of one series leave behind. It starts empty, and its arrays are replaced, never changed."""

HALF_LIVES = np.array([2.0, 5, 10, 21, 63, 125, 250, 500, 1000])
_DECAYS = 0.5 ** (1 / HALF_LIVES)
_SHORT, _YEAR = 5, 6  # how many of the half-lives are short, and the place of 250
_FILLING = 4  # the place of 125 among the correlations' half-lives
_CLIP = 4.2
# Rows from before a column began pull its correlations towards zero, so they then count as this many per column.
_KEPT = 3
WARM_UP = 20  # values
STALE = 3  # repeats


def without_stale(state: State, rows: Array) -> Array:
    """The rows with a hole for each leading zero, and wherever a value has repeated `STALE` times running."""
    size = rows.shape[1]
    values = np.vstack([state.get("last", np.zeros(size)), rows])
    seen, places = ~np.isnan(values), np.arange(len(values))[:, None]
    held = np.take_along_axis(values, np.maximum.accumulate(places * seen), 0)
    counts = np.cumsum(seen[1:], axis=0) + state.get("repeats", np.full(size, float(STALE)))
    repeats = counts - np.maximum.accumulate(counts * (held[1:] != held[:-1]))
    state["last"], state["repeats"] = held[-1], repeats[-1]
    return np.where(repeats >= STALE, np.nan, rows)


def _means(state: State, name: str, values: Array, decays: Array, start: float) -> tuple[Array, Array]:
    """sum_j d^j x_j / sum_j d^j over each column's earlier values x_1, x_2, ..., the latest first, or else `start`.

    They are (rows, n, decays). With them come the counts of those values, as (rows, n).
    """
    seen = ~np.isnan(values)
    counts = np.cumsum(seen, axis=0) + state.get(f"{name}_count", 0.0)
    gains = seen[:, :, None] * (1 - decays) / -np.expm1(np.maximum(counts, 1)[:, :, None] * np.log(decays))
    means = np.empty((len(values) + 1, *gains.shape[1:]))
    means[0], means[1:] = state.get(name, start), gains * np.where(seen, values, 0)[:, :, None]
    for before, after, kept in zip(means, means[1:], np.maximum(1 - gains, 0), strict=False):
        after += kept * before
    state[name], state[f"{name}_count"] = means[-1].copy(), counts[-1]
    return means[:-1], counts - seen


def _across(values: Array) -> Array:
    """The mean of the cells that each row has, as (rows, 1)."""
    counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
    return np.nansum(values, axis=1, keepdims=True) / np.where(counts, counts, np.nan)


def _warming(means: Array, counts: Array, constant: Array | float) -> Array:
    """A mean of a few squares may be near zero by chance, so a constant has a share that falls from 1 to 0."""
    share = np.maximum(1 - counts / WARM_UP, 0) ** 2
    return (1 - share[:, :, None]) * means + (share * constant)[:, :, None]


def variances(state: State, rows: Array, constant: Array) -> Array:
    """(rows, n, 23): each column's mean squares; π/2 times its squared mean sizes, which one jump moves less; and its
    250-row mean square times the recent shocks to all columns."""
    own = _warming(*_means(state, "squares", rows**2, _DECAYS, 0.0), constant)
    sizes, counts = _means(state, "sizes", np.abs(rows), _DECAYS, 0.0)
    usual = own[:, :, _YEAR]
    shocks = _warming(*_means(state, "shocks", _across(rows**2 / usual), _DECAYS[:_SHORT], 1.0), 1.0)
    return np.concatenate([own, _warming(np.pi / 2 * sizes**2, counts, constant), usual[:, :, None] * shocks], axis=2)


def residual_variances(state: State, rows: Array) -> Array:
    """(rows, n, 19) for whitened rows: each column's clipped mean squares, those of all columns together, and 1."""
    squares = np.minimum(rows**2, _CLIP**2)
    own = _warming(*_means(state, "residuals", squares, _DECAYS, 1.0), 1.0)
    shared = _warming(*_means(state, "shared", _across(squares), _DECAYS, 1.0), 1.0)
    return np.concatenate([own, np.broadcast_to(shared, own.shape), np.ones((*rows.shape, 1))], axis=2)


def correlations(state: State, rows: Array, wanted: Array | slice = slice(None)) -> Array:
    """(wanted rows, 9, n, n) for standardized rows: mean outer products scaled to a unit diagonal, and the identity.

    Few rows give a singular mean, so after t rows the identity has the share ((n + 2) / (n + 2 + t))² of each.
    """
    size, decays = rows.shape[1], _DECAYS[1:, None, None]
    holes, clipped = np.isnan(rows), np.clip(rows, -_CLIP, _CLIP)
    empty, partial = holes.sum(axis=1) == size, holes.sum(axis=1) > 0
    counts = np.cumsum(~empty) + state.get("products_count", 0.0)
    shares = ((size + 2) / (size + 2 + counts - ~empty)) ** 2
    places = np.full(len(rows), -1)
    places[wanted] = np.arange(len(shares[wanted]))
    experts = np.zeros((places.max() + 1, len(decays) + 1, size, size))
    sums = state.get("products", np.zeros((len(decays), size, size))).copy()
    late = (~holes & (np.cumsum(~holes, axis=0) == 1) & (np.diag(sums[-1]) == 0)).sum(axis=1) > 0
    for t, (row, place) in enumerate(zip(clipped, places.tolist(), strict=True)):
        if place >= 0:
            experts[place, :-1] = sums
        if late[t]:
            sums /= np.maximum(sums.max(axis=(1, 2), keepdims=True) / (_KEPT * size), 1)
        if not empty[t]:
            product = _expected_product(row, holes[t], sums[_FILLING], shares[t]) if partial[t] else row[:, None] * row
            sums *= decays
            sums += product
    state["products"], state["products_count"] = sums, counts[-1]
    return _unit_diagonal(experts, shares[wanted, None, None])


def _unit_diagonal(sums: Array, share: Array | float) -> Array:
    """In place, (1 - share) times the correlation matrices of `sums`, plus `share` times the identity."""
    scales = np.sqrt((1 - share) / np.maximum(np.einsum("...ii->...i", sums), 1e-200))
    sums *= scales[..., :, None]
    sums *= scales[..., None, :]
    np.einsum("...ii->...i", sums)[...] = 1
    return sums


def _expected_product(row: Array, holes: Array, sums: Array, share: float) -> Array:
    """E[x x'] given the cells that x has, since zeros in its holes would pull every correlation towards zero."""
    mean, covariance = conditional(_unit_diagonal(sums.copy(), max(share, 1e-4)), row, holes)
    product = mean[:, None] * mean
    product[np.ix_(holes, holes)] += covariance * (np.diag(sums)[holes] > 0)
    return product


def conditional(covariance: Array, row: Array, holes: Array) -> tuple[Array, Array]:
    """For x ~ N(0, covariance): the row with the conditional mean in its holes, and the holes' covariance."""
    cross = covariance[~holes][:, holes]
    gain = np.linalg.solve(covariance[~holes][:, ~holes], cross)
    filled = row.copy()
    filled[holes] = row[~holes] @ gain
    return filled, covariance[holes][:, holes] - cross.T @ gain
