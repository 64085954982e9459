"""The `prepare` steps: learned from the training rows, replayed on new ones, and undone in every output."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, ClassVar

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.order_statistics import Sample
from stratdsl.data.prepare.moments import moments
from stratdsl.data.readers.times import from_unix, to_days, unix_shown
from stratdsl.data.table import Table
from stratdsl.errors import StratError, listing, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import graded_eigh, recompose, singular_below, unit_diagonal
from stratdsl.support.registry import Argument, ColumnName, ColumnNames, Fraction, Registry
from stratdsl.terms.losses import Loss
from stratdsl.tracking.forecasts import TRACK, Tracking

YEAR = 365.25


@dataclass(frozen=True)
class Season:
    """A yearly pattern: `coefficients` has a row for each harmonic's cosine, then for each one's sine."""

    time: str
    coefficients: Array
    unix: bool = False  # whether the times are Unix times, rather than days

    def at(self, block: Block) -> Array:
        return _harmonics(block, self.time, self.unix, len(self.coefficients) // 2) @ self.coefficients


def _harmonics(block: Block, time: str, unix: bool, count: int) -> Array:
    times = block.values[Column(time, Kind.ORDER)]
    # New rows may spell their times as dates, which are days already.
    days = np.where(times > 1e8, to_days(from_unix(times)), times) if unix else times
    angles = np.outer(days * (2 * np.pi / YEAR), np.arange(1, count + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Preparation:
    """prepared = (raw - offset - seasons) @ matrix, over the loss's numeric columns.

    After `track`, which holds the steps before it, `raw` stands for the rows that it has whitened.
    """

    columns: tuple[str, ...]
    offset: Array
    matrix: Array | None = None
    seasons: tuple[Season, ...] = ()
    # Each clip acts on training rows alone, in the coordinates of the steps before it.
    clips: tuple[tuple["Preparation", Array, Array], ...] = field(default=(), repr=False)
    tracking: "Tracking[Preparation] | None" = None

    @property
    def untracked(self) -> "Preparation":
        """The steps that act on rows in the data's units."""
        return self.tracking.earlier if self.tracking else self

    def shift(self, block: Block) -> Array:
        """The offset plus the seasonal terms, as an array that broadcasts to (rows, columns)."""
        return sum((season.at(block) for season in self.seasons), self.offset)

    def training(self, block: Block) -> Array:
        """The prepared numbers of training rows, NaN wherever they depend on an empty cell."""
        return self._forward(self._clipped(block), block)

    def unclipped(self, block: Block) -> Array:
        """Prepare the rows for `track` to forecast them, without `winsorize`."""
        return self._forward(block.numbers(self.columns), block)

    def unmixed(self, block: Block) -> Array:
        """Return the numbers of `training` before the matrix multiplies them."""
        return self._shifted(self._clipped(block), block)

    def with_holes(self, block: Block) -> tuple[Array, Array, Array | None]:
        """The prepared numbers with each empty cell at its shift, those cells, and the matrix that multiplied the row.

        After `track` there is a matrix for each row, which matters only in the rows with holes.
        """
        holes = np.isnan(raw := block.numbers(self.columns))
        if self.tracking is None:
            cells = np.where(holes, 0, self.unmixed(block))
            return cells if self.matrix is None else cells @ self.matrix, holes, self.matrix
        numbers, holed = self.training(block).copy(), np.asarray(holes.any(axis=1))
        matrices = np.zeros((len(raw), raw.shape[1], raw.shape[1]))
        shifts, roots = self.by_row(block.select(holed))
        matrices[holed] = np.linalg.inv(roots).mT
        numbers[holed] = (np.nan_to_num(raw[holed] - shifts)[:, None, :] @ matrices[holed])[:, 0]
        return numbers, holes, matrices

    def _clipped(self, block: Block) -> Array:
        numbers = block.values[TRACK].whitened if self.tracking else block.numbers(self.columns)
        for earlier, lo, hi in self.clips:
            prepared = earlier._forward(numbers, block)
            numbers = numbers + earlier.raw(np.nan_to_num(np.clip(prepared, lo, hi) - prepared))
        return numbers

    def _shifted(self, numbers: Array, block: Block) -> Array:
        return numbers - self.shift(block) if self.seasons or self.offset.any() else numbers

    def _forward(self, numbers: Array, block: Block) -> Array:
        numbers = self._shifted(numbers, block)
        if self.matrix is None:
            return numbers
        if not (holes := np.isnan(numbers)).any():
            return numbers @ self.matrix
        return np.where(holes @ np.abs(self.matrix) > 0, np.nan, np.where(holes, 0, numbers) @ self.matrix)

    def raw(self, differences: Array) -> Array:
        """Convert differences of prepared rows back to the data's units."""
        return differences if self.matrix is None else np.linalg.solve(self.matrix.T, differences.T).T

    def by_row(self, block: Block) -> tuple[Array, Array]:
        """After `track`, the shifts (rows, n) and roots (rows, n, n) with raw = shift + root @ prepared."""
        roots = block.values[TRACK].roots.matrices()
        shifts = self.untracked.shift(block) + (roots @ self.shift(block)[..., None])[:, :, 0]
        return shifts, roots if self.matrix is None else roots @ np.linalg.inv(self.matrix).T

    def times(self, matrix: Array) -> "Preparation":
        return replace(self, matrix=matrix if self.matrix is None else self.matrix @ matrix)


@dataclass(frozen=True)
class Step(ABC):
    name: ClassVar[str]
    affine: ClassVar[bool] = True
    rescales: ClassVar[bool] = False
    mixes: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = False
    cols: ColumnNames

    @property
    def column(self) -> Column | None:
        """The column that the step reads besides those that it transforms, if any."""
        return None

    @abstractmethod
    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        """Estimate this step from the training rows, and compose it with the earlier steps."""

    def chosen(self, earlier: Preparation) -> Array:
        return np.isin(earlier.columns, self.cols)

    def spread(self, earlier: Preparation, training: Table, loss: Loss) -> Array:
        """The chosen columns' second moment: about the mean where the loss fits one, else about zero."""
        pooled, chosen = moments(training, earlier.training, loss.weights), self.chosen(earlier)
        mean = np.where(np.isin(earlier.columns, loss.centred), 0, pooled.mean)
        spread = (pooled.covariance + np.outer(mean, mean.conj()))[np.ix_(chosen, chosen)]
        if flat := [quote(name) for name in np.array(earlier.columns)[chosen][np.diag(spread).real <= 0]]:
            raise StratError(f"{listing(flat)} has no spread in the training rows to divide by; leave it out")
        return spread


STEPS: Registry[Step] = Registry("prepare step")


@STEPS.register("center")
@dataclass(frozen=True)
class Center(Step):
    """Subtracts the pooled mean."""

    takes_complex = True

    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        mean = moments(training, earlier.training, loss.weights).mean
        return replace(earlier, offset=earlier.offset + earlier.raw(mean * self.chosen(earlier)))


@STEPS.register("standardize")
@dataclass(frozen=True)
class Standardize(Step):
    """Divides by the root of the pooled second moment. It does not centre."""

    rescales = takes_complex = True

    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        scales = np.ones(len(earlier.columns))
        scales[self.chosen(earlier)] = np.diag(self.spread(earlier, training, loss)).real ** -0.5
        return earlier.times(np.diag(scales))


@STEPS.register("whiten")
@dataclass(frozen=True)
class Whiten(Step):
    """Multiplies by the symmetric inverse square root of the pooled second moment. It does not centre."""

    rescales = mixes = takes_complex = True

    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        spread, chosen = self.spread(earlier, training, loss), self.chosen(earlier)
        values, vectors = np.linalg.eigh(unit_diagonal(spread)[0])
        if values[0] <= singular_below(values):
            names = quoted(np.array(earlier.columns)[chosen][np.abs(vectors[:, 0]) > 1e-6], 8)
            raise StratError(
                f"the columns {names} are linearly dependent in the training rows, so they cannot be whitened; "
                "leave one of them out, or use `standardize`"
            )
        values, vectors = graded_eigh(spread, 0)
        matrix = np.eye(len(chosen), dtype=spread.dtype)
        matrix[np.ix_(chosen, chosen)] = recompose(values**-0.5, vectors).conj()  # as it multiplies rows
        return earlier.times(matrix)


@STEPS.register(TRACK)
@dataclass(frozen=True)
class Track(Step):
    """Whitens each row by a forecast of its covariance from earlier rows. A column retires after `stale` empty rows."""

    rescales = mixes = True
    stale: Annotated[int, Argument("number", lo=1, whole=True)] | None = None

    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        """Only the centring. The rest needs the rows' order, and is `learn_tracking`."""
        return Center(self.cols).learn(earlier, training, loss) if loss.centred else earlier


@STEPS.register("deseasonalize")
@dataclass(frozen=True)
class Deseasonalize(Step):
    """Subtracts a least-squares constant and sinusoids of period 365.25 days. A numeric `time` counts days,
    unless it holds Unix times."""

    takes_complex = True
    time: ColumnName
    harmonics: Annotated[int, Argument("number", lo=0, hi=182, whole=True)] = 1

    @property
    def column(self) -> Column:
        return Column(self.time, Kind.ORDER)

    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        unix = next(filter(None, training.scan(lambda block: unix_shown(block.values[self.column])))) == "unix"

        def design(block: Block) -> Array:
            return np.hstack([_harmonics(block, self.time, unix, self.harmonics), earlier.training(block)])

        pooled, waves = moments(training, design, loss.weights), 2 * self.harmonics
        covariance = pooled.covariance.conj()
        fitted = np.linalg.lstsq(covariance[:waves, :waves], covariance[:waves, waves:], rcond=1e-12)[0]
        constant = pooled.mean[waves:] - pooled.mean[:waves] @ fitted
        season = Season(self.time, earlier.raw(fitted * self.chosen(earlier)), unix)
        offset = earlier.offset + earlier.raw(constant * self.chosen(earlier))
        return replace(earlier, offset=offset, seasons=(*earlier.seasons, season))


@STEPS.register("winsorize")
@dataclass(frozen=True)
class Winsorize(Step):
    """Clips the training rows, and no others, at these quantiles. A row counts by its weight."""

    affine = False
    lower: Fraction = 0.01
    upper: Fraction = 0.99

    def __post_init__(self) -> None:
        if self.lower >= self.upper:
            raise StratError(f"lower = {self.lower:g} must be below upper = {self.upper:g}")

    def learn(self, earlier: Preparation, training: Table, loss: Loss) -> Preparation:
        limits = np.tile([[-np.inf], [np.inf]], len(earlier.columns))
        for j in np.flatnonzero(self.chosen(earlier)).tolist():
            if len(sample := Sample(training, partial(_one_column, earlier, j), loss.weights)):
                limits[:, j] = sample.quantiles(np.array([self.lower, self.upper]))
            elif earlier.matrix is not None and np.count_nonzero(earlier.matrix[:, j]) > 1:
                raise StratError("no training row is complete, so put `winsorize` before the step that mixes columns")
        return replace(earlier, clips=(*earlier.clips, (earlier, limits[0], limits[1])))


def _one_column(earlier: Preparation, place: int, block: Block) -> Array:
    if earlier.matrix is None and not (earlier.seasons or earlier.clips or earlier.tracking):
        return block.values[Column(earlier.columns[place], Kind.NUMBER)] - earlier.offset[place]
    return earlier.training(block)[:, place]
