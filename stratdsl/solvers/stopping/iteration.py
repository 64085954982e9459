"""What the checks need of an iterative method, which is ADMM or Newton's."""

from abc import ABC, abstractmethod
from typing import Any

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.splitting import WarmStart
from stratdsl.solvers.stopping.recovery import Candidates
from stratdsl.terms.losses.terms import Tangent


class Iteration(ABC):
    """An iteration is `step` and then `advance`, with any check between them. Methods are collective."""

    name: str  # as in `Solution.solvers`
    dtype: Any  # of its arithmetic
    stalled = False  # whether another method should go on from here
    is_superlinear = False  # whether it converges so
    is_stiffened = False  # whether its steps are, for now, for the sake of the few worst strata

    @abstractmethod
    def step(self) -> float:
        """Take a step, and return the squared residual, which has the objective's units."""

    def advance(self) -> None:  # noqa: B027
        """Prepare the next step."""

    @abstractmethod
    def candidates(self) -> tuple[Candidates, list[Array]]:
        """Return the step's estimates of theta, and each regularizer's subgradient."""

    @abstractmethod
    def tangent(self) -> Tangent:
        """Return the point at which to linearize the loss, and its subgradient there."""

    def flows(self) -> Array | None:
        """Return the (edges, entries) dual variable of a norm on the edges."""
        return None

    def at_floor(self) -> bool:
        """Say whether the residual is all rounding, so that no method in double precision would do better."""
        return False

    def after_failed_test(self, errors: Array) -> float:
        """Take in the strata's errors. Return the factor by which any response to them will change the residual."""
        return 1.0

    def calls_for_test(self) -> bool:
        """Say whether the worst strata should have caught up, which the total residual cannot show."""
        return False

    def make_room(self) -> None:  # noqa: B027
        """Give back what memory it can, before a check."""

    @abstractmethod
    def warm_start(self) -> WarmStart: ...
