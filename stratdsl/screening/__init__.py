"""Screening the numbers of a table for what is probably no measurement. It changes nothing.

It warns, and refuses only a stray complex cell, which would change the whole model.

One pass profiles each block, and the profiles are merged and judged. A second pass runs only to find the place of a
value that is in doubt.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from stratdsl.data.columns import Block, Column, Kind, Mask
from stratdsl.data.dataset import required, usable
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers import Source
from stratdsl.data.readers.marks import notes
from stratdsl.data.readers.names import column_places
from stratdsl.data.table import RowCounts, Table
from stratdsl.data.tables.join import statement
from stratdsl.errors import listing, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.screening.circularity import about_circularity, refuse_nearly_real
from stratdsl.screening.columns import Profile
from stratdsl.screening.marks import about_ordinary_codes, about_withheld_rows, marks_of, only
from stratdsl.screening.rows import Excerpt, dependent_columns, is_matrix, total_rows
from stratdsl.screening.subtotals import about_subtotals
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.indicators import Indicator

Suspects: TypeAlias = dict[str, list[float]]  # values, by their column

DOUBTFUL = "doubtful data: "  # opens every warning
_SAMPLE_ROWS = 1000


def doubtful(warnings: Iterable[str]) -> list[str]:
    """Give the warnings, among those given, that came from screening."""
    return [warning for warning in warnings if warning.startswith(DOUBTFUL)]


@dataclass(frozen=True)
class Screening:
    """It looks at the loss's columns and the numeric `conditions` of the strata, in the `table` read from a source."""

    source: Source
    table: Table
    loss: Loss
    needed: Sequence[Column]  # a row that lacks one of these is passed over
    conditions: Sequence[Column]
    formulas: Formulas
    fitting: bool = True  # if not, dependent columns do no harm

    def warnings(self) -> list[str]:
        """Give the notes on marked cells, and at most one warning of each kind."""
        if self.source.imaginary:
            return []
        marks = marks_of(self.table, self.loss)
        used = partial(_used, required(self.needed, self.loss), self.loss.weights)
        doubts = [about_withheld_rows(marks), about_ordinary_codes(marks), *self._about_numbers(used)]
        return [*notes(marks), *(DOUBTFUL + doubt for doubt in doubts if doubt)]

    @np.errstate(over="ignore")  # an overflow fails the comparison that it is in, which raises no doubt
    def _about_numbers(self, used: Mask) -> list[str]:
        table, loss, header, formulas = self.table, self.loss, self.source.header, self.formulas
        modelled, subtotals = _measured(loss.numeric), about_subtotals(self.source, table, used)
        # A loose column belongs to `integers`, which refuses any value outside its stated range.
        measured = [column.name for column in self.conditions if column.kind is Kind.NUMBER and not column.loose]
        names = list(dict.fromkeys([*modelled, *measured]))
        if not names or not len(table):
            return [subtotals]
        share = math.ceil((_SAMPLE_ROWS + 2 * len(modelled)) / len(table))
        profiles, excerpts = list[Profile](), list[Excerpt]()
        for profiled in table.scan(partial(_profile, names, len(modelled), used, share, len(header))):
            if profiled is None:
                if self.fitting:
                    refuse_nearly_real(table, modelled)
                stratified = any(column.name not in modelled for column in self.conditions)
                return [about_circularity(table, modelled, used, one_mean=not (loss.centred and stratified))]
            latest, excerpt = profiled
            profiles = list(map(Profile.__add__, profiles, latest)) if profiles else latest
            excerpts.append(excerpt)
        columns = dict(zip(names, profiles, strict=True))
        if loss.predictive.has_covariance and (matrix := _matrix(modelled, header, excerpts)):
            return [matrix]

        sample = np.concatenate([excerpt.sample for excerpt in excerpts])
        # Two equal values that dwarf the rest are each the sum of the others.
        totals = [row for row in total_rows(excerpts, sample) if not all(map(Profile.recurs, profiles, row[1]))]
        for _, values in totals:
            columns |= {name: columns[name].without([value]) for name, value in zip(modelled, values, strict=False)}
        filled = [name for name in modelled if columns[name].is_zero_filled()]
        columns |= {name: columns[name].without([0.0]) for name in filled}
        # `na` acts on the data's own columns, and a fault in one of them is not told again of one derived from it.
        codes = {name: cells for name in names if name not in formulas and (cells := columns[name].codes())}
        others = {name: columns[name].without(codes.get(name, [])) for name in names}
        slips = {name: cells for name in names if (cells := others[name].slips())}
        faulty = {Column(name, Kind.NUMBER) for name in [*codes, *slips]}
        for name in [name for name in slips if name in formulas]:
            if faulty.intersection(formulas.sources([Column(name, Kind.NUMBER)])):
                del slips[name]
        return [
            _about_codes(table, used, codes, others, formulas),
            _about_zeros(filled, columns),
            subtotals or _about_totals(totals) or _about_slips(table, used, slips, others),  # totals look like slips
            _about_dependence(sample, modelled, loss) if self.fitting else "",
        ]


def _measured(names: Iterable[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if not isinstance(name, Indicator)]


def _used(needed: Sequence[Column], weights: str | None, block: Block) -> Array:
    """Give the rows that are fitted or scored."""
    return usable(needed, block) & (block.weights(weights) > 0)


def _profile(
    names: list[str], modelled: int, used: Mask, share: int, width: int, block: Block
) -> tuple[list[Profile], Excerpt] | None:
    """Complex numbers have no order to be profiled by. They are left out, and if they are modelled there is nothing."""
    if block.has_complex(names[:modelled]):
        return None
    rows = used(block)
    blank = {Column(n, Kind.NUMBER): np.full(len(block), np.nan) for n in names[modelled:] if block.has_complex([n])}
    kept = block.adding(blank).select(rows)
    profiles = [Profile.of(kept, Column(name, Kind.NUMBER)) for name in names]
    complete = rows & usable([Column(name, Kind.NUMBER) for name in names[:modelled]], block)
    return profiles, Excerpt.of(block, names[:modelled], complete, share, width)


def _locate(table: Table, used: Mask, suspects: Suspects) -> tuple[str, str, str]:
    """Give the column of the first of these cells, the words for that cell, and the words for their count."""
    tally = RowCounts.of(table, partial(_suspect_rows, used, suspects))
    ((name, value), place), cells = tally.first, tally.counts.total()
    spread = f" ({cells:,} such cells in {quoted(suspects)})" if cells > 1 else ""
    return name, f"{place}: {quote(name)} is {_number(value)}", spread


def _suspect_rows(used: Mask, suspects: Suspects, block: Block) -> dict[tuple[str, float], Array]:
    rows, cells = used(block), sorted((name, value) for name, values in suspects.items() for value in values)
    return {(name, value): rows & (block.values[Column(name, Kind.NUMBER)] == value) for name, value in cells}


def _way_out(table: Table, codes: Suspects, formulas: Formulas) -> str:
    """Spell the `na` of each statement that reads these columns. A code that could be real elsewhere gets `only`."""
    possible = set().union(*table.scan(partial(_possible_elsewhere, codes, formulas)))
    statements, advice = next(table.scan(lambda block: {name: statement(block, name) for name in codes})), []
    for place in sorted(set(statements.values())):
        names, items = [name for name in codes if statements[name] == place], []
        for code in sorted({code for name in names for code in codes[name]}):
            coded = [name for name in names if code in codes[name]]
            items.append(only(coded, _number(code)) if code in possible else _number(code))
        advice.append(f"`na = [{', '.join(items)}]` in {place}")
    return " and ".join(advice)


def _possible_elsewhere(codes: Suspects, formulas: Formulas, block: Block) -> set[float]:
    """Give the codes that are a label, or within the range of numbers, of a column in which they look like no code."""
    possible = set()
    for code in {code for values in codes.values() for code in values}:
        for key, values in block.values.items():
            if not isinstance(key, Column) or code in codes.get(key.name, ()) or key.name in formulas:
                continue
            if key.kind is Kind.LABEL:
                occurs = _number(code) in values.categories
            else:
                occurs = values.dtype.kind == "f" and (values <= code).any() and (values >= code).any()
            if occurs:
                possible.add(code)
    return possible


def _number(value: float) -> str:
    """Write a value as briefly as it can be written and still match."""
    return repr(float(value)).removesuffix(".0")


def _range(profile: Profile) -> str:
    return f"its other values run from {profile.values[0]:g} to {profile.values[-1]:g}"


def _about_codes(table: Table, used: Mask, codes: Suspects, others: dict[str, Profile], formulas: Formulas) -> str:
    if not codes:
        return ""
    name, cell, spread = _locate(table, used, codes)
    way_out = _way_out(table, codes, formulas)
    return f"{cell}, which looks like a code for missing{spread}, as {_range(others[name])}; if it is, write {way_out}"


def _about_zeros(filled: list[str], columns: dict[str, Profile]) -> str:
    if not filled:
        return ""
    run = max(columns[filled[0]].runs, key=lambda run: run.length)
    end = run.end.removeprefix(run.place.rpartition(", ")[0] + ", ")
    more = f" (as in {quoted(filled[1:])})" if filled[1:] else ""
    return (
        f"{run.place}: {quote(filled[0])} is 0 for {run.length:,} rows on end, to {end}, and seldom "
        f"elsewhere{more}; if the zeros stand for missing values, empty those cells"
    )


def _about_slips(table: Table, used: Mask, slips: Suspects, columns: dict[str, Profile]) -> str:
    if not slips:
        return ""
    name, cell, spread = _locate(table, used, slips)
    others = _range(columns[name].without(slips[name]))
    return f"{cell}{spread}, though {others}; if it is a slip, correct or empty the cell"


def _about_totals(totals: list[tuple[str, Array]]) -> str:
    if not totals:
        return ""
    place, values = totals[0]
    more = f", as does {listing([other for other, _ in totals[1:]], 2)}" if totals[1:] else ""
    shown = listing([_number(value) for value in values], 3)
    return (
        f"{place} holds the sums of the other rows ({shown}){more}; "
        "if it is a row of totals, delete it and any subtotals"
    )


def _about_dependence(sample: Array, modelled: list[str], loss: Loss) -> str:
    names = modelled if loss.predictive.has_covariance else _measured(loss.inputs)
    dependent = dependent_columns(sample[:, np.array(column_places(names, modelled), int)], bool(loss.centred))
    if not dependent:
        return ""
    return (
        f"the columns {quoted([names[j] for j in dependent], 8)} are linearly dependent up to their rounding, so the "
        "fit can take rounding errors for signal; leave one of them out"
    )


def _matrix(names: list[str], header: Sequence[str], excerpts: list[Excerpt]) -> str:
    places = [j if place is None else place for j, place in enumerate(column_places(names, header))]
    first = excerpts[0]
    if not is_matrix(first.head, np.array(places) - min(places), first.rows <= len(header)):
        return ""
    return (
        f"{first.origin}: the rows of {quoted(names)} form a symmetric matrix, like a covariance or correlation "
        "matrix, but each is taken as one observation; write `data matrices(PATH, rows = N)`, with the number of "
        "rows that the matrix was computed from"
    )
