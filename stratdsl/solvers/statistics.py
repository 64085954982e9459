"""A problem's training statistics, as a solver sees them on one machine or on a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import Problem, Solution
from stratdsl.solvers.snapshots import SnapshotStore
from stratdsl.solvers.solve import Settings, Watcher
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")


class Statistics(ABC):
    """The training rows' summary, wherever it is held."""

    @abstractmethod
    def apply(self, function: Callable[[Summary], T], groups: Array | None = None) -> T:
        """Call `function` on the whole summary, with stratum k renamed `groups[k]`."""

    @abstractmethod
    def solve(
        self,
        problem: Problem,
        settings: Settings,
        restart: Any = None,
        watcher: Watcher | None = None,
        store: SnapshotStore | None = None,
    ) -> Solution:
        """Solve the problem for these statistics, without moving them."""
