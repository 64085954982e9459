"""When to hand a stalled problem from ADMM to the interior-point method, which runs on the first shard's core."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.admm.termination import Termination
from stratdsl.solvers.interior.settings import EXPECTED_STEPS, FLOPS_PER_STEP, MAX_STEPS
from stratdsl.solvers.problem import ConvergenceCheck
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.summary import Summary

if TYPE_CHECKING:
    from stratdsl.solvers.interior.system import System

# ADMM first gets a quarter of what the other method would cost, but a number of iterations between these.
_EARLIEST, _LATEST = 200, 2000
_AFTER_GAP = 15  # or this many after the gap has closed, if some strata are still inaccurate
_FLOPS_PER_ITERATION, _FLOPS_PER_ENTRY = 1e7, 2e3  # of ADMM


class Handover:
    """It happens at most once before the gap has closed, and once after. Methods are collective."""

    def __init__(self, shard: Shard, theta0: Array, termination: Termination) -> None:
        self._shard, self._theta0, self._termination = shard, theta0, termination
        self._system: System | None = None
        self._cost: float | None = None
        self._tried: bool | None = None  # whether the gap had closed at the last handover

    @property
    def ran(self) -> bool:
        return self._tried is not None

    def cost(self) -> float:
        """The interior-point method's cost in iterations of ADMM, which is infinite if it cannot be tried."""
        # Not a cached_property, whose lock in Python 3.11 would keep the other threads from the exchange.
        if self._cost is None:
            self._cost = self._plan()
        return self._cost

    def _plan(self) -> float:
        shard, flops = self._shard, math.inf
        gathered = shard.problem.loss.memory(shard.graph.count, shard.comm.sum(shard.data.kept_rows))
        if shard.comm.rank == 0:
            from stratdsl.solvers.interior.system import affordable_system

            self._system = affordable_system(shard, shard.comm.memory() / 2 - gathered)
            flops = self._system.flops if self._system else math.inf
        copies = shard.graph.count * (1 + len(shard.chains)) + shard.graph.edge_count * bool(shard.edge_norm)
        iteration = _FLOPS_PER_ITERATION + _FLOPS_PER_ENTRY * copies * shard.space.size
        return EXPECTED_STEPS * (FLOPS_PER_STEP + shard.comm.broadcast(flops)) / iteration

    def due(self) -> bool:
        """Whether ADMM has already cost more, or at its recent rate would, or would run out of iterations."""
        termination = self._termination
        done, left = len(termination.history), termination.iterations_left
        if self._shard.term.iterative_prox and not self.ran and not termination.over:
            return math.isfinite(self.cost())
        earliest = _EARLIEST if termination.errors is None else termination.closed_at + _AFTER_GAP
        if (
            self._tried == bool(termination.tests)
            or left <= 0
            or termination.tests == 1
            or not (done >= earliest or termination.at_floor)
        ):
            return False
        needed, spare = termination.forecast(), left / 2 - EXPECTED_STEPS
        if not needed or needed <= min(_EARLIEST, spare) or math.isinf(cost := self.cost()):
            return False
        # Once the arithmetic has given out, the iterations that are left are as good as spent.
        spent = done + left * termination.at_floor
        if spent < min(cost / 4, _LATEST) or (termination.optimal and cost > spent):
            return False
        # If all the iterations that are left cost less than the other method, they are tried first.
        last_chance = termination.over or left <= termination.longest_wait + MAX_STEPS
        return (max(done, needed) > cost or needed > spare) and (cost <= max(done, left) or last_chance)

    def steps(self) -> Iterator[ConvergenceCheck]:
        """Gather the problem, take interior-point steps, each counted as an iteration, and scatter the answer."""
        shard, termination, comm = self._shard, self._termination, self._shard.comm
        self._tried = bool(termination.tests)
        own = np.broadcast_to(termination.incumbent.theta, (shard.count, *shard.space.shape))
        data = replace(shard.data, strata=shard.data.strata + shard.layout.strata.start)
        parts = comm.exchange([(data, own, shard.layout.strata) if rank == 0 else None for rank in range(comm.size)])
        if comm.rank == 0:
            from stratdsl.solvers.interior.solver import InteriorPoint

            assert self._system is not None
            assert termination.bound is not None
            summaries, thetas, runs = zip(*parts, strict=True)
            # A ridge that the consensus would have taken becomes a term, with its own dual variable.
            whole = Shard(shard.problem, Summary.merge(summaries), shard.graph.count, Serial(), not shard.term.ridge)
            rough = np.concatenate(thetas), termination.incumbent.objective
            solver = InteriorPoint(
                whole, self._theta0, rough, termination.bound, termination.tol, termination.polish_gap
            )
            residuals = solver.steps(self._system)
        while termination.iterations_left > 0:
            message = None
            if comm.rank == 0:
                with np.errstate(all="ignore"):
                    residual = next(residuals, None)
                message = None if residual is None else (residual, solver.objective, solver.bound)
            if (message := comm.broadcast(message)) is None:
                break
            yield termination.note(*message)
        answers: list[tuple[Array, float, Array] | None] = [None] * comm.size
        if comm.rank == 0:
            theta, objective, errors = solver.answer()
            answers = [(theta[run], objective, errors[run]) for run in runs]
        termination.adopt(*comm.exchange(answers)[0])
