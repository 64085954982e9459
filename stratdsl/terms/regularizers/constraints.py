"""Constraints. Each one's prox is a projection, and its conjugate a support function."""

import math
from dataclasses import dataclass, field

import numpy as np

from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.support.registry import Bound
from stratdsl.terms.atoms import Atom, Logarithm, Squares
from stratdsl.terms.regularizers.base import REGULARIZERS, Regularizer
from stratdsl.terms.space import VECTORS


class Interval(Regularizer):
    lo: float
    hi: float
    constraint = True

    @property
    def limits(self) -> tuple[float, float]:
        return self.lo, self.hi

    def kinks(self, x: Array) -> Array:
        return (x == self.lo) | (x == self.hi)


@REGULARIZERS.register("box")
@dataclass(frozen=True)
class Box(Interval):
    """Every entry lies in [lo, hi]."""

    entrywise = True
    stage = 4
    lo: Bound
    hi: Bound

    def __post_init__(self) -> None:
        if self.lo > self.hi or self.lo == math.inf or self.hi == -math.inf:
            raise StratError(f"no number lies between lo = {self.lo:g} and hi = {self.hi:g}; give the lower end first")

    @property
    def confines(self) -> Array:
        return np.full(self.setting.shape, math.isfinite(self.hi - self.lo))

    def value(self, theta: Array) -> float:
        return 0.0 if ((theta >= self.lo) & (theta <= self.hi)).all() else math.inf

    def prox(self, v: Array, step: Array) -> Array:
        return np.clip(v, self.lo, self.hi)

    def conjugate(self, y: Array) -> tuple[Array, float]:
        y = np.clip(y, -math.inf if self.lo > -math.inf else 0, math.inf if self.hi < math.inf else 0)
        return y, float((self.hi * y[y > 0]).sum() + (self.lo * y[y < 0]).sum())

    def follows(self, earlier: Regularizer) -> bool:
        return earlier.separable

    def merge(self, earlier: Regularizer) -> Regularizer | None:
        if not isinstance(earlier, Box):
            return None
        return Box(max(self.lo, earlier.lo), min(self.hi, earlier.hi)).bind(self.setting)

    def project_affine(self, theta: Array) -> Array:
        return np.full(theta.shape, self.lo) if self.lo == self.hi else theta

    @property
    def _finite_ends(self) -> list[tuple[int, float]]:
        return [(sign, edge) for sign, edge in ((1, self.lo), (-1, self.hi)) if math.isfinite(edge)]

    def as_atoms(self) -> list[Atom]:
        if self.lo == self.hi:
            return [Squares(math.inf, np.eye(self.confines.size), self.lo)]
        return [Logarithm(sign, edge) for sign, edge in self._finite_ends]

    def expression(self, theta: Expression) -> Expression:
        return [sign * theta >= sign * edge for sign, edge in self._finite_ends]


@REGULARIZERS.register("nonnegative")
@dataclass(frozen=True)
class Nonnegative(Box):
    """No entry is negative."""

    lo: float = field(default=0.0, init=False)
    hi: float = field(default=math.inf, init=False)


@REGULARIZERS.register("simplex")
@dataclass(frozen=True)
class Simplex(Interval):
    """No entry is negative, and each column of theta sums to one."""

    kinds = VECTORS
    stage = 5
    # A box beside the simplex is merged into it, so that one projection meets both.
    lo: float = field(default=0.0, init=False)
    hi: float = field(default=1.0, init=False)

    def check(self) -> None:
        entries = self.setting.shape[0]
        if not entries * self.lo <= 1 <= entries * self.hi:
            raise StratError(
                f"{entries} entries between {self.lo:g} and {self.hi:g} cannot sum to one; "
                "widen the `box` or drop `simplex`"
            )

    def merge(self, earlier: Regularizer) -> Regularizer | None:
        if not isinstance(earlier, Interval):
            return None
        merged = self.bind(self.setting)
        object.__setattr__(merged, "lo", max(self.lo, earlier.lo))
        object.__setattr__(merged, "hi", min(self.hi, earlier.hi))
        return merged

    def value(self, theta: Array) -> float:
        inside = (theta >= self.lo).all() and (theta <= self.hi).all() and (abs(theta.sum(axis=1) - 1) < 1e-11).all()
        return 0.0 if inside else math.inf

    def prox(self, v: Array, step: Array) -> Array:
        """clip(v - t), where the sum is piecewise linear in t with a corner wherever an entry meets a limit."""
        v = v - v.max(axis=1, keepdims=True)
        corners = np.concatenate([v - self.hi, v - self.lo], axis=1)
        order = np.argsort(corners, axis=1, kind="stable")
        corners = np.take_along_axis(corners, order, axis=1)
        moving = np.cumsum(np.where(order < v.shape[1], 1, -1), axis=1)
        fallen = np.cumsum(moving[:, :-1] * np.diff(corners, axis=1), axis=1)
        sums = v.shape[1] * self.hi - np.concatenate([np.zeros_like(v[:, :1]), fallen], axis=1)
        piece = np.maximum((sums > 1).sum(axis=1, keepdims=True) - 1, 0)
        corner, total, free = (np.take_along_axis(a, piece, axis=1) for a in (corners, sums, moving))
        x = v - corner - (total - 1) / np.maximum(free, 1)
        # Where every entry is at a limit, t falls on a corner, and rounding would leave one just inside.
        return np.where(x < self.lo + 1e-15, self.lo, np.minimum(x, self.hi))

    def conjugate(self, y: Array) -> tuple[Array, float]:
        """max <y, x> over the set: every entry of x gets `lo`, and those with the largest y get the rest."""
        entries, room = y.shape[1], self.hi - self.lo
        shares = self.lo + np.clip(1 - entries * self.lo - room * np.arange(entries), 0, room)
        return y, float((np.moveaxis(-np.sort(-y, axis=1), 1, -1) @ shares).sum())

    def interior(self, theta: Array) -> Array:
        return np.full(theta.shape, 1 / theta.shape[1])

    def project_affine(self, theta: Array) -> Array:
        return theta - theta.mean(axis=1, keepdims=True) + 1 / theta.shape[1]

    @property
    def _sums(self) -> Array:
        return np.kron(np.ones((self.setting.shape[0], 1)), np.eye(math.prod(self.setting.shape[1:])))

    def as_atoms(self) -> list[Atom]:
        upper = [Logarithm(-1, self.hi)] if self.hi < 1 else []
        return [Squares(math.inf, self._sums.T, 1), Logarithm(1, self.lo), *upper]

    def expression(self, theta: Expression) -> Expression:
        upper = [theta <= self.hi] if self.hi < 1 else []
        return [theta >= self.lo, theta @ self._sums == 1, *upper]
