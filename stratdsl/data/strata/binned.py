"""Factors that cut a number into bins."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.data.ranks import Sample
from stratdsl.data.strata.base import STRATA, Axis, Stratifier
from stratdsl.data.table import Table
from stratdsl.errors import StratError, plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Count, Numbers


@dataclass(frozen=True)
class Binned(Stratifier):
    """Bins are [a, b), and the last is closed."""

    @property
    def limits(self) -> tuple[float, float]:
        """Values beyond these have no level. Beyond an edge that was learned, a value takes the end bin."""
        return -math.inf, math.inf

    def axis(self, name: str, edges: Sequence[float] | Array) -> Axis:
        ends = np.asarray(edges, float).tolist()
        distinct = len(set(ends))
        shown = next(t for d in (4, 6, 9, 12, 17) if len(set(t := [f"{e:.{d}g}" for e in ends])) >= distinct)
        shown = [f"{float(text):.17g}" if "e+" in text and abs(float(text)) < 1e12 else text for text in shown]
        levels = [f"[{a}, {b})" for a, b in itertools.pairwise(shown)]
        return Axis(name, self, (*levels[:-1], levels[-1][:-1] + "]"), tuple(ends))

    def locate(self, values: Array, axis: Axis) -> Array:
        assert axis.edges is not None
        inside = (values >= self.limits[0]) & (values <= self.limits[1])
        return np.where(inside, np.searchsorted(axis.edges[1:-1], values, side="right"), -1)

    def refusal(self, value: float, axis: Axis) -> str:
        lo, hi = self.limits
        return f"{value:.15g} is outside the bins of {quote(axis.name)}, {lo:.15g} to {hi:.15g}; widen them"


@STRATA.register("bins")
@dataclass(frozen=True)
class Bins(Binned):
    """`count` equal bins from `lo` to `hi` (by default the training rows' range), or bins between the given `edges`."""

    count: Count | None = None
    lo: float | None = None
    hi: float | None = None
    edges: Numbers | None = None

    def __post_init__(self) -> None:
        if (self.edges is None) == (self.count is None) or (self.edges and (self.lo, self.hi) != (None, None)):
            raise StratError("write `bins(c, count, lo, hi)` or `bins(c, edges = [...])`")
        ends = self.edges or self.limits
        if len(ends) < 2 or any(a >= b for a, b in itertools.pairwise(ends)):
            raise StratError("bins need two ends or more, each above the one before")

    @property
    def size(self) -> int:
        return self.count or len(self.edges or ()) - 1

    @property
    def limits(self) -> tuple[float, float]:
        if self.edges:
            return self.edges[0], self.edges[-1]
        return -math.inf if self.lo is None else self.lo, math.inf if self.hi is None else self.hi

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        if self.edges:
            return self.axis(name, self.edges)
        ends = np.array(self.limits)
        if np.isinf(ends).any():
            ends = np.where(np.isinf(ends), Sample(training, self.values).quantiles(np.array([0.0, 1.0])), ends)
        if ends[0] >= ends[1]:
            raise StratError(f"the training rows of {quote(self.c)} span no range to cut into bins; give `lo` and `hi`")
        return self.axis(name, np.linspace(ends[0], ends[1], self.size + 1))


@STRATA.register("quantiles")
@dataclass(frozen=True)
class Quantiles(Binned):
    """`count` bins of about equally many training rows. Equal values share a bin, so ties can leave fewer."""

    count: Count

    @property
    def size(self) -> int:
        return self.count

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        sample = Sample(training, self.values)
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
