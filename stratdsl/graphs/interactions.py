"""Products of graphs that penalize interactions more than main effects.

An eigenvector of the product is a product of one from each factor. If m of those are not constant, its eigenvalue is
multiplied by c^(m - 1). With M_g the mean over factor g's levels, and S_g = M_g + c (I - M_g), the operator is

    sum_f w_f L_f prod_{g != f} S_g  =  L T,    where T = (prod_g S_g) / c.

It has L's eigenvectors and null space, but it is not sparse. An infinite c confines theta to sums of main effects.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from stratdsl.graphs.factors import Differences, Factor, PathFactor
from stratdsl.graphs.product import Basis, Graph, Link, Solve, smoothest
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import reciprocal


def product(shape: Sequence[int], links: Sequence[Link | None], interactions: float) -> Graph:
    """The graph whose interactions count so many times as much as a Laplacian counts them."""
    if interactions == 1 or sum(size > 1 for size in shape) < 2:
        return Graph(shape, links)
    return (AdditiveGraph if math.isinf(interactions) else InteractingGraph)(shape, links, interactions)


class InteractingGraph(Graph):
    def _by_differences(self, x: Array) -> Array:
        return super()._by_differences(_stretched(self.shape, self.interactions, x))

    def energy(self, x: Array) -> float:
        return super().energy(_stretched(self.shape, math.sqrt(self.interactions), x))

    @cached_property
    def differences(self) -> list[Differences]:
        root = partial(_stretched, self.shape, math.sqrt(self.interactions))
        return [differences._replace(stretch=root) for differences in self.laplacian.differences]

    def matrix(self) -> Any:
        import scipy.sparse

        return scipy.sparse.csr_array(self.apply(np.eye(self.count)))

    @cached_property
    def mean_degree(self) -> float:
        diagonals = [self.interactions + (1 - self.interactions) / size for size in self.shape]  # of each S_g
        degrees = [weight * factor.mean_degree / diagonals[axis] for axis, (factor, weight) in self.links.items()]
        return sum(degrees) * math.prod(diagonals)

    @cached_property
    def transforms(self) -> dict[int, Factor]:
        """A factor without a graph needs its constant apart too, as it is in a path's eigenvectors."""
        return {axis: PathFactor(size) for axis, size in enumerate(self.shape) if size > 1} | self.laplacian.transforms

    def eigenvalues(self, without: int | None = None) -> Array:
        """Those `without` an axis are of the eigenvectors that are constant along it."""
        orders = np.zeros((self.count, 1))
        for axis in set(range(len(self.shape))) - {without}:
            self.along(orders, axis)[:, 1:] += 1
        return super().eigenvalues(without) * self.interactions ** (orders - 1)

    def solver_along(self, axis: int, shift: Array, scale: Array) -> Solve:
        """What varies along the axis is of one order more than its mean."""
        values, growth = self.eigenvalues(axis), np.ones((self.count, 1))
        for other in set(range(len(self.shape))) - {axis}:
            self.along(growth, other)[:, 1:] *= self.interactions
        solve_varying = self._sparse_solver(axis, shift + self.interactions * values * scale, growth * scale)
        gain = self.along(reciprocal(shift + values * scale), axis)[:, :1]

        def solve(x: Array) -> Array:
            means = self.along(x, axis).mean(axis=1, keepdims=True)
            varying = self.along(solve_varying((self.along(x, axis) - means).reshape(x.shape)), axis)
            varying += gain * means - varying.mean(axis=1, keepdims=True)
            return varying.reshape(x.shape)

        return solve


def _stretched(shape: Sequence[int], c: float, x: Array) -> Array:
    """T x, for (K, entries) x."""
    x = x.reshape(*shape, x.shape[1]) / c
    for axis in range(len(shape)):
        means = x.mean(axis=axis, keepdims=True)
        x -= means
        x *= c
        x += means
    return x.reshape(math.prod(shape), x.shape[-1])


class AdditiveGraph(Graph):
    """The Laplacian on sums of main effects. It goes with an `AdditiveBasis`, which keeps theta to them."""

    def solver(self, shift: Array, scale: Array, dtype: Any = np.float64) -> Solve:
        return self.by_main_effects(lambda axis: self.margin(axis).solver(shift, scale, dtype), shift, scale)

    def by_main_effects(self, solver_of_axis: Callable[[int], Solve], shift: Array, scale: Array) -> Solve:
        """A solve within the sums, from one on each `margin`. Entries that are not coupled are not confined."""
        solvers, free = [solver_of_axis(axis) for axis in range(len(self.shape))], np.flatnonzero(scale == 0)

        def solve(x: Array) -> Array:
            mean = x.mean(axis=0, dtype=float)
            solved = np.tile((mean * reciprocal(shift)).astype(x.dtype), (*self.shape, 1))
            for axis, solve_margin in enumerate(solvers):
                others = tuple(set(range(len(self.shape))) - {axis})
                effect = x.reshape(solved.shape).mean(axis=others, dtype=float) - mean
                solved += np.expand_dims(solve_margin(effect.astype(x.dtype)), others)
            solved = solved.reshape(x.shape)
            solved[:, free] = x[:, free] * reciprocal(shift[free])
            return solved

        return solve

    @cached_property
    def null_graphs(self) -> list[Graph]:
        """One for each factor that leaves more than a constant free, in which the other factors leave only that."""
        free = [
            axis
            for axis, size in enumerate(self.shape)
            if (self.links[axis][0].nullity if axis in self.links else size) > 1
        ]
        if len(free) < 2:
            return [self.laplacian]
        paths = [(PathFactor(size), 1.0) for size in self.shape]
        return [Graph(self.shape, [*paths[:axis], self.links.get(axis), *paths[axis + 1 :]]) for axis in free]

    @cached_property
    def components(self) -> Array:
        return self.laplacian.components if len(self.null_graphs) == 1 else np.zeros(self.count, np.intp)

    @cached_property
    def null_basis(self) -> Any:
        """The columns of each factor's basis add up to a constant, which is kept once."""
        import scipy.sparse

        first, *others = (graph.null_basis for graph in self.null_graphs)
        return scipy.sparse.hstack([first, *(basis[:, 1:] for basis in others)], format="csr")


class AdditiveBasis(Basis):
    """The constant and every main effect. Its vectors are formed only for the methods that need them."""

    def __init__(self, graph: Graph) -> None:
        assert isinstance(graph, AdditiveGraph)
        self.graph, self.rank = graph, 1 + sum(size - 1 for size in graph.shape)

    @cached_property
    def vectors(self) -> Array:  # type: ignore[override]
        return smoothest(self.graph, self.rank).vectors

    def under(self, graph: Graph) -> Basis:
        return AdditiveBasis(graph)

    def solver(self, shift: Array, scale: Array, dtype: Any = np.float64, correct: Solve = lambda x: x) -> Solve:
        return self.graph.solver(shift, scale, dtype)


def variation(shape: Sequence[int], x: Array) -> Array:
    """The shares of the variance of (K, entries) x over the strata: each main effect's, and then the rest."""
    centred = (x - x.mean(axis=0)).reshape(*shape, -1)
    axes = set(range(len(shape)))
    effects = [np.square(centred.mean(axis=tuple(axes - {axis}))).mean() for axis in range(len(shape))]
    total = np.square(centred).mean()
    return np.r_[effects, max(total - sum(effects), 0)] / (total or 1)
