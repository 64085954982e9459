"""The standard error of a difference between two models' mean losses on the same rows.

With weights w and differences d, the mean is m = sum(w d) / sum(w), and its error is sum(u) / sum(w), where
u = w (d - m). What is kept of the rows is bounded in size, and adds up over blocks in any order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.splits import BlockSplit, Groups
from stratdsl.data.tables.sources import Matrices
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key
from stratdsl.numerics.long_run import long_run

FEWEST_TIMES = 8  # that show anything of serial correlation
_MOST_CELLS = 2048
_FEW = 5  # the most rows that are named as deciding a result


@dataclass(frozen=True)
class Dependence:
    """Which rows may be alike: those near in "time", or those of one of the "groups". "rows" are independent.

    Time without a column is the file's order. The rows that stand for "matrices" are made up, so only their
    sums by matrix mean anything, and without a column that names the matrices there is no standard error.
    """

    among: Literal["rows", "time", "groups", "matrices"] = "rows"
    name: str | None = None
    kind: str = Kind.ORDER.value

    @staticmethod
    def of(plan: Plan) -> "Dependence":
        groups = plan.split.c if isinstance(plan.split, Groups) else None
        if isinstance(plan.data, Matrices):
            return Dependence("matrices", groups or plan.data.source, Kind.LABEL.value)
        if groups:
            return Dependence("groups", groups, Kind.LABEL.value)
        if time := plan.row_order.time or (plan.split.c if isinstance(plan.split, BlockSplit) else None):
            return Dependence("time", time)
        if calendar := [call.c for call in plan.strata.values() if call.kind is Kind.TIME and not call.loose]:
            return Dependence("time", calendar[0], Kind.TIME.value)
        return Dependence("time" if plan.series else "rows")

    @property
    def column(self) -> Column | None:
        return None if self.name is None else Column(self.name, Kind(self.kind))

    def keys(self, block: Block, start: int) -> Array | None:
        """Each row's time, with dates in days since 1970, or a hash of its group. NaN where it has none.

        `start` counts the rows of earlier blocks.
        """
        if self.column is None:
            return start + np.arange(len(block), dtype=float) if self.among == "time" else None
        values = block.values[self.column]
        if self.kind == Kind.LABEL:
            hashes = pd.util.hash_array(np.array([*map(label_key, values.categories), ""], object))
            return (hashes >> np.uint64(11)).astype(float)[values.codes]
        return (values - np.datetime64(0, "us")) / np.timedelta64(1, "D") if self.kind == Kind.TIME else values


@dataclass(frozen=True)
class Cells:
    """Sums of w and w d by key. Too many keys are merged with their neighbours, at a width that is a power of two."""

    keys: Array  # (cells,), rising
    sums: Array  # (2, cells)
    width: float = 0.0

    @staticmethod
    def of(keys: Array, sums: Array, width: float = 0.0) -> "Cells":
        keys, which = np.unique(np.floor(keys / width) * width if width else keys, return_inverse=True)
        sums = np.array([np.bincount(which, own, len(keys)) for own in sums])
        if len(keys) <= _MOST_CELLS:
            return Cells(keys, sums, width)
        # At any smaller width, every few-th key would still have a cell of its own.
        least = np.diff(keys[:: (len(keys) - 1) // _MOST_CELLS]).min()
        return Cells.of(keys, sums, max(2 * width, 2.0 ** math.floor(math.log2(least))))

    def __add__(self, other: "Cells") -> "Cells":
        keys, sums = np.append(self.keys, other.keys), np.hstack([self.sums, other.sums])
        return Cells.of(keys, sums, max(self.width, other.width))


@dataclass(frozen=True)
class Paired:
    """What is kept of some rows' differences."""

    rows: int
    moments: Array  # the sums of w, w d, w², w² d and w² d²
    cells: Cells | None
    span: tuple[float, float]  # of the keys
    largest: list[tuple[float, float, str]]  # w d, w and the place of the rows with the largest |w d|

    @staticmethod
    def of(weights: Array, differences: Array, keys: Array | None, place: Callable[[int], str]) -> "Paired":
        with np.errstate(all="ignore"):
            parts = weights * differences
            moments = np.array([weights.sum(), parts.sum(), weights @ weights, weights @ parts, parts @ parts])
        cells, span = None, (math.inf, -math.inf)
        if keys is not None:
            known = keys[~np.isnan(keys)]
            span = float(known.min(initial=math.inf)), float(known.max(initial=-math.inf))
            cells = Cells.of(np.where(np.isnan(keys), 0.0, keys), np.array([weights, parts]))
        rows = np.argpartition(-np.abs(parts), min(_FEW, len(parts) - 1))[:_FEW]
        largest = [(float(parts[row]), float(weights[row]), place(row)) for row in rows if not np.isnan(parts[row])]
        return Paired(len(parts), moments, cells, span, largest)

    def __add__(self, other: "Paired") -> "Paired":
        with np.errstate(all="ignore"):
            moments, cells = self.moments + other.moments, self.cells and other.cells and self.cells + other.cells
        span = min(self.span[0], other.span[0]), max(self.span[1], other.span[1])
        largest = sorted(self.largest + other.largest, key=lambda row: -abs(row[0]))[:_FEW]
        return Paired(self.rows + other.rows, moments, cells, span, largest)

    def error(self, among: str) -> tuple[float, float]:
        """The mean's standard error and its degrees of freedom. It is never less than for independent rows."""
        weight, total, weight2, cross, squares = map(float, self.moments)
        if self.rows < 2 or not np.isfinite(self.moments).all() or not weight2:
            return math.nan, 0
        mean = total / weight
        variance = max(squares - 2 * mean * cross + mean * mean * weight2, 0) * self.rows / (self.rows - 1)
        df, count = max(self.effective_rows - 1, 1), len(self.cells.keys) if self.cells else 0
        grouped = among in ("groups", "matrices")
        if grouped and count < 2:
            return math.nan, 0
        if self.cells and (grouped or count >= FEWEST_TIMES):
            sums = self.cells.sums[1] - mean * self.cells.sums[0]
            own, df = (sums @ sums * count / (count - 1), count - 1) if grouped else long_run(sums)[:2]
            variance = own if among == "matrices" else max(variance, own)
        return math.sqrt(variance) / weight, df

    def ratio(self, among: str) -> float:
        """The mean over its standard error, or NaN."""
        return float(self.moments[1]) / float(self.moments[0]) / (self.error(among)[0] or math.nan)

    @property
    def effective_rows(self) -> float:
        """Kish's (sum w)² / sum w²."""
        return float(self.moments[0] / self.moments[2] * self.moments[0]) if self.moments[2] else 0.0

    def decisive(self) -> tuple[list[str], float]:
        """The fewest rows that hold over half of the total and 4/5 of the squares, if few; and the others' mean."""
        weight, total, *_, squares = map(float, self.moments)
        if not np.isfinite(self.moments).all():
            return [], math.nan
        alike = sorted((row for row in self.largest if row[0] * total > 0), key=lambda row: -abs(row[0]))
        for count in range(1, min(len(alike), self.rows // 20) + 1):
            parts, weights, places = zip(*alike[:count], strict=True)
            if sum(parts) / total > 1 / 2 and np.square(parts).sum() > squares * 4 / 5 and sum(weights) < weight:
                return list(places), (total - sum(parts)) / (weight - sum(weights))
        return [], math.nan

    def gain(
        self, among: str, score: Callable[[float], float], ours: float, theirs: float
    ) -> tuple[dict[str, float], dict[str, Any]]:
        """`gain` and `gain_se` in the score's units, given both mean losses; and the evidence that `Record` keeps.

        The score's secant between the two mean losses converts the error, which keeps its ratio to the gain.
        """
        error, df = self.error(among)
        other = theirs if abs(theirs - ours) > 1e-8 * abs(ours) else ours + (1e-8 * abs(ours) or 1.0)
        slope = (score(other) - score(ours)) / (other - ours)
        evidence: dict[str, Any] = {"df": df, "effective_rows": self.effective_rows}
        if among != "matrices" and (found := self.decisive())[0]:
            evidence |= {"decisive": found[0], "others": found[1] * slope}
        if among == "time" and self.cells and self.span[0] <= self.span[1]:
            evidence |= {"span": list(self.span), "times": len(self.cells.keys)}
        return {"gain": score(theirs) - score(ours), "gain_se": error * abs(slope)}, evidence


def critical(df: float) -> float:
    """The t quantile that matches two standard errors of a normal, by its Cornish-Fisher series."""
    return 2 + 2.5 / df + 3.06 / df**2 + 2.9 / df**3 + 3.5 / df**4 if df >= 1 else math.inf
