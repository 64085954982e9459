"""Checks of single columns: codes for missing values, filled-in zeros, and gross outliers (slips)."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stratdsl.data.columns import Block, Column
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence

_ENDS = 64  # distinct values kept at each end
_SKETCH = 256
_SAMPLE = 4096  # rows that give the sketch of a long block
_VARIED = 10  # distinct values, below which a column may be a scale or a set of doses, with any gaps

_SHORTEST_RUN = 8
_MOST_RUNS = 5

_SPREADS = 100  # from the median to a slip
_JUMP = 8  # from the farthest other value to a slip, as a ratio of distances from the median
_CHANCE = 1e-3  # that the column's own tail makes such a jump

# 99, -999.9, 9998, 888, the limits of integer types, and the fill values of GIS and netCDF files.
_CUSTOMARY = re.compile(r"-[789]|-?(9[789]|9{2,}[0-9]|8{2,}|7{2,}|9+\.9+|999\.25|3276[78]|65535|214748364[78])")
_FILL = 1e20


@dataclass(frozen=True)
class Run:
    """Consecutive zeros."""

    start: int  # among the rows profiled
    length: int
    place: str
    end: str  # the last one's place
    beside: float  # the larger of the values before and after it


@dataclass(frozen=True)
class Profile:
    """A summary of a column that adds up over consecutive blocks."""

    rows: int
    values: Array  # the lowest and highest distinct values, sorted
    counts: Array  # of each
    sketch: Array  # evenly spaced order statistics
    zeros: int
    repeats: int  # rows that are not zero and equal the one before
    runs: tuple[Run, ...]  # the first few long ones, and any that the next block could lengthen

    @staticmethod
    def of(block: Block, key: Column) -> "Profile":
        block = block.select(~np.isnan(block.values[key]))
        column = block.values[key]
        sample = ends = np.sort(column if len(column) <= 4 * _SAMPLE else column[_scattered(len(column))])
        if len(sample) < len(column):
            # The column's own ends lie beyond the sample's, and only they need a sort.
            distinct = np.unique(sample)
            low, high = distinct[[_ENDS, -_ENDS]] if len(distinct) > 2 * _ENDS else (np.inf, np.inf)
            ends = np.sort(column[(column <= low) | (column >= high)])
        changes = np.ones(len(ends) + 1, bool)
        np.not_equal(ends[1:], ends[:-1], out=changes[1:-1])
        starts = changes.nonzero()[0]  # of each distinct value, and then the end
        kept, nonzero = _ends(len(starts) - 1), column != 0
        counts, zeros = starts[kept + 1] - starts[kept], len(column) - int(np.count_nonzero(nonzero))
        runs = tuple(_zero_runs(block, column)) if zeros else ()
        sketch = sample[_evenly(len(sample), min(len(sample), _SKETCH))]
        repeats = int(np.count_nonzero((column[1:] == column[:-1]) & nonzero[1:]))
        return Profile(len(column), ends[starts[kept]], counts, sketch, zeros, repeats, runs)

    def __add__(self, later: "Profile") -> "Profile":
        if not (self.rows and later.rows):
            return self if self.rows else later
        rows = self.rows + later.rows
        values, which = np.unique(np.r_[self.values, later.values], return_inverse=True)
        counts, kept = np.bincount(which, np.r_[self.counts, later.counts]).astype(int), _ends(len(values))
        points = np.r_[self.sketch, later.sketch]
        weights = np.concatenate([np.full(len(part.sketch), part.rows / len(part.sketch)) for part in (self, later)])
        order = np.argsort(points)
        sketch = points[order][np.searchsorted(np.cumsum(weights[order]), _evenly(rows, min(rows, _SKETCH)) + 0.5)]
        runs = list(self.runs)
        for run in later.runs:
            if run.start == 0 and runs and runs[-1].start + runs[-1].length == self.rows:
                last = runs[-1]
                runs[-1] = Run(last.start, last.length + run.length, last.place, run.end, max(last.beside, run.beside))
            else:
                runs.append(replace(run, start=self.rows + run.start))
        long = [run for run in runs if run.length >= _SHORTEST_RUN][: _MOST_RUNS + 1]
        runs = [run for run in runs if run in long or run.start + run.length == rows]
        zeros, repeats = self.zeros + later.zeros, self.repeats + later.repeats
        return Profile(rows, values[kept], counts[kept], sketch, zeros, repeats, tuple(runs))

    def recurs(self, value: float) -> bool:
        return bool(self.counts[self.values == value].sum() > 1)

    def without(self, values: Sequence[float]) -> "Profile":
        if not len(values):
            return self
        kept = ~np.isin(self.values, values)
        rows, sketch = self.rows - int(self.counts[~kept].sum()), self.sketch[~np.isin(self.sketch, values)]
        return replace(self, rows=rows, values=self.values[kept], counts=self.counts[kept], sketch=sketch)

    def is_zero_filled(self) -> bool:
        """Tell whether a few long runs hold zeros that are rare elsewhere, and that the values do not fade into."""
        runs = [run for run in self.runs if run.length >= _SHORTEST_RUN]
        if not 0 < len(runs) <= _MOST_RUNS or len(values := self.values[self.values != 0]) < _VARIED:
            return False
        filled = sum(run.length for run in runs)
        strays, longest = self.zeros - filled, max(run.length for run in runs)
        rate = (strays + 1) / (self.rows - filled + 2)
        # A coarse, slow series rests on every value for a while, and on some for longer than the average.
        staying = math.sqrt(self.repeats / (self.rows - self.zeros))
        if rate > 0.15 or self.rows * max(rate, staying) ** longest > 1e-5:
            return False
        if values[0] < 0 < values[-1]:
            return True
        # Rain, snow and counts come down to zero by small steps. A price or a pressure does not.
        sizes = np.sort(np.abs(values))
        if sizes[0] > 2 * (sizes[5] - sizes[0]) and len(runs) <= 2 and rate < 0.05:
            return True
        others = np.abs(self.sketch[self.sketch != 0])
        return len(runs) == 1 and not strays and len(others) > 0 and runs[0].beside > np.quantile(others, 0.3)

    def codes(self) -> list[float]:
        """Give up to three values at each end that stand apart from the rest, and are customary codes or round."""
        codes: list[float] = []
        for values, counts in ((self.values, self.counts), (self.values[::-1], self.counts[::-1])):
            if len(values) >= _VARIED + 3 and counts[0] < 3 and abs(values[0]) < 99:
                continue  # as `_is_code` would find
            for size in range(min(3, len(values) - 2), 0, -1):
                if all(_is_code(float(values[i]), int(counts[i]), values[size:]) for i in range(size)):
                    codes += values[:size].tolist()
                    break
        # Where zeros are common they mean "none", as with the year of a renovation.
        codes = [code for code in codes if code or self.zeros < 0.2 * self.rows]
        return codes if len(codes) < len(self.values) else []

    def slips(self) -> list[float]:
        """Give the few values that lie far beyond the rest, by a jump that the column's own tail does not explain.

        With distances d_1 >= d_2 >= ... from the median, in a Pareto tail i log(d_i / d_{i+1}) is exponential. Its
        mean m is Hill's estimate from the next k distances, and a jump of log size x has the chance (1 + x / km)^-k.
        """
        if len(self.values) < 3 or not len(self.sketch):
            return []
        median = self.sketch[len(self.sketch) // 2]
        if len(self.sketch) >= 4 * _VARIED:  # over half the sketch lies beyond `near`, so the spread is at least that
            inner = 3 * (len(self.sketch) // 8)
            near = min(median - self.sketch[inner], self.sketch[-inner] - median)
            if max(median - self.values[0], self.values[-1] - median) < _SPREADS * near:
                return []
        distances = np.abs(self.values - median)
        # Values at the median are left out, or a column that is mostly zero would have no spread.
        usual = np.abs(self.sketch[self.sketch != median] - median)
        spread = 1.4826 * np.median(usual if len(usual) >= _VARIED else distances[distances > 0])
        if distances.max() < _SPREADS * spread:
            return []
        tail = np.sort(np.repeat(distances, np.minimum(self.counts, _ENDS)))[::-1][:_ENDS]
        tail = tail[tail > 0]
        varying = max(len(tail), round(self.rows * len(usual) / len(self.sketch)))
        for size in range(min(1 + varying // 50, 20, len(tail) - 8), 0, -1):
            if tail[size - 1] < max(_SPREADS * spread, _JUMP * tail[size]):
                continue
            k = min(max(varying // 4, 7), len(tail) - size - 1)
            logs = np.log(tail[size : size + k] / tail[size + k]).sum()
            if (logs / (logs + math.log(tail[size - 1] / tail[size]))) ** k < _CHANCE:
                return self.values[distances >= tail[size - 1]].tolist()
        return []


@functools.lru_cache(64)
def _ends(count: int) -> Array:
    return np.arange(count) if count <= 2 * _ENDS else np.r_[:_ENDS, count - _ENDS : count]


@functools.lru_cache(64)
def _evenly(count: int, size: int) -> Array:
    """Give the middles of `size` equal parts of range(count)."""
    return (2 * np.arange(size) + 1) * count // max(2 * size, 1)


@functools.lru_cache(8)
def _scattered(count: int) -> Array:
    return np.sort((golden_sequence(np.arange(_SAMPLE)) * count).astype(np.intp))


def _zero_runs(block: Block, column: Array) -> Iterator[Run]:
    starts, stops = np.flatnonzero(np.diff(column == 0, prepend=False, append=False)).reshape(-1, 2).T
    kept = (starts == 0) | (stops == len(column))
    kept[np.flatnonzero(stops - starts >= _SHORTEST_RUN)[: _MOST_RUNS + 1]] = True
    for start, stop in zip(starts[kept].tolist(), stops[kept].tolist(), strict=True):
        beside = max(abs(column[max(start - 1, 0)]), abs(column[min(stop, len(column) - 1)]))
        yield Run(start, stop - start, block.place(start), block.place(stop - 1), float(beside))


def _is_code(value: float, count: int, rest: Array) -> bool:
    """`rest` holds the column's other distinct values, from the nearest on."""
    if value == 1 and rest.min() >= 0 and rest.max() < 1:  # a share, or an indicator whose holes were imputed
        return False
    text, gap = f"{value:.12g}", abs(value - rest[0])
    customary = abs(value) >= _FILL > 1e6 * abs(rest[0]) or bool(_CUSTOMARY.fullmatch(text))
    if len(rest) < _VARIED:
        # Among prices such as 9 and 19, 99 is one more.
        whole = value.is_integer() and not (rest[0] > 9 and f"{rest[0]:g}".endswith("9"))
        apart = gap > 3 * abs(rest[-1] - rest[0]) and (count > 1 or abs(value) >= 99)
        return customary and whole and apart
    if not (customary or (count >= 3 and float(f"{value:.2g}") == value)):
        return False
    # The far end may hold codes or slips of its own.
    width, near = abs(rest[-3] - rest[0]), abs(rest[5] - rest[0])
    impossible = value < 0 <= rest[0] and gap > near
    if count < 3:
        return abs(value) >= 99 and (gap > 3 * width or impossible)
    if customary:
        return gap > width or gap > 2 * near or impossible
    # In a heavy tail, as of city sizes, the last few values lie far apart too.
    return gap > max((1 if value else 2) * width, 2 * near) or (impossible and value.is_integer())
