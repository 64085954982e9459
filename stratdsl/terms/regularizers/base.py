"""What a regularizer is."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.support.registry import Registry, Weight
from stratdsl.terms.atoms import Atom
from stratdsl.terms.space import ANY, PRECISION


def _itself(value: Array) -> Array:
    return value


@dataclass(frozen=True)
class Setting:
    """What a regularizer knows of the problem around it."""

    kind: str
    shape: tuple[int, ...]  # of the part of theta_k that it sees
    pooled: Array | None = None  # the pooled second moment, for a precision
    offset: float = 0.0  # what a Gaussian's border adds to the loss of each row
    total: Callable[[Array], Array] = _itself  # sums an array over the shards, for terms that span strata

    @cached_property
    def off_diagonal(self) -> Array:
        """True in the parameter's shape, except on the diagonal of a precision."""
        return ~np.eye(self.shape[0], dtype=bool) if self.kind == PRECISION else np.ones(self.shape, bool)


class Regularizer(ABC):
    """A convex function r, summed over strata. Arrays have shape (strata, *setting.shape), and are not to be changed.

    `value` and `prox` are enough to solve. `conjugate` adds the lower bound, and `expression` the cvxpy backend.
    """

    name: ClassVar[str]
    setting: Setting

    kinds: ClassVar[frozenset[str]] = ANY  # the kinds of parameter that it means something on
    entrywise: ClassVar[bool] = False  # whether `prox` takes an array of steps, one for each entry of theta_k
    separable: ClassVar[bool] = False  # whether it is a sum over single entries, and has `subgradient`
    constraint: ClassVar[bool] = False  # whether it is zero on a set and infinite elsewhere
    sparsifies: ClassVar[bool] = False
    spans_strata: ClassVar[bool] = False  # whether it is more than a sum over strata
    single_precision: ClassVar[bool] = False  # whether `prox` may be given float32
    rotation_invariant: ClassVar[bool] = False
    sees_border: ClassVar[bool] = False
    rewards_growth: ClassVar[bool] = False  # whether it falls without limit as entries grow
    folds_as: ClassVar[str | None] = None  # the field of `Folded` that it adds its strength to
    stage: ClassVar[int] = 0  # terms that can share a prox are tried in this order

    @abstractmethod
    def value(self, theta: Array) -> float:
        """sum_k r(theta_k), infinite outside its domain."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """argmin r(x) + ‖x - v‖² / (2 step), for each stratum."""

    def conjugate(self, y: Array) -> tuple[Array, float] | None:
        """A point near y where r* is finite, and the sum of r* there; None if r* is not known."""
        return None

    def expression(self, theta: Expression) -> Expression:
        """For cvxpy: a scalar expression, or a list of constraints. `theta` is (strata, entries), row by row."""
        raise StratError(f"{quote(self.name)} has no cvxpy expression; solve with the admm backend")

    def as_atoms(self) -> list[Atom] | None:
        """For the interior-point finish, which is not tried without them. A term that always folds needs none."""
        return None

    def load(self, read_matrix: Callable[[str], Array]) -> None:  # noqa: B027
        """Read any file that the call names."""

    def check(self) -> None:  # noqa: B027
        """Refuse a setting that the arguments do not suit."""

    def bind(self, setting: Setting) -> Self:
        bound = copy.copy(self)
        object.__setattr__(bound, "setting", setting)
        return bound

    @property
    def strength(self) -> float:
        """Its multiplier. A term of strength zero is left out."""
        return 1.0

    def follows(self, earlier: "Regularizer") -> bool:
        """Whether this prox after the earlier term's is the prox of their sum."""
        return False

    def subgradient(self, x: Array, near: Array) -> Array:
        """For a separable term: its subgradient at x that is nearest to `near`."""
        raise NotImplementedError

    def merge(self, earlier: "Regularizer") -> "Regularizer | None":
        """One term that equals the sum of the two, if there is one."""
        return None

    def interior(self, theta: Array) -> Array:
        """A nearby point that is well inside the term's domain."""
        lo, hi = self.limits
        margin = min((hi - lo) / 4, float(np.abs(theta).max(initial=0)) / 100 or 1)
        return np.clip(theta, lo + margin, hi - margin)

    def flatten(self, theta: Array) -> Array:
        """An affine map to the points that meet the term's equality constraints."""
        return theta

    def kinks(self, x: Array) -> Array:
        """The entries of a prox's output that the answer should keep exactly."""
        return x == 0

    @property
    def confines(self) -> Array:
        """The entries that this term keeps from growing without limit. A user's term is trusted to hold them all."""
        return np.ones(self.setting.shape, bool)

    @property
    def blocks(self) -> Array:
        """A matrix that is zero on every direction along which the term stays bounded, over the flattened entries."""
        return np.eye(self.confines.size)[self.confines.ravel()]

    @property
    def limits(self) -> tuple[float, float]:
        """The interval that it keeps every entry in."""
        return -math.inf, math.inf

    def support_bound(self, slope: Array, budget: float) -> float:
        """A bound on |<slope, theta>| wherever the term is at most `budget`."""
        size = max(map(abs, self.limits))
        return size * float(np.abs(slope).sum()) if math.isfinite(size) else math.inf

    @property
    def lipschitz(self) -> float:
        """The slope that it adds to an entry far from zero, for a starting guess."""
        return 0.0


@dataclass(frozen=True)
class Weighted(Regularizer):
    """A term whose first argument multiplies it."""

    g: Weight

    @property
    def strength(self) -> float:
        return self.g


REGULARIZERS: Registry[Regularizer] = Registry("regularizer")
