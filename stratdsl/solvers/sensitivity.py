"""How the loss V on held-out rows changes with the penalties, by differentiating the optimality conditions.

At the optimum the objective's gradient g is zero. If a change of the penalties adds dg to it, theta moves by
-(H + L)⁻¹ dg, and so V by -<a, dg>, where the adjoint a = (H + L)⁻¹ ∇V. One solve serves every change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Communicator, run_threads
from stratdsl.solvers.hessian import objective_gradient, objective_hessian, smooth_everywhere
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.solve import one_blas_thread, shards
from stratdsl.terms.derivatives import NotSmooth
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Folded

TOLERANCE = 3e-3  # of the adjoint's residual. At 1e-2, a change in V can be off by half


@dataclass(frozen=True)
class Sensitivity:
    changes: Array  # (others,) V at each other problem's optimum, less V at this one's, to first order
    remainder: float  # V at the exact optimum, less V at theta, to first order
    adjoint: Array  # (K, *space.shape)
    slope: float  # <∇V, adjoint>


def sensitivity(
    problem: Problem,
    others: Sequence[Problem],
    theta: Array,
    training: Summary,
    held_out: Summary,
    threads: int = 1,
    tol: float = TOLERANCE,
    near: Array | None = None,
) -> Sensitivity | None:
    """`theta` solves `problem`, from which `others` differ only in their penalties. None if there is no derivative.

    `near` is the adjoint of a similar problem.
    """
    runs = shards(problem, training, threads)

    def program(comm: Communicator) -> Sensitivity | None:
        start, stop = runs[comm.rank]
        data, point, count = training.part(start, stop), theta[start:stop], stop - start
        shard = Shard(problem, data, count, comm)
        scored = problem.loss.term(held_out.part(start, stop), count, Folded())
        # A Gaussian's slack variable has to suit the rows that are scored.
        scored_point = scored.project(point.copy(), None, shard.theta0()) if shard.space.bordered else point
        try:
            right = smooth_everywhere(comm, partial(scored.gradient, scored_point))
            residual = objective_gradient(shard, point)
            # Without rows, the objective is the penalties alone.
            penalties = (Shard(each, data.part(0, 0), count, comm) for each in (problem, *others))
            hessian = objective_hessian(shard, point)
            guess = None if near is None else shard.space.pack(near[start:stop])
            adjoint, converged = hessian.solve_from(guess, right, tol)
            if not converged:
                return None
            here, *moved = (hessian.inner(adjoint, objective_gradient(each, point)) for each in penalties)
        except NotSmooth:
            return None
        remainder, slope = -hessian.inner(adjoint, residual), hessian.inner(adjoint, right)
        return Sensitivity(here - np.array(moved), remainder, shard.space.unpack(adjoint), slope)

    with one_blas_thread():
        parts = [part for part in run_threads(program, len(runs)) if part]
    if not parts:
        return None
    return replace(parts[0], adjoint=np.concatenate([part.adjoint for part in parts]))
