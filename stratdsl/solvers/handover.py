"""When to hand a stalled problem from ADMM to the interior-point method, which runs on the first shard's core."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.interior.settings import EXPECTED_STEPS, FLOPS_PER_STEP, MAX_STEPS
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.stopping.phases import Phases
from stratdsl.solvers.stopping.termination import Outlook, Phase
from stratdsl.terms.losses.summary import Summary

if TYPE_CHECKING:
    from stratdsl.solvers.interior.system import NewtonSystem


def is_worthwhile(admm: Outlook, cost_of_handover: Callable[[], float], settings: Settings) -> bool:
    """Whether ADMM has already cost more than the other method, or at its recent rate would, or would run out.

    The other method's cost is in iterations of ADMM. It takes work to find, so it is asked for only if ADMM is slow.
    """
    spare = admm.left / 2 - EXPECTED_STEPS
    if admm.left <= 0 or not admm.needed or admm.needed <= min(settings.earliest_handover, spare):
        return False
    if math.isinf(cost := cost_of_handover()):
        return False
    # Once the arithmetic has given out, the iterations that are left are as good as spent.
    spent = admm.done + admm.left if admm.at_floor else admm.done
    had_its_turn = spent >= min(cost * settings.first_turn, settings.latest_handover)
    little_to_gain = admm.accurate and cost > spent  # only strata with no unique optimum are left
    too_slow = max(admm.done, admm.needed) > cost or admm.needed > spare
    # If all the iterations that are left cost less than the other method, they are tried first.
    affordable = cost <= max(admm.done, admm.left)
    last_chance = not admm.until_check or admm.left <= admm.until_check + MAX_STEPS
    return had_its_turn and too_slow and not little_to_gain and (affordable or last_chance)


class Handover:
    """It happens at most once in each phase of the solve. Methods are collective."""

    def __init__(self, shard: Shard, theta0: Array, settings: Settings) -> None:
        self._shard, self._theta0, self._settings = shard, theta0, settings
        self._system: NewtonSystem | None = None
        self._cost: float | None = None
        self._tried_in: set[Phase] = set()

    @property
    def ran(self) -> bool:
        return bool(self._tried_in)

    def due(self, admm: Outlook) -> bool:
        if admm.done == self._settings.handover_at and admm.until_check:
            return math.isfinite(self.cost())
        return admm.phase not in self._tried_in and is_worthwhile(admm, self.cost, self._settings)

    def cost(self) -> float:
        """The interior-point method's cost in iterations of ADMM, which is infinite if it cannot be tried."""
        # Not a cached_property, whose lock in Python 3.11 would keep the other threads from the exchange.
        if self._cost is None:
            self._cost = self._plan()
        return self._cost

    def _plan(self) -> float:
        shard, settings, flops = self._shard, self._settings, math.inf
        gathered = shard.problem.loss.memory(shard.graph.count, shard.comm.sum(shard.data.kept_rows))
        if shard.comm.rank == 0:
            from stratdsl.solvers.interior.system import affordable_system

            self._system = affordable_system(shard, shard.comm.memory() / 2 - gathered, settings.max_step_flops)
            flops = self._system.flops if self._system else math.inf
        copies = shard.graph.count * (1 + len(shard.chains)) + (shard.graph.edge_count if shard.edge_norm else 0)
        iteration = settings.flops_per_iteration + settings.flops_per_entry * copies * shard.space.size
        return EXPECTED_STEPS * (FLOPS_PER_STEP + shard.comm.broadcast(flops)) / iteration

    def steps(self, phases: Phases) -> Iterator[None]:
        """Gather the problem, take interior-point steps, each counted as an iteration, and scatter the answer."""
        shard, comm, checks = self._shard, self._shard.comm, phases.checks
        self._tried_in.add(phases.standing.phase)
        theta = np.broadcast_to(checks.incumbent.theta, (shard.count, *shard.space.shape))
        data = replace(shard.data, strata=shard.data.strata + shard.layout.strata.start)
        parts = comm.exchange([(data, theta, shard.layout.strata) if rank == 0 else None for rank in range(comm.size)])
        if comm.rank == 0:
            from stratdsl.solvers.interior.solver import InteriorPoint

            assert self._system is not None
            assert checks.bound is not None
            summaries, thetas, runs = zip(*parts, strict=True)
            # A ridge that the consensus would have taken becomes a term, with its own dual variable.
            whole = Shard(shard.problem, Summary.merge(summaries), shard.graph.count, Serial(), not shard.term.ridge)
            rough = np.concatenate(thetas), checks.incumbent.objective
            solver = InteriorPoint(whole, self._theta0, rough, checks.bound, self._settings.tol, phases.polish_gap)
            residuals = solver.steps(self._system)
        while phases.standing.iterations_left > 0:
            message = None
            if comm.rank == 0:
                with np.errstate(all="ignore"):
                    residual = next(residuals, None)
                message = None if residual is None else (residual, solver.objective, solver.bound)
            if (message := comm.broadcast(message)) is None:
                break
            squared_residual, objective, checks.bound = message
            phases.record(squared_residual, min(objective, checks.incumbent.objective), checks.bound)
            yield
        answers: list[tuple[Array, float, Array] | None] = [None] * comm.size
        if comm.rank == 0:
            theta, objective, errors = solver.answer()
            answers = [(theta[run], objective, errors[run]) for run in runs]
        phases.adopt(*comm.exchange(answers)[0])
