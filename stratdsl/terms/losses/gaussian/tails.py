"""The multivariate t as a mixture of Gaussians, and the search for its degrees of freedom."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from stratdsl.numerics.arrays import Array

# Where `df = auto` searches. At 2 the covariance is infinite, and at 1,000 the t is all but Gaussian.
LEAST_DF, MOST_DF = 2.1, 1000.0
_NODES, _REACH = 14, 0.7  # of the interpolant, and the half-width of its interval in log df


def deviances(squares: Array, counts: Array, df: float) -> Array:
    """(df + p) log(1 + d / df) - 2 log(Γ((df + p) / 2) / Γ(df / 2)) + p log(df / 2), for squared distances d.

    That is twice the negative log density of p cells, less p log 2π and the log determinant of their scale matrix.
    """
    if math.isinf(df):
        return squares
    from scipy.special import betaln, gammaln

    halves = np.arange(1, counts.max(initial=0) + 1) / 2
    constants = np.r_[0, 2 * (betaln(df / 2, halves) - gammaln(halves) + halves * math.log(df / 2))]
    return (df + counts) * np.log1p(squares / df) + constants[counts]


def mixing_weights(squares: Array, counts: Array, df: float) -> Array:
    """(df + p) / (df + d): the derivative of `deviances` in d, by which EM weighs each row."""
    return np.ones(len(squares)) if math.isinf(df) else (df + counts) / (df + squares)


@dataclass(frozen=True)
class DfSearch:
    """One pass over the rows sums their loss at a few `nodes` near df, and so gives it at any df between them.

    The loss is analytic in log df, so Chebyshev interpolation is exact to rounding. A df that is not `free` stays.
    """

    df: float
    free: bool

    @property
    def _interval(self) -> Array:
        return np.clip(math.log(self.df) + np.array([-_REACH, _REACH]), math.log(LEAST_DF), math.log(MOST_DF))

    @property
    def nodes(self) -> Array:
        return np.exp(np.interp(chebyshev.chebpts2(_NODES), [-1, 1], self._interval)) if self.free else np.r_[self.df]

    def losses(self, squares: Array, counts: Array, logs: Array, weights: Array) -> Array:
        """The rows' weighted loss at each of the nodes."""
        return np.array([weights @ deviances(squares, counts, df) for df in self.nodes]) + weights @ logs

    def best(self, losses: Array) -> tuple[float, float]:
        """The df of least loss, and that loss."""
        if not self.free or not np.isfinite(losses).all():
            return self.df, float(losses[0])
        curve = Chebyshev.fit(np.log(self.nodes), losses - losses[0], _NODES - 1, self._interval)
        places = np.r_[self._interval, np.clip(curve.deriv().roots().real, *self._interval)]
        best = places[curve(places).argmin()]
        return limited(math.exp(best)), float(curve(best) + losses[0])


def limited(df: float) -> float:
    """The nearest df that the search allows, exactly at an end of its range if it is there up to rounding."""
    if df < LEAST_DF * (1 + 1e-12):
        return LEAST_DF
    return MOST_DF if df > MOST_DF * (1 - 1e-12) else df
