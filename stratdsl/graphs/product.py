"""The Cartesian product of weighted factors. Its Laplacian is a Kronecker sum, and is never formed."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from stratdsl.graphs.factors import Differences, Factor, FactorizedFactor, PathFactor
from stratdsl.graphs.second_order import SecondOrderPath
from stratdsl.graphs.sparse import ShiftedSystems
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import run_starts, run_sums
from stratdsl.numerics.linalg import by_chunks, chunks, reciprocal
from stratdsl.parallel.communicator import Communicator

Solve: TypeAlias = Callable[[Array], Array]
Link: TypeAlias = tuple[Factor, float]  # with its weight

# Larger arrays are worked on in pieces and in place, since fresh memory costs more than the arithmetic.
WHOLE_NUMBERS = 1 << 20
_FEW_LEVELS, _FEW_ENTRIES = 100, 8  # in all the factors, and in a stratum
_SHORT = 48  # numbers, up to which one product along several axes is quicker than a stack of tiny ones


class Graph:
    """Over strata of the given shape. `links[axis]` is a factor and its weight, or None where it is not coupled."""

    def __init__(self, shape: Sequence[int], links: Sequence[Link | None], interactions: float = 1.0) -> None:
        """Only the subclasses in `graphs/interactions.py` take `interactions`."""
        self.shape, self.count, self.interactions = tuple(shape), math.prod(shape), interactions
        # Those that couple anything.
        self.links = {axis: link for axis, link in enumerate(links) if link and link[1] > 0 and link[0].edge_count}
        self._joint: dict[tuple[Any, ...], Array] = {}  # see `_transform`

    def only(self, axis: int) -> "Graph":
        """With the term of this axis's factor alone."""
        return type(self)(self.shape, [None] * axis + [self.links[axis]], self.interactions)

    def margin(self, axis: int) -> "Graph":
        """On the levels of one factor."""
        return Graph([self.shape[axis]], [self.links.get(axis)])

    @property
    def laplacian(self) -> "Graph":
        """With `interactions` at one."""
        return Graph(self.shape, [self.links.get(axis) for axis in range(len(self.shape))])

    @property
    def averages(self) -> bool:
        """Whether (I + L)⁻¹ has no negative entry, as it has none for first differences alone."""
        return self.order == 1 and self.interactions == 1

    @property
    def null_graphs(self) -> "list[Graph]":
        """Plain products whose null spaces add up to this graph's."""
        return [self]

    def along(self, x: Array, axis: int) -> Array:
        """(K, entries) -> (before, levels, after)."""
        return x.reshape(math.prod(self.shape[:axis]), self.shape[axis], math.prod(self.shape[axis + 1 :]) * x.shape[1])

    def apply(self, x: Array) -> Array:
        """L x, for x of shape (K, entries). Along many short axes, dense products are quicker than differences."""
        differences_are_slow = self.interactions not in (1, math.inf) or x.shape[1] <= _FEW_ENTRIES
        if differences_are_slow and len(self.shape) > 2 and sum(self.shape) <= _FEW_LEVELS:
            times = self.in_eigenvectors(lambda x: np.multiply(x, self._eigenvalues, out=x))
            return times(x - x[:1])  # so that the rounding is in proportion to the differences
        return self._by_differences(x)

    @cached_property
    def _eigenvalues(self) -> Array:
        return self.eigenvalues()

    def _by_differences(self, x: Array) -> Array:
        result = np.zeros(x.shape)
        for axis, (factor, weight) in self.links.items():
            for piece, out in zip(_pieces(self.along(x, axis)), _pieces(self.along(result, axis)), strict=True):
                out += weight * factor.apply(piece)
        return result

    def energy(self, x: Array) -> float:
        """tr(x' L x), for x of shape (K, entries)."""
        return sum(
            weight * factor.energy(piece)
            for axis, (factor, weight) in self.links.items()
            for piece in _pieces(self.along(x, axis))
        )

    @cached_property
    def components(self) -> Array:
        """(K,) each stratum's connected component."""
        labels = np.zeros(1, np.intp)
        for axis, size in enumerate(self.shape):
            of_levels = self.links[axis][0].components if axis in self.links else np.arange(size)
            labels = (labels[:, None] * (of_levels.max() + 1) + of_levels).ravel()
        return labels

    @property
    def trends(self) -> list[int]:
        """The axes along which a straight line costs nothing."""
        return [axis for axis, (factor, _) in self.links.items() if isinstance(factor, SecondOrderPath)]

    @property
    def order(self) -> int:
        return max((factor.order for factor, _ in self.links.values()), default=1)

    @cached_property
    def null_basis(self) -> Any:
        """Sparse (K, functions), nonnegative, whose columns span the null space: the products of the factors' own."""
        import scipy.sparse

        basis = scipy.sparse.eye_array(1, format="csr")
        for axis, size in enumerate(self.shape):
            of_levels = self.links[axis][0].null_basis if axis in self.links else scipy.sparse.eye_array(size)
            basis = scipy.sparse.kron(basis, of_levels, format="csr")
        return basis

    @property
    def edge_count(self) -> int:
        return sum(factor.edge_count * (self.count // factor.size) for factor, _ in self.links.values())

    def _copies(self, axis: int, levels: Array, unit_weights: Array) -> tuple[Array, Array]:
        """A factor's (rows, width) `levels` as strata, once for each level of the others, and each row's weight."""
        nodes = self.along(np.arange(self.count)[:, None], axis)[:, levels].transpose(0, 1, 3, 2)
        weights = np.broadcast_to(self.links[axis][1] * unit_weights[:, None], nodes.shape[:3]).ravel()
        return nodes.reshape(len(weights), -1), weights

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        """Every edge's two strata and its weight."""
        parts = [self._copies(axis, np.c_[f.edges[:2]], f.edges[2]) for axis, (f, _) in self.links.items()]
        ends, weights = map(np.concatenate, zip((np.zeros((0, 2), np.intp), np.zeros(0)), *parts, strict=True))
        return ends[:, 0], ends[:, 1], weights

    @cached_property
    def differences(self) -> list[Differences]:
        """For each order that some factor has, all the differences between strata. Their D'D add up to L."""
        by_stencil: dict[tuple[float, ...], list[tuple[Array, Array]]] = {}
        for axis, (factor, _) in self.links.items():
            levels, stencil, unit_weights, _ = factor.differences
            by_stencil.setdefault(tuple(stencil), []).append(self._copies(axis, levels, unit_weights))
        stacked = {stencil: map(np.concatenate, zip(*parts, strict=True)) for stencil, parts in by_stencil.items()}
        return [Differences(nodes, np.array(stencil), weights) for stencil, (nodes, weights) in stacked.items()]

    def matrix(self) -> Any:
        """L as a sparse (K, K) array."""
        import scipy.sparse

        roots = [differences.matrix(self.count) for differences in self.differences]
        return sum((root.T @ root for root in roots), scipy.sparse.csr_array((self.count, self.count)))

    @cached_property
    def incidence(self) -> Any:
        """The sparse (edges, K) matrix D of sqrt(w_ij) (x_i - x_j), so that D'D = L. It needs some edges."""
        (differences,) = self.differences
        return differences.matrix(self.count)

    @cached_property
    def mean_degree(self) -> float:
        """The mean of L's diagonal."""
        return sum(weight * factor.mean_degree for factor, weight in self.links.values())

    @property
    def factorizes(self) -> bool:
        """Whether `solver` needs a sparse factorization for each distinct ratio of shift to scale."""
        return not all(factor.spectral for factor, _ in self.links.values())

    def solver(self, shift: Array, scale: Array, dtype: Any = np.float64) -> Solve:
        """The map from (K, entries) to pinv(shift_j I + scale_j L) times each column j. It may overwrite its input."""
        sparse = [axis for axis, (factor, _) in self.links.items() if not factor.spectral]
        last = max(sparse, key=lambda axis: self.shape[axis], default=None)
        if last is not None:
            return self.in_eigenvectors(self.solver_along(last, shift, scale), last)
        values = self.eigenvalues()
        if np.dtype(dtype).itemsize == 4 or self.count * len(shift) <= WHOLE_NUMBERS:
            gain = self.gains(values, shift, scale, dtype)
            return self.in_eigenvectors(lambda x: np.multiply(x, gain, out=x))

        def divide(x: Array) -> Array:
            """Large solves in double precision are rare, so their gains are not kept."""
            for run in chunks(self.count, len(shift)):
                x[run] *= reciprocal(shift + values[run] * scale)
            return x

        return self.in_eigenvectors(divide)

    @cached_property
    def transforms(self) -> dict[int, Factor]:
        """By axis, the factor whose eigenvectors diagonalize L."""
        return {axis: factor for axis, (factor, _) in self.links.items()}

    def eigenvalues(self, without: int | None = None) -> Array:
        """(K, 1) of L, or of L `without` one axis's factor."""
        values = np.zeros((self.count, 1))
        for axis, (factor, weight) in self.links.items():
            if axis != without:
                self.along(values, axis)[...] += weight * factor.eigenvalues[:, None]
        return values

    def gains(self, values: Array, shift: Array, scale: Array, dtype: Any) -> Array:
        """(K, entries) 1 / (shift + values scale), and zero where that is infinite."""
        return by_chunks(
            lambda run: reciprocal(shift + values[run] * scale).astype(dtype), self.count, shift.shape, dtype
        )

    def in_eigenvectors(self, middle: Solve, without: int | None = None) -> Solve:
        """x -> Q middle(Q' x), for (K, entries) x, which it may overwrite. Rows are in the order of `eigenvalues`."""
        axes = [axis for axis in self.transforms if axis != without]
        return lambda x: self._transform(middle(self._transform(x, axes, False)), axes, True) if x.size else middle(x)

    def _transform(self, x: Array, axes: Sequence[int], inverse: bool) -> Array:
        """Q' x or its `inverse`, along these axes. The last ones, if they are short, share one product."""
        entries = x.shape[1]
        last = [axis for axis in axes if math.prod(self.shape[axis:]) * entries <= _SHORT]
        x = self._by_axes(np.ascontiguousarray(x), [axis for axis in axes if axis not in last], inverse)
        if not last:
            return x
        width, key = math.prod(self.shape[min(last) :]) * entries, (inverse, entries, *last)
        if key not in self._joint:
            self._joint[key] = self._by_axes(np.eye(width).reshape(-1, entries), last, inverse).reshape(width, width)
        return (x.reshape(-1, width) @ self._joint[key].astype(x.dtype, copy=False)).reshape(x.shape)

    def _by_axes(self, x: Array, axes: Sequence[int], inverse: bool) -> Array:
        for axis in axes:
            factor = self.transforms[axis]
            by_level = x.reshape(-1, self.shape[axis], math.prod(self.shape[axis + 1 :]) * x.shape[1])
            if x.size <= WHOLE_NUMBERS:
                x = factor.transform(by_level, inverse).reshape(x.shape)
            else:
                for piece in _pieces(by_level):
                    piece[...] = factor.transform(piece, inverse)
        return x

    def solver_along(self, axis: int, shift: Array, scale: Array) -> Solve:
        """The middle of `solver`, in the eigenvectors of all factors but this axis's, which is factorized."""
        return self._sparse_solver(axis, shift + self.eigenvalues(axis) * scale, scale)

    def _sparse_solver(self, axis: int, diagonal: Array, scale: Array) -> Solve:
        factor, weight = self.links[axis]
        shifts = self.along(diagonal, axis)[:, 0]
        scales = self.along(np.broadcast_to(weight * scale, diagonal.shape), axis)[:, 0]
        assert isinstance(factor, FactorizedFactor)
        systems = ShiftedSystems(factor, shifts.ravel(), scales.ravel())

        def solve(x: Array) -> Array:
            columns = self.along(x, axis).transpose(0, 2, 1)
            solved = systems.solve(columns.reshape(shifts.size, factor.size))
            return solved.reshape(columns.shape).transpose(0, 2, 1).reshape(x.shape).astype(x.dtype, order="C")

        return solve


def _pieces(x: Array) -> Iterator[Array]:
    """Views of (before, levels, after) that cover it, each with all the levels."""
    if x.size <= WHOLE_NUMBERS:
        yield x
        return
    for before in chunks(len(x), x[0].size, WHOLE_NUMBERS // 4):
        for after in chunks(x.shape[2], x[before, :, 0].size, max(WHOLE_NUMBERS // 4, 16 * x.shape[1])):
            yield x[before, :, after]


class Basis:
    """The smoothest eigenvectors of a product's Laplacian, built from the factors' own: (m,) values, (K, m) vectors."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values, self.vectors, self.rank = values, vectors, len(values)

    def under(self, graph: Graph) -> "Basis":
        """The same vectors, with their eigenvalues in a graph whose factors have other weights."""
        values = np.array([graph.energy(vector[:, None]) for vector in np.ascontiguousarray(self.vectors.T)])
        return Basis(values * (self.values > 0), self.vectors)

    def solver(self, shift: Array, scale: Array, dtype: Any = np.float64, correct: Solve = lambda x: x) -> Solve:
        """As `Graph.solver`, within the basis. Entries that are not coupled (scale 0) are not confined.

        `correct` is applied to the solution's (m, entries) coefficients.
        """
        gain = reciprocal(shift + self.values[:, None] * scale).astype(dtype)
        vectors = self.vectors.astype(dtype, copy=False)
        free = np.flatnonzero(scale == 0)

        def solve(x: Array) -> Array:
            solved = vectors @ correct(gain * (vectors.T @ x))
            solved[:, free] = x[:, free] * reciprocal(shift[free])
            return solved

        return solve


def smoothest(graph: Graph, rank: int) -> Basis:
    """The `rank` lowest eigenvectors, and as many more as complete the last one's eigenspace."""
    c, is_additive = graph.interactions, math.isinf(graph.interactions)
    rank = min(rank, 1 + sum(size - 1 for size in graph.shape) if is_additive else graph.count)
    depth, least_factor = rank + 8, min(c, 1) ** (len(graph.shape) - 1)
    while True:
        spectra = [_factor_spectrum(graph, axis, depth) for axis in range(len(graph.shape))]
        sums, orders = np.zeros(()), np.zeros(())
        for values, _ in spectra:
            sums, orders = np.add.outer(sums, values), np.add.outer(orders, np.arange(len(values)) > 0)
        sums = np.where(orders > 1, math.inf, sums) if is_additive else sums * c ** (orders - 1)
        cut = np.sort(sums, axis=None)[rank - 1] * (1 + 1e-9)
        pairs = zip(spectra, graph.shape, strict=True)
        if all(len(values) == size or values[-1] * least_factor > cut for (values, _), size in pairs):
            break
        depth *= 2
    order = np.argsort(sums, axis=None, kind="stable")[: np.count_nonzero(sums <= cut)]
    vectors = np.ones((1, len(order)))
    for (_, of_factor), picks in zip(spectra, np.unravel_index(order, sums.shape) if spectra else (), strict=True):
        vectors = (vectors[:, None, :] * of_factor[:, picks]).reshape(-1, len(order))
    return Basis(sums.ravel()[order], vectors)


def _factor_spectrum(graph: Graph, axis: int, depth: int) -> tuple[Array, Array]:
    size = graph.shape[axis]
    if axis not in graph.links:
        return np.zeros(size), PathFactor(size).eigenvectors
    factor, weight = graph.links[axis]
    values, vectors = factor.smoothest(min(depth, size))
    return weight * values, vectors


class Components:
    """Sums over the connected components of the graph, for one shard of the strata."""

    def __init__(self, labels: Array, count: int, comm: Communicator) -> None:
        self.labels, self.count, self.comm = labels, count, comm
        self._order = np.argsort(labels, kind="stable") if count > 1 else slice(None)
        self._starts = run_starts(labels[self._order])

    def total(self, values: Array) -> Array:
        """(shard's strata, ...) -> (components, ...), summed over all shards."""
        sums = np.zeros((self.count, *values.shape[1:]))
        sums[self.labels[self._order][self._starts]] = run_sums(values[self._order], self._starts)
        return self.comm.sum(sums)

    def spread(self, values: Array) -> Array:
        """(components, ...) -> an array that broadcasts to (shard's strata, ...)."""
        return values if self.count == 1 else values[self.labels]

    def average(self, values: Array) -> Array:
        """Each stratum's value replaced by its component's mean."""
        sizes = self.total(np.ones(len(values))).reshape(-1, *[1] * (values.ndim - 1))
        return self.spread(self.total(values) / sizes)
