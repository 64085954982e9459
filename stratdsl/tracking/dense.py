"""The correlation of a narrow panel: a mixture of mean outer products, which is factored anew for each row."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.tracking.experts import CLIP, DECAYS, State

_FILLING = 4  # the place of 125 among the correlations' half-lives
# When a column begins, the earlier rows count as at most this many per column, so that its correlations catch up.
_KEPT, _LEAST_KEPT = 3, 60


def correlations(state: State, rows: Array, wanted: Array | slice = slice(None), listings: bool = True) -> Array:
    """The (wanted rows, 9, n, n) experts are mean outer products scaled to a unit diagonal, and the identity.

    Few rows give a singular mean, so after t rows the identity has the share ((n + 2) / (n + 2 + t))² of each. Until
    its first value a column is a typical one, or without `listings` an uncorrelated one.
    """
    size, decays = rows.shape[1], DECAYS[1:, None, None]
    holes, clipped = np.isnan(rows), np.nan_to_num(np.clip(rows, -CLIP, CLIP))
    sums = state.get("products", np.zeros((len(decays), size, size))).copy()
    listed = np.logical_or.accumulate(np.vstack([np.diag(sums[-1]) > 0, ~holes]))
    late, missing = (listed[1:] != listed[:-1]).any(axis=1), holes & listed[:-1]
    empty, partial = holes.sum(axis=1) == size, missing.sum(axis=1) > 0
    counts = np.cumsum(~empty) + state.get("products_count", 0.0)
    shares = ((size + 2) / (size + 2 + counts - ~empty)) ** 2
    places = np.full(len(rows), -1)
    places[wanted] = np.arange(len(shares[wanted]))
    experts = np.zeros((places.max() + 1, len(decays) + 1, size, size))
    for t, (row, place, is_partial) in enumerate(zip(clipped, places.tolist(), partial, strict=True)):
        if place >= 0:
            experts[place, :-1] = sums
        if late[t]:
            if listings:
                sums = _with_typical(sums, listed[t], listed[t + 1] & ~listed[t])
            most = max(_KEPT * size, _LEAST_KEPT if listings else 0)
            sums /= np.maximum(sums.max(axis=(1, 2), keepdims=True) / most, 1)
        if not empty[t]:
            product = _expected(row, missing[t], sums[_FILLING], shares[t]) if is_partial else row[:, None] * row
            sums *= decays
            sums += product
    state["products"], state["products_count"] = sums, counts[-1]
    before = listed[:-1][wanted]
    for pattern in np.unique(before[~before.all(axis=1)], axis=0) if listings else ():
        alike = (before == pattern).all(axis=1)
        experts[alike, :-1] = _with_typical(experts[alike, :-1], pattern, ~pattern)
    return _unit_diagonal(experts, shares[wanted, None, None])


def _with_typical(sums: Array, listed: Array, new: Array) -> Array:
    """Return the (..., n, n) sums as if each `new` column had been b m + noise, for the mean m of the `listed` columns.

    It then has their mean variance and, by the choice of b, their mean covariance.
    """
    if (count := listed.sum()) < 2:
        return sums
    with_mean = sums @ listed / count
    of_mean, variance = (values @ listed / count for values in (with_mean, diagonals(sums)))
    slope = np.maximum(count - variance / np.maximum(of_mean, 1e-200), 0) / (count - 1)
    cross = (slope[..., None] * (with_mean + (slope * of_mean)[..., None] * new / 2))[..., None] * new
    sums = sums + cross + cross.mT
    diagonals(sums)[..., new] = variance[..., None]
    return sums


def _unit_diagonal(sums: Array, share: Array | float) -> Array:
    """In place, (1 - share) times the correlation matrices of `sums`, plus `share` times the identity."""
    scales = np.sqrt((1 - share) / np.maximum(diagonals(sums), 1e-200))
    sums *= scales[..., :, None]
    sums *= scales[..., None, :]
    diagonals(sums)[...] = 1
    return sums


def _expected(row: Array, holes: Array, sums: Array, share: float) -> Array:
    """E[x x'] given the cells that x has, since the zeros in its holes would pull every correlation towards zero."""
    correlation = _unit_diagonal(sums.copy(), max(share, 1e-4))
    seen = (~holes).nonzero()[0]
    cross = correlation.take(seen, 0)
    from scipy.linalg import lapack

    gain = lapack.dposv(cross.take(seen, 1), cross)[1]
    mean = row.take(seen) @ gain
    return mean[:, None] * mean + (correlation - cross.T @ gain) * (holes[:, None] & holes)
