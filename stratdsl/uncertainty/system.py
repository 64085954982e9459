"""The matrix A = H + R + L of the Laplace approximation: solves with it, and noise with the penalties' covariance.

H is the rows' information, R the curvature of the smooth regularizers, and L the quadratic coupling. Arrays are packed,
and (K, draws, size).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.linalg import diagonals
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.hessian import Derivatives, NotSmooth, bandwidth
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Regularizer, fold
from stratdsl.terms.space import Space
from stratdsl.uncertainty.curvature import Blocks, Curvature, Whitened
from stratdsl.uncertainty.information import Information, Precision, hessian_blocks

_DIRECT_OPERATIONS, _DIRECT_NUMBERS = 2e9, 4e6  # of a sparse factorization that is worth making, and in its factors
_TOL = 3e-3  # of conjugate gradients; the draws' own sampling error is ten times this or more


@dataclass(frozen=True)
class Prior:
    """The regularizers at theta. Those that are `omitted` have no curvature to give: they are linear, or have kinks."""

    curvature: Curvature | None
    ridge: float  # a further multiple of the identity, on the regularized entries
    gradient: Array  # (K, size) of the terms that are not omitted
    omitted: list[Regularizer]

    @staticmethod
    def of(problem: Problem, information: Information) -> "Prior":
        space, theta = information.space, information.theta
        folded, others = fold(problem.regularizers, frozenset({"ridge", "rows"}))
        gradient = folded.ridge * space.pack(theta) * space.is_penalized
        if isinstance(information, Precision):
            if not folded.rows:
                return Prior(None, folded.ridge, gradient, others)
            pooled = next(term.setting.pooled for term in problem.regularizers if term.folds_as == "rows")
            gradient += folded.rows * space.pack(pooled - information.covariances)
            rows = np.full(len(theta), folded.rows)
            return Prior(Whitened(space, information.whiteners, rows, 0 * rows), folded.ridge, gradient, others)
        blocks, omitted = [], []
        for term in others:
            try:
                if term.constraint or (atoms := term.as_atoms()) is None:
                    raise NotSmooth
                derivatives = Derivatives(space, theta, [], atoms)
            except NotSmooth:
                omitted.append(term)
                continue
            blocks.append(hessian_blocks(derivatives, information))
            gradient += space.pack(derivatives.gradient)
        return Prior(Blocks(space, np.sum(blocks, axis=0)) if blocks else None, folded.ridge, gradient, omitted)


def quadratic_in_place_of_norms(problem: Problem, dispersion: float) -> Problem:
    """With the Laplacian whose Gaussian prior has the variance of the prior exp(-w ‖difference‖ / dispersion)."""
    if not isinstance(problem.coupling, EdgeNorm):
        return problem
    graph, shared = problem.graph, 1 if problem.coupling.entrywise else problem.loss.space.size
    links = [graph.links.get(axis) for axis in range(len(graph.shape))]
    squared = [link and (link[0], link[1] ** 2 / ((shared + 1) * dispersion)) for link in links]
    return replace(problem, graph=Graph(graph.shape, squared))


def factors_of(problem: Problem) -> Iterator[tuple[Part, Graph]]:
    """Each part of the coupling with each of its factors, as a graph that has that factor alone."""
    for part in problem.parts:
        shape = part.graph.shape
        for axis, link in part.graph.links.items():
            yield part, Graph(shape, [link if own == axis else None for own in range(len(shape))])


def _size_direction(space: Space) -> Array:
    return space.scale_directions[:, 0] if space.symmetric else np.zeros(space.size)


def split_entries(space: Space, x: Array) -> Array:
    """(..., size + 1) the entries without a precision's part along the identity, and then that part, or else zero."""
    along = x @ _size_direction(space)[:, None]
    return np.concatenate([x - along * _size_direction(space), along], axis=-1)


@dataclass(frozen=True)
class System:
    """It keeps to a limited rank and to the regularizers' equations. `no_rows` is an empty summary of the loss."""

    problem: Problem
    no_rows: Summary
    information: Curvature
    prior: Prior

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _shard(self) -> Shard:
        return Shard(self.problem, self.no_rows, self.problem.graph.count, Serial())

    @cached_property
    def curvature(self) -> Curvature:
        """H + R, without the ridge."""
        return self.information.plus(self.prior.curvature) if self.prior.curvature else self.information

    @cached_property
    def ridge(self) -> Array:
        return self.prior.ridge * self.problem.loss.space.is_penalized

    @cached_property
    def _equations(self) -> list[Regularizer]:
        """The regularizers that hold theta to a subspace."""
        probes = ((term, np.full((1, *term.setting.shape), math.pi)) for term in self.prior.omitted)
        return [term for term, probe in probes if (term.project_affine(probe) != probe).any()]

    @cached_property
    def is_direct(self) -> bool:
        """Whether a sparse factorization solves it, and makes further draws cheap."""
        graph, size = self.problem.graph, self.problem.loss.space.size
        band = bandwidth(graph, size)
        affordable = graph.count * size * band <= min(_DIRECT_NUMBERS, _DIRECT_OPERATIONS / band)
        return affordable and not graph.factorizes and self.problem.basis is None and not self._equations

    def coupling(self, x: Array) -> Array:
        """L x, for one (K, size) x."""
        shard = self._shard
        parts = [part.embed(part.graph.apply(part.coordinates(x * shard.coupled))) for part in self.problem.parts]
        return sum(parts[1:], parts[0])

    def regularizer_noise(self, random: np.random.Generator, draws: int) -> Array:
        """With the covariance R."""
        noise = np.zeros((self.problem.graph.count, draws, self.problem.loss.space.size))
        if self.prior.curvature:
            noise += self.prior.curvature.root(signs(random, noise.shape))
        if self.prior.ridge:
            noise += np.sqrt(self.ridge) * signs(random, noise.shape)
        return noise

    def coupling_noise(self, random: np.random.Generator, draws: int, roughness: Sequence[Array] = ()) -> Array:
        """With the covariance L, from a random sign for each difference. `roughness` multiplies each factor's share."""
        space, count = self.problem.loss.space, self.problem.graph.count
        noise = np.zeros((count, draws, space.size))
        for place, (part, graph) in enumerate(factors_of(self.problem)):
            (differences,) = graph.differences
            roots = np.sqrt(differences.weights)[:, None]
            own = differences.signs(count).T @ (roots * signs(random, (len(roots), draws * space.size)))
            own = part.embed(part.coordinates(own.reshape(noise.shape)))
            if roughness:
                scaled = split_entries(space, own) * np.sqrt(roughness[place])
                own = scaled[:, :, :-1] + scaled[:, :, -1:] * _size_direction(space)
            noise += own * self.problem.coupled
        return noise

    def solve(self, right: Array) -> tuple[Array, bool]:
        """A⁻¹ right, and whether it converged."""
        if self.is_direct:
            columns = self._factorization(right.transpose(0, 2, 1).reshape(-1, right.shape[1]))
            return columns.reshape(len(right), -1, right.shape[1]).transpose(0, 2, 1), True
        solved = [
            conjugate_gradients(self._times, self._precondition, np.vdot, self._project(own), _TOL, 1000)
            for own in right.transpose(1, 0, 2)
        ]
        return np.stack([x for x, *_ in solved], axis=1), all(done for _, done, _ in solved)

    def _times(self, x: Array) -> Array:
        product = self.curvature.times(x[:, None])[:, 0] + self.coupling(x)
        return self._project(product + self.ridge * x if self.prior.ridge else product)

    def _project(self, x: Array) -> Array:
        if not self._equations:
            return x
        space = self.problem.loss.space
        theta = space.unpack(x)
        part = space.penalized(theta)
        for term in self._equations:
            part[...] = term.project_affine(part) - term.project_affine(np.zeros_like(part[:1]))
        return space.pack(theta)

    @cached_property
    def _precondition(self) -> Callable[[Array], Array]:
        """The consensus solve at the mean curvature, scaled per stratum by how far its own diagonal differs."""
        shard, space, problem = self._shard, self._shard.space, self.problem
        mean, shares = self.curvature.typical(bool((problem.coupled == space.is_coupled).all()))
        rotation, rest = mean.rotation, self.ridge + problem.graph.mean_degree * shard.coupled
        solver = shard.coupling.solver(mean.curvature + self.ridge, shard.coupled, np.float64, rotation)
        own = np.where(shares > 0, shares, 1)[:, None] * mean.curvature + rest
        scales = np.sqrt((mean.curvature + rest) / own) if problem.basis is None else 1.0

        def precondition(x: Array) -> Array:
            rotated = x if rotation is None else space.to_working(space.unpack(x), 1.0, rotation)
            solved = solver(rotated * scales) * scales
            if rotation is not None:
                solved = space.pack(space.from_working(solved, np.ones(space.size), rotation))
            return self._project(solved)

        return precondition

    @cached_property
    def _factorization(self) -> Callable[[Array], Array]:
        import scipy.sparse as sparse
        from scipy.sparse.linalg import splu

        count, size, coupled = self.problem.graph.count, self.problem.loss.space.size, self._shard.coupled
        blocks = self.curvature.times(np.tile(np.eye(size), (count, 1, 1)))
        diagonals(blocks)[...] += self.ridge
        # This keeps the directions that nothing determines from amplifying rounding.
        diagonals(blocks)[...] *= 1 + 1e-11
        matrix = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
        for part in self.problem.parts:
            entries = sparse.csr_array(part.embed(part.coordinates(np.diag(coupled))) * coupled)
            for differences in part.graph.differences:
                stencils = differences.signs(count)
                matrix = matrix + sparse.kron(stencils.T @ sparse.diags_array(differences.weights) @ stencils, entries)
        scales = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
        scaled = sparse.diags_array(scales) @ matrix @ sparse.diags_array(scales)
        scaled = scaled + sparse.diags_array(np.where(scales > 0, 2e-15, 1))
        factors = splu(scaled.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return lambda right: scales[:, None] * factors.solve(scales[:, None] * right)


def signs(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Random ±1. Only the draws' variances are used, and signs estimate those with less error than normals do."""
    return random.integers(0, 2, shape, np.int8) * 2.0 - 1
