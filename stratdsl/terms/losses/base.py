"""The parts of a loss.

The `Loss` reads columns, its `Datafit` is minimized, its `Distribution` predicts, and its `Information` sets errors.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import chunks
from stratdsl.support.registry import ColumnName, Registry
from stratdsl.terms.curvature import Blocks, Curvature
from stratdsl.terms.derivatives import NotSmooth
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm
from stratdsl.terms.regularizers import Folded, Regularizer, RegularizerSetting
from stratdsl.terms.space import DOMAINS, SCALARS, Space

Parameters: TypeAlias = dict[str, Array]
"""A fit in the data's units: "theta", "singular" and perhaps "mean" by flattened stratum, and any shared arrays."""

Sums: TypeAlias = dict[str, Array]
"""Named sums over the training rows, each of shape (K, ...)."""

STEP = 1e-4  # the share of a draw, or of a precision if that is less, over which a quantity is differenced
_CHANNELS = 12  # the most rows of theta that each have a serial dependence of their own
_FEW = 10  # observations a parameter, below which the normal approximation is rough

# Squares of numbers beyond these sizes overflow or vanish before a solver could rescale them.
SMALLEST, LARGEST = 1e-70, 1e70


@dataclass(frozen=True)
class Batch:
    """Rows as a loss sees them."""

    strata: Array
    weights: Array
    numbers: Array  # (rows, numeric columns): prepared for fitting; afterwards raw, less `shift`
    codes: Array  # each row's class, if the loss has a label column
    shift: Array | None = None  # like `numbers`: the offsets of `prepare` that the parameters cannot hold
    holes: Array | None = None  # for fitting, like `numbers`: the empty cells, which were prepared as zeros
    matrix: Array | None = None  # with `holes`: what `prepare` multiplied the cells by, (n, n) or one for each row

    def select(self, rows: Array | slice) -> "Batch":
        by_row = {name: values for name, values in vars(self).items() if values is not None}
        if self.matrix is not None and self.matrix.ndim == 2:
            del by_row["matrix"]
        return replace(self, **{name: values[rows] for name, values in by_row.items()})

    def one_stratum_per_row(self) -> "Batch":
        return replace(self, strata=np.arange(len(self.strata)))

    def renumbered(self) -> tuple[Array, "Batch"]:
        """Return the distinct strata, and the batch with each stratum replaced by its place among them."""
        strata, places = np.unique(self.strata, return_inverse=True)
        return strata, replace(self, strata=places)


@dataclass(frozen=True)
class Pooled:
    """The training rows as one stratum, in prepared coordinates."""

    weight: float
    mean: Array
    covariance: Array
    classes: tuple[str, ...] = ()
    may_rotate: bool = False  # whether the problem would be the same in rotated coordinates
    has_holes: bool = False  # whether some rows have empty cells, so that the moments are those of EM
    df: float = math.inf  # if finite, the moments are the location and scale of a t with these degrees of freedom

    @property
    def second_moment(self) -> Array:
        return self.covariance + np.outer(self.mean, self.mean.conj())


@dataclass(frozen=True)
class Affine:
    """prepared = (raw - offset) @ matrix, over a loss's numeric columns, apart from any seasonal term."""

    offset: Array
    matrix: Array


@dataclass(frozen=True)
class Recession:
    """A recession direction: the objective falls without limit along it, within these groups of strata."""

    groups: Array
    cause: str
    cure: str


class Rule(NamedTuple):
    """The rows that break a rule about a column, and what its value must be."""

    column: str
    broken: Array
    wanted: str


@dataclass(frozen=True)
class Estimate:
    """A solved problem, in the solver's coordinates."""

    theta: Array  # (K, *shape)
    common: Array  # (1, *shape) the common model's theta
    df: float  # of a t, or a negative binomial's size
    weights: Array  # (K,) each stratum's total weight in the loss's summary
    rows: int
    scan: Callable[[Callable[[Batch], Array]], Array]  # applies a function to the training rows, and joins the results


class Information:
    """The training rows speak of theta through every row's gradient and every stratum's information.

    Both are in the objective's units. For a correct likelihood, the gradients' covariance is `dispersion` times the
    information. This class takes them from the loss's own gradient and Hessian.
    """

    dispersion: float | None = None  # None unless the loss is a likelihood
    # Whether each of `channels` is widened by its own serial dependence, and not all by the largest.
    widens_by_channel: ClassVar[bool] = False
    _published: Parameters | None = None

    def __init__(self, loss: "Loss", estimate: Estimate) -> None:
        self.loss, self.space, self.theta, self.df = loss, loss.space, estimate.theta, estimate.df

    @staticmethod
    def is_dense(loss: "Loss") -> bool:
        """Say whether each stratum needs a whole (size, size) matrix."""
        return True

    def _term(self, batch: Batch, count: int) -> DataTerm:
        return self.loss.datafit.term(self.loss.datafit.expected(self.theta, self.df, batch), count, Folded())

    def scores(self, batch: Batch) -> Array:
        """Return the (rows, size) packed gradient of each row's weighted loss."""
        try:
            return self._term(batch.one_stratum_per_row(), len(batch.strata)).gradient(self.theta[batch.strata])
        except NotSmooth:
            raise StratError(f"the loss {quote(self.loss.name)} has no Hessian here, so it has no intervals") from None

    def sums(self, batch: Batch) -> Summary:
        """Return an additive summary of what `curvature` needs."""
        strata, batch = batch.renumbered()
        curvature = self._term(batch, len(strata)).curvature(self.theta[strata])
        assert isinstance(curvature, Blocks)
        return Summary(strata, {"blocks": curvature.blocks}, additive=True)

    def curvature(self, sums: Sums) -> Curvature:
        return Blocks(self.space, sums["blocks"])

    def of_nuisance(self, sums: Sums) -> tuple[Array, float] | None:
        """If df is estimated too, return the (K, 1, size) information between it and theta, and its own."""
        return None

    def runs(self, batch: Batch) -> Iterator[slice]:
        """Cut the batch into runs of few enough rows to hold a matrix for each."""
        return chunks(len(batch.strata), (self.space.rows + batch.numbers.shape[1]) ** 2 + self.space.size, 1 << 20)

    @property
    def rank(self) -> int:
        """One row has this many numbers' worth of information."""
        return self.space.size // self.space.rows

    def idle_directions(self, redundant_features: int) -> int:
        """Count the directions of theta_k that change no prediction, whatever the data."""
        return redundant_features * self.rank

    def observations(self, rows: Array, sums: Sums) -> Array:
        """Count the terms that make up each stratum's covariance of the scores."""
        return rows

    def fewest_observations(self, edf: Array) -> Array:
        """Below this many, a stratum's intervals are rough. A count out of an exposure may be many in one row."""
        return np.zeros(len(edf)) if self.loss.denominator_column else _FEW * edf

    def cautions(self, sums: Sums, edf: float, rows: float) -> list[str]:
        """List any reasons of the loss's own to doubt the intervals."""
        return []

    def channels(self, x: Array) -> list[Array]:
        """Split (K, draws, size) changes in theta into parts that may each have a serial dependence of their own."""
        # The last row is any intercept, which persistent noise moves most.
        rows = np.arange(self.space.size)[::-1] // (self.space.size // self.space.rows)
        channels = np.minimum(rows, _CHANNELS - 1)
        return [x * (channels == channel) for channel in range(channels.max() + 1)]

    def published_change(self, change: Array, affine: Affine) -> Parameters:
        """Return the change in the published parameters that a change in theta makes, to first order."""
        if self._published is None:
            self._published = self.loss.datafit.publish(self.theta, affine)
        moved = self.loss.datafit.publish(self.theta + STEP * change, affine)
        return {
            name: (moved[name] - self._published[name]) / STEP for name in moved if name != self.loss.datafit.shared
        }


class LikelihoodInformation(Information):
    """The information of a negative log-likelihood, whose gradients have its Hessian as their covariance."""

    dispersion = 1.0


@dataclass(frozen=True)
class Loss(ABC):
    """A call of the `loss` statement: the columns that it reads and, after `learn`, the shape of theta_k."""

    name: ClassVar[str]
    kind: ClassVar[str]
    datafit: ClassVar["cached_property[Datafit]"]
    predictive: ClassVar["cached_property[Distribution]"]
    information_type: ClassVar[type[Information]] = Information
    # Where the arguments decide one of these, a subclass makes it a property.
    takes_complex: ClassVar[bool] = False  # whether its numeric columns may hold complex numbers
    optional_columns: ClassVar[tuple[str, ...]] = ()  # the numeric columns of which a row needs only one
    smooths_means: ClassVar[bool] = False  # whether the `centred` means are fitted apart from theta, by `mean = auto`
    has_scale_part: ClassVar[bool] = False  # whether theta has a part for a graph's `scale` to weight

    weights: ColumnName | None = field(default=None, kw_only=True)
    pooled: Pooled = field(init=False, repr=False, compare=False)

    @property
    def numeric(self) -> tuple[str, ...]:
        """The numeric columns, in the order of `Batch.numbers`."""
        return ()

    @property
    def is_complex(self) -> bool:
        """Say whether it has learned from complex numbers."""
        return hasattr(self, "pooled") and np.iscomplexobj(self.pooled.covariance)

    @property
    def label(self) -> str | None:
        return None

    @property
    def inputs(self) -> tuple[str, ...]:
        """The numeric columns that it conditions on, and does not model."""
        return ()

    @property
    def denominator_column(self) -> str | None:
        """The numeric column that a count is out of: an exposure, or a number of trials."""
        return None

    @property
    def modelled_columns(self) -> tuple[str, ...]:
        given = {*self.inputs, self.denominator_column}
        return (self.label,) if self.label else tuple(name for name in self.numeric if name not in given)

    @property
    def centred(self) -> tuple[str, ...]:
        """The columns whose mean is fitted, or absorbed by an intercept. `prepare` scales them about their mean."""
        return ()

    def check_step(self, step: str, columns: Sequence[str], mixes: bool) -> None:
        """Refuse an affine `prepare` step that could not be undone."""
        if rigid := [column for column in columns if column in self.numeric and column not in self.inputs]:
            raise StratError(f"{quote(step)} would change {quote(rigid[0])}, which {quote(self.name)} needs as it is")

    def row_rules(self, numbers: Array) -> Iterator[Rule]:
        """Yield the rules of the loss's support, for (rows, numeric columns). A missing value breaks no rule."""
        return iter(())

    def classes(self, labels: Sequence[str]) -> tuple[str, ...]:
        """The classes, from the sorted labels of the training rows."""
        return tuple(labels)

    def learn(self, pooled: Pooled) -> Self:
        learned = copy.copy(self)
        for cached in ("datafit", "predictive", "space"):
            vars(learned).pop(cached, None)
        object.__setattr__(learned, "pooled", pooled)
        return learned

    def cautions(self) -> list[str]:
        """Warnings about the training data."""
        return []

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The name and labels of each axis of the published theta_k."""
        return {}

    @cached_property
    def space(self) -> Space:
        return Space(self.kind, tuple(map(len, self.axes.values())))


class Datafit(ABC):
    """The convex term sum_k l_k(theta_k), in the solver's coordinates: `summarize` enters them and `publish` leaves."""

    absorbs: ClassVar[frozenset[str]] = frozenset({"ridge"})  # the fields of `Folded` that `term` handles
    keeps_rows: ClassVar[bool] = False  # whether its summary is the rows themselves
    share_when_huge: ClassVar[float] = 1  # of the usual memory, that a plain solve of a huge problem needs
    convex: bool = True  # if not, it is fitted as a sequence of convex terms, whose summaries `expected` makes
    shared: ClassVar[str] = "df"  # the published name of a number that all strata share, which is a solution's `df`

    def __init__(self, loss: Loss) -> None:
        self.loss, self.space = loss, loss.space

    @abstractmethod
    def summarize(self, batch: Batch) -> Summary:
        """The sufficient statistics of a block of training rows, or the rows themselves."""

    def expected(self, theta: Array, df: float, batch: Batch) -> Summary:
        """Summarize the rows so that `term` has the loss's gradient at theta, even if the loss is not convex."""
        return self.summarize(batch)

    @abstractmethod
    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        """The loss over a shard of `count` strata, with its prox, for the solvers."""

    @abstractmethod
    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        """Return for cvxpy the loss and its domain. `theta` is (strata, entries), row by row."""

    def typical(self) -> Array:
        """Typical sizes of theta's entries, which the cvxpy reference divides out."""
        return np.ones(self.space.shape)

    def typical_response(self) -> tuple[Array, float]:
        """Return the natural size of a rate or of each output of theta' x, and what a change that large costs a row."""
        return np.ones(1), 1.0

    def largest_entries(self, shape: tuple[int, ...]) -> Iterator[tuple[list[str], Array, float]]:
        """Yield the entries of a theta of this shape that the columns' units make largest, one at a time.

        For each: its columns, a theta with only that entry at its natural size, and the scale of the loss along it.
        """
        inputs, (sizes, cost) = self.loss.inputs, self.typical_response()
        for j, spread in self._narrowest(len(inputs), 1) if sizes.any() else ():
            theta = np.zeros(shape)
            theta[j] = (sizes / spread).reshape(-1 if len(shape) > 1 else ())
            yield [inputs[j]], theta, self.loss.pooled.weight * cost * theta[0].size / len(sizes)

    def _narrowest(self, among: int, count: int) -> list[tuple[int, float]]:
        """Return the places and spreads of the `count` columns that vary least, if at all, of the first `among`."""
        pooled = self.loss.pooled
        squares = np.diag(pooled.covariance).real + (0 if self.loss.centred else np.abs(pooled.mean) ** 2)
        return [(int(j), math.sqrt(squares[j])) for j in np.argsort(squares[:among]) if squares[j] > 0][:count]

    def setting(self, term: Regularizer) -> RegularizerSetting:
        shape = self.space.penalized(np.empty((0, *self.space.shape))).shape[1:]
        return RegularizerSetting(self.loss.kind, shape, hermitian=self.space.hermitian)

    @property
    def scale(self) -> float | None:
        """Return what `tol` is a fraction of, unless that depends on the common model."""
        return self.loss.pooled.weight

    def scale_at(self, common: Array | None, pooled: Summary) -> float:
        """`scale`, given the common model's theta. The solve of the common model itself passes None."""
        return self.scale or 1.0

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        """A recession direction, if there is one, for `count` groups of strata that each share one theta.

        With `diagonal`, only directions that change the diagonal of theta count.
        """
        return None

    def uncoupled_recession(self, data: Summary, components: Array, terms: Sequence[Regularizer]) -> Recession | None:
        """Find a recession direction, where the coupling lets the diagonals differ within a component."""
        return None

    def collapse(self, theta: Array, strata: Array, affine: Affine) -> Recession | None:
        """Say why the steps on a loss that is not convex were taking theta to infinity in these strata."""
        return None

    def design_grams(self, data: Summary, count: int) -> Array | None:
        """Return X'WX as (count, rows, rows), if theta meets the rows only as theta' x."""
        return None

    def margins(self, data: Summary) -> tuple[Array, Array] | None:
        """Return each margin's stratum and the (margins, size) matrix M of a vector theta, if they are known.

        The loss stays bounded along a direction d just when M d >= 0, and falls for ever if some margin grows.
        """
        return None

    def singular(self, theta: Array, common: Array) -> Array:
        """Mark the strata that give some possible row no probability."""
        return np.zeros(len(theta), bool)

    @property
    def carried(self) -> tuple[str, ...]:
        """Name the columns whose constant offset from `prepare` is included in what `publish` returns."""
        return self.loss.centred

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        """Convert the solver's (strata, *shape) parameter to the data's units."""
        return {"theta": theta}

    def memory(self, count: int, rows: int) -> float:
        """Bytes that the data term and its prox need."""
        return 8.0 * 6 * count * math.prod(self.space.shape)


class Distribution(ABC):
    """A distribution scores, predicts and samples rows from a fit, in the data's units."""

    metric: ClassVar[str] = "nll"
    predicts: ClassVar[str] = "mean"  # `predict` names a numeric target's point prediction NAME_mean
    # Whether it is a joint distribution of all the numeric columns, which can be conditioned on any of them.
    has_covariance: ClassVar[bool] = False
    student_df: float | None = math.inf  # finite for a t, or None if they are to be estimated
    has_noise: ClassVar[bool] = False
    singular_means: ClassVar[str] = ""
    singular_cure: ClassVar[str] = "a `box` that keeps it off the edge"
    # Why there is no prediction interval, if there is none. {lower} and {upper} stand for the levels of its ends.
    why_no_interval: ClassVar[str | None] = "has no distribution for a new row"
    calibration_axes: ClassVar[tuple[str, str]] = ("predicted probability", "observed frequency")
    calibration_cumulative: ClassVar[bool] = False

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    @abstractmethod
    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        """Each row's negative log-likelihood in nats, constants included, or what `score` averages."""

    def score(self, mean_loss: float) -> float:
        return mean_loss

    def residuals(self, fitted: Parameters, batch: Batch) -> Array:
        """Return the (rows, targets) residuals. Their second moment in training is kept as "noise", if `has_noise`."""
        raise NotImplementedError

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array] | None:
        """Return a predicted probability and the outcome, for each row (or row and class)."""
        return None

    def needed(self, given: Sequence[str] | None) -> tuple[str, ...]:
        """The numeric columns that `predict` cannot do without."""
        if given is not None:
            raise StratError(f"`given` is for a Gaussian fit, and this one is {quote(self.loss.name)}; leave it out")
        return (*self.loss.inputs, *filter(None, [self.loss.denominator_column]))

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        """Output columns. Absent numbers are NaN, and absent classes -1."""
        raise StratError(f"the loss {quote(self.loss.name)} does not define `predict`")

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        raise StratError(f"the loss {quote(self.loss.name)} does not define `sample`")

    @property
    def root_space(self) -> Space | None:
        """If a published theta is R R*, its space. An error D is then kept as R⁻¹ D R⁻*, whose entries are alike."""
        return None

    def within_domain(self, theta: Array) -> Array:
        """A published theta without the rounding that rebuilding it from a basis adds."""
        return np.clip(theta, *DOMAINS[self.loss.kind]) if self.loss.kind in SCALARS else theta

    @property
    def views(self) -> tuple[str, ...]:
        """List what `export` can write, the default first."""
        return ("theta",)

    def view(self, fitted: Parameters, what: str) -> Array:
        """Compute one of `views` for every stratum in `fitted`."""
        return fitted["theta"]


LOSSES: Registry[Loss] = Registry("loss")
