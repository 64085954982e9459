"""What the steps of EM on a stratified problem read, and what each leaves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.em.loop import EmStep
from stratdsl.solvers.problem import Solution
from stratdsl.solvers.statistics import Statistics
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")


class Batches(ABC):
    """The training rows, wherever they are held. A batch numbers the `occupied` strata consecutively."""

    counts: Array  # (K,) the rows in each stratum
    occupied: Array  # the strata that have any

    @abstractmethod
    def scan(self, function: Callable[[Batch], T]) -> Iterable[T]: ...

    @abstractmethod
    def summarize(self, function: Callable[[Batch], Summary]) -> Statistics:
        """The sum of the batches' summaries, with the strata under their own numbers again."""


@dataclass(frozen=True)
class ConvexStep(EmStep):
    """With the convex problem that touches the true one at `start`."""

    statistics: Statistics
    convex: Solution
