"""The factors that a table's columns offer, and the columns that would give the answer away."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.data.levels.ordinal import along_path
from stratdsl.data.readers import label_text
from stratdsl.numerics.arrays import Array
from stratdsl.screening.rows import dependent_columns
from stratdsl.starter.draft import DraftFactor, bracketed
from stratdsl.starter.layout import TableShape
from stratdsl.starter.survey import Field, Survey, words

MOST_LABELS = 200
PERIODS = {words("month|mo|(?-i:MM)"): 12, words("hour|hh|hr"): 24, words("quarter|season"): 4, words("week"): 53}
_ANGLE = words("azimuth|angle|direction|bearing|phase|weekday")


def factors_of(column: Field, layout: TableShape, training: Array, is_complete: bool) -> list[DraftFactor]:
    """Return the column's factors. A row outside `integers` is an error, so that needs every row to have been seen."""
    name, seen = column.name, column.values[training].dropna()
    if column.kind is Kind.TIME:
        days, is_daily = (seen.max() - seen.min()).days, seen.dt.day.nunique() > 20
        cycles = [
            ("hour", 24, seen.dt.hour.nunique() > 2 and (column.loose or days >= 2)),
            ("weekday", 7, seen.dt.day_of_week.nunique() > 2 and is_daily),
            ("month", 12, seen.dt.month.nunique() > 2 and days >= (500 if layout.time else 300)),
        ]
        return [
            DraftFactor(f, name, f"{f}({column.term})", "cycle", count) for f, count, is_covered in cycles if is_covered
        ]
    if _is_label(column, layout):
        labels, doubts = sorted(map(label_text, column.values.dropna().unique())), list[str]()
        path, graph, listed = along_path("", name, labels, None, False, doubts), "complete", ""
        are_names = column.is_real or any(label[:1].isalpha() and label[-1:].isdigit() for label in labels)
        if 2 < len(labels) <= MOST_LABELS and not (doubts or are_names):  # they have an order, as age bands do
            graph, labels = "path", list(path)
        if seen.nunique() < len(labels) <= 10 * MOST_LABELS and '"' not in "".join(labels):
            listed = ", levels = " + bracketed([f'"{label}"' for label in labels])  # for those of held-out rows alone
        return [DraftFactor(name, name, f"categories({column.term}{listed})", graph, len(labels))]
    low, high, graph = int(column.values.min()), int(column.values.max()), "cycle" if _ANGLE.search(name) else "path"
    fills_its_range = is_complete and high - low < min(125, 5 * column.distinct)
    if column.is_code and (column.loose or fills_its_range):
        for pattern, period in PERIODS.items():
            if pattern.search(name) and period / 2 <= high - low < period:
                graph, high = "cycle", low + period - 1
        return [DraftFactor(name, name, f"integers({column.term}, {low}, {high})", graph, high - low + 1)]
    count = max(2, min(10, len(seen) // 20))
    if seen.quantile(levels := np.linspace(0, 1, count + 1)).is_unique:
        return [DraftFactor(name, name, f"quantiles({column.term}, {count})", graph, count)]
    # Ties would leave fewer bins than were asked for, with a warning, so the distinct edges are written out.
    edges = seen.quantile(levels[1:-1], interpolation="higher").clip(np.unique(seen)[1]).unique()
    call = f"bins({column.term}, edges = [-inf, {', '.join(f'{edge:.12g}' for edge in edges)}, inf])"
    return [DraftFactor(name, name, call, graph, len(edges) + 1)]


def _is_label(column: Field, layout: TableShape) -> bool:
    """Say whether its values are names. Many unevenly spaced numbers are, if each fills one run of rows."""
    if column.is_whole and 20 <= column.distinct == (column.values.diff() != 0).sum():
        counts = column.values.value_counts().sort_index()
        if counts.min() >= 3 and counts.index.diff().value_counts(normalize=True).max() < 0.25:
            return True
    return column.kind is Kind.LABEL or column.is_identifier or column is layout.group


def objection(column: Field, layout: TableShape, training: Array) -> str | None:
    """Say why the column cannot be a factor, if it cannot."""
    seen, held_out = column.values[training].dropna(), column.values[~training].dropna()
    is_label = _is_label(column, layout)
    if seen.nunique() < 2 or column.values.dtype.kind == "c":
        return "without two real values among the training rows"
    if len(seen) < 0.9 * training.sum():
        return "often missing"
    if is_label and 2 * column.distinct > len(seen):
        return "an identifier" if column.is_real else "text with many different values"
    is_covered = held_out.isin(seen) if is_label else held_out.between(seen.min(), seen.max())
    if column.kind is not Kind.TIME and (layout.time or layout.group) and is_covered.mean() < 0.75:
        return "held-out rows would lie outside its levels"
    # Dropping a row deals a random split anew, and rows that chose the factor would then judge it.
    is_random = not (layout.time or layout.group or layout.fold)
    return "it has empty cells, but `init --by` can name it" if is_random and len(seen) < training.sum() else None


def without_leaks(survey: Survey, columns: list[Field], answers: list[pd.Series]) -> list[Field]:
    """Return the columns that do not seem computed from any of the answers, as a rank or a cut into classes is."""
    leaking = set()
    for column, answer in product([c for c in columns if c.is_real or c.kind is Kind.LABEL], answers):
        codes = column.values if column.is_real else column.values.cat.codes
        x, y = np.column_stack([codes, answer])[survey.training & column.present & answer.notna()][:5000].T
        if len(x) >= 20 and np.ptp(x) and np.ptp(y) and not column.expression:
            is_monotone = abs(np.corrcoef(pd.Series(x).rank(), pd.Series(y).rank())[0, 1]) > 0.998
            if _is_cut(x, y) or (column.is_real and (is_monotone or _is_cut(y, x))):
                leaking.add(column.name)
    survey.left_out |= dict.fromkeys(leaking, "it seems to be computed from what is modelled")
    return [column for column in columns if column.name not in leaking]


def _is_cut(classes: Array, values: Array) -> bool:
    """Say whether a few classes each hold one range of the values, and the ranges meet rather than lie apart."""
    order, count = np.argsort(values, kind="stable"), len(np.unique(classes))
    changes, steps = np.diff(classes[order]) != 0, np.diff(values[order])
    if count > min(20, len(values) / 5) or changes.sum() >= count or not steps[changes].all():
        return False
    # The gap at a cut is seldom ten times the mean spacing of the values, unless they are few.
    return bool(np.count_nonzero(steps) < 20 or steps[changes].max() < 10 * steps[~changes].mean())


def combinations(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return each column that earlier ones determine linearly, exactly or up to rounding, with those others."""
    table, complete = table.dropna(how="all"), table.dropna()
    rows = (complete if len(complete) >= 5 * table.shape[1] else table.fillna(table.mean())).to_numpy()[:2000]
    if not 0 < rows.shape[1] < len(rows):
        return {}
    centred = (rows - rows.mean(axis=0)) / np.abs(rows).max(axis=0).clip(1e-300)
    triangle: Any = np.linalg.qr(centred / np.linalg.norm(centred, axis=0).clip(1e-300), mode="r")
    places = dependent_columns(rows, centred=True) if np.isrealobj(rows) else []
    if (is_exact := np.abs(triangle.diagonal()) < 1e-3).any():
        last = is_exact.argmax()
        places = [*np.flatnonzero(np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last])) > 0.01), last]
    names = list(table.columns[places])
    return {names[-1]: names[:-1]} | combinations(table.drop(columns=names[-1])) if names else {}


def is_skewed(values: pd.Series) -> bool:
    """Say whether positive values are far more symmetric as logarithms."""
    skew = (values / values.max()).skew() if values.count() >= 20 and values.min() > 0 else 0
    return bool(skew > 1.2 and abs(np.log(values).skew()) < skew / 2)
