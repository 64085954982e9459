"""Counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import positive_root
from stratdsl.support.registry import ColumnName
from stratdsl.terms.atoms import Atom, Linear, Logarithm
from stratdsl.terms.losses.base import LOSSES, Batch, Datafit, Distribution, Loss, Parameters, Recession
from stratdsl.terms.losses.recession import reward_recession
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm, Preconditioner, Rotation, ScalarTerm, weighted_log
from stratdsl.terms.regularizers import Folded, Regularizer
from stratdsl.terms.space import RATE, Space


@LOSSES.register("poisson")
@dataclass(frozen=True)
class Poisson(Loss):
    """theta - y log theta, for a rate theta."""

    kind = RATE
    datafit = cached_property(lambda self: PoissonFit(self))
    predictive = cached_property(lambda self: PoissonDistribution(self))
    c: ColumnName

    @property
    def numeric(self) -> tuple[str, ...]:
        return (self.c,)

    def invalid(self, numbers: Array) -> tuple[Array, str]:
        return numbers[:, 0] < 0, "a count, which is zero or more"


class PoissonFit(Datafit):
    absorbs = frozenset({"ridge", "log"})

    def summarize(self, batch: Batch) -> Summary:
        return Summary.of(batch.strata, {"weight": batch.weights, "events": batch.weights * batch.numbers[:, 0]}, True)

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return PoissonTerm(self.space, data.weights(count), data.dense("events", count) + folded.log, folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        rates, events = theta[:, 0], data.dense("events", theta.shape[0])
        seen, unit = np.flatnonzero(events), float(self.typical())
        logs = events[seen] @ (cp.log(rates[seen] / unit) + math.log(unit)) if len(seen) else 0
        return data.weights(theta.shape[0]) @ rates - logs, [rates >= 0]

    def typical(self) -> Array:
        return np.array(self.loss.pooled.mean[0] or 1.0)

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        weights = grouped.weights(count)
        found = None if weights.all() else reward_recession(self.space, terms, 1, lambda _: np.zeros((1, 1)))
        return found and Recession(np.flatnonzero(weights == 0), found.cause, found.cure)

    def singular(self, theta: Array, common: Array) -> Array:
        return theta <= 1e-8 * common


class PoissonDistribution(Distribution):
    loss: Poisson
    singular_means = "a rate of zero, so that any count is impossible"
    calibration_axes = ("nominal quantile", "share of counts below it")
    calibration_cumulative = True

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        from scipy.special import gammaln

        rates, counts = fitted["theta"][batch.strata], batch.numbers[:, 0]
        return rates - weighted_log(counts, rates) + gammaln(counts + 1)

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        """The probability integral transform, with each count's own probability spread by a fixed sequence."""
        from scipy.special import pdtr

        rates, counts = fitted["theta"][batch.strata], np.floor(batch.numbers[:, 0])
        below = np.where(counts > 0, pdtr(np.maximum(counts - 1, 0), rates), 0)
        within = (np.arange(1, len(counts) + 1) * (math.sqrt(5) - 1) / 2) % 1
        return below + within * (pdtr(counts, rates) - below), np.ones(len(counts))

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        return {f"{self.loss.c}_mean": fitted["theta"][batch.strata]}

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        return {self.loss.c: random.poisson(fitted["theta"][batch.strata])}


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

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Preconditioner:
        return Preconditioner(None, self._means(everywhere)[0] / theta0**2)

    def _means(self, everywhere: Components) -> tuple[Array, Array]:
        """The mean events and weight per stratum. Data without events count as having one."""
        events, count = everywhere.total(self._events), everywhere.comm.sum(len(self.weights))
        return np.where(events > 0, events, 1) / count, everywhere.total(self.weights) / count
