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
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT, TEST, TRAIN, VALIDATE
from stratdsl.data.time.order import Order
from stratdsl.diagnostics.convergence import shortfalls
from stratdsl.errors import StratError, plural
from stratdsl.fit.record import Record
from stratdsl.fit.rows.covariances import require_count
from stratdsl.fit.rows.risk import read_weights
from stratdsl.fit.scores import backtesting, scoring
from stratdsl.fit.scores.book import ROW, Book, Outcomes, joined
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import Solution
from stratdsl.support.progress import Progress
from stratdsl.tracking.experts import LONG_SILENCE
from stratdsl.tracking.forecasts import Rows
from stratdsl.workflows import solve, solving
from stratdsl.workflows.means.stages import smooth_means
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning.tuner import choose

FITS = 10  # unless `refit` says otherwise
_FEWEST_LATER = 30  # held-out rows after the training rows, unless fewer lie among those


def backtest(
    program: Program, request: Request, refit: int | None, weights: Any = None, rebalance: int = 1
) -> tuple[Record, pd.DataFrame]:
    """Return the last fit, which holds the results as `backtest`, and a line for each row that was forecast."""
    require_count(1 if refit is None else refit, "refit")
    require_count(rebalance, "rebalance")
    with read(program, request) as (compiler, plan):
        dataset, order, notes = compiler.dataset(plan), plan.row_order, list[str]()
        times, splits = _times(dataset, order), dataset.table.gather(_splits)
        starts = _starts(times, splits, refit, notes)
        if plan.auto or plan.loss.smooths_means:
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
                    book = _book(compiled.recipe, dataset, weights, rebalance)
                parts.append(_outcomes(compiled, solution, book))
                statuses.append(str(compiled.status(solution)))
                notes += [f"fit {len(parts)}: {note}" for note in shortfalls(compiled, solution)]
                bar.update()
        record = solve.record_of(compiler, compiled, solution, {})
        record.assembly, record.neighbours = compiler.assembly, solve.neighbours(compiled)
        if not any(parts):
            raise StratError("no held-out row can be scored: each has no weight, or a level that no earlier row has")
        outcomes = joined([part for part in parts if part])
        if book:
            outcomes |= book.of_rivals(times, starts, outcomes[ROW], bool(plan.loss.centred))
        if skipped := int((times >= starts[0]).sum()) - len(outcomes[ROW]):
            notes.append(f"skipped {plural(skipped, 'row')} with no weight, or with a level that no earlier row has")
        groups = Rows.gather(dataset.table, order, _splits).runs
        record.warnings = list(dict.fromkeys([*record.warnings, *notes, *compiler.machine.notes()]))
        written = dataset.table.gather(order.written) if order.time else times
        return backtesting.conclude(record, outcomes, times, written, groups, statuses, compiler.dated)


def _splits(block: Block) -> Array:
    return block.values[SPLIT]


def _times(dataset: Dataset, order: Order) -> Array:
    """Return each usable row's time or, if the model names none, its number."""
    if order.time is None:
        return np.arange(1.0, sum(dataset.table.scan(len)) + 1)
    return dataset.table.gather(order.times)


def _starts(times: Array, splits: Array, refit: int | None, notes: list[str]) -> Array:
    """Return the first time that each fit forecasts. Rows of one time stay together."""
    later = np.sort(times[times > times[splits == 0].max(initial=-np.inf)])
    among = int((splits != 0).sum()) - len(later)
    # A shuffled split leaves a few held-out rows at the end by chance, and those are no period to test on.
    is_shuffled = len(later) < min(among, _FEWEST_LATER)
    if is_shuffled or len(later) in (0, len(times)):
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


def _book(recipe: Recipe, dataset: Dataset, weights: Any, rebalance: int) -> Book | None:
    """Only a real covariance has portfolios."""
    given, tracking = None if weights is None else read_weights(recipe, weights), recipe.preparation.tracking
    if not recipe.loss.predictive.has_covariance or recipe.loss.is_complex:
        if rebalance > 1:
            raise StratError("this model has no portfolio to rebalance; that takes a `gaussian` or `student` loss")
        return None
    rows = Rows.gather(dataset.table, recipe.order, recipe.shifted)
    return Book(rows, tracking.stale if tracking and tracking.retires else LONG_SILENCE, given, rebalance)


def _outcomes(compiled: Compiled, solution: Solution, book: Book | None) -> Outcomes:
    """They are empty if none of the fit's test rows can be scored."""
    recipe, models = compiled.recipe, dict(zip(("fit", "common"), solve.published(compiled, solution), strict=True))
    table = compiled.dataset.only(TEST).map(partial(scoring.scorable, recipe))
    if not sum(table.scan(len)):
        return {}
    outcomes = joined(list(table.scan(partial(backtesting.of_block, recipe, models))))
    if book:
        blocks = list(filter(len, table.scan(lambda block: block)))
        outcomes |= book.of_fit(recipe, models, compiled.dataset.table, blocks)
    return outcomes
