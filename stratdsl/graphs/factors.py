"""A weighted graph on one factor's levels, with the eigenvectors of its Laplacian.

Each factor is kept at unit weight, so that one object serves every trial of a search over weights.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stratdsl.graphs.spectrum import largest_eigenpairs
from stratdsl.numerics.arrays import Array

if TYPE_CHECKING:
    import networkx as nx

# Up to here a dense product with the eigenvectors is faster than a fast transform.
DENSE_REGULAR = 400
# Up to here a dense product with the eigenvectors is faster than sparse factorizations.
DENSE_IRREGULAR = 2000


class Differences(NamedTuple):
    """The rows of a matrix D with D'D = L: row e is sqrt(weights_e) times `stencil` at its `nodes`.

    Under `interactions` the differences are of `stretch(x)`, a symmetric map that mixes all the strata.
    """

    nodes: Array  # (rows, 2) for edges, or (rows, 3) for second differences
    stencil: Array
    weights: Array
    stretch: Callable[[Array], Array] | None = None

    def matrix(self, count: int) -> Any:
        """D as a sparse (rows, count) array."""
        return self.signs(count).multiply(np.sqrt(self.weights)[:, None]).tocsr()

    def signs(self, count: int) -> Any:
        """D without its weights, as a sparse (rows, count) array. With a `stretch` it is full."""
        import scipy.sparse

        stencils = self._stencils(count)
        return scipy.sparse.csr_array(self.stretch(stencils.T.toarray()).T) if self.stretch else stencils

    def of(self, x: Array) -> Array:
        """`signs` times a (count, entries) array."""
        return self._stencils(len(x)) @ (self.stretch(x) if self.stretch else x)

    def adjoint(self, y: Array, count: int) -> Array:
        """The transpose of `signs` times a (rows, entries) array."""
        sums = self._stencils(count).T @ y
        return self.stretch(sums) if self.stretch else sums

    def _stencils(self, count: int) -> Any:
        import scipy.sparse

        rows, width = self.nodes.shape
        layout = np.tile(self.stencil, rows), self.nodes.ravel(), width * np.arange(rows + 1)
        # A copy, since scipy sorts the indices in place.
        return scipy.sparse.csr_array(layout, (rows, count), copy=True)


class Factor(ABC):
    """A graph on the nodes 0 .. size - 1. Arrays passed to its methods have shape (before, size, after)."""

    order = 1  # of its differences
    spectral = True  # whether `transform` is cheap enough to run every iteration

    def __init__(self, size: int) -> None:
        self.size = size

    @cached_property
    @abstractmethod
    def edges(self) -> tuple[Array, Array, Array]:
        """Each edge's two ends and its weight, which is positive."""

    @cached_property
    def differences(self) -> Differences:
        return Differences(np.column_stack(self.edges[:2]), np.array([1.0, -1.0]), self.edges[2])

    @property
    def edge_count(self) -> int:
        return len(self.edges[0])

    @property
    def mean_degree(self) -> float:
        """The mean of L's diagonal."""
        _, stencil, weights, _ = self.differences
        return float(stencil @ stencil * weights.sum()) / self.size

    @cached_property
    def components(self) -> Array:
        """Each node's connected component, numbered from zero."""
        return np.zeros(self.size, np.intp)

    @cached_property
    def null_basis(self) -> Any:
        """Sparse (size, functions), nonnegative, whose columns span the null space: here each component's indicator."""
        import scipy.sparse

        return scipy.sparse.csr_array((np.ones(self.size), (np.arange(self.size), self.components)))

    @property
    @abstractmethod
    def eigenvalues(self) -> Array:
        """In the order of `transform`'s output, which starts with the constant, and exactly zero on the null space."""

    @property
    @abstractmethod
    def eigenvectors(self) -> Array: ...

    def transform(self, x: Array, inverse: bool) -> Array:
        """Q' x for the eigenvectors Q, or its `inverse`, Q x."""
        return np.matmul(self._matrices[inverse, x.dtype.itemsize], x)

    @cached_property
    def _matrices(self) -> dict[tuple[bool, int], Array]:
        """Q' and Q in single and in double precision, by the bytes of a number."""
        q = self.eigenvectors
        return {
            (way, size): np.ascontiguousarray(q if way else q.T, f"f{size}") for way in (False, True) for size in (4, 8)
        }

    @property
    def nullity(self) -> int:
        """The dimension of the null space."""
        return int(self.components.max()) + 1

    def null_vectors(self, count: int) -> Array:
        """(size, count) the first of the orthonormal eigenvectors whose eigenvalue is zero, from the constant on.

        They are the components' indicators, after the reflection that takes the first to the constant.
        """
        roots = np.sqrt(np.bincount(self.components))
        normal = roots / math.sqrt(self.size) + (np.arange(len(roots)) == 0)
        reflected = np.outer(normal[self.components], normal[:count] / normal[0])
        return (reflected - (self.components[:, None] == np.arange(count))) / roots[self.components, None]

    def smoothest(self, count: int) -> tuple[Array, Array]:
        """The `count` lowest eigenvalues, ascending, and their (size, count) eigenvectors."""
        nulls = min(self.nullity, count)
        values, vectors = self.smoothest_curves(count - nulls)
        return np.r_[np.zeros(nulls), values], np.c_[self.null_vectors(nulls), vectors]

    def smoothest_curves(self, count: int) -> tuple[Array, Array]:
        """The same, outside the null space."""
        order = np.argsort(self.eigenvalues, kind="stable")[self.nullity : self.nullity + count]
        picks = np.zeros((1, self.size, len(order)))
        picks[0, order, np.arange(len(order))] = 1
        return self.eigenvalues[order], self.transform(picks, inverse=True)[0]

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """L x."""

    def energy(self, x: Array) -> float:
        """x' L x, from the differences themselves, which stay exact under very strong coupling."""
        steps = [x.take(nodes, axis=1) for nodes in self.differences.nodes.T]
        for _ in range(self.order):
            steps = [np.subtract(a, b, out=a) for a, b in itertools.pairwise(steps)]
        return float(np.einsum("aeb,aeb->e", steps[0], steps[0]) @ self.differences.weights)


class PathFactor(Factor):
    """Its eigenvectors are the discrete cosine transform."""

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        return np.arange(self.size - 1), np.arange(1, self.size), np.ones(self.size - 1)

    def apply(self, x: Array) -> Array:
        steps, result = x[:, 1:] - x[:, :-1], np.zeros_like(x)
        result[:, 1:] = steps
        result[:, :-1] -= steps
        return result

    @cached_property
    def eigenvalues(self) -> Array:
        return 4 * np.sin(np.pi / 2 * np.arange(self.size) / self.size) ** 2

    @property
    def eigenvectors(self) -> Array:
        steps = np.arange(self.size)
        vectors = np.cos(np.pi / self.size * np.outer(steps + 0.5, steps)) * math.sqrt(2 / self.size)
        vectors[:, 0] = self.size**-0.5
        return vectors

    def transform(self, x: Array, inverse: bool) -> Array:
        if self.size <= DENSE_REGULAR:
            return super().transform(x, inverse)
        import scipy.fft

        return (scipy.fft.idct if inverse else scipy.fft.dct)(x, axis=1, norm="ortho")


class CompleteFactor(PathFactor):
    """Any orthonormal basis that starts with the constant vector diagonalizes it, so the path's serves."""

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        heads, tails = np.triu_indices(self.size, 1)
        return heads, tails, np.ones(len(heads))

    def apply(self, x: Array) -> Array:
        return self.size * (x - x.mean(axis=1, keepdims=True))

    @property
    def edge_count(self) -> int:
        return self.size * (self.size - 1) // 2

    @property
    def mean_degree(self) -> float:
        return self.size - 1

    @cached_property
    def eigenvalues(self) -> Array:
        return np.where(np.arange(self.size) > 0, float(self.size), 0.0)

    def energy(self, x: Array) -> float:
        offsets = x - x[:, :1]
        return self.size * float(np.square(offsets - offsets.mean(axis=1, keepdims=True)).sum())


class CycleFactor(Factor):
    """On three nodes or more. Its eigenvectors are the Hartley transform, a real FFT that is its own inverse."""

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        heads, tails, _ = PathFactor(self.size).edges
        return np.insert(heads, 1, 0), np.insert(tails, 1, self.size - 1), np.ones(self.size)

    def apply(self, x: Array) -> Array:
        return 2 * x - np.roll(x, 1, axis=1) - np.roll(x, -1, axis=1)

    @cached_property
    def eigenvalues(self) -> Array:
        steps = np.arange(self.size)
        return 4 * np.sin(np.pi * np.minimum(steps, self.size - steps) / self.size) ** 2

    @property
    def eigenvectors(self) -> Array:
        steps = np.arange(self.size)
        angles = 2 * np.pi / self.size * steps
        return ((np.cos(angles) + np.sin(angles)) / math.sqrt(self.size))[np.outer(steps, steps) % self.size]

    def transform(self, x: Array, inverse: bool) -> Array:
        if self.size <= DENSE_REGULAR:
            return super().transform(x, inverse)
        import scipy.fft

        half = scipy.fft.rfft(x, axis=1, norm="ortho")
        mirrored = half[:, (self.size - 1) // 2 : 0 : -1]
        return np.concatenate([half.real - half.imag, mirrored.real + mirrored.imag], axis=1)


class FactorizedFactor(Factor):
    """It has no fast transform. So unless it is small enough to be `spectral`, it is solved by factorizations."""

    @cached_property
    @abstractmethod
    def _spectrum(self) -> tuple[Array, Array]: ...

    eigenvalues = property(lambda self: self._spectrum[0])
    eigenvectors = property(lambda self: self._spectrum[1])

    @property
    @abstractmethod
    def negligible_shift(self) -> float:
        """A smaller shift is lost in the rounding of a factorization."""

    @abstractmethod
    def null_part(self, x: Array) -> Array:
        """The projection of (size, columns) on the null space."""

    @abstractmethod
    def factorized(self, shift: float) -> Callable[[Array], Array]:
        """(L + shift I)⁻¹ on (size, columns) that have no null part, up to a null part."""

    def smoothest_curves(self, count: int) -> tuple[Array, Array]:
        if self.spectral or 2 * count >= self.size - self.nullity:
            return super().smoothest_curves(count)
        # The shift keeps an edge of almost no weight from swamping the other eigenvalues with its rounding.
        shift = 1e5 * self.negligible_shift if self.order == 1 else 0.0
        solve = self.factorized(shift)

        def inverse(x: Array) -> Array:
            solved = solve(x - self.null_part(x))
            return solved - self.null_part(solved)

        inverses, vectors = largest_eigenpairs(inverse, self.size, count)
        return np.maximum(1 / inverses - shift, 1e-7 * shift), vectors


class IrregularFactor(FactorizedFactor):
    def __init__(self, network: "nx.Graph") -> None:
        super().__init__(network.number_of_nodes())
        self._network = network
        self.spectral = self.size <= DENSE_IRREGULAR

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        edges = self._network.edges(data="weight", default=1.0)
        table = np.array([(a, b, weight) for a, b, weight in edges if a != b and weight], float).reshape(-1, 3)
        return table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]

    def apply(self, x: Array) -> Array:
        nodes_first = x.transpose(1, 0, 2)
        product = self.laplacian @ nodes_first.reshape(self.size, len(x) * x.shape[2])
        return product.reshape(nodes_first.shape).transpose(1, 0, 2)

    @cached_property
    def laplacian(self) -> Any:
        """As a scipy sparse array."""
        import scipy.sparse
        from scipy.sparse import csgraph

        heads, tails, weights = self.edges
        upper = scipy.sparse.coo_array((weights, (heads, tails)), shape=(self.size, self.size))
        return scipy.sparse.csc_array(csgraph.laplacian(upper + upper.T))

    @cached_property
    def components(self) -> Array:
        from scipy.sparse import csgraph

        return csgraph.connected_components(self.laplacian, directed=False)[1].astype(np.intp)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.laplacian.toarray())
        values = np.maximum(values, 1e-16 * self.laplacian.diagonal().max())
        values[: self.nullity], vectors[:, : self.nullity] = 0, self.null_vectors(self.nullity)
        return values, vectors

    @property
    def negligible_shift(self) -> float:
        return 1e-14 * self.laplacian.diagonal().max()

    def null_part(self, x: Array) -> Array:
        return (self._averages @ x)[self.components]

    @cached_property
    def _averages(self) -> Any:
        return self.null_basis.multiply(1 / np.bincount(self.components)).T.tocsr()

    def factorized(self, shift: float) -> Callable[[Array], Array]:
        """Without a shift, one node of each component is held at zero."""
        import scipy.sparse
        from scipy.sparse.linalg import splu

        diagonal = np.full(self.size, shift)
        if shift == 0:
            diagonal[np.unique(self.components, return_index=True)[1]] = self.laplacian.diagonal().max()
        matrix = (self.laplacian + scipy.sparse.diags_array(diagonal)).tocsc()
        # Such a graph's supernodes are narrow, so the default panels would be mostly zeros.
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return splu(matrix, "MMD_AT_PLUS_A", relax=1, panel_size=4, **symmetric).solve
