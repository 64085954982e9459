"""`backtest`: walk forward over the held-out rows, and fit again on all earlier ones as it goes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.compiler.building import Compiled, Compiler
from stratdsl.compiler.program import Program
from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.data.splits import SPLIT, TEST, TRAIN, VALIDATE
from stratdsl.data.time.order import Order, Timeline
from stratdsl.diagnostics.convergence import shortfalls
from stratdsl.errors import StratError, plural, quote
from stratdsl.fit.record import Record
from stratdsl.fit.scores import backtesting
from stratdsl.fit.scores.backtesting import ROW, Outcomes
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import Solution
from stratdsl.support.progress import Progress
from stratdsl.tracking.forecasts import Rows
from stratdsl.workflows import solve, solving
from stratdsl.workflows.means.stages import smooth_means
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning.tuner import choose

FITS = 10  # unless `refit` says otherwise


def backtest(program: Program, request: Request, refit: int | None) -> tuple[Record, pd.DataFrame]:
    """Return the last fit, which holds the results as `backtest`, and a line for each row that was forecast."""
    if refit is not None and (not isinstance(refit, int | np.integer) or refit < 1):
        raise StratError(f"refit must be a whole number of rows, 1 or more, not {quote(refit)}")
    with read(program, request) as (compiler, plan):
        dataset, order, notes = compiler.dataset(plan), plan.row_order, list[str]()
        times, splits = _times(dataset, order), np.concatenate(list(dataset.table.scan(_splits)))
        starts = _starts(times, splits, refit, notes)
        if plan.auto or plan.smooths_means:
            earlier = np.sort(times[times < starts[0]])
            tuning = replace(
                compiler, relabel=partial(_window, order, earlier[len(earlier) * 3 // 4], starts[0], VALIDATE)
            )
            smooth_means(tuning, plan, request)
            compiler.two_stages = tuning.two_stages
        if plan.auto:
            choice = choose(program, tuning, request)
            plan, notes = program.plan(choice.values, compiler.header), notes + choice.notes
        plan, parts, statuses = request.with_solver(plan), list[Outcomes](), list[str]()
        with Progress(request.progress).bar("backtest", len(starts), " fits") as bar:
            for compiled, solution in _fits(compiler, plan, starts):
                if not parts:
                    first = compiled.recipe
                parts.append(_outcomes(compiled, solution))
                statuses.append(str(compiled.status(solution)))
                notes += [f"fit {len(parts)}: {note}" for note in shortfalls(compiled, solution)]
                bar.update()
        record = solve.record_of(compiler, compiled, solution, {})
        outcomes = backtesting.joined(parts)
        if "realized" in outcomes:
            rows = Rows.gather(dataset.table, Timeline.of(dataset.table, order), partial(backtesting.shifted, first))
            outcomes |= backtesting.ewma(rows, times, starts, outcomes, bool(plan.loss.centred))
        if not len(outcomes[ROW]):
            raise StratError("no held-out row can be scored: each has no weight, or a level that no earlier row has")
        if skipped := int((times >= starts[0]).sum()) - len(outcomes[ROW]):
            notes.append(f"skipped {plural(skipped, 'row')} with no weight, or with a level that no earlier row has")
        groups = Rows.gather(dataset.table, Timeline.of(dataset.table, order), _splits).runs
        record.warnings = list(dict.fromkeys([*record.warnings, *notes, *compiler.machine.notes()]))
        written = np.concatenate(list(dataset.table.scan(order.written))) if order.time else times
        return backtesting.conclude(record, outcomes, times, written, groups, statuses, compiler.dated)


def _splits(block: Block) -> Array:
    return block.values[SPLIT]


def _times(dataset: Dataset, order: Order) -> Array:
    """Return each usable row's time or, if the model names none, its number."""
    if order.time is None:
        return np.arange(1.0, sum(dataset.table.scan(len)) + 1)
    return np.concatenate(list(dataset.table.scan(order.times)))


def _starts(times: Array, splits: Array, refit: int | None, notes: list[str]) -> Array:
    """Return the first time that each fit forecasts. Rows of one time stay together."""
    later = np.sort(times[times > times[splits == 0].max(initial=-np.inf)])
    among = int((splits != 0).sum()) - len(later)
    # A shuffled split leaves a few held-out rows at the end by chance, and those are no period to test on.
    if not len(later) or len(later) == len(times) or (among and len(later) < min(among, 30)):
        raise StratError(
            "a backtest needs held-out rows that follow the training rows; write "
            "`split chronological(date, train = 0.6, test = 0.4)`"
        )
    if among:
        notes.append(f"{plural(among, 'held-out row lies', 'held-out rows lie')} among the training rows, and trained")
    return np.unique(later[:: refit or math.ceil(len(later) / FITS)])


def _window(order: Order, start: float, end: float, name: str, dataset: Dataset) -> Dataset:
    """Label the rows before `start` as training, and those from there until `end` as `name`. Drop later ones."""
    times, ends = _times(dataset, order), np.cumsum(list(dataset.table.scan(len)))[:-1]
    codes, rows = np.searchsorted([start, end], times, "right"), np.arange(len(times))
    table = dataset.table.map(_labelled, np.split(codes, ends), np.split(rows, ends))
    return replace(dataset, table=table, names=(TRAIN, name))


def _labelled(block: Block, codes: Array, rows: Array) -> Block:
    return block.adding({SPLIT: codes, ROW: rows}).select(codes < 2)


def _fits(compiler: Compiler, plan: Plan, starts: Array) -> Iterator[tuple[Compiled, Solution]]:
    """Each fit starts from the one before, unless new levels or classes have changed its shape."""
    restarts: dict[Any, Any] = {}
    for start, end in zip(starts, [*starts[1:], np.inf], strict=True):
        window = partial(_window, plan.row_order, start, end, TEST)
        compiled = replace(compiler, relabel=window, rooted=TEST).compile(plan)
        shape = compiled.recipe.shape, compiled.problem.loss.space.shape
        solution = solving.solve(compiled, restart=restarts.get(shape), restartable=True)
        restarts = {shape: solution.restart}
        yield compiled, solution


def _outcomes(compiled: Compiled, solution: Solution) -> Outcomes:
    models = dict(zip(("fit", "common"), solve.published(compiled, solution), strict=True))
    return backtesting.joined(
        list(compiled.dataset.only(TEST).scan(partial(backtesting.of_block, compiled.recipe, models)))
    )
