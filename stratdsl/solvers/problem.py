"""What a backend is given, and what it returns."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stratdsl.graphs.interactions import AdditiveBasis
from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Basis, Graph
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Count, Positive, Registry
from stratdsl.terms.couplings import Coupling, Laplacian
from stratdsl.terms.losses import Datafit
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Regularizer

# How far a stratum of a converged fit may be from its optimum, relative to its own size, whatever `tol` is.
ALLOWED_ERROR = 0.01


@dataclass(frozen=True)
class Problem:
    """minimize sum_k [loss_k(theta_k) + r(theta_k)] + coupling(theta). The training rows come beside it."""

    loss: Datafit
    regularizers: tuple[Regularizer, ...]
    coupling: Coupling
    graph: Graph  # with each factor at the larger of its two weights, if they are `apart`
    basis: Basis | None = None  # that theta is confined to
    scale: float = 1.0  # what `tol` is a fraction of
    apart: tuple[Graph, Graph] | None = None  # at the factors' `weight`, and at their `scale`
    accuracy: float = ALLOWED_ERROR  # the relative error allowed in each stratum

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """The terms of the quadratic coupling: one, or the shape's and then the scale's."""
        if self.apart is None:
            return (Part(self.graph, np.zeros((self.loss.space.size, 0)), basis=self.basis),)
        (shape, scale), directions = self.apart, self.loss.space.scale_directions
        of_scale = Part(scale, directions, True, self.basis and self.basis.under(scale))
        return Part(shape, directions, False, self.basis), of_scale

    @property
    def has_limited_rank(self) -> bool:
        """Whether the basis is of the smoothest eigenvectors, and not that of an additive model."""
        return self.basis is not None and not isinstance(self.basis, AdditiveBasis)

    @property
    def is_local(self) -> bool:
        """Whether a stratum feels only its own rows and its neighbours on the graph."""
        spans_strata = any(term.spans_strata for term in self.regularizers)
        return self.basis is None and self.graph.interactions == 1 and not spans_strata

    @cached_property
    def coupled(self) -> Array:
        """Which packed entries feel the graph."""
        return self.coupling.entries(self.loss.space)

    def common(self, pooled: Summary) -> "Problem":
        """The same loss and regularizers on one stratum."""
        return Problem(self.loss, self.regularizers, Laplacian(), Graph((), ()), scale=self.loss.scale_at(None, pooled))


class Status(StrEnum):
    OPTIMAL = "optimal"
    STATIONARY = "stationary"  # of a problem that is not convex
    MAX_ITERATIONS = "max_iterations"
    INACCURATE = "inaccurate"  # the arithmetic, or cvxpy's solver, gave out, or some strata stayed inaccurate

    @property
    def converged(self) -> bool:
        return self in CONVERGED


CONVERGED = Status.OPTIMAL, Status.STATIONARY


class ConvergenceCheck(NamedTuple):
    """One iteration. The objective and the bound are NaN where they were not computed."""

    iteration: int
    residual: float
    objective: float = np.nan
    lower_bound: float = np.nan


@dataclass
class Solution:
    backend: str  # "cvxpy", or "admm" for all our own methods
    solvers: tuple[str, ...]  # the methods that ran, in order
    status: Status
    theta: Array  # (K, *space.shape), in prepared coordinates
    objective: float
    lower_bound: float | None
    iterations: int
    history: list[ConvergenceCheck] = field(default_factory=list)
    errors: Array | None = None  # (K,) each stratum's estimated relative error, once the gap has closed
    restart: Any = None  # with which the backend can start a similar problem
    df: float = math.inf  # of a t
    # If the problem is not convex: the statistics and solution of the last one that stood for it.
    last_convex: Any = None


@dataclass(frozen=True)
class Solver:
    name: ClassVar[str]
    tol: Positive = 1e-6
    max_iterations: Count | None = None


SOLVERS: Registry[Solver] = Registry("solver")


@SOLVERS.register("auto")
@dataclass(frozen=True)
class Auto(Solver):
    """Newton's method where it is quicker, and else ADMM. The command line cross-checks it if it is small."""


@SOLVERS.register("admm")
@dataclass(frozen=True)
class Admm(Solver):
    """Consensus ADMM, for at most 5,000 iterations unless told otherwise."""


@SOLVERS.register("cvxpy")
@dataclass(frozen=True)
class Cvxpy(Solver):
    """The cvxpy reference, for small problems. It proves no bound."""
