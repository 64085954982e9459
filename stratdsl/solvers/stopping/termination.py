"""Where a solve stands, and what follows from that. Nothing here changes the solve, and nothing is collective."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from stratdsl.solvers.problem import ConvergenceCheck, Status
from stratdsl.solvers.settings import Settings


class Phase(Enum):
    CLOSING_GAP = auto()  # until the objective is proven to be within the tolerance
    POLISHING = auto()  # a little further, if the settings ask for that
    TESTING_STRATA = auto()  # until every stratum is accurate
    FINISHED = auto()


@dataclass(frozen=True)
class Outlook:
    """What the handover needs to know of ADMM. The numbers count iterations."""

    phase: Phase
    done: int
    left: int
    needed: float  # for this phase at the recent rate; zero if it is too early to say, or only rounding is left
    until_check: int  # at most; zero if ADMM is about to stop
    at_floor: bool  # whether the arithmetic has given out
    accurate: bool  # whether every stratum with a unique optimum is


@dataclass
class Standing:
    """The record that `Phases` keeps. Its properties answer the questions of termination."""

    settings: Settings
    phase: Phase = Phase.CLOSING_GAP
    history: list[ConvergenceCheck] = field(default_factory=list)
    checked_at: int = 0  # the iteration of the last check
    closed_at: int = 0  # the iteration at which the gap closed
    excesses: list[tuple[int, float]] = field(default_factory=list)  # by what factor each check of this phase failed
    checks_at_floor: int = 0  # at which the residual was all rounding
    accurate: bool = False  # whether every stratum with a unique optimum passed the last test
    proven: bool = True  # whether every term has a conjugate, and so there is a bound
    only_rounding_left: bool = False  # whether the gap is as small as double precision can show

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def iterations_left(self) -> int:
        return self.settings.max_iterations - self.iterations

    @property
    def at_floor(self) -> bool:
        return self.checks_at_floor > self.settings.failed_checks

    @property
    def longest_wait(self) -> int:
        """The most iterations from the last check to the next."""
        iterations, share = self.settings.test_wait if self.phase is Phase.TESTING_STRATA else self.settings.gap_wait
        return max(iterations, int(self.checked_at * share))

    @property
    def polished_enough(self) -> bool:
        return self.phase is Phase.POLISHING and self.iterations >= 2 * self.closed_at + self.settings.polish_iterations

    @property
    def must_check(self) -> bool:
        """Whether a check is due, even if it is not expected to pass."""
        overdue = self.iterations - self.checked_at >= self.longest_wait
        return overdue or self.polished_enough or self.iterations_left <= 0

    @property
    def may_check(self) -> bool:
        """Whether the last check is far enough back that checks stay a small part of the work."""
        return not self.checked_at or self.iterations - self.checked_at > self.iterations * self.settings.least_wait

    @property
    def over(self) -> bool:
        return self.phase is Phase.FINISHED or self.iterations_left <= 0 or self.at_floor or self._hopeless

    @property
    def _hopeless(self) -> bool:
        """Whether some strata have long stayed inaccurate, and at this rate would until the end."""
        failed_often = self.phase is Phase.TESTING_STRATA and len(self.excesses) > self.settings.failed_checks
        waited_long = self.iterations > 2 * self.closed_at + self.settings.patience
        return failed_often and waited_long and self._forecast() > self.iterations_left

    @property
    def status(self) -> Status:
        if self.accurate:
            return Status.OPTIMAL
        return Status.INACCURATE if self.iterations_left > 0 else Status.MAX_ITERATIONS

    def outlook(self) -> Outlook:
        testing, settings = self.phase is Phase.TESTING_STRATA, self.settings
        earliest = self.closed_at + settings.handover_after_gap if testing else settings.earliest_handover
        is_early = self.iterations < earliest and not self.at_floor
        has_no_rate = testing and len(self.excesses) == 1
        needed = 0.0 if is_early or has_no_rate else self._forecast()
        until_check = 0 if self.over else self.longest_wait
        return Outlook(
            self.phase, self.iterations, self.iterations_left, needed, until_check, self.at_floor, self.accurate
        )

    def _forecast(self) -> float:
        """The iterations that this phase still needs, at the rate of its checks in the later half of the solve."""
        if self.phase in (Phase.POLISHING, Phase.FINISHED) or not self.proven:
            return 0.0
        if self.phase is Phase.CLOSING_GAP and self.only_rounding_left:
            return 0.0
        now, excess = self.excesses[-1]
        then, earlier_excess = min(self.excesses, key=lambda check: abs(check[0] - now / 2))
        if self.at_floor or not excess < earlier_excess < math.inf:
            return math.inf
        return (now - then) * math.log(excess) / math.log(earlier_excess / excess)
