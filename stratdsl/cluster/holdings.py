"""Values that stay on a worker between tasks, and are put there again if it is lost."""

from collections.abc import Callable
from typing import Any

from distributed import Future

from stratdsl.cluster.crew import Crew
from stratdsl.cluster.envelopes import Sealed

# The scheduler keeps a task's arguments for as long as the task, so larger ones go round it.
_INLINE_BYTES = 200_000


class Holding:
    """`make` puts the value on a given worker. Holdings with consecutive `turn`s go to different workers."""

    def __init__(self, crew: Crew, make: Callable[[str], Future], turn: int = 0) -> None:
        self._crew, self._make, self._turn = crew, make, turn
        self._placed: tuple[str, Future] | None = None
        self._setbacks = 0

    def placed(self) -> tuple[str, Future]:
        if self._placed is None or not self._sound(*self._placed):
            worker = self._crew.workers[self._turn % len(self._crew.workers)]
            self._placed = worker, self._make(worker)
        self._setbacks = self._crew.setbacks
        return self._placed

    def _sound(self, worker: str, future: Future) -> bool:
        # After a setback, an unfinished task may be waiting for an argument that is gone.
        hopeful = future.status == "pending" and self._setbacks == self._crew.setbacks
        return worker in self._crew.workers and (future.status == "finished" or hopeful)


class Shipment:
    """An argument for many tasks, pickled once, and sent once if it is large."""

    def __init__(self, crew: Crew, value: Any, turn: int = 0) -> None:
        self._sealed = sealed = Sealed.of(value)
        self._holding = Holding(crew, lambda worker: crew.scatter(worker, sealed), turn)

    def argument(self) -> Sealed | Future:
        return self._sealed if len(self._sealed.data) < _INLINE_BYTES else self._holding.placed()[1]
