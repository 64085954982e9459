"""Adding the derived columns to a table, in passes over its blocks."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.formulas import KEEP, Formulas
from stratdsl.data.expressions.functions import Constant, Earlier, Infix, Read
from stratdsl.data.table import RowCounts, Table
from stratdsl.data.time.doubts import doubt_repeats
from stratdsl.data.time.history import History
from stratdsl.data.time.order import Order, Timeline
from stratdsl.errors import listing, plural, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key

EARLIER_ROWS = "earlier rows"  # a block's key for how many rows come before each in its group


@dataclass(frozen=True)
class Derived:
    table: Table
    history: History = field(default_factory=History)  # after these rows
    notes: list[str] = field(default_factory=list)
    walked: Table | None = None  # the rows, kept or not, with each function of earlier rows under its place


def derive(table: Table, formulas: Formulas, wanted: Sequence[Column], order: Order, past: History | None) -> Derived:
    """Give the table with those of the `wanted` columns that are derived. New rows continue from a fit's `past`.

    Every row stays, but one that is not kept loses its wanted numbers, so that nothing checks or tracks them.
    """
    numbers = [column for column in wanted if column.kind is Kind.NUMBER and column != KEEP]
    wanted = [column for column in dict.fromkeys(wanted) if column.name in formulas]
    if not wanted:
        return Derived(table)
    history, notes, series = History(), list[str](), formulas.series(wanted)
    if series:
        table = table.map(partial(formulas.adding, [column for column in order.columns if column.name in formulas]))
        timeline = Timeline.of(table, order)
        table, history = _walk(table, timeline, formulas, series, past or History())
        notes += doubt_repeats(timeline.steps, order, formulas.texts[max(series)])
        if past:
            notes += past.doubts(timeline, endless=any(function.history is None for function in series.values()))
    table = table.map(partial(formulas.adding, wanted)).settled()
    notes += _undefined(table, formulas, wanted, [function.c for function in series.values()])
    notes += _absent_labels(table, formulas, wanted) if past is None else []
    return Derived(table.map(partial(_finish, set(series), numbers)), history, notes, table if series else None)


def is_kept(block: Block) -> Array:
    """Give the rows that no `keep` rules out. A test with a missing result rules out none."""
    return block.values[KEEP] != 0 if KEEP in block.values else np.ones(len(block), bool)


class _Count(Earlier):
    """How many rows come before each."""

    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        start = np.zeros((1, 1)) if state is None else state
        return start + np.arange(len(inputs))[:, None], start + len(inputs)


def _walk(
    table: Table, timeline: Timeline, formulas: Formulas, series: dict[int, Earlier], past: History
) -> tuple[Table, History]:
    """Give the table with each of the `series` under its place, and with `EARLIER_ROWS`."""
    # Functions that differ only in their operands, such as one function of a group, share a walk.
    walks = defaultdict[tuple[int, Earlier], list[Any]](list, {(0, _Count(0)): [EARLIER_ROWS]})
    for place, function in series.items():
        walks[formulas.leads[place], function.without_operands()].append(place)
    history = History()
    # A function has a longer lead than any that it reads.
    for (_, function), keys in sorted(walks.items(), key=lambda walk: walk[0][0]):
        saved = [past.start(str(key), timeline) for key in keys]
        start = {group: np.column_stack([state[group] for state in saved]) for group in saved[0]}
        by_argument = zip(*(series[key].operands for key in keys if key in series), strict=True)
        inputs = partial(_inputs, formulas, [*itertools.chain(*by_argument)])
        table, states = timeline.walk(table, function, inputs, keys, start)
        for j, key in enumerate(keys):
            history = history.adding(str(key), timeline, {group: state[:, j] for group, state in states.items()})
    return table, history


def _inputs(formulas: Formulas, operands: list[int], block: Block) -> Array:
    values = formulas.evaluate(block, operands)
    return np.column_stack([np.empty((len(block), 0)), *(values[operand] for operand in operands)])


def _finish(places: set[int], numbers: list[Column], block: Block) -> Block:
    values = block.without(places).values
    if EARLIER_ROWS in values:  # a row in no group lacks a cell, not a history
        values[EARLIER_ROWS] = np.nan_to_num(values[EARLIER_ROWS], nan=np.inf)
    if not (kept := is_kept(block)).all():
        values |= {column: np.where(kept, values[column], np.nan) for column in numbers}
    return replace(block, values=values)


def _undefined(table: Table, formulas: Formulas, wanted: Sequence[Column], remembered: list[int]) -> list[str]:
    """Later rows read what is `remembered` even from a row that is not kept."""

    def undefined_rows(block: Block) -> dict[str, Array]:
        rows, kept = dict[str, Array](), block.select(is_kept(block))
        for place, lines in (*formulas.undefined(kept, formulas.roots(wanted)), *formulas.undefined(block, remembered)):
            rows[formulas.texts[place]] = rows.get(formulas.texts[place], False) | np.isin(block.lines, lines)
        return rows

    tally = RowCounts.of(table, undefined_rows)
    if not tally.counts:
        return []
    causes = listing([f"{quote(text)} in {plural(count, 'row')}" for text, count in tally.counts.items()])
    return [
        f"{tally.first[1]}: a result that is not finite, as of log(0) or 1 / 0, is a missing cell: {causes}; "
        "`where(...)` can give such rows a value"
    ]


def _absent_labels(table: Table, formulas: Formulas, wanted: Sequence[Column]) -> list[str]:
    """A misspelled label would quietly equal nothing."""
    compared, functions = dict[tuple[Column, str], None](), formulas.functions
    reached = (functions[place] for place in formulas.reach(formulas.roots(wanted)))
    for test in (function for function in reached if isinstance(function, Infix)):
        for a, b in itertools.permutations(test.operands):
            read, constant = functions[a], functions[b]
            if isinstance(read, Read) and isinstance(constant, Constant) and isinstance(constant.value, str):
                compared[read.column, constant.value] = None
    notes = []
    for column, label in compared:
        by_block = list(table.scan(partial(_find_label, column, label)))
        if not any(has for has, _ in by_block):
            hint = suggest(label, dict.fromkeys(other for _, some in by_block for other in some), "labels")
            notes.append(f"no row of {quote(column.name)} is {quote(label)}{hint}")
    return notes


def _find_label(column: Column, label: str, block: Block) -> tuple[bool, list[str]]:
    """Tell whether the block has it, and a few of the labels that it has."""
    labels = block.values[column].categories
    return label_key(label) in map(label_key, labels), list(labels[:100])
