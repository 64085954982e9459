"""The protocol of a regularizer, the structure that built-in ones declare, and how a sum of them shares proxes."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from stratdsl.errors import StratError, quote, quoted
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.support.registry import Registry, Weight
from stratdsl.terms.atoms import Atom
from stratdsl.terms.space import ANY, PRECISION


@dataclass(frozen=True)
class RegularizerSetting:
    """A regularizer knows this much of the problem around it."""

    kind: str
    shape: tuple[int, ...]  # of the part of theta_k that it sees
    pooled: Array | None = None  # the pooled second moment, for a precision
    offset: float = 0.0  # what a Gaussian's border adds to the loss of each row
    total: Callable[[Array], Array] = np.asarray  # sums an array over the shards, for terms that span strata
    hermitian: bool = False  # whether theta_k is the real form of a complex precision: see `numerics/hermitian.py`

    @cached_property
    def off_diagonal(self) -> Array:
        """True in the parameter's shape, except on the diagonal of a precision."""
        return ~np.eye(self.shape[0], dtype=bool) if self.kind == PRECISION else np.ones(self.shape, bool)


class RegularizerCall:
    """The compiler asks a regularizer which parameters it suits, and gives it its place in the problem."""

    name: ClassVar[str]
    setting: RegularizerSetting
    kinds: ClassVar[frozenset[str]] = ANY  # the kinds of parameter that it means something on
    sees_border: ClassVar[bool] = False  # whether it also acts on the last row and column of a bordered precision
    takes_complex: ClassVar[bool] = False  # whether it is right in a `hermitian` setting

    def load(self, read_matrix: Callable[[str], Array]) -> None:
        """Read any file that the call names."""

    def load_pairs(self, read_pairs: Callable[[str], Array]) -> None:
        """Read any file of pairs of the loss's columns, which `read_pairs` gives as a mask of theta's shape."""

    def check(self) -> None:
        """Refuse a setting that the arguments do not suit."""

    def bind(self, setting: RegularizerSetting) -> Self:
        if setting.hermitian and not self.takes_complex:
            suitable = quoted([name for name in REGULARIZERS if REGULARIZERS[name].takes_complex], 20)
            raise StratError(
                f"{quote(self.name)} needs real entries, and the precision of complex columns is complex; "
                f"it can take {suitable}"
            )
        bound = copy.copy(self)
        object.__setattr__(bound, "setting", setting)
        return bound

    @property
    def strength(self) -> float:
        """Return its multiplier. A term of strength zero is left out."""
        return 1.0


class Growth(RegularizerCall):
    """The test of unboundedness and the lower bound ask how r behaves far from the origin."""

    rewards_growth: ClassVar[bool] = False  # whether it falls without limit as entries grow

    @property
    def confines(self) -> Array:
        """The entries in which the term is coercive, in the parameter's shape. By default it is in all."""
        return np.ones(self.setting.shape, bool)

    @property
    def recession_equations(self) -> Array:
        """A (equations, entries) matrix A with A d = 0 on every recession direction d of the term."""
        return np.eye(self.confines.size)[self.confines.ravel()]

    @property
    def limits(self) -> tuple[float, float]:
        """The interval that it keeps every entry in."""
        return -math.inf, math.inf

    def support_bound(self, y: Array, budget: float) -> float:
        """A bound on |<y, theta>| over the sublevel set r(theta) <= budget."""
        size = max(map(abs, self.limits))
        return size * float(np.abs(y).sum()) if math.isfinite(size) else math.inf

    @property
    def asymptotic_gradient(self) -> float:
        """The size of its derivative in an entry far from zero, for the starting point."""
        return 0.0


class Structure(Growth):
    """The solvers may exploit these properties. Every default is safe for any convex r."""

    entrywise: ClassVar[bool] = False  # whether `prox` takes an array of steps, one for each entry of theta_k
    separable: ClassVar[bool] = False  # whether it is a sum over single entries, and has `subgradient`
    sparsifies: ClassVar[bool] = False  # whether its prox sets entries to zero
    spans_strata: ClassVar[bool] = False  # whether it is more than a sum over strata
    single_precision: ClassVar[bool] = False  # whether `prox` may be given float32
    rotation_invariant: ClassVar[bool] = False
    folds_as: ClassVar[str | None] = None  # the field of `Folded` that it adds its strength to
    stage: ClassVar[int] = 0  # terms that can share a prox are tried in this order

    def as_atoms(self) -> list[Atom] | None:
        """Return the atoms that the interior-point solver needs. A term that always folds needs none."""
        return None

    def follows(self, earlier: "Regularizer") -> bool:
        """Say whether this prox after the earlier term's is the prox of their sum."""
        return False

    def subgradient(self, x: Array, near: Array) -> Array:
        """Return a separable term's subgradient at x that is nearest to `near`."""
        raise NotImplementedError

    def merge(self, earlier: "Regularizer") -> "Regularizer | None":
        """Return one term that equals the sum of the two, if there is one."""
        return None

    def interior(self, theta: Array) -> Array:
        """A nearby point that is well inside the term's domain."""
        lo, hi = self.limits
        margin = min((hi - lo) / 4, float(np.abs(theta).max(initial=0)) / 100 or 1)
        return np.clip(theta, lo + margin, hi - margin)

    def project_affine(self, theta: Array) -> Array:
        """The projection onto the term's equality constraints."""
        return theta

    def kinks(self, x: Array) -> Array:
        """The entries of a prox's output at which r is not differentiable, which the answer keeps exactly."""
        return x == 0


class Regularizer(Structure, ABC):
    """A convex function r, summed over strata. Arrays have shape (strata, *setting.shape), and are not to be changed.

    `value` and `prox` are enough to solve. `conjugate` adds the lower bound, and `expression` the cvxpy backend.
    """

    constraint: ClassVar[bool] = False  # whether it is zero on a set and infinite elsewhere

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
        """Return a scalar cvxpy expression or a list of constraints. `theta` is (strata, entries), row by row."""
        raise StratError(f"{quote(self.name)} has no cvxpy expression; solve with the admm backend")


@dataclass(frozen=True)
class Weighted(Regularizer):
    """A term whose first argument multiplies it."""

    g: Weight

    @property
    def strength(self) -> float:
        return self.g


REGULARIZERS: Registry[Regularizer] = Registry("regularizer")


@dataclass(frozen=True)
class Folded:
    """The strengths of the terms that need no prox of their own."""

    ridge: float = 0.0
    trace: float = 0.0
    rows: float = 0.0
    log: float = 0.0


def fold(terms: Sequence[Regularizer], absorbed: frozenset[str]) -> tuple[Folded, list[Regularizer]]:
    """The terms that a loss absorbs, and the rest."""
    strengths = {name: sum(term.strength for term in terms if term.folds_as == name) for name in absorbed}
    return Folded(**strengths), [term for term in terms if term.folds_as not in absorbed]


def chain(terms: Sequence[Regularizer]) -> list[list[Regularizer]]:
    """Groups whose proxes, applied in order, make the prox of their sum. Constraints come last."""
    merged: list[Regularizer] = []
    for term in sorted(terms, key=lambda term: (term.constraint, term.stage)):
        if merged and (both := term.merge(merged[-1])) is not None:
            merged[-1] = both
        else:
            merged.append(term)
    chains: list[list[Regularizer]] = []
    for term in merged:
        home = next((group for group in reversed(chains) if all(map(term.follows, group))), None)
        if home is None:
            chains.append([term])
        else:
            home.append(term)
    return chains
