"""A search's trials spread over the workers, each solved whole on one of them."""

import contextlib
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from distributed import Future, get_worker

from stratdsl.compiler.building import Compiler
from stratdsl.data.columns import Block
from stratdsl.data.table import LocalTable
from stratdsl.errors import StratError
from stratdsl.language.plan import Plan
from stratdsl.runtime.cluster.communicator import cancellation
from stratdsl.runtime.cluster.table import ClusterTable
from stratdsl.runtime.cluster.workers import SharedArgument
from stratdsl.runtime.machine import Local
from stratdsl.workflows.tuning.trials import Attempt, Fold, Job, Runner, Trials

# Dask starts to spill a worker's data at this share of its memory.
_USABLE = 0.6
_SETUP = ("name", "header", "notes", "networks", "relabel", "two_stages")  # what a worker's compiler takes from ours


def spread_trials(compiler: Compiler, plan: Plan, folds: int | None) -> Runner | None:
    """None if a trial would not fit one worker, beside the rows and each fold's copy of them."""
    table = compiler.table
    assert isinstance(table, ClusterTable)
    needed = table.nbytes * (3.0 + (folds or 0))
    with contextlib.suppress(StratError):  # other params may do better than the model's own
        needed += compiler.compile(plan).memory
    return _Spread(compiler, table) if needed <= _USABLE * table.workers.memory_each() else None


def assign(jobs: Sequence[Job], workers: int) -> list[int]:
    """A fold keeps to the same few workers, which have its statistics and its earlier solutions."""
    places = []
    for index, (_, fold, *_) in enumerate(jobs):
        number, folds = fold or (0, 1)
        places.append((number + folds * (index // folds % max(1, workers // folds))) % workers)
    return places


class _Spread:
    """Each worker keeps its own `Trials`, with a copy of the rows."""

    def __init__(self, compiler: Compiler, table: ClusterTable) -> None:
        self._workers, self._table = table.workers, table
        self._setup = SharedArgument(table.workers, {name: getattr(compiler, name) for name in _SETUP})
        self._latest: dict[tuple[int, str], Future] = {}  # by the count of failures, and the worker

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Attempt]:
        def launch(index: int) -> Future:
            workers = self._workers
            worker = workers.addresses[assign(jobs, len(workers.addresses))[index]]
            self._latest = {key: task for key, task in self._latest.items() if key[0] == workers.failures}
            if (key := (workers.failures, worker)) not in self._latest:
                rows = [partition.rows.placed()[1] for partition in self._table.partitions]
                self._latest[key] = workers.submit(worker, _set_up, self._setup.argument(), *rows)
            # Each task takes the `Trials` from the one before, which fixes their order and so their warm starts.
            self._latest[key] = workers.submit(worker, _attempt, self._latest[key], *jobs[index])
            return workers.submit(worker, operator.getitem, self._latest[key], 1)

        return self._workers.stream(launch, len(jobs), len(jobs))


def _set_up(setup: dict[str, Any], *partitions: list[Block]) -> tuple[Trials, None]:
    table = LocalTable([block for blocks in partitions for block in blocks])
    return Trials(Compiler(Local(get_worker().state.nthreads), table, **setup)), None


def _attempt(
    before: tuple[Trials, Any], plan: Plan, fold: Fold, perturbed: Sequence[Plan] | None
) -> tuple[Trials, Attempt]:
    return before[0], before[0].attempt(plan, fold, perturbed, cancellation())
