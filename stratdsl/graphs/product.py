"""The Cartesian product of weighted factors. Its Laplacian is a Kronecker sum, and is never formed."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from stratdsl.graphs.factors import Differences, Factor, IrregularFactor, PathFactor
from stratdsl.graphs.second_order import SecondOrderPath
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import run_starts, run_sums
from stratdsl.numerics.linalg import chunks, reciprocal
from stratdsl.parallel.communicator import Communicator

Solve: TypeAlias = Callable[[Array], Array]
Link: TypeAlias = tuple[Factor, float]  # with its weight

# Larger arrays are worked on in pieces and in place, since fresh memory costs more than the arithmetic.
WHOLE_NUMBERS = 1 << 20
_FEW_LEVELS, _FEW_ENTRIES = 100, 8  # in all the factors, and in a stratum
_SHORT = 48  # numbers, up to which one product along several axes is quicker than a stack of tiny ones


class Graph:
    """Over strata of the given shape. `links[axis]` is a factor and its weight, or None where it is not coupled."""

    interactions = 1.0  # see `graphs/interactions.py`

    def __init__(self, shape: Sequence[int], links: Sequence[Link | None]) -> None:
        self.shape = tuple(shape)
        self.count = math.prod(self.shape)
        self.links: dict[int, tuple[Factor, float]] = {}  # those that couple anything
        for axis, link in enumerate(links):
            if link is not None:
                factor, weight = link
                if weight > 0 and factor.edge_count:
                    self.links[axis] = link

    def only(self, axis: int) -> "Graph":
        """With the term of this axis's factor alone."""
        return self._like([self.links[axis] if other == axis else None for other in range(len(self.shape))])

    def _like(self, links: Sequence[Link | None]) -> "Graph":
        return Graph(self.shape, links)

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
            return self._by_eigenvalues(x - x[:1])  # so that the rounding is in proportion to the differences
        return self._by_differences(x)

    @cached_property
    def _by_eigenvalues(self) -> Solve:
        values = self.eigenvalues()
        return self.in_eigenvectors(lambda x: np.multiply(x, values, out=x))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_by_eigenvalues"}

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

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        """Every edge's two strata and its weight."""
        parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        for axis, (factor, weight) in self.links.items():
            strata, (i, j, unit_weights) = self.along(np.arange(self.count)[:, None], axis), factor.edges
            spread = np.broadcast_to(weight * unit_weights[:, None], strata[:, i].shape)
            parts.append((strata[:, i].ravel(), strata[:, j].ravel(), spread.ravel()))
        heads, tails, weights = zip(*parts, strict=True)
        return np.concatenate(heads), np.concatenate(tails), np.concatenate(weights)

    @cached_property
    def differences(self) -> list[Differences]:
        """For each order that some factor has, all the differences between strata. Their D'D add up to L."""
        by_order: dict[int, list[Differences]] = {}
        for axis, (factor, weight) in self.links.items():
            levels, stencil, unit_weights, _ = factor.differences
            nodes = self.along(np.arange(self.count)[:, None], axis)[:, levels].transpose(0, 1, 3, 2)
            weights = np.broadcast_to(weight * unit_weights[:, None], nodes.shape[:3]).ravel()
            by_order.setdefault(factor.order, []).append(Differences(nodes.reshape(len(weights), -1), stencil, weights))
        return [Differences.stacked(pieces) for pieces in by_order.values()]

    def matrix(self) -> Any:
        """L as a sparse (K, K) array."""
        import scipy.sparse as sparse

        total = sparse.csr_array((self.count, self.count))
        for differences in self.differences:
            signs = differences.signs(self.count)
            total = total + signs.T @ sparse.diags_array(differences.weights) @ signs
        return total

    @cached_property
    def incidence(self) -> Any:
        """The sparse (edges, K) matrix D of sqrt(w_ij) (x_i - x_j), so that D'D = L."""
        import scipy.sparse

        heads, tails, weights = self.edges
        entries = np.sqrt(weights)[:, None] * [1, -1]
        layout = entries.ravel(), np.column_stack([heads, tails]).ravel(), 2 * np.arange(len(heads) + 1)
        return scipy.sparse.csr_array(layout, shape=(len(heads), self.count))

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

    @property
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
        gain = np.empty((self.count, len(shift)), dtype)
        for run in chunks(self.count, len(shift)):
            gain[run] = reciprocal(shift + values[run] * scale)
        return gain

    def in_eigenvectors(self, middle: Solve, without: int | None = None) -> Solve:
        """x -> Q middle(Q' x), for (K, entries) x, which it may overwrite. Rows are in the order of `eigenvalues`."""
        forward, backward = self._transform("forward", without), self._transform("backward", without)
        return lambda x: backward(middle(forward(x)))

    def _transform(self, direction: str, without: int | None = None) -> Solve:
        """Q' x or Q x, by the factors' method of this name. The last axes, if they are short, share one product."""
        steps = {axis: getattr(factor, direction) for axis, factor in self.transforms.items() if axis != without}
        joint: dict[int, Array] = {}  # their matrix, by the number of entries

        def by_axes(x: Array, axes: Iterable[int]) -> Array:
            for axis in axes:
                after = math.prod(self.shape[axis + 1 :]) * x.shape[1]
                x = _transformed(steps[axis], x.reshape(-1, self.shape[axis], after)).reshape(x.shape)
            return x

        def transform(x: Array) -> Array:
            x, entries = np.ascontiguousarray(x), x.shape[1]
            last = [axis for axis in steps if math.prod(self.shape[axis:]) * entries <= _SHORT]
            if not x.size:
                return x
            if not last:
                return by_axes(x, steps)
            if entries not in joint:
                width = math.prod(self.shape[min(last) :]) * entries
                joint[entries] = by_axes(np.eye(width).reshape(-1, entries), last).reshape(width, width)
            x, matrix = by_axes(x, (axis for axis in steps if axis not in last)), joint[entries]
            return (x.reshape(-1, len(matrix)) @ matrix.astype(x.dtype, copy=False)).reshape(x.shape)

        return transform

    def solver_along(self, axis: int, shift: Array, scale: Array) -> Solve:
        """The middle of `solver`, in the eigenvectors of all factors but this axis's, which is factorized."""
        return self._sparse_solver(axis, shift + self.eigenvalues(axis) * scale, scale)

    def _sparse_solver(self, axis: int, diagonal: Array, scale: Array) -> Solve:
        from stratdsl.graphs.sparse import BandedSystems, ShiftedSystems

        factor, weight = self.links[axis]
        shifts = self.along(diagonal, axis)[:, 0]
        scales = self.along(np.broadcast_to(weight * scale, diagonal.shape), axis)[:, 0]
        systems: BandedSystems | ShiftedSystems
        if isinstance(factor, SecondOrderPath):
            systems = BandedSystems(factor, shifts.ravel(), scales.ravel())
        else:
            assert isinstance(factor, IrregularFactor)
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


def _transformed(transform: Solve, x: Array) -> Array:
    if x.size <= WHOLE_NUMBERS:
        return transform(x)
    for piece in _pieces(x):
        piece[...] = transform(piece)
    return x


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
