"""The changes of theta that the quadratic coupling does not charge for, where they are more than a constant.

Under `order = 2` they include straight lines along each path, and their products. Where a factor has a `weight` of zero
but not a `scale`, or the reverse, the two parts have different null spaces.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Graph, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.parallel.communicator import Communicator

_SHIFT = 1e-14  # added to a unit diagonal, so that a singular matrix can be factorized
_CUTOFF = 1e-10  # the same, below which a pseudo-inverse takes an eigenvalue as zero
_SINGULAR = 1e-12  # an eigenvalue of a matrix with a unit diagonal


def only_constants(parts: Sequence[Part]) -> bool:
    """Whether the null space is just one theta for each connected component."""
    return not any(part.graph.trends or part.graph.links.keys() != parts[0].graph.links.keys() for part in parts)


class NullSpace:
    """For one shard's `strata`. Each part has a sparse basis N, (strata, functions). Methods are collective."""

    def __init__(self, parts: Sequence[Part], strata: slice, comm: Communicator) -> None:
        self._parts, self._comm = parts, comm
        self._bases = [part.graph.null_basis[strata] for part in parts]

    def fitted(self, packed: Array, shares: Array) -> Array:
        """(strata, size) c = diag(shares) N (N' diag(shares) N)⁺ N' packed in each part, so that N'(packed - c) = 0."""
        total = np.zeros(packed.shape)
        for part, basis in zip(self._parts, self._bases, strict=True):
            weighted = basis.multiply(shares[:, None]).tocsr()
            solve = semidefinite_solver(self._comm.sum(basis.T @ weighted))
            # A direction's coordinates are linear, so they can be taken of the few sums.
            total += weighted @ part.embed(solve(part.coordinates(self._comm.sum(basis.T @ packed))))
        return total

    @cached_property
    def matrix(self) -> Any:
        """Z, sparse (strata × size, dimension), whose columns span it. For parts that are each a set of entries."""
        import scipy.sparse

        blocks = []
        for part, basis in zip(self._parts, self._bases, strict=True):
            entries = np.flatnonzero(support_of(part))
            blocks.append(
                scipy.sparse.kron(basis, scipy.sparse.eye_array(len(part.directions), format="csc")[:, entries])
            )
        return scipy.sparse.hstack(blocks, format="csr")

    def sums(self, packed: Array) -> Array:
        """Z' packed, over all shards."""
        return self._comm.sum(self.matrix.T @ packed.ravel())

    def spread(self, coefficients: Array) -> Array:
        """Z coefficients, as (strata, size)."""
        return (self.matrix @ coefficients).reshape(-1, len(self._parts[0].directions))

    def curvature(self, hessians: Array) -> Any:
        """Z' H Z over all shards, sparse, from each stratum's (strata, size, size) Hessian."""
        import scipy.sparse

        size, total = hessians.shape[1], scipy.sparse.csr_array((self.matrix.shape[1],) * 2)
        for run in chunks(len(hessians), size * size, 1 << 20):
            own, rows = hessians[run], self.matrix[run.start * size : run.stop * size]
            blocks = scipy.sparse.bsr_array((own, np.arange(len(own)), np.arange(len(own) + 1)))
            total = total + rows.T @ (blocks.tocsr() @ rows)
        return self._comm.sum(total)

    def newton(self, hessians: Array) -> Solve:
        """The map from (strata, size) gradients g to the step Z (Z' H Z)⁺ Z' g.

        With B = (A + shift I)⁻¹, B A B is nearly A⁺: it leaves out the null space, which B alone would amplify.
        """
        matrix = self.curvature(hessians)
        inverse = _shifted_inverse(matrix, _CUTOFF)
        solve = _refined(matrix, lambda right: inverse(matrix @ inverse(right)))
        return lambda gradients: self.spread(solve(self.sums(gradients)[:, None])[:, 0])


def support_of(part: Part) -> Array:
    """(size,) the entries of a part that is a set of entries."""
    return part.directions.any(axis=1) == part.is_scale


def undetermined(graph: Graph, seen: Array) -> Array:
    """(K,) the strata where some function in the null space is not zero, though it is in all those `seen`."""
    basis = graph.null_basis
    return (basis @ flat_direction(basis.T @ basis.multiply(seen[:, None])) > 0) & ~seen


def flat_direction(curvature: Any) -> Array:
    """Which coefficients a sparse semidefinite matrix leaves undetermined: the entries of a random null vector."""
    factors, _ = _factorized(curvature, _SHIFT)
    vector = np.random.default_rng(0).uniform(1, 2, curvature.shape[0])
    for _ in range(2):
        vector = factors.solve(vector) * _SINGULAR
    return np.abs(vector) > max(1.0, 1e-6 * np.abs(vector).max())


def _factorized(matrix: Any, shift: float) -> tuple[Any, Array]:
    """The LU factors of a sparse semidefinite matrix at a unit diagonal, and the scales that bring it there."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    diagonal = matrix.diagonal()
    scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = matrix.multiply(scales).multiply(scales[:, None]) + shift * scipy.sparse.eye_array(len(scales))
    return splu(scipy.sparse.csc_array(scaled)), scales * (diagonal > 0)


def semidefinite_solver(matrix: Any) -> Solve:
    """A solution of matrix x = right, for (n, columns), where there is one."""
    return _refined(matrix, _shifted_inverse(matrix, _SHIFT))


def _shifted_inverse(matrix: Any, shift: float) -> Solve:
    """Its results are not numbers if the matrix has overflowed."""
    try:
        factors, scales = _factorized(matrix, shift)
    except RuntimeError:
        return lambda right: np.full(right.shape, np.nan)
    return lambda right: scales[:, None] * factors.solve(scales[:, None] * right)


def _refined(matrix: Any, solve: Solve) -> Solve:
    return lambda right: (first := solve(right)) + solve(right - matrix @ first)
