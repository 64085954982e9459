"""The penalized Hessian A = H + ridge + L, and solves with it.

H has a block for each stratum, which the loss and the regularizers supply as a `Curvature`. L is the quadratic
coupling. Newton's method, the tuning gradient, the intervals, EM and the degrees of freedom all solve with it.
Arrays are packed, and methods are collective.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import Product, conjugate_gradients
from stratdsl.numerics.linalg import diagonals
from stratdsl.parallel.communicator import Communicator
from stratdsl.solvers.coupling import QuadraticCoupling
from stratdsl.solvers.shard import Shard
from stratdsl.terms import derivatives
from stratdsl.terms.curvature import Blocks, Curvature, Typical
from stratdsl.terms.derivatives import NotSmooth
from stratdsl.terms.space import Space

T = TypeVar("T")
Inverse: TypeAlias = Callable[[Array, float, float, int], tuple[Array, bool]]  # as `Hessian.solve`

# Strata that are far from the typical one take hundreds of steps of conjugate gradients.
_MOST_STEPS = 2000
_OPERATIONS_A_NUMBER = 500  # what holding a number in the factors costs, in operations
# Added to the diagonal before factorizing, so that directions which nothing determines do not amplify rounding: this
# share of each block's diagonal, and this share of the whole diagonal.
_BLOCK_JITTER, _JITTER = 1e-11, 2e-15
_TYPICAL = 0.5  # the preconditioner's typical curvature, as a share of the mean
_LEAST_PIVOT = -1e-13  # of a matrix with a unit diagonal that is semidefinite but for rounding


def factorization_cost(coupling: QuadraticCoupling) -> float:
    """About how many operations it takes to factorize A, or to hold its factors. It may be infinite."""
    band = coupling.bandwidth
    return coupling.graph.count * coupling.space.size * band * max(band, _OPERATIONS_A_NUMBER)


class Hessian:
    """A is factorized if that costs at most `budget` operations, and is otherwise solved by conjugate gradients.

    Solves stay within any basis of the coupling. They move only the (strata, size) entries that are `free`, and keep
    to the subspace that `project` projects on. The preconditioner may be taken from a matrix that is `like` this one.
    """

    def __init__(
        self,
        coupling: QuadraticCoupling,
        curvature: Curvature,
        ridge: Array | float = 0.0,
        budget: float = 0.0,
        free: Array | bool = True,
        project: Product | None = None,
        like: "Hessian | None" = None,
    ) -> None:
        self.coupling, self.ridge, self.products = coupling, ridge, 0  # which counts the calls of `times`
        self.curvature = curvature.within(free) if isinstance(free, np.ndarray) else curvature
        self._free, self._project, self._comm = free, project, coupling.layout.comm
        self.factorizes = project is None and factorization_cost(coupling) <= budget
        # Not a `cached_property`: in Python 3.11 all instances share its lock, so shards would wait on each other.
        self._inverse: Inverse | None = None
        self._consensus: Product | None = like._consensus if like else None

    def within(self, free: Array) -> "Hessian":
        """The same matrix and preconditioner, with fewer entries free."""
        return Hessian(self.coupling, self.curvature, self.ridge, 0.0, free, self._project, self)

    def times(self, x: Array) -> Array:
        """A x, for a (strata, size) x."""
        self.products += 1
        product = self.curvature.times(x[:, None])[:, 0]
        if self.coupling.graph.links:
            product += self.coupling.times(x)
        return product + self.ridge * x if np.any(self.ridge) else product

    def inner(self, a: Array, b: Array) -> float:
        return float(self._comm.sum(float(np.vdot(a, b))))

    def solve(self, right: Array, tol: float, floor: float = 0.0, most: int = _MOST_STEPS) -> tuple[Array, bool]:
        """A⁻¹ right, for (strata, columns, size), and whether it succeeded. It fails if A is not positive.

        `tol` is the residual over `right`, both in the preconditioner's norm, which has no units. A squared residual
        of `floor`, in the objective's units, will do too. Conjugate gradients take at `most` so many steps.
        """
        if self._inverse is None:
            self._inverse = self._factorization() if self.factorizes else self._conjugate_gradients()
        return self._inverse(right, tol, floor, most)

    def solve_from(self, guess: Array | None, right: Array, tol: float) -> tuple[Array, bool]:
        """The same for (strata, size), from the best multiple of a `guess` that keeps to any basis."""
        start, floor = np.zeros(right.shape), 0.0
        if guess is not None:
            guess = self._confined(guess)
            image = self.times(guess)
            if (curvature := self.inner(guess, image)) > 0:
                multiple = self.inner(guess, right) / curvature
                start, right, floor = multiple * guess, right - multiple * image, (tol * multiple) ** 2 * curvature
        solved, converged = self.solve(right[:, None], tol, floor)
        return start + solved[:, 0], converged

    def _factorization(self) -> Inverse:
        import scipy.sparse as sparse
        from scipy.sparse.linalg import splu

        count, size = self.coupling.graph.count, self.coupling.space.size
        blocks = self.curvature.times(np.tile(np.eye(size), (count, 1, 1)))
        diagonals(blocks)[...] = (diagonals(blocks) + self.ridge) * (1 + _BLOCK_JITTER)
        matrix = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr() + self.coupling.matrix()
        moves = np.broadcast_to(self._free, (count, size)).ravel() & (matrix.diagonal() != 0)
        scales = 1 / np.sqrt(np.where(moves, np.abs(matrix.diagonal()), np.inf))
        scaled = sparse.diags_array(scales) @ matrix @ sparse.diags_array(scales)
        scaled = scaled + sparse.diags_array(np.where(moves, _JITTER, 1))
        try:
            factors = splu(scaled.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot is exactly zero
            return lambda right, *_: (np.zeros(right.shape), False)
        is_positive = bool((factors.U.diagonal() > _LEAST_PIVOT).all())

        def solve(right: Array, *_: float) -> tuple[Array, bool]:
            columns = scales[:, None] * factors.solve(scales[:, None] * right.mT.reshape(count * size, -1))
            return columns.reshape(count, size, -1).mT, is_positive

        return solve

    def _conjugate_gradients(self) -> Inverse:
        inverse = self.curvature.inverse(bool(self.coupling.graph.links))
        if not all(self._comm.gather(inverse is not None)) or inverse is None:
            inverse = self._consensus = self._consensus or self._equalized_consensus()

        def times(x: Array) -> Array:
            return self._confined(self.times(x))

        def precondition(x: Array) -> Array:
            return self._confined(inverse(x))

        def solve(right: Array, tol: float, floor: float, most: int) -> tuple[Array, bool]:
            solved = [
                conjugate_gradients(times, precondition, self.inner, self._confined(b), tol, most, floor)
                for b in right.swapaxes(0, 1)
            ]
            return np.stack([each.x for each in solved], axis=1), all(each.converged for each in solved)

        return solve

    def _confined(self, x: Array) -> Array:
        x = x if self._free is True else x * self._free
        return self._project(x) if self._project else x

    def _equalized_consensus(self) -> Product:
        """T (C + L)⁻¹ T', the consensus solve at a typical curvature C, between a correction T for each stratum."""
        coupling, space, layout = self.coupling, self.coupling.space, self.coupling.layout
        may_rotate = bool((coupling.coupled == space.is_coupled).all())
        rotation, entries = self._comm.broadcast(self.curvature.typical(may_rotate, self._comm))
        typical, pencil = Typical(rotation, _TYPICAL * entries), layout.entries
        shift = typical.curvature + self.ridge
        consensus = coupling.solver(shift[pencil], coupling.coupled[pencil], np.float64, rotation)
        outward: Product
        inward: Product
        if coupling.has_basis:  # which a correction for each stratum would leave
            outward, inward = partial(_unrotated, space, rotation), partial(_rotated, space, rotation)
        else:
            degrees = coupling.graph.mean_degree * coupling.coupled
            outward, inward = self.curvature.equalizer(typical, degrees, self.ridge)
        return lambda x: outward(layout.to_shard(consensus(layout.to_pencil(inward(x)))))


def _rotated(space: Space, rotation: Array | None, x: Array) -> Array:
    return space.to_working(space.unpack(x), 1.0, rotation)


def _unrotated(space: Space, rotation: Array | None, x: Array) -> Array:
    return space.pack(space.from_working(x, np.ones(space.size), rotation))


def objective_gradient(shard: Shard, theta: Array) -> Array:
    """(strata, size) at a (strata, *shape) theta that is singular only where there are no rows. Raises `NotSmooth`."""
    space, packed = shard.space, shard.space.pack(theta)

    def by_stratum() -> Array:
        if shard.edge_norm:
            raise NotSmooth
        terms = [derivatives.gradient(space, theta, term.as_atoms(), space.is_penalized) for term in shard.regularizers]
        return sum(terms, shard.term.gradient(theta))

    return smooth_everywhere(shard.comm, by_stratum) + shard.ridge * packed + shard.coupling.times(packed)


def objective_hessian(shard: Shard, theta: Array) -> Hessian:
    """For a few solves, at a theta where there is an `objective_gradient`. A singular stratum stays so."""
    space, curvature = shard.space, shard.term.curvature(theta)
    atoms = (atom for term in shard.regularizers for atom in term.as_atoms() or ())
    if curved := list(filter(derivatives.is_curved, atoms)):
        curvature = curvature.plus(Blocks(space, derivatives.hessians(space, theta, curved, space.is_penalized)))
    project = derivatives.face(space, theta, shard.term.as_atoms(), shard.theta0()) if space.cone_order else None
    return Hessian(shard.coupling, curvature, shard.ridge, project=project)


def smooth_everywhere(comm: Communicator, differentiate: Callable[[], T]) -> T:
    """The function's value on this shard. If it raises `NotSmooth` on any shard, then this raises it on all."""
    try:
        values = [differentiate()]
    except NotSmooth:
        values = []
    if not all(comm.gather(bool(values))):
        raise NotSmooth
    return values[0]
