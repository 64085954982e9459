"""The standard error of a difference between two models' mean losses on the same rows.

With weights w and differences d, the mean is m = sum(w d) / sum(w), and its error is sum(u) / sum(w), where
u = w (d - m). What is kept of the rows is bounded in size, and adds up over blocks in any order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratdsl.data.dependence import Dependence, Keys
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.long_run import SumsByKey, long_run

FEWEST_TIMES = 8  # that show anything of serial correlation
_FEW = 5  # the most rows that are named as deciding a result


@dataclass(frozen=True)
class Paired:
    """What is kept of some rows' differences."""

    rows: float  # or as many as they stand for
    moments: Array  # the sums of w, w d, w², w² d and w² d²
    cells: dict[str, SumsByKey]  # the sums of w and w d, by time and by group
    span: tuple[float, float]  # of the times
    largest: list[tuple[float, float, str]]  # w d, w and the place of the single rows with the largest |w d|

    @staticmethod
    def of(
        weights: Array, differences: Array, keys: Keys, place: Callable[[int], str], frequency: bool = False
    ) -> "Paired":
        """With `frequency`, a row stands for w rows of weight one, and so w takes the place of w²."""
        with np.errstate(all="ignore"):
            parts, squared = weights * differences, weights if frequency else weights * weights
            moments = np.array(
                [weights.sum(), parts.sum(), squared.sum(), squared @ differences, squared @ differences**2]
            )
        cells = {name: SumsByKey.of(np.nan_to_num(key), np.array([weights, parts])) for name, key in keys.items()}
        times = keys.get("time", np.zeros(0))
        span = float(np.fmin.reduce(times, initial=math.inf)), float(np.fmax.reduce(times, initial=-math.inf))
        single = np.where(frequency & (weights > 1), np.nan, parts)
        rows = np.argpartition(-np.abs(single), min(_FEW, len(parts) - 1))[:_FEW]
        largest = [(float(parts[row]), float(weights[row]), place(row)) for row in rows if not np.isnan(single[row])]
        return Paired(float(moments[0]) if frequency else len(parts), moments, cells, span, largest)

    def __add__(self, other: "Paired") -> "Paired":
        with np.errstate(all="ignore"):
            moments = self.moments + other.moments
            cells = {name: sums + other.cells[name] for name, sums in self.cells.items()}
        span = min(self.span[0], other.span[0]), max(self.span[1], other.span[1])
        largest = sorted(self.largest + other.largest, key=lambda row: -abs(row[0]))[:_FEW]
        return Paired(self.rows + other.rows, moments, cells, span, largest)

    def less(self, other: "Paired") -> "Paired":
        """Return the differences of two models, from each one's with a third. Only their sums by cell are known."""
        weight, total, weight2 = self.moments[0], self.moments[1] - other.moments[1], self.moments[2]
        moments = np.array([weight, total, weight2, weight2 * total / weight, weight2 * (total / weight) ** 2])
        cells = {key: replace(c, sums=c.sums - [[0], [1]] * other.cells[key].sums) for key, c in self.cells.items()}
        return replace(self, moments=moments, cells=cells)

    def error(self, dependence: Dependence) -> tuple[float, float]:
        """Return the mean's standard error and its degrees of freedom: the largest by rows, by time and by group."""
        weight, total, weight2, cross, squares = map(float, self.moments)
        if self.rows < 2 or not np.isfinite(self.moments).all() or not weight2:
            return math.nan, 0
        mean, estimates = total / weight, list[tuple[float, float]]()
        sums = {name: cells.sums[1] - mean * cells.sums[0] for name, cells in self.cells.items()}
        if len(sums.get("time", ())) >= FEWEST_TIMES:
            estimates.append(long_run(sums["time"])[:2])
        if (groups := len(sums.get("group", ()))) > 1 and dependence.samples(groups):
            estimates.append((sums["group"] @ sums["group"] * groups / (groups - 1), groups - 1))
        elif dependence.among in ("groups", "matrices"):
            return math.nan, 0
        variance, df = max(estimates, default=(0.0, max(self.effective_rows - 1, 1)))
        if dependence.among != "matrices":
            of_rows = max(squares - 2 * mean * cross + mean * mean * weight2, 0) * self.rows / (self.rows - 1)
            variance = max(variance, of_rows)
        return math.sqrt(variance) / weight, df

    def ratio(self, dependence: Dependence) -> float:
        """The mean over its standard error, or NaN."""
        return float(self.moments[1]) / float(self.moments[0]) / (self.error(dependence)[0] or math.nan)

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
        for count in range(1, min(len(alike), int(self.rows // 20)) + 1):
            parts, weights, places = zip(*alike[:count], strict=True)
            if sum(parts) / total > 1 / 2 and np.square(parts).sum() > squares * 4 / 5 and sum(weights) < weight:
                return list(places), (total - sum(parts)) / (weight - sum(weights))
        return [], math.nan

    def gain(
        self, dependence: Dependence, score: Callable[[float], float], ours: float, theirs: float
    ) -> tuple[dict[str, float], dict[str, Any]]:
        """`gain` and `gain_se` in the score's units, given both mean losses; and the evidence that `Record` keeps.

        The score's secant between the two mean losses converts the error, which keeps its ratio to the gain.
        """
        error, df = self.error(dependence)
        other = theirs if abs(theirs - ours) > 1e-8 * abs(ours) else ours + (1e-8 * abs(ours) or 1.0)
        slope = (score(other) - score(ours)) / (other - ours)
        evidence: dict[str, Any] = {"df": df, "effective_rows": self.effective_rows}
        places, gain_of_others = self.decisive()
        if places and dependence.among != "matrices":
            evidence |= {"decisive": places, "others": gain_of_others * slope}
        if dependence.among == "time" and self.span[0] <= self.span[1]:
            evidence |= {"span": list(self.span), "times": len(self.cells["time"].keys)}
        return {"gain": score(theirs) - score(ours), "gain_se": error * abs(slope)}, evidence


def critical(df: float) -> float:
    """The t quantile that matches two standard errors of a normal, by its Cornish-Fisher series."""
    return 2 + 2.5 / df + 3.06 / df**2 + 2.9 / df**3 + 3.5 / df**4 if df >= 1 else math.inf
