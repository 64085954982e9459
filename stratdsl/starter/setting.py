"""What every kind of starter model is chosen from, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.diagnostics.screening.rows import dependent_columns
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.starter.conditions import Factor, factors_of, labelled, leaks
from stratdsl.starter.gains import Gain, Scores, Smoother
from stratdsl.starter.layout import Layout
from stratdsl.starter.survey import Field, Survey
from stratdsl.starter.syntax import fresh, words

_MOST_ROWS = 10_000  # on which gains are estimated
_FEWEST_ROWS = 15
_PRICE = words("close|price|prc|nav")
_FEWEST_FOR_AUTO = 5


@dataclass
class Draft:
    """The statements that depend on what is modelled."""

    modelled: list[Field]
    usable: Array  # the rows that have what the loss needs
    chosen: list[Gain]
    spare: list[Factor]
    loss: list[str]
    derived: list[str] = field(default_factory=list)
    features: list[Field] = field(default_factory=list)
    scale: str | None = None  # what a graph's `scale` would weight, if it is worth having
    trends: list[Factor] = field(default_factory=list)  # the factors whose paths have `order = 2`
    ordered: bool = False  # whether it reads earlier rows


@dataclass
class Setting:
    found: Survey
    layout: Layout
    by: list[Field]
    required: Array  # the rows that the factors are expected to leave
    banned: set[str] = field(default_factory=set)  # the calls of factors
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def auto(self) -> str:
        """A weight, which very few rows cannot choose."""
        return "auto" if self.found.rows >= _FEWEST_FOR_AUTO else "1"

    def name(self, wanted: str) -> str:
        """For a `let` or a param."""
        return fresh(wanted, self.found.header)

    def training(self, usable: Array) -> Array:
        return self.layout.training(usable & self.required)

    def smoother(self, training: Array, most: int = _MOST_ROWS) -> Smoother:
        rows = np.flatnonzero(training)
        if len(rows) > most:
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        return Smoother(rows[np.argsort(self.layout.clock[rows], kind="stable")], self.layout.time is not None)

    def persistence(self, values: pd.DataFrame, training: Array) -> pd.Series:
        """Each column's correlation with its value a row earlier, within a series."""
        values = values.where(np.broadcast_to(training[:, None], values.shape))
        if self.layout.group:
            values = values - values.groupby(self.layout.group.codes).transform("mean")
        with np.errstate(all="ignore"):
            return values.corrwith(self.layout.earlier(values)).fillna(0)

    def wandering(self, columns: Sequence[Field], training: Array) -> list[Field]:
        """Those that do not come back to a mean, as prices do not.

        For a random walk of n rows with autocorrelation r, n (1 - r) is seldom over 20 (Dickey and Fuller). A noisy
        trend shows instead as a last third of the rows that lies far from the first.
        """
        columns = [own for own in columns if own.is_real]
        if not (self.layout.series and columns and training.any()):
            return []
        values = pd.DataFrame({own.name: own.values for own in columns})
        r, values = self.persistence(values, training), values[training]
        groups = self.layout.group.codes[training] if self.layout.group else np.zeros(len(values))
        values = values - values.groupby(groups).transform("mean")
        clock = self.layout.clock[training]
        first, last = values[clock <= np.quantile(clock, 1 / 3)], values[clock >= np.quantile(clock, 2 / 3)]
        drifts = (last.mean() - first.mean()).abs() > 1.3 * values.std()
        walks = values.count() / len(np.unique(groups)) * (1 - r) < 35
        prices = [own for own in columns if _PRICE.search(own.name)]
        return [own for own in columns if r[own.name] > 0.7 and (walks[own.name] or drifts[own.name] or own in prices)]

    def candidates(self, columns: Sequence[Field], training: Array, modelled: Sequence[Array]) -> list[Factor]:
        """The factors of the columns that are nearly full, give nothing away, and stay within their range."""
        layout, found = self.layout, []
        unsteady = self.wandering(columns, training)
        for own in columns:
            if own.present[training].mean() < 0.9:
                self.left_out[own.name] = "often missing"
            elif own in unsteady or (layout.time and not layout.fold and follows_time(own, layout, training)):
                self.left_out[own.name] = "it drifts with time, so later rows would lie outside its levels"
            elif not own.expression and own is not layout.group and leaks(own, modelled, training):
                self.left_out[own.name] = "it seems to be computed from what is modelled"
            elif own is layout.group and not layout.series:
                continue
            else:
                found += self._factors(own, training, False)
        return [own for own in found if own.call not in self.banned and not self._is_outgrown(own, training)]

    def _is_outgrown(self, factor: Factor, training: Array) -> bool:
        """Whether many of the rows that come later have a level that no training row has."""
        later = factor.codes[~training & (factor.codes >= 0)]
        return bool(self.layout.time and len(later) and np.isin(later, factor.codes[training]).mean() < 0.75)

    def _factors(self, column: Field, training: Array, asked: bool) -> list[Factor]:
        if column.kind is Kind.NUMBER and (column is self.layout.group or self._is_label(column)):
            return labelled(column, training, asked)
        return factors_of(column, self.layout, training, self.found.complete, asked)

    def _is_label(self, column: Field) -> bool:
        return column in self.found.identifiers and column.distinct <= self.found.rows / 2

    def choose(
        self,
        smoother: Smoother,
        candidates: list[Factor],
        training: Array,
        scores: Callable[[Sequence[Factor]], list[Scores]],
        most_strata: float,
        needed: bool = False,
    ) -> tuple[list[Gain], list[Factor]]:
        """The factors, and the other candidates. One is `needed` where the model would otherwise be a single number."""
        asked = [self._factors(own, training, True) for own in self.by]
        for own, factors in zip(self.by, asked, strict=True):
            if not factors:
                raise StratError(f"--by: {quote(own.name)} needs two real values or more among the training rows")
        if len(smoother.rows) < _FEWEST_ROWS:  # too few to judge by
            repeated = [own for own in candidates if own.is_whole_column and 2 * own.field.distinct <= self.found.rows]
            first = [own[0] for own in asked] or repeated[:1]
            return [Gain(own, 0.0, 0.0) for own in first], [own for own in candidates if own not in first]
        chosen, spare = smoother.choose(candidates, asked, scores, most_strata)
        spare += [own for own in candidates if own not in spare and all(own is not gain.factor for gain in chosen)]
        if needed and spare and not chosen:
            chosen = [Gain(spare.pop(0), 0.0, 0.0)]
        return chosen, spare


def follows_time(column: Field, layout: Layout, training: Array) -> bool:
    """Whether the column is little more than the time, as a year is."""
    if not column.is_real or column.known[training[column.present]].nunique() < 2:
        return False
    return abs(column.values[training].corr(pd.Series(layout.clock)[training], method="spearman")) > 0.8


def is_skewed(values: pd.Series) -> bool:
    """Whether positive values are far more symmetric as logarithms."""
    values = values.dropna()
    if len(values) < 20 or values.min() <= 0:
        return False
    skew = float((values / values.max()).skew())
    return skew > 1.2 and abs(np.log(values).skew()) < skew / 2


def whitened(values: Array, centred: bool = True) -> Array:
    """Rows with the identity as their second moment, and with zeros in their holes. Dependent directions are zero."""
    values = values / np.maximum(np.fmax.reduce(np.abs(values), axis=0, initial=0), 1e-300)
    holes = np.isnan(values)
    values = np.where(holes, 0, values)
    if centred:
        values = np.where(holes, 0, values - values.sum(axis=0) / np.maximum((~holes).sum(axis=0), 1))
    values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    left, singular, right = np.linalg.svd(values, full_matrices=False)
    return np.sqrt(len(values)) * (left * (singular > 1e-7)) @ right


def independent(columns: Sequence[Field], rows: Array, most: int, left_out: dict[str, str]) -> list[Field]:
    """Those that the earlier ones do not determine, up to rounding, by Gram-Schmidt. A hole takes the column's mean."""
    full = np.logical_and.reduce([rows, *(own.present for own in columns)])
    rows = full if full.sum() >= 5 * min(len(columns), most) else rows
    kept, basis = list[Field](), np.empty((rows.sum(), 0))
    for own in columns:
        values = own.values[rows]
        if len(kept) == most:
            left_out[own.name] = f"beyond the first {most}, which are enough to start with"
        elif values.nunique() < 2:
            left_out[own.name] = "constant"
        else:
            unit = whitened(values.to_numpy()[:, None])[:, 0] / np.sqrt(len(values))
            if (size := np.linalg.norm(rest := unit - basis @ (basis.conj().T @ unit))) < 1e-3:
                left_out[own.name] = "a combination of other columns"
            else:
                kept.append(own)
                basis = np.column_stack([basis, rest / size])
    while len(kept) > 1 and all(own.is_real for own in kept):
        sample = np.column_stack([own.values[rows] for own in kept])
        if not (found := dependent_columns(sample[~np.isnan(sample).any(axis=1)][:1000], True)):
            break
        left_out[kept.pop(found[-1]).name] = "a combination of other columns"
    return kept
