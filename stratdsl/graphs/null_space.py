"""The changes of theta that the coupling does not charge for, given by a basis Z.

As a rule they are one theta for each connected component. Under `order = 2` they include straight lines along each
path, and their products. Where a factor has a `weight` of zero but not a `scale`, or the reverse, the coupling's two
parts have different null spaces. Callers see only `NullSpace`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Components, Graph, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, singular_below, solve_semidefinite, unit_diagonal
from stratdsl.numerics.semidefinite import flat_direction, pseudo_inverse, semidefinite_solver
from stratdsl.parallel.communicator import Communicator, Serial


class Packing(Protocol):
    """Between (strata, *shape) and (strata, size)."""

    def pack(self, theta: Array) -> Array: ...

    def unpack(self, packed: Array) -> Array: ...


def only_constants(parts: Sequence[Part]) -> bool:
    """Whether the null space is just one theta for each connected component."""
    graphs = [part.graph for part in parts]
    same_factors = all(graph.links.keys() == graphs[0].links.keys() for graph in graphs)
    return same_factors and not any(graph.trends or len(graph.null_graphs) > 1 for graph in graphs)


class NullSpace:
    """For one shard of the strata. Methods are collective.

    Here Z holds the indicators of the components, so it is kept as labels, and Z' H Z is a stack of dense blocks.
    """

    def __init__(self, cells: Components) -> None:
        """Every column of Z is constant on each of the `cells`, so Hessians can be summed over them first."""
        self.cells = cells

    def sums(self, packed: Array) -> Array:
        """Z' packed, for (strata, size)."""
        return self.cell_sums(self.cells.total(packed))

    def cell_sums(self, totals: Array) -> Array:
        """The same, from the (cells, size) totals."""
        return totals

    def spread(self, coefficients: Array) -> Array:
        """Z coefficients, as an array that broadcasts to (strata, size)."""
        return self.cells.spread(coefficients)

    def fitted(self, values: Array, shares: Array) -> Array:
        """(strata, *shape) c = W Z (Z' W Z)⁺ Z' values, for W = diag(shares), so that Z'(values - c) = 0."""
        totals = self.spread(self.cells.total(shares))
        fractions = shares / np.where(totals > 0, totals, 1)
        return fractions.reshape(-1, *[1] * (values.ndim - 1)) * self.spread(self.cells.total(values))

    def newton(self, hessians: Array, entries: Array) -> Solve:
        """(Z' H Z)⁺ on coefficients, for (cells, size, size) H, with only the marked entries of theta free to move."""

        def solve(sums: Array) -> Array:
            step = np.zeros_like(sums)
            step[:, entries] = solve_semidefinite(hessians[:, entries][:, :, entries], sums[:, entries])
            return step

        return solve

    def undetermined(self, grams: Array) -> Array:
        """(strata,) where a regression's coefficients can move and change no prediction, from each cell's X'X."""
        spectra = np.linalg.eigvalsh(unit_diagonal(grams)[0])
        return (spectra[:, 0] <= singular_below(spectra))[self.cells.labels]


class SparseNullSpace(NullSpace):
    """Each part has its own sparse basis N, (strata, functions), and Z' H Z is sparse. Each stratum is a cell."""

    def __init__(self, parts: Sequence[Part], space: Packing, strata: slice, comm: Communicator) -> None:
        self._parts, self._space, self._comm, self._size = parts, space, comm, len(parts[0].directions)
        self._bases = [part.graph.null_basis[strata] for part in parts]
        self.cells = Components(np.arange(count := self._bases[0].shape[0]), count, Serial())

    @cached_property
    def matrix(self) -> Any:
        """Z, sparse (strata × size, dimension). For parts that are each a set of entries, as those of a vector are."""
        import scipy.sparse as sparse

        identity, blocks = sparse.eye_array(self._size, format="csc"), []
        for part, basis in zip(self._parts, self._bases, strict=True):
            entries = np.flatnonzero(part.directions.any(axis=1) == part.is_scale)
            blocks.append(sparse.kron(basis, identity[:, entries]))
        return sparse.hstack(blocks, format="csr")

    def cell_sums(self, totals: Array) -> Array:
        return self._comm.sum(self.matrix.T @ totals.ravel())

    def spread(self, coefficients: Array) -> Array:
        return (self.matrix @ coefficients).reshape(-1, self._size)

    def fitted(self, values: Array, shares: Array) -> Array:
        packed, total = self._space.pack(values), np.zeros((len(values), self._size))
        for part, basis in zip(self._parts, self._bases, strict=True):
            weighted = basis.multiply(shares[:, None]).tocsr()
            solve = semidefinite_solver(self._comm.sum(basis.T @ weighted))
            # A direction's coordinates are linear, so they can be taken of the few sums.
            total += weighted @ part.embed(solve(part.coordinates(self._comm.sum(basis.T @ packed))))
        return self._space.unpack(total)

    def newton(self, hessians: Array, entries: Array) -> Solve:
        solve = pseudo_inverse(self._curvature(hessians * np.outer(entries, entries)))
        return lambda sums: solve(sums[:, None])[:, 0]

    def undetermined(self, grams: Array) -> Array:
        hessians = np.kron(grams, np.eye(self._size // grams.shape[1]))
        return np.asarray(self.spread(1.0 * flat_direction(self._curvature(hessians))).any(axis=1))

    def _curvature(self, hessians: Array) -> Any:
        """Z' H Z over all shards."""
        import scipy.sparse as sparse

        size, total = self._size, sparse.csr_array((self.matrix.shape[1],) * 2)
        for run in chunks(len(hessians), size * size, 1 << 20):
            some, rows = hessians[run], self.matrix[run.start * size : run.stop * size]
            blocks = sparse.bsr_array((some, np.arange(len(some)), np.arange(len(some) + 1)))
            total = total + rows.T @ (blocks.tocsr() @ rows)
        return self._comm.sum(total)


def null_space_of(parts: Sequence[Part], space: Packing, components: Components, strata: slice) -> NullSpace:
    """For the shard that has these `strata` and these `components`."""
    return NullSpace(components) if only_constants(parts) else SparseNullSpace(parts, space, strata, components.comm)


def undetermined(graph: Graph, seen: Array) -> Array:
    """(K,) the strata where some function in the null space is not zero, though it is in all those `seen`."""
    basis = graph.null_basis
    return (basis @ flat_direction(basis.T @ basis.multiply(seen[:, None])) > 0) & ~seen
