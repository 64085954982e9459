"""Which columns a starter model splits by, stratifies by and models."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stratdsl.cli.starter.survey import Field, Survey
from stratdsl.data.columns import Kind
from stratdsl.data.splits import TRAIN
from stratdsl.numerics.arrays import Array

_MOST_FACTORS = 2
_MOST_COLUMNS = 30
_MOST_CLASSES = 200


@dataclass(frozen=True)
class Factor:
    name: str
    field: Field
    call: str
    graph: str
    arguments: tuple[int, ...] = ()


@dataclass(frozen=True)
class Draft:
    split: Field | None  # of labels, or of times; without one, rows are drawn at random
    rows: int
    factors: list[Factor]
    spare: list[Factor]
    modelled: list[Field]  # numbers, or one column of labels; none if the file has nothing to model
    left_out: dict[str, str]

    @property
    def used(self) -> list[Field]:
        return [*self.modelled, *(factor.field for factor in self.factors), *filter(None, [self.split])]


def labels_of(column: Field) -> set[str]:
    return {label.casefold() for label in column.known.unique()}


def draft(found: Survey) -> Draft:
    folds = (c for c in found.fields if c.kind is Kind.LABEL and c.distinct <= 10 and TRAIN in labels_of(c))
    fold = next(folds, None)
    found = replace(found, fields=[column for column in found.fields if column is not fold])
    candidates, left_out = suggested(found), dict(found.left_out)
    subjects = _subjects(found)
    candidates = [factor for factor in candidates if factor.field not in subjects]
    if not candidates and len(subjects) > 1 and found.rows >= 40:
        condition = max(reversed(subjects), key=lambda column: (column.present.sum(), column.distinct >= 10))
        subjects.remove(condition)
        candidates = [numeric(condition, found)]
    chosen = _distinct(candidates)
    if subjects and subjects[0].kind is Kind.NUMBER:
        training = np.ones(found.rows, bool) if fold is None else (fold.values.str.casefold() == TRAIN).to_numpy(bool)
        usable = np.logical_and.reduce([training, *(factor.field.present for factor in chosen)])
        subjects = _independent(_filled(subjects, usable, left_out), usable, left_out)
    spare = [factor for factor in candidates if factor not in chosen]
    result = Draft(fold or _chronology(found), found.rows, chosen, spare, subjects, left_out)
    for column in found.fields:
        if column not in result.used and all(column is not factor.field for factor in spare):
            left_out.setdefault(column.name, _why_unused(column))
    return result


def _subjects(found: Survey) -> list[Field]:
    """Measurements if there are any, else the number with the most values, else a label."""
    numbers = [column for column in found.fields if column.kind is Kind.NUMBER and not column.loose]
    measured = [column for column in numbers if not is_code(column, found.rows)]
    if any(column.present.mean() >= 0.5 for column in measured):
        return measured
    if codes := [column for column in numbers if column not in measured and column.present.mean() >= 0.5]:
        return [max(reversed(codes), key=lambda column: column.distinct)]
    most = min(_MOST_CLASSES, 0.7 * found.rows)
    return measured or [c for c in found.fields if c.kind is Kind.LABEL and c.distinct <= most][-1:]


def _distinct(candidates: list[Factor]) -> list[Factor]:
    """The first few, without any that only renames the levels of another."""
    chosen: list[Factor] = []
    for factor in candidates:
        others = (other.field for other in chosen if other.field is not factor.field)
        if len(chosen) < _MOST_FACTORS and not any(_same_levels(factor.field, other) for other in others):
            chosen.append(factor)
    return chosen


def _same_levels(a: Field, b: Field) -> bool:
    return a.distinct == b.distinct == a.values.groupby([a.values, b.values], observed=True).ngroups


def _filled(columns: list[Field], usable: Array, left_out: dict[str, str]) -> list[Field]:
    """A row with any gap is dropped, so the fullest columns are taken while most rows remain."""
    ranked = sorted(columns, key=lambda column: -column.present.sum())
    enough = 0.7 * (usable & ranked[0].present).sum()
    for column in ranked:
        if (usable & column.present).sum() >= enough:
            usable = usable & column.present
        else:
            left_out[column.name] = "often missing"
    return [column for column in columns if column.name not in left_out]


def _independent(columns: list[Field], usable: Array, left_out: dict[str, str]) -> list[Field]:
    """Those that the earlier ones do not determine, by Gram-Schmidt: a covariance must be invertible."""
    usable = np.logical_and.reduce([usable, *(column.present for column in columns)])
    most, basis = max(1, min(_MOST_COLUMNS, usable.sum() // 5)), np.empty((usable.sum(), 0))
    for column in columns:
        values = column.values.to_numpy()[usable]
        if basis.shape[1] == most:
            left_out[column.name] = f"beyond the first {most}, which are enough to start with"
        elif len(values) < 2 or values.min() == values.max():
            left_out[column.name] = "constant"
        else:
            values = values / np.abs(values).max()
            values = _unit(values - values.mean())
            if np.linalg.norm(rest := values - basis @ (basis.T @ values)) < 1e-3:
                left_out[column.name] = "a combination of other columns"
            else:
                basis = np.column_stack([basis, _unit(rest)])
    return [column for column in columns if column.name not in left_out]


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _chronology(found: Survey) -> Field | None:
    """Times to split by, unless the later rows would fall in months that the training rows never saw."""
    times = next((c for c in found.fields if c.kind is Kind.TIME and not c.loose and c.present.mean() >= 0.8), None)
    if times is None or times.distinct < 20 or times.known.value_counts(normalize=True).max() > 0.1:
        return None
    return None if 300 <= days_spanned(times) < 610 else times


def _why_unused(column: Field) -> str:
    if column.present.mean() < 0.8:
        return "often missing"
    return "text with many different values" if column.kind is Kind.LABEL else "not needed"


_MOST_LEVELS = 60
_CODE = re.compile(r"(?i)(^|[\W_])(bin|quantile|decile|bucket|regime|year|month|week|weekday|day|hour|hh|hr)($|[\W_])")


def days_spanned(column: Field) -> int:
    return int((column.known.max() - column.known.min()).days)


def is_code(column: Field, rows: int) -> bool:
    """Whether its numbers look like labels for conditions, rather than measurements."""
    few = column.distinct <= min(12, rows / 5)
    return column.is_whole and (
        column.loose or few or (bool(_CODE.search(column.name)) and column.distinct <= min(366, rows / 2))
    )


def suggested(found: Survey) -> list[Factor]:
    """The likeliest first: the calendar, codes that are named as such, labels, and other codes."""
    fields = [column for column in found.fields if column.present.mean() >= 0.8]
    times = [column for column in fields if column.kind is Kind.TIME and not column.loose]
    labels = [
        Factor(column.name, column, "categories", "complete")
        for column in fields
        if column.kind is Kind.LABEL and column.distinct <= min(_MOST_LEVELS, found.rows / 2)
    ]
    codes = [numeric(column, found) for column in fields if is_code(column, found.rows)]
    codes.sort(key=lambda factor: -factor.field.distinct)
    calendar = list(_calendar(times[0])) if times else []
    clocks = [column for column in fields if column.kind is Kind.TIME and column.loose]
    if clocks and clocks[0].known.dt.hour.nunique() > 3 and all(factor.call != "hour" for factor in calendar):
        calendar.insert(0, Factor("hour", clocks[0], "hour", "cycle"))
    if calendar:  # which such columns most likely repeat
        codes = [factor for factor in codes if not re.fullmatch(r"(?i)year|month|week|day|hour", factor.name)]
    named = [factor for factor in codes if _CODE.search(factor.name)]
    return [*calendar, *named, *labels, *(factor for factor in codes if factor not in named)]


def _calendar(column: Field) -> Iterator[Factor]:
    times, days = column.known.dt, days_spanned(column)
    seasonal = days >= 300 and times.month.nunique() > 2
    if seasonal:
        yield Factor("month", column, "month", "cycle")
    if times.hour.nunique() > 3:
        yield Factor("hour", column, "hour", "cycle")
    if not seasonal and days >= 14 and times.day_of_week.nunique() > 2:
        yield Factor("weekday", column, "weekday", "cycle")


def numeric(column: Field, found: Survey) -> Factor:
    low, high = int(column.known.min()), int(column.known.max())
    # A row outside `integers` is an error, so it needs every row to have been seen.
    few = high - low < min(_MOST_LEVELS, 3 * column.distinct)
    if column.is_whole and (column.loose or (found.complete and few)):
        return Factor(column.name, column, "integers", "path", (low, high))
    count = max(2, min(10, found.rows // 20, column.distinct))
    return Factor(column.name, column, "quantiles", "path", (count,))
