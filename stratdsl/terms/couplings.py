"""The calls of the `coupling` statement: what an edge between two strata costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeAlias

import numpy as np

from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.hermitian import modulus_expression
from stratdsl.support.registry import Argument, Count, Registry
from stratdsl.terms.space import PRECISION, HermitianSpace, Space

Total: TypeAlias = Callable[[Array], Array]


class Coupling(ABC):
    name: ClassVar[str]

    def check(self, kind: str) -> None:  # noqa: B027
        """Refuse a kind of parameter that this coupling means nothing on."""

    def entries(self, space: Space) -> Array:
        """(size,) which packed entries are coupled."""
        return space.is_coupled

    def on(self, space: Space, pencil: slice = slice(None)) -> "Coupling":
        """The coupling as it acts on the packed entries in a worker's `pencil`, of this space."""
        return self

    @abstractmethod
    def expression(self, differences: Expression, weights: Array) -> Expression:
        """For cvxpy, from the (edges, entries) differences of all coupled entries, both triangles included."""


COUPLINGS: Registry[Coupling] = Registry("coupling")


@COUPLINGS.register("laplacian")
@dataclass(frozen=True)
class Laplacian(Coupling):
    """(w/2) ‖theta_i - theta_j‖², the default.

    With `rank`, theta is confined to that many of the smoothest eigenvectors of L, rounded up to a whole eigenspace.
    The part of theta that varies along m factors at once costs `interactions`^(m - 1) times as much.
    """

    rank: Count | None = None
    interactions: Annotated[float, Argument("number", lo=0, positive=True, infinite=True)] = 1

    def expression(self, differences: Expression, weights: Array) -> Expression:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(np.sqrt(weights / 2)[:, None], differences))


class EdgeNorm(Coupling):
    """w ‖theta_i - theta_j‖ in some norm, which ADMM handles with one variable per edge.

    Arrays are (edges, entries), of packed entries with the given `stretch`. Each worker holds only some of the
    entries, and `total` sums over the workers.
    """

    entrywise: ClassVar[bool]

    @abstractmethod
    def sizes(self, x: Array, stretch: Array, total: Total) -> Array:
        """The dual norm is the largest of these: one for each entry if `entrywise`, and else (edges, 1)."""

    def norms(self, x: Array, stretch: Array, total: Total) -> Array:
        """(edges,)"""
        sizes = self.sizes(x, stretch, total)
        return total(sizes @ stretch**2) if self.entrywise else sizes[:, 0]

    def dual_norms(self, y: Array, stretch: Array, total: Total) -> Array:
        """(edges,), or this worker's part of them if the norm is the maximum over workers."""
        return self.sizes(y, stretch, total).max(axis=1, initial=0)

    def prox(self, v: Array, steps: Array, stretch: Array, total: Total) -> Array:
        """argmin steps ‖x‖ + ‖x - v‖² / 2. `steps` is (edges, 1), or (edges, entries) if `entrywise`."""
        return v * (1 - steps / np.maximum(self.sizes(v, stretch, total), steps))


@COUPLINGS.register("l1")
@dataclass(frozen=True)
class L1Coupling(EdgeNorm):
    """w ‖theta_i - theta_j‖₁, which makes entries of neighbours equal. `diagonal = false` spares a diagonal."""

    entrywise = True
    diagonal: bool = True

    def check(self, kind: str) -> None:
        if not self.diagonal and kind != PRECISION:
            raise StratError(f"`diagonal = false` needs a precision matrix, and this loss fits {kind}; leave it out")

    def entries(self, space: Space) -> Array:
        return space.is_coupled if self.diagonal else space.triangle[0] != space.triangle[1]

    def on(self, space: Space, pencil: slice = slice(None)) -> Coupling:
        return ModulusCoupling(space, self.entries(space), pencil) if isinstance(space, HermitianSpace) else self

    def sizes(self, x: Array, stretch: Array, total: Total) -> Array:
        return np.abs(x) / stretch

    def prox(self, v: Array, steps: Array, stretch: Array, total: Total) -> Array:
        limits = steps * stretch.astype(v.dtype)
        return v - np.minimum(np.maximum(v, -limits), limits)

    def expression(self, differences: Expression, weights: Array) -> Expression:
        import cvxpy as cp

        return weights @ cp.sum(cp.abs(differences), axis=1)


class ModulusCoupling(EdgeNorm):
    """`l1()` on a Hermitian matrix: w times the sum of the moduli of the entries of theta_i - theta_j."""

    name = "l1"
    entrywise = True

    def __init__(self, space: HermitianSpace, coupled: Array, pencil: slice) -> None:
        self._marked, self._mirrors = space.expand(coupled[None])[0], space.mirrors[pencil] - (pencil.start or 0)

    def sizes(self, x: Array, stretch: Array, total: Total) -> Array:
        return np.hypot(x, x[:, self._mirrors]) * 0.5**0.5

    def expression(self, differences: Expression, weights: Array) -> Expression:
        import cvxpy as cp

        return weights @ cp.sum(modulus_expression(differences, self._marked), axis=1)


@COUPLINGS.register("norm2")
@dataclass(frozen=True)
class Norm2Coupling(EdgeNorm):
    """w ‖theta_i - theta_j‖, not squared, which makes whole neighbours equal: the network lasso."""

    entrywise = False

    def sizes(self, x: Array, stretch: Array, total: Total) -> Array:
        return np.sqrt(total(np.einsum("ej,ej->e", x, x)))[:, None]

    def expression(self, differences: Expression, weights: Array) -> Expression:
        import cvxpy as cp

        return weights @ cp.norm(differences, 2, axis=1)
