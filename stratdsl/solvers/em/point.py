"""Where EM stands between two steps, and the distance between two such points."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import not_definite
from stratdsl.terms.losses.gaussian import tails

MAX_STEPS = 500


@dataclass(frozen=True)
class Point:
    theta: Array  # (strata with rows, p, p) precisions
    df: float
    mean: Array = field(default_factory=lambda: np.zeros(0))  # (p,) of a single stratum, unless theta's border holds it

    @property
    def log_df(self) -> float:
        """Zero for a Gaussian."""
        return math.log(self.df) if math.isfinite(self.df) else 0.0

    def distances(self, other: "Point") -> Array:
        """(strata,) the largest relative change in the precision, the mean or df."""
        shift, size = other.mean - self.mean, len(self.mean)
        of_mean = math.sqrt(abs(shift @ self.theta[0, :size, :size] @ shift))
        return np.maximum(relative_change(self.theta, other.theta), max(of_mean, abs(self.log_df - other.log_df)))

    def moved(self, theta: Array, log_df: float = 0.0, mean: Array | float = 0.0) -> "Point":
        """The point plus these changes, shortened until no precision loses over four fifths in any direction."""
        if not theta.any():
            return self
        for share in 0.5 ** np.arange(30):
            if not not_definite(0.8 * self.theta + share * theta).any():
                df = tails.limited(self.df * math.exp(np.clip(share * log_df, -1, 1))) if log_df else self.df
                return Point(self.theta + share * theta, df, self.mean + share * mean)
        return self


@dataclass(frozen=True)
class Restart:
    """With which a similar problem starts: the `convex` solver's own restart, and the best point."""

    convex: Any
    point: Point


def relative_change(theta: Array, other: Array) -> Array:
    """(K,) tr((theta⁻¹ (other - theta))⁴)^(1/4), a little above the largest relative change in any direction."""
    change = np.linalg.solve(theta, other - theta)
    square = change @ change
    return np.abs(np.einsum("kij,kji->k", square, square)) ** 0.25
