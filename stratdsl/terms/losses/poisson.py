"""Counts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import positive_root, solve_semidefinite, unit_diagonal
from stratdsl.support.registry import ColumnName, ColumnNames
from stratdsl.terms.atoms import Atom, Linear, Logarithm
from stratdsl.terms.curvature import Typical
from stratdsl.terms.losses.base import (
    LOSSES,
    SMALLEST,
    Batch,
    Datafit,
    Information,
    LikelihoodInformation,
    Parameters,
    Recession,
    Rule,
)
from stratdsl.terms.losses.counts import CountDistribution, Counted, ScalarInformation, spread_evenly
from stratdsl.terms.losses.recession import GROWTH, RecessionCone
from stratdsl.terms.losses.regression import LinearFit, LinearTerm, Regression
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm, Rotation, ScalarTerm, weighted_log
from stratdsl.terms.regularizers import Folded, Regularizer
from stratdsl.terms.space import COEFFICIENTS, RATE, Space


@LOSSES.register("poisson")
@dataclass(frozen=True)
class Poisson(Counted):
    """e theta - y log theta, for a rate theta and an `exposure` e.

    With `features`, the rate is exp(theta' x). With `log = true` and none, theta is the logarithm of the rate.
    """

    kind = RATE
    datafit: ClassVar["cached_property[Datafit]"] = cached_property(lambda self: PoissonFit(self))
    predictive = cached_property(lambda self: PoissonDistribution(self))
    information_type: ClassVar[type[Information]] = ScalarInformation
    c: ColumnName
    _: KW_ONLY
    exposure: ColumnName | None = None
    features: ColumnNames = ()
    intercept: bool = True
    log: bool = False

    def __new__(cls, *arguments: Any, **named: Any) -> "Poisson":
        linear = named.get("features") or named.get("log") or not named.get("intercept", True)
        return super().__new__(LogLinear if linear and cls is Poisson else cls)

    @property
    def numeric(self) -> tuple[str, ...]:
        return (*self.features, self.c, *filter(None, [self.exposure]))

    @property
    def denominator_column(self) -> str | None:
        return self.exposure

    def row_rules(self, numbers: Array) -> Iterator[Rule]:
        events, exposures = self.counts(numbers)
        yield Rule(self.c, events < 0, "a count, which is zero or more")
        if self.exposure:
            yield Rule(self.exposure, exposures < 0, "an exposure, which is zero or more")
            yield Rule(self.exposure, (exposures == 0) & (events > 0), f"more than zero wherever {quote(self.c)} is")
            rate_too_large = (exposures < SMALLEST) & (events > 0)
            yield Rule(self.exposure, rate_too_large, f"above {SMALLEST:g} wherever {quote(self.c)} is more than zero")

    def rates(self, fitted: Parameters, batch: Batch) -> Array:
        return fitted["theta"][batch.strata]


@dataclass(frozen=True)
class LogLinear(Poisson, Regression):
    """e exp(theta' x) - y theta' x."""

    kind = COEFFICIENTS
    datafit = cached_property(lambda self: LogLinearFit(self))
    information_type = LikelihoodInformation

    def rates(self, fitted: Parameters, batch: Batch) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self.responses(fitted["theta"], batch.strata, batch.numbers)[:, 0])


class LogLinearFit(LinearFit):
    """f = m - y - y log(m / y) for the mean m = e exp(eta): half the deviance, which is the loss less a constant."""

    loss: LogLinear

    def summarize(self, batch: Batch) -> Summary:
        return super().summarize(batch.select(self.loss.counts(batch.numbers)[1] > 0))

    def margins(self, data: Summary) -> tuple[Array, Array]:
        x, seen = data.arrays["x"], data.arrays["y"][:, 0] > 0
        return np.r_[data.strata, data.strata[seen]], np.r_[-x, x[seen]]

    def outcomes(self, batch: Batch) -> dict[str, Array]:
        events, exposures = self.loss.counts(batch.numbers)
        return {"y": events[:, None], "offset": np.log(exposures / np.where(events > 0, events, 1))[:, None]}

    def typical_response(self) -> tuple[Array, float]:
        return np.ones(1), float(self.loss.counts(self.loss.pooled.mean[None])[0][0]) or 1.0

    def _ratios(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        """log(m / y), or log m where y = 0, capped so that a wild trial step does not overflow."""
        return np.minimum(eta + outcomes["offset"], 300)

    def values(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        z, y = self._ratios(eta, outcomes), outcomes["y"]
        return np.where(y > 0, y * (np.expm1(z) - z), np.exp(z))

    def derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        return self.second_derivatives(eta, outcomes) - outcomes["y"]

    def second_derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        return np.exp(self._ratios(eta, outcomes)) * np.where(outcomes["y"] > 0, outcomes["y"], 1)

    def row_expression(self, eta: Expression, outcomes: dict[str, Array]) -> Expression:
        import cvxpy as cp

        y, offset = outcomes["y"][:, 0], outcomes["offset"][:, 0]
        return cp.multiply(np.where(y > 0, y, 1), cp.exp(eta[:, 0] + offset)) - cp.multiply(y, eta[:, 0])

    def term(self, data: Summary, count: int, folded: Folded) -> LinearTerm:
        term = super().term(data, count, folded)
        term.floor = float(data.arrays["weight"] @ (data.arrays["y"] * (1 + data.arrays["offset"]))[:, 0])
        # A step lowers the log of a rate by at most one, so the first starts near the pooled rate.
        pooled, size = self.loss.pooled, len(self.loss.inputs)
        events, exposure = self.loss.counts(pooled.mean[None])
        constant = np.eye(size + 1)[-1]
        if not self.loss.intercept:
            constant = solve_semidefinite(pooled.second_moment[None, :size, :size], pooled.mean[None, :size])[0]
        term.origin = constant * math.log((events[0] or 1) / exposure[0])
        return term

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        lacking = np.setdiff1d(grouped.strata, grouped.strata[grouped.arrays["y"][:, 0] > 0])
        if self.loss.intercept and len(lacking):
            cause = f"{quote(self.loss.c)} is zero in every training row, so the intercept falls for ever"
            return Recession(lacking, cause, "couple these strata to others, since an intercept is not regularized")
        return super().recession(grouped, count, terms, diagonal)

    def suspect_groups(self, grouped: Summary, count: int) -> Array:
        """Find the groups in which some direction changes the rate of no row with events."""
        eventful = Summary.of_moments(grouped.strata, 1.0 * (grouped.arrays["y"][:, 0] > 0), grouped.arrays["x"])
        spectra = np.linalg.eigvalsh(unit_diagonal(eventful.arrays["moment"])[0])
        singular = eventful.strata[spectra[:, 0] <= 1e-10 * spectra[:, -1]]
        return np.intersect1d(singular, grouped.strata[grouped.arrays["y"][:, 0] == 0])

    def explain_recession(self, group: Summary, moving: Array) -> tuple[str, str]:
        name, features = quote(self.loss.c), self.named_features(moving)
        cause = f"rows in which {name} is zero are set apart by {features}, so coefficients grow for ever"
        return cause, "add `regularize sum_squares(...)` or `l1(...)`"


class PoissonFit(Datafit):
    loss: Poisson
    absorbs = frozenset({"ridge", "log"})

    def summarize(self, batch: Batch) -> Summary:
        events, exposures = self.loss.counts(batch.numbers)
        return Summary.of(batch.strata, {"weight": batch.weights * exposures, "events": batch.weights * events}, True)

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return PoissonTerm(self.space, data.weights(count), data.dense("events", count) + folded.log, folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        rates, events = theta[:, 0], data.dense("events", theta.shape[0])
        seen, unit = np.flatnonzero(events), float(self.typical())
        logs = events[seen] @ (cp.log(rates[seen] / unit) + math.log(unit)) if len(seen) else 0
        return data.weights(theta.shape[0]) @ rates - logs, [rates >= 0]

    def typical_response(self) -> tuple[Array, float]:
        events, exposure = self.loss.counts(self.loss.pooled.mean[None])
        return events / exposure, float(events[0])

    def largest_entries(self, shape: tuple[int, ...]) -> Iterator[tuple[list[str], Array, float]]:
        sizes, cost = self.typical_response()
        if cost > 0:
            yield [self.loss.numeric[0]], np.full(shape, sizes[0]), self.loss.pooled.weight * cost

    def typical(self) -> Array:
        return np.array(self.typical_response()[0][0] or 1.0)

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        cone, empty = RecessionCone(self.space, terms), np.flatnonzero(grouped.weights(count) == 0)
        return Recession(empty, *GROWTH) if len(empty) and cone.rewarded and cone.hi.all() else None

    def singular(self, theta: Array, common: Array) -> Array:
        return theta <= 1e-8 * common


class PoissonDistribution(CountDistribution):
    loss: Poisson
    singular_means = "a rate of zero, so that any count is impossible"

    @property
    def views(self) -> tuple[str, ...]:
        return ("rate", "theta") if self.loss.log and not self.loss.features else ("theta",)

    def view(self, fitted: Parameters, what: str) -> Array:
        return np.exp(fitted["theta"][:, 0]) if what == "rate" else fitted["theta"]

    def _means(self, fitted: Parameters, batch: Batch) -> Array:
        return self.loss.rates(fitted, batch) * self.loss.counts(batch.numbers)[1]

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        from scipy.special import gammaln

        means, counts = self._means(fitted, batch), self.loss.counts(batch.numbers)[0]
        return means - weighted_log(counts, np.minimum(means, 1e308)) + gammaln(counts + 1)

    def moments(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array, Array]:
        means = self._means(fitted, batch)
        return means, means, means

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        """Overdispersed counts are taken to be negative binomial, as in `quantiles`."""
        from scipy.special import betainc, pdtr

        means, counts = self._means(fitted, batch), np.floor(self.loss.counts(batch.numbers)[0])
        ends, excess = np.array([np.maximum(counts - 1, 0), counts]), self.overdispersion(fitted, batch)
        shares, mixed = pdtr(ends, means), (excess > 1e-6) & (means > 0)
        shares[:, mixed] = betainc(means[mixed] / excess[mixed], ends[:, mixed] + 1, 1 / (1 + excess[mixed]))
        return spread_evenly(np.where(counts > 0, shares[0], 0), shares[1])

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        rates = {f"{self.loss.c}_rate": self.loss.rates(fitted, batch)} if self.loss.exposure else {}
        return {f"{self.loss.c}_mean": self._means(fitted, batch)} | rates

    def mixed_means(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> Array:
        """Draw the mean of each row's Poisson, which here is fixed."""
        return self._means(fitted, batch)

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        if (means := self.mixed_means(fitted, batch, random)).max(initial=0) > 1e18:
            raise StratError(f"a row's mean of {quote(self.loss.c)} is too large to draw from; check its units")
        return {self.loss.c: random.poisson(means)}


class PoissonTerm(ScalarTerm):
    """weights theta - events log theta, with all arrays of shape (strata,)."""

    upper = math.inf

    def __init__(self, space: Space, weights: Array, events: Array, ridge: float) -> None:
        self.space, self.weights, self.ridge, self._events = space, weights, ridge, events
        self.dual_shares, self.fallback_shares = events, weights

    def value(self, theta: Array) -> float:
        inside = (theta >= 0).all()
        return float((self.weights * theta - weighted_log(self._events, theta)).sum()) if inside else math.inf

    def prox(self, v: Array, step: Array) -> Array:
        return positive_root(v - step * self.weights, step * self._events)

    def conjugate(self, y: Array) -> float:
        if (y > self.weights).any():
            return math.inf
        events = self._events
        return float((weighted_log(events, events) - weighted_log(events, self.weights - y) - events).sum())

    def as_atoms(self) -> list[Atom]:
        return [Linear(self.weights), Logarithm(1, 0, self._events)]

    def adjustable(self, y: Array) -> Array:
        return (self._events > 0) | (y < self.weights)

    def project_dual(self, y: Array, alone: Array) -> Array:
        return np.minimum(y, self.weights)

    def nearest_dual(self, y: Array) -> Array:
        return np.where(self._events > 0, y, np.minimum(y, self.weights))

    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        events, weight = self._means(everywhere)
        return events / (weight + lipschitz_all + np.sqrt(self.ridge * events))

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Typical:
        return Typical(None, self._means(everywhere)[0] / theta0**2)

    def _means(self, everywhere: Components) -> tuple[Array, Array]:
        """The mean events and weight per stratum. Data without events count as having one."""
        events, count = everywhere.total(self._events), everywhere.comm.sum(len(self.weights))
        return np.where(events > 0, events, 1) / count, everywhere.total(self.weights) / count
