"""When a solve saves its progress, and whether a file is this problem's to resume and to replace.

A checkpoint is only a warm start. The resumed solve proves its own answer.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stratdsl.data.table import Table
from stratdsl.errors import StratError, listing, printable, warn
from stratdsl.graphs.calls import Network
from stratdsl.language.plan import Plan
from stratdsl.runtime.checkpoints import checkpoint_file, fingerprint
from stratdsl.solvers.em.point import Point
from stratdsl.solvers.snapshots import Snapshot, SnapshotStore
from stratdsl.support.files import check_writable, remove_scratch

# Between saves: at least these seconds, and this many times what the last one took.
INTERVAL, PATIENCE = 5.0, 30.0


def approve(path: Any, plan: Plan) -> None:
    """Refuse all that can be refused before the rows are read."""
    if not isinstance(path, str | os.PathLike):
        raise StratError(f"`checkpoint` takes a file's path, not {type(path).__name__}")
    if plan.solver.name == "cvxpy":
        raise StratError("the cvxpy backend cannot be resumed, so it takes no checkpoint; use the backend `admm`")
    if plan.auto:
        raise StratError(
            f"a checkpoint holds one solve, and choosing {listing([f'`{name}`' for name in plan.auto])} takes many; "
            "give each `auto` param a value, or run `tune --write tuned.strat` first and solve that model"
        )
    check_writable(path)
    if os.path.exists(path):
        checkpoint_file.read_header(os.fspath(path))


class Checkpointer(SnapshotStore):
    """`outer` is EM's count of steps and its best point, if the problem is not convex."""

    def __init__(self, path: str | os.PathLike[str], plan: Plan, table: Table, networks: Mapping[str, Network]) -> None:
        self._path, self._params, self.keeps_last = os.fspath(path), plan.params, True
        rows, model = fingerprint.of_rows(table), fingerprint.of_model(plan, networks)
        self._problem = {"rows": rows, "model": model, "params": plan.params}
        self.outer: tuple[int, Point] | None = None
        self._interrupted = self._failing = False
        self._asked: float | None = None
        if header := self._own_header(verify=True):
            self.outer = checkpoint_file.read_outer(self._path, header)
            warn([f"resuming from {printable(self._path)}, at {self._place(header.get('iteration'))}"])
        remove_scratch(self._path)
        self._next = time.monotonic() + INTERVAL

    def due(self) -> bool:
        now = time.monotonic()
        self._asked = now if self._interrupted or now >= self._next else None
        return self._asked is not None

    def keep(self, parts: Sequence[Snapshot]) -> None:
        """A failure to save is no reason to lose the solve as well."""
        started, self._asked = self._asked or time.monotonic(), None
        try:
            if not parts and self.keeps_last:
                raise StratError("this problem splits into blocks of columns, whose solves cannot be resumed")
            self._own_header()
            checkpoint_file.write(self._path, self._problem, parts, self.outer)
        except StratError as error:
            if not self._failing:
                warn([f"the checkpoint was not saved: {error}"])
            self._failing = True
        else:
            self._failing = False
            if self._interrupted:
                place = self._place(parts[0].iteration if parts else None)
                warn([f"saved {place} in {printable(self._path)}; run the same solve again to resume"])
        if self._interrupted:
            raise KeyboardInterrupt
        now = time.monotonic()
        self._next = now + max(INTERVAL, PATIENCE * (now - started))

    def latest(self) -> Snapshot | None:
        """It is read when it is wanted, since it is as large as the solve's own state."""
        try:
            return checkpoint_file.read_snapshot(self._path, header) if (header := self._own_header()) else None
        except StratError:  # something else has taken the file's place, as the next save will say
            return None

    def note_step(self, point: Point, last: bool = False) -> None:
        """EM has made a step. Its convex solves may each be too short to be asked for a snapshot."""
        steps = self.outer[0] if self.outer else 0
        self.outer = steps if last else steps + 1, point
        if last or self.due():
            self.keep([])

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C makes a save due, which then stops the solve. A second one stops it at once."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def defer(*_: Any) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted:
            raise KeyboardInterrupt

    def _place(self, iteration: int | None) -> str:
        return f"step {self.outer[0]:,} of EM" if self.outer else f"iteration {iteration or 0:,}"

    def _own_header(self, verify: bool = False) -> Mapping[str, Any] | None:
        """Return the file's header, if there is a file. Any file but this problem's checkpoint is refused."""
        if not os.path.exists(self._path):
            return None
        header, ours = checkpoint_file.read_header(self._path, verify), self._problem
        if header["model"] != ours["model"]:
            changed = [
                f"{printable(name)} = {value:.15g}"
                for name, value in header["params"].items()
                if self._params.get(name, value) != value
            ]
            other = f"other params ({listing(changed)})" if changed else "another model, or other weights"
        elif header["rows"] != ours["rows"]:
            other = "other data"
        else:
            return header
        raise checkpoint_file.refusal(self._path, f"is the checkpoint of a solve with {other}")
