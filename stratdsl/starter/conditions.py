"""The factors that a table's columns offer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.data.levels.ordinal import along_path
from stratdsl.numerics.arrays import Array
from stratdsl.starter.layout import Layout
from stratdsl.starter.survey import Field
from stratdsl.starter.syntax import bracketed, words

MOST_LABELS = 200
_MOST_INTEGERS = 125
_PERIODS = [
    (words("month"), (12,)),
    (words("hour|hh|hr"), (24,)),
    (words("quarter|season"), (4,)),
    (words("weekday|dow"), (5, 7)),
    (words("week"), (52, 53)),
]
_ANGLE = words("azimuth|angle|direction|bearing|phase")


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    field: Field
    call: str
    graph: str
    codes: Array  # each row's level, or -1
    count: int  # of levels

    @property
    def is_whole_column(self) -> bool:
        """Whether each value of the column has a level of its own."""
        return self.call.startswith(("categories", "integers"))


def factors_of(column: Field, layout: Layout, training: Array, complete: bool, asked: bool = False) -> list[Factor]:
    """The column's factors. `complete` says that every row was seen, and `asked` that the user named the column."""
    if column.known[training[column.present]].nunique() < 2:
        return []
    if column.kind is Kind.TIME:
        found = list(_calendar(column, layout, training))
        return found or ([_quantiles(column, column.values.rank(), training)] if asked else [])
    if column.kind is Kind.LABEL:
        return labelled(column, training, asked)
    if not column.is_real:
        return []
    low, high = int(column.known.min()), int(column.known.max())
    # A row outside `integers` is an error, so it needs every row to have been seen.
    few = high - low < min(_MOST_INTEGERS, 5 * column.distinct)
    if not (column.is_code and (column.loose or (complete and few))):
        return [_quantiles(column, column.values, training)]
    count = high - low + 1
    closed = _ANGLE.search(column.name) or any(name.search(column.name) and count in own for name, own in _PERIODS)
    codes = (column.values - low).fillna(-1).to_numpy(int)
    call = f"integers({column.term}, {low}, {high})"
    return [Factor(column.name, column, call, "cycle" if closed else "path", codes, count)]


def labelled(column: Field, training: Array, asked: bool) -> list[Factor]:
    """On a path if the labels have an order, as age bands do. Very many will do only if training rows have them all."""
    seen = len(np.unique(column.codes[training & column.present]))
    if not asked and (2 * column.distinct > training.sum() or seen < column.distinct > MOST_LABELS):
        return []
    levels = [str(label).removesuffix(".0") for label in pd.factorize(column.values, sort=True)[1]]
    doubts: list[str] = []
    path = (
        along_path("", column.name, levels, None, False, doubts)
        if column.kind is Kind.LABEL and len(levels) <= MOST_LABELS
        else ()
    )
    ordered = len(path) > 2 and not doubts and not any(label[:1].isalpha() and label[-1:].isdigit() for label in path)
    codes = np.array([*map(path.index, levels), -1])[column.codes] if ordered else column.codes
    listed = ""
    if seen < len(levels) <= 10 * MOST_LABELS and not any('"' in own for own in levels):
        # A label that only held-out rows have would otherwise have no stratum.
        quoted = [f'"{label}"' for label in (path if ordered else sorted(levels))]
        listed = f", levels = {bracketed(quoted)}"
    call = f"categories({column.term}{listed})"
    return [Factor(column.name, column, call, "path" if ordered else "complete", codes, len(levels))]


def _quantiles(column: Field, values: pd.Series, training: Array) -> Factor:
    sample = values[training].dropna()
    count = max(2, min(10, len(sample) // 20))
    edges = np.quantile(sample, np.linspace(0, 1, count + 1))
    call = f"quantiles({column.term}, {count})"
    if len(np.unique(edges)) <= count and column.is_real:
        # Ties would leave fewer bins than were asked for, with a warning, so the distinct edges are written out.
        inner = np.unique(np.quantile(sample, np.linspace(0, 1, count + 1)[1:-1], method="higher"))
        inner = inner[inner > sample.min()] if inner[-1] > sample.min() else np.unique(sample)[1:2]
        edges = np.unique([-np.inf, *(float(f"{edge:.12g}") for edge in inner), np.inf])
        call = f"bins({column.term}, edges = [{', '.join(f'{edge:.12g}' for edge in edges)}])"
    codes = np.where(values.notna(), np.searchsorted(edges[1:-1], values, "right"), -1)
    graph = "cycle" if _ANGLE.search(column.name) else "path"
    return Factor(column.name, column, call, graph, codes, len(edges) - 1)


def _calendar(column: Field, layout: Layout, training: Array) -> Iterator[Factor]:
    """Each cycle that the training rows go round."""
    times, seen = column.values.dt, column.values[training].dropna()
    days = (seen.max() - seen.min()).days
    in_quarter = (column.values - times.to_period("Q").dt.start_time).dt.days
    daily = seen.dt.day.nunique() > 20
    cycles = [
        ("hour", times.hour, 24, column.loose or days >= 2),
        ("weekday", times.day_of_week, 7, days >= 14 and daily),
        ("month", times.month - 1, 12, days >= (500 if layout.time else 300)),
        ("day_of_quarter", in_quarter, 92, days >= 700 and daily and layout.series),
    ]
    for name, values, count, covered in cycles[: 1 if column.loose else None]:
        if covered and values[training].nunique() > 2:
            yield Factor(name, column, f"{name}({column.term})", "cycle", values.fillna(-1).to_numpy(int), count)


def leaks(column: Field, modelled: Sequence[Array], training: Array) -> bool:
    """Whether the column is, by all appearances, computed from one of these: its rank, or a cut into classes."""
    if column.kind is Kind.TIME or not (column.is_real or column.kind is Kind.LABEL):
        return False
    rows = np.flatnonzero(training & column.present)[:5000]
    for values in modelled:
        both = pd.DataFrame({"code": column.codes[rows], "value": values[rows]}).dropna()
        if len(both) < 20 or both.nunique().min() < 2:
            continue
        if column.is_real and abs(both.corr("spearman").to_numpy()[0, 1]) > 0.998:
            return True
        for key, other in (("code", "value"), ("value", "code"))[: 1 + column.is_real]:
            spans = both.groupby(key)[other].agg(["min", "max"]).sort_values(["min", "max"]).to_numpy()
            if len(spans) > min(20, len(both) / 5) or not (spans[1:, 0] >= spans[:-1, 1]).all():
                continue
            # Classes cut from a number meet at their ends, while groups that merely differ leave a gap.
            # The gap at a cut is seldom ten times the mean spacing of the values.
            gaps, widths = spans[1:, 0] - spans[:-1, 1], np.diff(spans).ravel()
            tied = key == "code" and both["value"].nunique() <= 20
            if (gaps > 0).all() if tied or key == "value" else (gaps < 10 * widths.sum() / len(both)).all():
                return True
        if column.kind is Kind.LABEL and len(both.drop_duplicates()) == both["code"].nunique() <= len(both) / 5:
            return True
    return False
