"""The normal and chi-square distribution functions. SciPy has them, but importing it would slow every small solve."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array


def _erfc(x: Array) -> Array:
    return np.fromiter(map(math.erfc, x.ravel().tolist()), float, x.size).reshape(x.shape)


def normal_cdf(x: Array) -> Array:
    return _erfc(-x / math.sqrt(2)) / 2


def chi_square_cdf(df: int, squares: Array) -> Array:
    """Return 1 - Q(df / 2, x) at x = squares / 2, by Q(a + 1, x) = Q(a, x) + x^a exp(-x) / Gamma(a + 1)."""
    x = np.clip(squares / 2, 1e-300, 1e300)
    above, logs = _erfc(np.sqrt(x)) if df % 2 else np.zeros(x.shape), np.log(x)
    for a in np.arange(df % 2 / 2, df / 2):
        above += np.exp(a * logs - x - math.lgamma(a + 1))
    return np.clip(1 - above, 0, 1)
