"""Factors that cut a number or a time into bins."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, TypeAlias

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.functions import as_kind
from stratdsl.data.order_statistics import ROW_WEIGHTS, Sample
from stratdsl.data.readers import label_text
from stratdsl.data.readers.times import to_days
from stratdsl.data.strata.base import STRATA, Axis, Stratifier
from stratdsl.data.table import Table
from stratdsl.errors import StratError, plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Argument, Count

# A number, or a time in ISO's spelling.
Point: TypeAlias = Annotated[Any, Argument("point")]
Points: TypeAlias = Annotated[tuple[Any, ...], Argument("points", infinite=True)]


def _number(point: float | str) -> float:
    return float(to_days(np.array(point, "datetime64[us]"))) if isinstance(point, str) else point


def _time(days: float) -> Any:
    return label_text(np.datetime64(round(days * 86400), "s")) if math.isfinite(days) else float(days)


@dataclass(frozen=True)
class Binned(Stratifier):
    """Bins are [a, b), and the last is closed. Times are cut as days since 1970."""

    @cached_property
    def column(self) -> Column:
        """With no end stated, the column may hold numbers or times."""
        return Column(self.c, self.kind, timed=all(getattr(self, end, None) is None for end in ("lo", "hi", "edges")))

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        axis = self.cut(name, training, notes)
        if not next(verdict for verdict in training.scan(self._are_times) if verdict is not None):
            return axis
        # The learned call states its edges as times, so that new rows are read as times.
        edges = np.array(axis.edges)
        if not getattr(self, "edges", None):
            unit = 86400 if any(training.scan(self.has_clock)) else 1
            edges = np.ceil(np.round(edges * unit, 3)) / unit
            edges = np.append(np.unique(edges[:-1]), edges[-1])
        ends = [_time(edge) for edge in edges]
        levels = _intervals([str(end) for end in ends])
        lo, hi = (_time(limit) for limit in self.limits)
        if len(ends) == 2 and not isinstance(lo, str) and not isinstance(hi, str):
            lo = "1000-01-01"  # one window has no edge to state, and no time is read that is earlier
        inner = [end for end in ends[1:-1] if end != hi]
        if len(inner) < len(ends) - 2:
            levels = _intervals([str(end) for end in ends[:-1]])
        stated = lo, *inner, hi
        return Axis(name, Bins(self.c, edges=stated), levels, tuple(map(_number, (ends[0], *inner, ends[-1]))))

    def _are_times(self, block: Block) -> bool | None:
        """Give None for no rows. Numbers such as 20240301 may have been read as times too, for another use."""
        times = block.values.get(Column(self.c, Kind.TIME))
        return (times is not None and np.array_equal(to_days(times), self.numbers(block))) if len(block) else None

    def numbers(self, block: Block) -> Array:
        return as_kind(self.values(block), Kind.NUMBER)

    @abstractmethod
    def cut(self, name: str, training: Table, notes: list[str]) -> Axis: ...

    @property
    def limits(self) -> tuple[float, float]:
        """Values beyond these have no level. Beyond an edge that was learned, a value takes the end bin."""
        return -math.inf, math.inf

    def axis(self, name: str, edges: Sequence[float] | Array) -> Axis:
        ends = np.asarray(edges, float).tolist()
        distinct = len(set(ends))
        spellings = ([f"{end:.{digits}g}" for end in ends] for digits in (4, 6, 9, 12, 17))
        shown = next(texts for texts in spellings if len(set(texts)) >= distinct)
        shown = [f"{float(text):.17g}" if "e+" in text and abs(float(text)) < 1e12 else text for text in shown]
        return Axis(name, self, _intervals(shown), tuple(ends))

    def locate(self, values: Array, axis: Axis) -> Array:
        assert axis.edges is not None
        values = as_kind(values, Kind.NUMBER)
        inside = (values >= self.limits[0]) & (values <= self.limits[1])
        return np.where(inside, np.searchsorted(axis.edges[1:-1], values, side="right"), -1)

    def refusal(self, value: float, axis: Axis) -> str:
        if self.kind is Kind.TIME:
            shown, lo, hi = label_text(value), *map(_time, self.limits)
        else:
            shown, lo, hi = (f"{number:.15g}" for number in (value, *self.limits))
        return f"{shown} is outside the bins of {quote(axis.name)}, {lo} to {hi}; widen them"


def _intervals(ends: Sequence[str]) -> tuple[str, ...]:
    levels = [f"[{a}, {b})" for a, b in itertools.pairwise(ends)]
    return *levels[:-1], levels[-1][:-1] + "]"


@STRATA.register("bins")
@dataclass(frozen=True)
class Bins(Binned):
    """`count` equal bins from `lo` to `hi` (by default the training rows' range), or bins between the given `edges`.
    Times are cut into consecutive windows, with ends such as `"2024-03-01"`."""

    count: Count | None = None
    lo: Point | None = None
    hi: Point | None = None
    edges: Points | None = None

    def __post_init__(self) -> None:
        if (self.edges is None) == (self.count is None) or (self.edges and (self.lo, self.hi) != (None, None)):
            raise StratError("write `bins(c, count, lo, hi)` or `bins(c, edges = [...])`")
        if self.kind is Kind.TIME and any(not isinstance(end, str) and math.isfinite(end) for end in self._stated):
            raise StratError("the ends of bins must be all numbers or all dates")
        ends = tuple(map(_number, self._stated))
        if len(ends) < 2 or any(a >= b for a, b in itertools.pairwise(ends)):
            raise StratError("bins need two ends or more, each above the one before")

    @property
    def _stated(self) -> tuple[Any, ...]:
        return self.edges or (-math.inf if self.lo is None else self.lo, math.inf if self.hi is None else self.hi)

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return Kind.TIME if any(isinstance(end, str) for end in self._stated) else Kind.NUMBER

    @property
    def size(self) -> int:
        return self.count or len(self.edges or ()) - 1

    @property
    def limits(self) -> tuple[float, float]:
        return _number(self._stated[0]), _number(self._stated[-1])

    def cut(self, name: str, training: Table, notes: list[str]) -> Axis:
        if self.edges:
            return self.axis(name, [*map(_number, self.edges)])
        ends = np.array(self.limits)
        if np.isinf(ends).any():
            ends = np.where(np.isinf(ends), Sample(training, self.numbers).quantiles(np.array([0.0, 1.0])), ends)
        if ends[0] >= ends[1]:
            raise StratError(f"the training rows of {quote(self.c)} span no range to cut into bins; give `lo` and `hi`")
        return self.axis(name, np.linspace(ends[0], ends[1], self.size + 1))


@STRATA.register("quantiles")
@dataclass(frozen=True)
class Quantiles(Binned):
    """`count` bins of about equally many training rows, by numbers or times.
    A row counts by its weight. Equal values share a bin, so ties can leave fewer."""

    count: Count

    @property
    def size(self) -> int:
        return self.count

    def cut(self, name: str, training: Table, notes: list[str]) -> Axis:
        sample = Sample(training, self.values, ROW_WEIGHTS.name)
        edges = sample.quantiles(np.linspace(0, 1, self.count + 1))
        if (np.diff(edges) <= 0).any():
            edges = self._untied(sample, edges)
        if len(edges) <= self.count:
            bins = plural(len(edges) - 1, "bin")
            notes.append(f"{quote(name)} has {bins}, not {self.count}, because many values of {quote(self.c)} are tied")
        return self.axis(name, edges)

    def _untied(self, sample: Sample, edges: Array) -> Array:
        distinct = sample.smallest_distinct(self.count + 1)
        if len(distinct) <= self.count:
            return np.append(distinct, distinct[-1])
        # A value that fills a whole quantile gets a bin to itself, and no bin is left empty.
        after_ties = sample.next_from(np.nextafter(edges[1:][np.diff(edges) <= 0], np.inf))
        cuts = np.unique(np.r_[edges[:-1], after_ties[np.isfinite(after_ties)]])
        return np.append(cuts[np.unique(sample.next_from(cuts), return_index=True)[1]], edges[-1])
