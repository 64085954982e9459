"""How the loss V on held-out rows changes with the penalties, by differentiating the optimality conditions.

At the optimum the objective's gradient g is zero. If a change of the penalties adds dg to it, theta moves by
-(H + L)⁻¹ dg, and so V by -<a, dg>, where the adjoint a = (H + L)⁻¹ ∇V. One solve serves every change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Communicator, run_threads
from stratdsl.solvers.hessian import Derivatives, Hessian, NotSmooth
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.solve import one_blas_thread, shards
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Folded

TOLERANCE = 1e-2
# Strata that are far from the common model take hundreds. Even this many cost far less than a search without gradients.
ITERATIONS = 2000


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
) -> Sensitivity | None:
    """`theta` solves `problem`, from which `others` differ only in their penalties. None if there is no derivative."""
    runs = shards(problem, training, threads)

    def program(comm: Communicator) -> Sensitivity | None:
        start, stop = runs[comm.rank]
        data, own = training.part(start, stop), theta[start:stop]
        shard = Shard(problem, data, stop - start, comm)
        scored = problem.loss.term(held_out.part(start, stop), stop - start, Folded())
        try:
            # A Gaussian's slack variable has to suit the rows that are scored.
            point = scored.project(own.copy(), None, shard.theta0()) if shard.space.bordered else own
            hessian, right = Hessian(shard, own), Derivatives(shard.space, point, scored.as_atoms()).gradient
            smooth = True
        except NotSmooth:
            smooth = False
        if not all(comm.gather(smooth)):
            return None
        adjoint, converged = hessian.solve(right, tol, ITERATIONS)
        if not converged:
            return None
        # Without rows, the objective is the penalties alone.
        penalties = (Shard(each, data.part(0, 0), stop - start, comm) for each in (problem, *others))
        here, *moved = (hessian.inner(adjoint, Hessian(each, own).gradient()) for each in penalties)
        changes = here - np.array(moved)
        return Sensitivity(changes, -hessian.inner(adjoint, hessian.gradient()), adjoint, hessian.inner(adjoint, right))

    with one_blas_thread():
        parts = [part for part in run_threads(program, len(runs)) if part]
    if not parts:
        return None
    return replace(parts[0], adjoint=np.concatenate([part.adjoint for part in parts]))
