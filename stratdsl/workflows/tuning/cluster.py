"""A search's trials spread over the workers, each solved whole on one of them."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from distributed import Future, get_worker

from stratdsl.cluster.holdings import Shipment
from stratdsl.cluster.member import cancellation
from stratdsl.cluster.table import ClusterTable
from stratdsl.compiler.building import Compiler
from stratdsl.compiler.machine import Local, Statistics
from stratdsl.compiler.program import Joined
from stratdsl.data.columns import Block
from stratdsl.data.table import LocalTable, Table
from stratdsl.errors import StratError
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.solvers import admm
from stratdsl.solvers.problem import Problem, Solution
from stratdsl.terms.losses.summary import Summary
from stratdsl.workflows.tuning.trials import Attempt, Trials
from stratdsl.workflows.tuning.tuner import Job, Runner

T = TypeVar("T")

# Dask starts to spill a worker's data at this share of its memory.
_USABLE = 0.6


def spread_trials(ready: Joined, folds: int | None) -> Runner | None:
    """None if a trial would not fit one worker, beside the rows and each fold's copy of them."""
    table = ready.compiler.table
    assert isinstance(table, ClusterTable)
    needed = table.nbytes * (3.0 + (folds or 0))
    with contextlib.suppress(StratError):  # other params may do better than the model's own
        needed += ready.compiler.compile(ready.plan).memory
    return _Spread(ready, table) if needed <= _USABLE * table.crew.memory_each() else None


def assign(jobs: Sequence[Job], workers: int) -> list[int]:
    """A fold keeps to the same few workers, which have its statistics and its earlier solutions."""
    places = []
    for index, (_, fold) in enumerate(jobs):
        own, folds = fold or (0, 1)
        places.append((own + folds * (index // folds % max(1, workers // folds))) % workers)
    return places


class _Spread:
    def __init__(self, ready: Joined, table: ClusterTable) -> None:
        compiler = ready.compiler
        self._crew, self._table, self._plan_at = table.crew, table, ready.plan_at
        self._setup = Shipment(table.crew, (compiler.name, compiler.notes, compiler.networks))
        self._benches: dict[str, Future] = {}
        self._setbacks = table.crew.setbacks

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Attempt]:
        def launch(index: int) -> Future:
            workers = self._crew.workers
            return self._launch(workers[assign(jobs, len(workers))[index]], *jobs[index])

        return self._crew.stream(launch, len(jobs), len(jobs))

    def _launch(self, worker: str, params: Mapping[str, float], fold: tuple[int, int] | None) -> Future:
        # Plans are made here, where the user's own terms are registered.
        try:
            plan: Plan | str = self._plan_at(params)
        except StratError as error:
            plan = str(error)
        # Each attempt takes the bench from the one before, which fixes their order and so their warm starts.
        bench = self._benches[worker] = self._crew.submit(worker, _attempt, self._bench(worker), plan, params, fold)
        return self._crew.submit(worker, _outcome, bench)

    def _bench(self, worker: str) -> Future:
        if self._setbacks != self._crew.setbacks:
            self._benches, self._setbacks = {}, self._crew.setbacks
        if worker in self._benches:
            return self._benches[worker]
        rows = [piece.rows.placed()[1] for piece in self._table.pieces]
        return self._crew.submit(worker, _set_up, self._setup.argument(), *rows)


class _Bench:
    """One worker's trials."""

    def __init__(self, compiler: Compiler) -> None:
        self.trials = Trials(compiler, self._plan_at)
        self.plan: Plan | str = ""  # of the attempt in hand, or why there is none

    def _plan_at(self, params: Mapping[str, float]) -> Plan:
        if isinstance(self.plan, str):
            raise StratError(self.plan)
        return self.plan


def _set_up(setup: tuple[Any, ...], *pieces: list[Block]) -> tuple[_Bench, None]:
    table = LocalTable([block for blocks in pieces for block in blocks])
    return _Bench(Compiler(_OnWorker(get_worker().state.nthreads), table, *setup)), None


def _attempt(
    before: tuple[_Bench, Any], plan: Plan | str, params: Mapping[str, float], fold: tuple[int, int] | None
) -> tuple[_Bench, Attempt]:
    bench = before[0]
    bench.plan = plan
    return bench, bench.trials.attempt(params, fold)


def _outcome(after: tuple[_Bench, Attempt]) -> Attempt:
    return after[1]


class _OnWorker(Local):
    def summarize(self, table: Table, function: Callable[[Block], Summary], rows: Array) -> Statistics:
        return _Stoppable(super().summarize(table, function, rows))


class _Stoppable(Statistics):
    """Its solves end at the next iteration when the client gives up on them."""

    def __init__(self, inner: Statistics) -> None:
        self._inner = inner

    def apply(self, function: Callable[[Summary], T], groups: Array | None = None) -> T:
        return self._inner.apply(function, groups)

    def solve(
        self, problem: Problem, settings: admm.Settings, restart: Any = None, watcher: admm.Watcher | None = None
    ) -> Solution:
        return self._inner.solve(problem, settings, restart, cancellation())
