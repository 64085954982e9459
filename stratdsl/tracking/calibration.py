"""The tracker's last stage, which calibrates the equally weighted and the minimum-variance portfolio.

An optimizer seeks out a forecast's errors, so its portfolio's risk is understated even where the likelihood is good.
In whitened rows the two portfolios span a plane. The covariance within it is tracked, from its position on each row.
"""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import recompose
from stratdsl.tracking.experts import DECAYS, MONTH, YEAR, State, means, warmed
from stratdsl.tracking.roots import Roots, Spectra

FEWEST_COLUMNS = 8  # with fewer, an optimizer finds too little to matter
_CLIP, _WARM_UP = 8, 60


def plane(roots: Roots, ones: Array, active: Array) -> Array:
    """The (rows, 2, n) orthonormal directions of the minimum-variance portfolio, and of the rest of the equal one.

    They hold the `active` columns. `ones` is (2, n): a one for each column, as weights and as returns.
    """
    # With its conditional mean in the other columns, a row of ones gives them no weight.
    returns = Spectra(roots.values, roots.vectors).fill(np.where(active, ones[1] / roots.first, np.nan))[0]
    least = _unit(roots.times((returns * roots.first)[:, None], inverse=True)[:, 0], 0)
    equal = _unit(roots.times((ones[0] * active)[:, None], transposed=True)[:, 0], 0)
    return np.stack([least, _unit(equal - (equal * least).sum(axis=1, keepdims=True) * least, 1e-4)], axis=1)


def _unit(rows: Array, shortest: float) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > shortest, lengths, np.inf)


def stretch(state: State, plane: Array, whitened: Array) -> Array:
    """Return the (rows, 2, 2) root of the mean outer product of earlier rows' coordinates in their planes."""
    coordinates, spanned = (plane @ whitened[:, :, None])[:, :, 0], np.abs(plane).sum(axis=2) > 0
    coordinates /= np.maximum(np.linalg.norm(coordinates, axis=1, keepdims=True) / _CLIP, 1)
    both = spanned[:, :, None] & spanned[:, None]
    products = np.where(both, coordinates[:, :, None] * coordinates[:, None], np.eye(2)).reshape(-1, 4)
    products[np.isnan(whitened).any(axis=1)] = np.nan
    averages = warmed(*means(state, "plane", products, DECAYS[[MONTH, YEAR]], 0.0), np.eye(2).reshape(4, 1), _WARM_UP)
    values, vectors = np.linalg.eigh(np.where(both, averages.mean(axis=2).reshape(-1, 2, 2), np.eye(2)))
    return recompose(np.sqrt(np.maximum(values, 1e-4)), vectors)
