"""The correlation of a wide panel: eigenvectors that are renewed now and then, and a variance for each by its rank.

Those variances are means over rows that the eigenvectors of the time had not seen. So they lack the bias of sample
eigenvalues, which are too far apart, and a row costs n² rather than n³.
"""

import hashlib
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import unit_diagonal
from stratdsl.tracking.experts import DECAYS, SHORT, State, across, means, warmed
from stratdsl.tracking.roots import Spectra, as_objects

_RESIDUAL_DECAY, _LOADING_DECAY = 0.5 ** (1 / 750), 0.5 ** (1 / 125)
_TYPICAL_ROWS = 40  # the worth of the typical loading, against a column's own rows
_NEIGHBOURS = 0.25  # of a rank
_RANK_DECAYS = 0.5 ** (1 / np.array([5, 21, 63, 250]))
_CLIP = 2.5  # standard deviations. It costs the eigenvectors nothing that clipping makes the variances too small
_MOST_REMEMBERED = 16e6  # numbers

Eigh: TypeAlias = Callable[[Array], tuple[Array, Array]]


class RememberingEigh:
    """A fit passes over its training rows three times, and they give the same matrices each time."""

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RememberingEigh, ()  # a cluster's workers have no use for them

    def __call__(self, matrix: Array) -> tuple[Array, Array]:
        key = hashlib.sha256(matrix.data).digest()
        decomposition = self._known.get(key) or np.linalg.eigh(matrix)
        if (len(self._known) + 1) * matrix.size <= _MOST_REMEMBERED:
            self._known[key] = decomposition
        return decomposition


def renewal(size: int) -> int:
    """Return the rows between renewals. Each costs n³, so a wider panel has them more rarely."""
    return max(21, size // 12)


def variances(state: State, rows: Array, eigh: Eigh = np.linalg.eigh) -> tuple[Array, Array, Array]:
    """For standardized rows x: the (rows, n, experts) forecasts of (V'x)², its values, and each row's V."""
    size, period, parts, start = rows.shape[1], renewal(rows.shape[1]), [], 0
    if "waiting" not in state:
        state |= {"waiting": np.full((period, size), np.nan), "count": np.zeros(()), "loadings": np.zeros((2, size))}
        state |= {"products": np.zeros((size, size)), "vectors": np.eye(size), "eigenvalues": np.ones(size)}
        state["usual"] = np.ones(size)
    # An empty row changes nothing, so it does not count towards a renewal.
    counts = state["count"] + np.cumsum(~np.isnan(rows).all(axis=1))
    while start < len(rows):
        done = int(state["count"]) % period
        end = min(np.searchsorted(counts, state["count"] + period - done) + 1, len(rows))
        piece, start = rows[start:end], end
        parts.append(_by_rank(state, piece))
        piece = piece[~np.isnan(piece).all(axis=1)]
        state["waiting"] = np.vstack([state["waiting"], piece])[-period:]
        state["count"] = state["count"] + len(piece)
        if done + len(piece) == period:
            _renew(state, eigh)
    experts, squares, vectors = map(np.concatenate, zip(*parts, strict=True))
    return experts, squares, vectors


def _by_rank(state: State, rows: Array) -> tuple[Array, Array, Array]:
    """The experts are the eigenvalue; mean squares; their means over nearby ranks; and those times a shared shock."""
    vectors, eigenvalues = as_objects([state["vectors"]] * len(rows)), np.broadcast_to(state["eigenvalues"], rows.shape)
    filled, unknown = Spectra(np.broadcast_to(np.sqrt(state["usual"]), rows.shape), vectors).fill(rows)
    squares = np.where(np.isnan(rows).all(axis=1, keepdims=True), np.nan, (filled @ state["vectors"]) ** 2 + unknown)
    averages, counts = means(state, "ranks", squares, _RANK_DECAYS, 1.0)
    averages = warmed(averages, counts, eigenvalues[:, :, None])
    nearby = _nearby(averages[:, :, 1:] / eigenvalues[:, :, None]) * eigenvalues[:, :, None]
    usual = nearby[:, :, -1]
    shocks = warmed(*means(state, "rank_shocks", across(squares / usual), DECAYS[:SHORT], 1.0), 1.0)
    return np.dstack([eigenvalues, averages, nearby, usual[:, :, None] * shocks]), squares, vectors


def _nearby(values: Array) -> Array:
    """Return means along the second axis, over the ranks whose distance from the nearer end is about the same."""
    ranks = np.arange(size := values.shape[1])
    reach = (_NEIGHBOURS * np.minimum(ranks + 1, size - ranks)).astype(int)
    sums = np.cumsum(np.pad(values, ((0, 0), (1, 0), (0, 0))), axis=1)
    return (sums[:, ranks + reach + 1] - sums[:, ranks - reach]) / (2 * reach + 1)[:, None]


def _renew(state: State, eigh: Eigh) -> None:
    """The eigenvectors of b b' + D C D, for loadings b on the mean of the columns and their residuals' correlation C.

    A column with few values has about the typical loading, and its empty cells leave its residual uncorrelated.
    """
    rows = np.clip(state["waiting"], -_CLIP, _CLIP)
    seen, (period, size), ages = ~np.isnan(rows), rows.shape, np.arange(len(rows))[::-1]
    market, weights = across(rows), _LOADING_DECAY**ages
    sums = [weights @ np.nan_to_num(rows * market), weights @ (seen * market**2)]
    cross, squares = state["loadings"] = _LOADING_DECAY**period * state["loadings"] + sums
    variance = squares.max() * (1 - _LOADING_DECAY) / (1 - _LOADING_DECAY ** state["count"]) + 1e-12
    slopes = (cross + _TYPICAL_ROWS * variance) / (squares + _TYPICAL_ROWS * variance)
    residuals = np.nan_to_num(rows - slopes * market) * _RESIDUAL_DECAY ** (ages[:, None] / 2)
    state["products"] = _RESIDUAL_DECAY**period * state["products"] + residuals.T @ residuals
    share = max((size / (size + state["count"])) ** 2, 1e-3)
    correlation = (1 - share) * unit_diagonal(state["products"])[0]
    # The slope parts equal eigenvalues, between whose eigenvectors rounding errors would otherwise choose.
    np.fill_diagonal(correlation, 1 + 1e-3 * np.arange(size) / size)
    loadings = slopes * np.sqrt(variance)
    rest = np.sqrt(np.maximum(1 - loadings**2, 0.05))
    eigenvalues, state["vectors"] = eigh(np.outer(loadings, loadings) + correlation * np.outer(rest, rest))
    state["eigenvalues"] = eigenvalues
    state["usual"] = (eigenvalues + _nearby(state["ranks"][None, :, -1:])[0, :, 0]) / 2
