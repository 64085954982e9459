"""Rows that hold the totals of other rows, as `sex = Total` does. Their label need not be a column of the model."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Mask
from stratdsl.data.readers import Partition, Source
from stratdsl.data.readers.body import is_value
from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.labels import to_labels
from stratdsl.data.readers.names import as_written
from stratdsl.data.readers.numbers import parse_number, split_flag, to_floats
from stratdsl.data.table import Table
from stratdsl.errors import printable, quote
from stratdsl.numerics.arrays import Array

_ROWS, _COLUMNS = 50_000, 40  # the first of the file, which are all that is looked at
_JUDGED = 10  # distinct cells that show whether a column has numbers
_MOST_LABELS = 5000  # beyond which a column identifies rows
_TELLING, _VARIED = 10_000, 5  # a smaller sum, or one of fewer distinct amounts, may be exact by accident
_TOTAL = re.compile(
    r"(grand |sub-? ?)?total[se]?|overall|all|persons|insgesamt|gesamt|ensemble"
    r"|(all|both) (ages|sexes|genders|persons|people|races|causes|areas|regions)\b.*",
    re.IGNORECASE,
)
_MAYBE_TOTAL = re.compile(r"^(all|both|_?t$)\b|total", re.IGNORECASE)  # but so is All Saints


@dataclass(frozen=True)
class _Totals:
    name: str  # of the column that labels them
    labels: list[str]  # none if their cells are empty
    rows: Array  # a mask


def about_subtotals(source: Source, table: Table, used: Mask) -> str:
    """Warn if the model uses both totals and other rows. `table` holds the source's rows as the model has them."""
    partition = source.partitions()[0]
    if not partition.table.may_hold_text:
        return ""
    lines, labels, gaps, amounts = _first_rows(partition)
    suspects = [totals for name, column in labels.items() if (totals := _totals(name, column, amounts))]
    if not suspects:
        return ""
    origin, unit, last = partition.table.name, partition.table.unit, lines[-1]
    used_lines = table.gather(lambda block: block.lines[used(block) & (block.lines <= last) & (block.origin == origin)])
    is_used = np.isin(lines, used_lines)
    remaining, counted = is_used, list[_Totals]()
    for totals in sorted(suspects, key=lambda totals: not totals.labels):
        if (remaining & totals.rows).any() and (remaining & ~totals.rows).any():
            remaining, counted = remaining & ~totals.rows, [*counted, totals]
    if not counted:
        return ""
    first, tests = counted[0], [_test(totals, gaps) for totals in counted]
    row = int((is_used & first.rows).argmax())
    label = quote(labels[first.name][row]) if first.labels else "empty"
    way_out = f"write `keep {' and '.join(tests)}`" if all(tests) else "delete them"
    return (
        f"{origin}, {unit} {lines[row]}: {quote(first.name)} is {label}, and such rows hold the totals of others, "
        f"which are then counted twice; to leave the totals out, {way_out}"
    )


def _first_rows(partition: Partition) -> tuple[Array, dict[str, pd.Categorical], dict[str, Array], Array]:
    """Give the first rows' lines, columns of labels, empty cells, and amounts that may add up as (columns, rows)."""
    table, places = partition.table, range(min(len(partition.table.header), _COLUMNS))
    # A glance spares a table of times and numbers the longer reading.
    for glance in (True, False):
        batch = next(table.batches(partition.span, places, places, glance), None)
        if batch is None or not any(_has_labels(values[:_ROWS]) for values in batch.cells.values()):
            return np.zeros(0), {}, {}, np.zeros((0, 0))
    assert batch is not None
    lines, labels, gaps, amounts = batch.lines[:_ROWS], {}, {}, []
    for place, values in batch.cells.items():
        cells, mark = Cells(values[:_ROWS], table.header[place]), table.decimal(place) or "."
        cells = partition.conventions.blanked(table, place, cells)
        if cells.values.dtype.kind in "fiu":
            amounts.append(to_floats(cells.values))
            gaps[cells.name] = np.isnan(amounts[-1])
        elif cells.values.dtype.kind in "OU":
            if any(_amount(value, mark) is not None for value in cells.distinct[:_JUDGED]):
                numbers = np.array([_amount(value, mark) for value in cells.distinct], float)
                amounts.append(cells.spread(numbers, np.nan))
            if len(cells.distinct) <= _MOST_LABELS and _has_labels(cells.values):
                labels[cells.name] = to_labels(cells, mark)
                gaps[cells.name] = labels[cells.name].codes < 0
    unsigned = [numbers for numbers in amounts if not (numbers < 0).any()]
    return lines, labels, gaps, np.nan_to_num(np.reshape(unsigned, (-1, len(lines))), posinf=0)


def _has_labels(values: Any) -> bool:
    """Tell whether it is a column of text, or one of years or dates with a row of totals."""
    texts = [value for value in values.tolist() if isinstance(value, str)] if values.dtype.kind in "OU" else []
    if (first := next((text for text in texts if not is_missing(text)), None)) is None:
        return False
    has_letters = "".join(texts).lower().islower()  # which dates seldom have
    return not is_value(first) or (has_letters and any(map(_MAYBE_TOTAL.search, set(texts))))


def _amount(value: Any, mark: str) -> float | None:
    if isinstance(value, str):
        return parse_number(split_flag(value)[0], mark)
    return value if isinstance(value, int | float) else None


def _totals(name: str, column: pd.Categorical, amounts: Array) -> _Totals | None:
    """Give the rows of this column whose amounts add up to the others'. The plainer their label, the looser the test.

    A published total may include cases that no other row has. With several levels of totals, all is counted again for
    each level.
    """
    possible = [label for label in column.categories if _TOTAL.fullmatch(label) or _MAYBE_TOTAL.search(label)]
    plain = [label for label in possible if _TOTAL.fullmatch(label)]
    for labels, tolerance in ((possible, 0.002), (plain, 0.05)):
        if labels and _add_up(rows := np.asarray(column.isin(labels)), amounts, tolerance, levels=4):
            return _Totals(name, labels, rows)
    # Any other label, such as a country's among its regions, holds the largest amount and adds up exactly.
    for code in sorted({-1, *column.codes[amounts.argmax(axis=1)].tolist()}):
        rows = column.codes == code
        telling = [row for row in amounts if row[rows].sum() >= _TELLING and len(np.unique(row)) >= _VARIED]
        if telling and _add_up(rows, np.array(telling), 1e-12, levels=4 if code < 0 else 1):
            return _Totals(name, [] if code < 0 else [column.categories[code]], rows)
    return None


def _add_up(rows: Array, amounts: Array, tolerance: float, levels: int) -> bool:
    """Tell whether in some column these rows are the larger, and add up to 1, 2, ... or `levels` times the others."""
    totals, parts = amounts[:, rows].sum(axis=1), amounts[:, ~rows].sum(axis=1)
    are_larger = totals * (~rows).sum() > 1.4 * parts * rows.sum()
    # Two groups of one size may well differ by a factor of two.
    most = levels if rows.sum() < (~rows).sum() or tolerance < 0.01 else 1
    targets = np.outer(np.arange(1, most + 1), parts)
    return bool(((np.abs(totals - targets) <= tolerance * parts) & are_larger).any())


def _test(totals: _Totals, gaps: dict[str, Array]) -> str:
    """Give a test for `keep` that drops these rows and no other, if there is one. An empty cell fails every test."""
    if totals.labels and not gaps[totals.name].any():
        return " and ".join(f'{as_written(totals.name)} != "{printable(label)}"' for label in totals.labels)
    # Where several columns are totalled in turn, the last of them is empty in every row of totals.
    return next((f'{as_written(name)} != ""' for name in gaps if (gaps[name] == totals.rows).all()), "")
