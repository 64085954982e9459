"""Newton steps on the true objective, for problems in which EM crawls, as it does where a column begins late.

They only propose the point of the next convex problem. See "Missing cells and heavy tails" in docs/mathematics.md.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import inverse, not_definite
from stratdsl.solvers.hessian import bandwidth
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.terms.couplings import Laplacian
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.regularizers import fold

_DIFFERENCE = 1e-7  # the relative change in theta over which the moments are differenced
# Operations that a step may take: any time, and when EM is stuck. A pass over however few rows counts as the third.
CHEAP, AFFORDABLE, _PASS = 3e8, 1e10, 2e6
_NUMBERS = 1e7  # in the Hessian's blocks
# The least damping. Without the regularizers' own gradients, the step would amplify the error of a convex solve.
_LEAST, _LEAST_IMPLICIT = 1e-6, 3e-4


def operations(problem: Problem, rows: int) -> float:
    """About what a step takes, in its differences or its factorization. Infinite if there can be none."""
    graph, space = problem.graph, problem.loss.space
    if graph.links and not (isinstance(problem.coupling, Laplacian) and problem.basis is None):
        return math.inf
    band = bandwidth(graph, space.size)
    passes = space.size * (_PASS + 4.0 * rows * space.shape[0] ** 2)
    return (
        max(float(graph.count * space.size * band**2), passes) if graph.count * space.size**2 <= _NUMBERS else math.inf
    )


def moment_derivatives(loss: ExpectedFit, theta: Array, df: float, batch: Batch) -> tuple[Array, Array, Array]:
    """The batch's strata, their expected moments S, and (strata, size, size) dS / d theta at theta = I."""
    space, strata = loss.space, np.unique(batch.strata)
    derivatives = np.empty((len(strata), space.size, space.size))
    if not len(strata):
        return strata, theta[:0], derivatives
    roots, moments = np.linalg.cholesky(theta), loss.expected_moments(theta, df, batch)
    for j, unit in enumerate(space.unpack(np.eye(space.size))):
        change = loss.expected_moments(theta + _DIFFERENCE * roots @ unit @ roots.mT, df, batch) - moments
        derivatives[:, j] = space.pack(roots[strata].mT @ change @ roots[strata]) / _DIFFERENCE
    return strata, moments, derivatives


class Newton:
    """Solves (N theta⁻¹ ⊗ theta⁻¹ + (1 - damping) dS + L) step = -gradient. At a damping of one it is a step of EM.

    `penalties` is the problem without its rows, and `rows` is the weight N of each of the `occupied` strata.
    """

    def __init__(self, penalties: Shard, occupied: Array, rows: Array) -> None:
        import scipy.sparse as sparse

        self._penalties, self._occupied, problem = penalties, occupied, penalties.problem
        self._folded, self._others = fold(problem.regularizers, problem.loss.absorbs)
        self._rows, space = rows, problem.loss.space
        self.exact = not self._others
        self._least, self._damping = _LEAST if self.exact else _LEAST_IMPLICIT, 1e-2
        self._coupling = sparse.kron(sparse.eye_array(problem.graph.count), sparse.diags_array(1.0 * penalties.ridge))
        for part in problem.parts:
            if part.graph.links:
                entries = part.embed(part.coordinates(np.diag(penalties.coupled))) * penalties.coupled
                laplacian = part.graph.incidence.T @ part.graph.incidence
                self._coupling = self._coupling + sparse.kron(laplacian, sparse.csr_array(entries))
        self._units = space.unpack(np.eye(space.size))

    def judge(self, fell: bool) -> None:
        self._damping = max(self._damping / 10, self._least) if fell else min(self._damping * 30, 0.5)

    def steps(self, theta: Array, moments: Array, derivatives: Array, implicit: Array) -> tuple[Array, Array, float]:
        """For the occupied strata, the step to try, the least damped one, and the fall that this predicts.

        theta minimizes a convex problem whose moments differ from the true `moments` by `implicit`.
        """
        import scipy.sparse as sparse

        space, occupied, count = self._penalties.space, self._occupied, len(theta)
        gradient, free = np.zeros(theta.shape), np.ones(theta.shape, bool)
        gradient[occupied] = implicit
        # A stratum without rows may rest on the edge of the domain, where its multiplier is not known.
        typical, empty = self._penalties.problem.loss.pooled_theta, np.setdiff1d(np.arange(count), occupied)  # type: ignore[attr-defined]
        edge = empty[not_definite(space.penalized(theta[empty] - 1e-6 * typical))]
        self.exact &= not len(edge)
        self._least, free[edge] = _LEAST if self.exact else _LEAST_IMPLICIT, False
        gradient = self._gradient(theta, moments) if self.exact else gradient
        for term in self._others:
            space.penalized(free)[...] &= ~term.kinks(space.penalized(theta))
        # Imaginary rows curve the objective in the strata that have no others, too.
        curved = np.arange(count) if self._folded.rows else occupied
        whiteners = np.linalg.inv(np.linalg.cholesky(theta[curved]))[:, None]
        whitened = space.pack((whiteners @ self._units @ whiteners.mT).reshape(-1, *space.shape))
        whitened = whitened.reshape(len(curved), space.size, space.size)
        rows = (np.bincount(occupied, self._rows, count) + self._folded.rows)[curved]
        blocks, own = np.zeros((2, count, space.size, space.size)), whitened[np.searchsorted(curved, occupied)]
        blocks[0, curved] = rows[:, None, None] * whitened @ whitened.mT
        blocks[1, occupied] = own @ (derivatives + derivatives.mT) @ own.mT / 2
        complete, missing = (sparse.bsr_array((b, np.arange(count), np.arange(count + 1))) for b in blocks)
        complete = (complete + self._coupling).tocsr()
        scales = space.entries(free).ravel() / np.sqrt(np.where(complete.diagonal() > 0, complete.diagonal(), np.inf))
        scaling, right = sparse.diags_array(scales), -scales * space.pack(gradient).ravel()

        def solve(damping: float) -> tuple[Array, float]:
            while True:
                system = scaling @ (complete + (1 - damping) * missing) @ scaling
                factors = _factorized(system + sparse.diags_array(np.where(scales > 0, 1e-13, 1)))
                if factors is not None or damping == 1:
                    return (0 * right if factors is None else factors(right)), damping
                damping = min(10 * damping, 1)

        full, least = solve(self._least)
        tried, self._damping = (full, least) if self._damping <= least else solve(self._damping)
        steps = [space.unpack((scales * own).reshape(count, -1)[occupied]) for own in (tried, full)]
        return steps[0], steps[1], float(right @ full) / 2

    def _gradient(self, theta: Array, moments: Array) -> Array:
        penalties, folded, occupied = self._penalties, self._folded, self._occupied
        gradient, penalized = penalties.coupling_gradient(theta, None), penalties.space.penalized
        gradient[occupied] += moments - self._rows[:, None, None] * inverse(theta[occupied])
        penalized(gradient)[...] += folded.ridge * penalized(theta) + folded.trace * np.eye(penalized(theta).shape[1])
        for term in penalties.problem.regularizers:
            if term.folds_as == "rows":
                gradient += term.strength * (np.asarray(term.setting.pooled) - inverse(theta))
        return gradient


def _factorized(system: Any) -> Callable[[Array], Array] | None:
    """A solver for a sparse symmetric matrix, or None if it is not positive definite."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factors.solve if (factors.U.diagonal() > 0).all() else None
