"""The matrix A = H + R + L of the Laplace approximation, and noise with the penalties' covariance.

H is the rows' information, R the curvature of the smooth regularizers, and L the quadratic coupling. Arrays are packed,
and (K, draws, size).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.hessian import Hessian
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.terms import derivatives
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.curvature import Blocks, Curvature
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Folded, Regularizer, fold
from stratdsl.terms.space import Space

_BUDGET = 2e9  # the operations that a factorization is worth, which makes further draws cheap
_TOL = 3e-3  # of conjugate gradients; the draws' own sampling error is ten times this or more


@dataclass(frozen=True)
class Prior:
    """The regularizers at theta. Those that are `omitted` have no curvature to give: they are linear, or have kinks."""

    curvature: Curvature | None
    ridge: float  # a further multiple of the identity, on the regularized entries
    gradient: Array  # (K, size) of the terms that are not omitted
    omitted: list[Regularizer]

    @staticmethod
    def of(problem: Problem, no_rows: Summary, theta: Array) -> "Prior":
        space = problem.loss.space
        folded, others = fold(problem.regularizers, frozenset({"ridge", "rows"}))
        gradient = folded.ridge * space.pack(theta) * space.is_penalized
        curvatures, omitted = [], []
        if folded.rows:
            imaginary_rows = problem.loss.term(no_rows, len(theta), Folded(rows=folded.rows))
            gradient += imaginary_rows.gradient(theta)
            curvatures.append(imaginary_rows.curvature(theta))
        for term in others:
            atoms = None if term.constraint else term.as_atoms()
            try:
                gradient += derivatives.gradient(space, theta, atoms, space.is_penalized)
            except derivatives.NotSmooth:
                omitted.append(term)
            else:
                if atoms:
                    curvatures.append(Blocks(space, derivatives.hessians(space, theta, atoms, space.is_penalized)))
        total = reduce(lambda total, other: total.plus(other), curvatures) if curvatures else None
        return Prior(total, folded.ridge, gradient, omitted)


def quadratic_in_place_of_norms(problem: Problem, dispersion: float) -> Problem:
    """Put in the Laplacian whose Gaussian prior has the variance of the prior exp(-w ‖difference‖ / dispersion)."""
    if not isinstance(problem.coupling, EdgeNorm):
        return problem
    graph, shared = problem.graph, 1 if problem.coupling.entrywise else problem.loss.space.size
    links = [graph.links.get(axis) for axis in range(len(graph.shape))]
    squared = [(link[0], link[1] ** 2 / ((shared + 1) * dispersion)) if link else None for link in links]
    return replace(problem, graph=Graph(graph.shape, squared))


def factors_of(problem: Problem) -> Iterator[tuple[Part, Graph]]:
    """Each part of the coupling with each of its factors, as a graph that has that factor alone."""
    return ((part, part.graph.only(axis)) for part in problem.parts for axis in part.graph.links)


def split_entries(space: Space, x: Array) -> Array:
    """Take from (..., size) entries a precision's part along the identity, and append that part, or else zero."""
    along = x @ space.size_direction[:, None]
    return np.concatenate([x - along * space.size_direction, along], axis=-1)


@dataclass(frozen=True)
class Laplace:
    """A keeps to a limited rank and to the regularizers' equations. `no_rows` is an empty summary of the loss."""

    problem: Problem
    no_rows: Summary
    information: Curvature
    prior: Prior
    budget: float = _BUDGET

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def hessian(self) -> Hessian:
        problem, prior = self.problem, self.prior
        coupling = Shard(problem, self.no_rows, problem.graph.count, Serial()).coupling
        curvature = self.information.plus(prior.curvature) if prior.curvature else self.information
        equations = [term for term in prior.omitted if _is_equation(term)]
        project = partial(_project, problem.loss.space, equations) if equations else None
        return Hessian(coupling, curvature, prior.ridge * problem.loss.space.is_penalized, self.budget, project=project)

    def solve(self, right: Array) -> tuple[Array, bool]:
        """A⁻¹ right, and whether it converged."""
        return self.hessian.solve(right, _TOL)

    def regularizer_noise(self, random: np.random.Generator, draws: int) -> Array:
        """Draw noise with the covariance R."""
        noise = np.zeros((self.problem.graph.count, draws, self.problem.loss.space.size))
        if self.prior.curvature:
            noise += self.prior.curvature.root(signs(random, noise.shape))
        if self.prior.ridge:
            noise += np.sqrt(self.hessian.ridge) * signs(random, noise.shape)
        return noise

    def coupling_noise(self, random: np.random.Generator, draws: int, roughness: Sequence[Array] = ()) -> Array:
        """Draw noise with the covariance L, from a sign for each difference. `roughness` scales each factor's share."""
        space, count = self.problem.loss.space, self.problem.graph.count
        noise = np.zeros((count, draws, space.size))
        for place, (part, graph) in enumerate(factors_of(self.problem)):
            (differences,) = graph.differences
            roots = np.sqrt(differences.weights)[:, None]
            share = differences.adjoint(roots * signs(random, (len(roots), draws * space.size)), count)
            share = part.embed(part.coordinates(share.reshape(noise.shape)))
            if roughness:
                scaled = split_entries(space, share) * np.sqrt(roughness[place])
                share = scaled[:, :, :-1] + scaled[:, :, -1:] * space.size_direction
            noise += share * self.problem.coupled
        return noise


def _is_equation(term: Regularizer) -> bool:
    """Say whether the term holds theta to a subspace."""
    probe = np.full((1, *term.setting.shape), math.pi)
    return bool((term.project_affine(probe) != probe).any())


def _project(space: Space, equations: Sequence[Regularizer], x: Array) -> Array:
    """The nearest change to x that keeps the equations true."""
    theta = space.unpack(x)
    part = space.penalized(theta)
    for term in equations:
        part[...] = term.project_affine(part) - term.project_affine(np.zeros_like(part[:1]))
    return space.pack(theta)


def signs(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Random ±1. Only the draws' variances are used, and signs estimate those with less error than normals do."""
    return random.integers(0, 2, shape, np.int8) * 2.0 - 1


def leverages(are_counts: bool, problem: Problem, theta: Array, data: Summary) -> Array:
    """Share each stratum's tr(H_k (A⁻¹)_kk) among its observations. One probe errs by at most sqrt(2 edf) in all."""
    problem, no_rows = quadratic_in_place_of_norms(problem, 1.0), data.part(0, 0)
    curvature = problem.loss.term(data, len(theta), Folded()).curvature(theta)
    probe = curvature.root(signs(np.random.default_rng(0), theta[:, None].shape))
    solved, _ = Laplace(problem, no_rows, curvature, Prior.of(problem, no_rows, theta), budget=0).solve(probe)
    observations = np.bincount(data.strata, data.arrays["weight"] if are_counts else None)
    return (probe * solved).sum(axis=(1, 2))[data.strata] / observations[data.strata]
