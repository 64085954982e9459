"""Everything learned from the training rows that is needed to map any row to its stratum and the loss's inputs."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.levels.matching import positions
from stratdsl.data.prepare.residuals import Means
from stratdsl.data.prepare.steps import Preparation
from stratdsl.data.splits import SPLIT
from stratdsl.data.strata import Axis
from stratdsl.data.time.history import History
from stratdsl.data.time.order import Order
from stratdsl.errors import StratError, listing, printable, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.base import Affine, Batch, Parameters
from stratdsl.terms.losses.gaussian.marginal import Conditional, degrees_of_freedom, marginal_losses
from stratdsl.terms.losses.indicators import Indicator, coded_columns
from stratdsl.tracking.corrected import Corrected
from stratdsl.tracking.forecasts import TRACK


def number_columns(loss: Loss, names: Iterable[str]) -> list[Column]:
    """Give the columns to read for these of the loss's numbers. An indicator is read as its column's labels."""
    names, takes_complex = tuple(names), loss.takes_complex
    if set(map(type, names)) == {str}:
        return list(_plain_columns(names, takes_complex))
    columns = (
        Column(name.column, Kind.LABEL)
        if isinstance(name, Indicator)
        else Column(name, Kind.NUMBER, takes_complex=takes_complex)
        for name in names
    )
    return list(dict.fromkeys(columns))


@lru_cache(8)
def _plain_columns(names: tuple[str, ...], takes_complex: bool) -> tuple[Column, ...]:
    """These are remembered, since a solve asks for them a dozen times, and there may be thousands."""
    return tuple(Column(name, Kind.NUMBER, takes_complex=takes_complex) for name in dict.fromkeys(names))


def loss_columns(loss: Loss) -> list[Column]:
    labels = [Column(loss.label, Kind.LABEL)] if loss.label else []
    weights = [Column(loss.weights, Kind.NUMBER)] if loss.weights else []
    return [*number_columns(loss, loss.numeric), *weights, *labels]


def measured(formulas: Formulas, conditions: Sequence[Column], loss: Loss) -> list[Column]:
    """Give the data's own columns behind the strata and the loss, which are screened for doubtful values."""
    return formulas.sources([*conditions, *number_columns(loss, loss.numeric)])


def _no_indicator(block: Block, name: str, levels: Sequence[str], row: int) -> str:
    label = block.values[Column(name, Kind.LABEL)][row]
    return f"{quote(label)} is not a level of the feature {quote(name)}{suggest(label, levels, 'levels')}"


@dataclass(frozen=True)
class Recipe:
    axes: tuple[Axis, ...]
    preparation: Preparation
    loss: Loss
    order: Order
    needs_own_values: bool = False  # in format 1, `lag(c)` has no value on a row whose own `c` is empty
    history: History = field(default_factory=History)
    formulas: Formulas = field(default_factory=Formulas)
    means: Means | None = None  # under `mean = auto`, while fitting

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.levels) for axis in self.axes)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def affine(self) -> Affine:
        """After `track`, it is that of the row after the last fitted one."""
        preparation = self.preparation
        matrix = np.eye(len(preparation.columns)) if preparation.matrix is None else preparation.matrix
        if (tracking := preparation.tracking) is None:
            return Affine(preparation.offset, matrix)
        offset = tracking.earlier.offset + tracking.reference @ preparation.offset
        return Affine(offset, np.linalg.inv(tracking.reference.T) @ matrix)

    @property
    def conditions(self) -> list[Column]:
        """Give the columns that determine a row's stratum, and the times that `deseasonalize` reads."""
        return [replace(axis.call.column, timed=False) for axis in self.axes] + self._season_times

    @property
    def own_conditions(self) -> list[Column]:
        """Give the columns in which a row needs a value to be placed."""
        return self.conditions + (self.formulas.sources(self.conditions) if self.needs_own_values else [])

    @property
    def _season_times(self) -> list[Column]:
        seasons = (*self.preparation.untracked.seasons, *self.preparation.seasons)
        return list(dict.fromkeys(Column(season.time, Kind.ORDER) for season in seasons))

    @cached_property
    def short_names(self) -> dict[str, str]:
        """Give `AAPL` for `r.AAPL` where the modelled columns, or the features, are one group alone."""
        return self.formulas.labels(self.loss.inputs) | self.formulas.labels(self.loss.modelled_columns)

    def labelled(self, axes: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
        """Label the parameter's axes as they are shown."""
        short = self.short_names
        return {axis: tuple(short.get(label, label) for label in labels) for axis, labels in axes.items()}

    def describe(self, stratum: int) -> str:
        places = np.unravel_index(stratum, self.shape) if self.axes else ()
        parts = [f"{axis.name} = {axis.names[place]}" for axis, place in zip(self.axes, places, strict=True)]
        return printable(f"({', '.join(parts)})") if parts else "(all rows)"

    def describe_all(self, strata: Sequence[int] | Array, most: int = 5) -> str:
        return listing([self.describe(k) for k in strata[:most]], most, len(strata))

    def locate(self, block: Block, forgiven: Array | bool) -> tuple[Array, Array, list[str]]:
        """Give each row's stratum and class, and why any rows have a stratum of -1.

        A value without a level is an error, unless it is a label and its row is `forgiven`.
        """
        strata, lost, reasons = np.zeros(len(block), np.intp), np.zeros(len(block), bool), []

        def account(unknown: Array, column: object, is_label: bool, refusal: Callable[[int], str]) -> None:
            if (fatal := unknown & ~(np.asarray(forgiven) & is_label)).any():
                row = int(fatal.argmax())
                raise StratError(f"{block.place(row)}, column {quote(column)}: {refusal(row)}")
            if unknown.any():
                reasons.append(refusal(int(unknown.argmax())))
                lost[unknown] = True

        for axis in self.axes:
            values = axis.call.values(block)
            places = axis.locate(values)
            account(places < 0, axis.call.c, axis.call.kind is Kind.LABEL, lambda row: axis.refusal(values[row]))  # noqa: B023
            strata = strata * len(axis.levels) + places
        for name, levels in coded_columns(self.loss.inputs).items():
            account(block.codes(name, levels) < 0, name, True, partial(_no_indicator, block, name, levels))
        codes = np.full(len(block), -1, np.intp)
        if (labels := block.values.get(Column(self.loss.label or "", Kind.LABEL))) is not None:
            codes = positions(labels, self.loss.pooled.classes)
            account(codes < 0, self.loss.label, True, lambda row: self._no_class(labels[row]))
        return np.where(lost, -1, strata), codes, reasons

    def _no_class(self, label: str) -> str:
        hint = suggest(label, self.loss.pooled.classes, "classes")
        return f"no training row has the class {quote(label)} of {quote(self.loss.label)}{hint}"

    def training_batch(self, block: Block) -> Batch:
        strata, codes, _ = self.locate(block, False)
        weights = block.weights(self.loss.weights)
        if self.loss.pooled.has_holes:
            numbers, holes, matrix = self.preparation.with_holes(block)
            batch = Batch(strata, weights, numbers, codes, holes=holes, matrix=matrix)
        else:
            batch = Batch(strata, weights, self.preparation.training(block), codes)
        return self.means.residuals(batch, self.preparation.matrix, block.values[SPLIT] == 0) if self.means else batch

    def batch(self, block: Block, strata: Array, codes: Array) -> Batch:
        """Give the rows in the data's own units, for scoring or predicting from a finished fit.

        After `track`, each row is rescaled from its own forecast to the one at which the parameters are published.
        That serves for a calibration; `losses` and `by_row` give all that is in the row's own units.
        """
        preparation, loss = self.preparation, self.loss
        if preparation.tracking:
            numbers = (block.values[TRACK].whitened - preparation.shift(block)) @ preparation.tracking.reference.T
            carried = self.affine.offset * np.isin(loss.numeric, loss.datafit.carried)
            return Batch(strata, block.weights(loss.weights), numbers + carried, codes)
        numbers, shift = block.numbers(loss.numeric), None
        if preparation.seasons or preparation.offset.any():
            carried = preparation.offset * np.isin(loss.numeric, loss.datafit.carried)
            shift = np.broadcast_to(preparation.shift(block) - carried, numbers.shape)
        return Batch(strata, block.weights(loss.weights), numbers if shift is None else numbers - shift, codes, shift)

    def losses(self, fitted: Parameters, block: Block, batch: Batch) -> Array:
        """Give each row's loss, with the log determinant of any forecast. `batch` holds the block's rows."""
        row_losses = self.loss.predictive.row_losses
        if (tracking := self.preparation.tracking) is None:
            return row_losses(fitted, batch)
        losses = block.values[TRACK].log_det - np.linalg.slogdet(tracking.reference.T)[1]
        holed = np.isnan(batch.numbers).sum(axis=1) > 0
        losses[~holed] += row_losses(fitted, batch.select(~holed))
        if holed.any():
            losses[holed] = self._marginal(fitted, block.select(holed), batch.strata[holed]).losses
        return losses

    def calibration(self, fitted: Parameters, block: Block, batch: Batch) -> tuple[Array, Array] | None:
        """Give the calibration of the block's rows. A tracked row with a hole needs its own root."""
        holed = np.isnan(batch.numbers).sum(axis=1) > 0 if self.preparation.tracking else np.zeros(0, bool)
        if not holed.any():
            return self.loss.predictive.calibration(fitted, batch)
        pairs = self.loss.predictive.calibration(fitted, replace(batch, numbers=np.nan_to_num(batch.numbers)))
        if pairs:
            rows = self._marginal(fitted, block.select(holed), batch.strata[holed])
            pairs[0][holed] = 1 - rows.p_values(degrees_of_freedom(fitted))
        return pairs

    def corrected(self, fitted: Parameters, block: Block, strata: Array) -> Corrected:
        """Return the covariances of the block's rows, which need their roots if the fit is tracked."""
        if (tracking := self.preparation.tracking) is None:
            return Corrected.of(fitted, strata, None, None)
        return Corrected.of(fitted, strata, block.values[TRACK].roots, tracking.reference)

    def shifted(self, block: Block) -> Array:
        """Return the loss's numbers, less the offsets and seasons in the data's units."""
        return block.numbers(self.loss.numeric) - self.preparation.untracked.shift(block)

    def _marginal(self, fitted: Parameters, block: Block, strata: Array) -> Conditional:
        """Return the likelihood of the cells that tracked rows have."""
        assert self.preparation.tracking is not None
        centres = self.preparation.shift(block)
        if "mean" in fitted:
            means = fitted["mean"][strata] - self.affine.offset
            centres = centres + np.linalg.solve(self.preparation.tracking.reference, means.T).T
        rows = self.corrected(fitted, block, strata).completed(self.shifted(block), centres)
        losses = marginal_losses(rows, degrees_of_freedom(fitted)) + block.values[TRACK].log_det
        singular = fitted["singular"][strata]
        squares, losses = np.where(singular, np.nan, rows.squares), np.where(singular, np.inf, losses)
        return Conditional(squares, rows.counts, losses, rows.moves, rows.variances)

    def by_row(self, fitted: Parameters, block: Block, batch: Batch) -> Iterator[tuple[Parameters, Batch]]:
        """Give consecutive runs of the rows in the data's units, each with the parameters that hold for it.

        After `track` every row is a stratum of its own, so that a `Distribution` needs to know nothing of it.
        """
        if self.preparation.tracking is None or not len(block):
            yield fitted, batch
            return
        numbers, affine = block.numbers(self.loss.numeric), self.affine
        steps = self.preparation.untracked, self.preparation
        shifts = [np.broadcast_to(preparation.shift(block), numbers.shape) for preparation in steps]
        reference, forecasts = self.preparation.tracking.reference, block.values[TRACK]
        for run in chunks(len(block), reference.size, 1 << 20):
            rows, roots = batch.select(run), forecasts[run].roots.matrices()
            shift = shifts[0][run] + (roots @ shifts[1][run, :, None])[:, :, 0]
            parameters = {name: values[rows.strata] for name, values in fitted.items()}
            scaling = np.linalg.solve(roots.mT, reference.T)  # (B inv(A))', for the reference B
            theta = scaling @ parameters["theta"] @ scaling.mT
            parameters["theta"] = (theta + theta.mT) / 2
            if "mean" in parameters:
                means = (parameters["mean"] - affine.offset) @ np.linalg.inv(reference.T)
                parameters["mean"] = (roots @ means[:, :, None])[:, :, 0]
            yield parameters, replace(rows, strata=np.arange(len(shift)), numbers=numbers[run] - shift, shift=shift)
