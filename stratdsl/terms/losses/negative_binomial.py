"""Overdispersed counts."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import numpy as np

from stratdsl.numerics.arrays import Array, Expression
from stratdsl.support.registry import Argument
from stratdsl.terms.losses.base import LOSSES, Affine, Batch, Parameters
from stratdsl.terms.losses.poisson import LogLinear, LogLinearFit, PoissonDistribution
from stratdsl.terms.losses.regression import LinearTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Folded

# `size = auto` searches up to this many times the mean count, where the variance is within 0.1% of a Poisson's.
_LEAST_SIZE, _MOST_MEANS = 1e-3, 1e3


@LOSSES.register("negative_binomial")
@dataclass(frozen=True)
class NegativeBinomial(LogLinear):
    """size log(1 + mu / size) + y log(1 + size / mu), for counts with the mean mu = e exp(theta' x) at an `exposure` e.

    Their variance is mu + mu² / size.
    """

    datafit = cached_property(lambda self: NegativeBinomialFit(self))
    predictive = cached_property(lambda self: NegativeBinomialDistribution(self))
    size: Annotated[float, Argument("number", lo=0, positive=True, automatic=True)] | None = None
    log: bool = field(default=True, init=False)


class NegativeBinomialFit(LogLinearFit):
    """f = (y + r) log((mu + r) / (y + r)) - y log(mu / y), for the size r, is half the deviance.

    It stays bounded in the same directions as a Poisson's. The size is one of each row's outcomes, as its logarithm.
    """

    loss: NegativeBinomial
    shared = "size"

    def __init__(self, loss: NegativeBinomial) -> None:
        super().__init__(loss)
        self.convex = loss.size is not None

    @cached_property
    def pooled_mean(self) -> float:
        return super().typical_response()[1]

    @cached_property
    def first_size(self) -> float:
        """This is the size that was given, or else the one that matches the pooled variance."""
        place, mean = len(self.loss.inputs), self.pooled_mean
        excess = max(float(self.loss.pooled.covariance[place, place]) - mean, mean / _MOST_MEANS)
        return self.loss.size or max(mean * mean / excess, _LEAST_SIZE)

    def summarize(self, batch: Batch) -> Summary:
        return self.expected(np.zeros(0), self.first_size, batch)

    def expected(self, theta: Array, df: float, batch: Batch) -> Summary:
        rows = super().summarize(batch)
        rows.arrays["log_size"] = np.full((len(rows.strata), 1), math.log(self.loss.size or df))
        return rows

    def typical_response(self) -> tuple[Array, float]:
        return np.ones(1), 1 / (1 / self.pooled_mean + 1 / self.first_size)

    def values(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        y, size = outcomes["y"], np.exp(outcomes["log_size"])
        inverse_ratios = np.exp(np.minimum(-self._ratios(eta, outcomes), 300))  # this form is accurate for large counts
        return size * _log_ratio(self._means(eta, outcomes), y, size) + y * _log_ratio(size * inverse_ratios, size, y)

    def _means(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        return super().second_derivatives(eta, outcomes)

    def derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        means = self._means(eta, outcomes)
        return (means - outcomes["y"]) / (1 + means / np.exp(outcomes["log_size"]))

    def second_derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        means, size = self._means(eta, outcomes), np.exp(outcomes["log_size"])
        return means / (1 + means / size) * ((outcomes["y"] + size) / (means + size))

    def row_expression(self, eta: Expression, outcomes: dict[str, Array]) -> Expression:
        import cvxpy as cp

        y, offset, log_size = (outcomes[name][:, 0] for name in ("y", "offset", "log_size"))
        log_odds = eta[:, 0] + offset + np.log(np.where(y > 0, y, 1)) - log_size
        return cp.multiply(y + np.exp(log_size), cp.logistic(log_odds)) - cp.multiply(y, log_odds)

    def term(self, data: Summary, count: int, folded: Folded) -> LinearTerm:
        term, y, size = super().term(data, count, folded), data.arrays["y"], np.exp(data.arrays["log_size"])
        term.floor = float(data.arrays["weight"] @ _loss(y, y, size)[:, 0])
        return term

    def best_size(self, theta: Array, leverages: Array | float, data: Summary) -> float:
        """Minimize the rows' nll plus sum(h log f'') / 2, for their leverages h, as Cox and Reid (1987) do."""
        from scipy.optimize import minimize_scalar

        eta = (data.arrays["x"] * theta[data.strata]).sum(axis=1, keepdims=True)
        y, means = data.arrays["y"][:, 0], self._means(eta, data.arrays)[:, 0]

        def adjusted(log_size: float) -> float:
            size = math.exp(log_size)
            log_curvatures = _log_ratio(y, means, size) - np.log1p(means / size)  # less log mu, which is constant
            return float(data.arrays["weight"] @ (_nll(y, means, size) + leverages * log_curvatures / 2))

        bounds = math.log(_LEAST_SIZE), math.log(_MOST_MEANS * max(self.pooled_mean, 1))
        return math.exp(minimize_scalar(adjusted, bounds=bounds, method="bounded").x)

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        return super().publish(theta, affine) | {"size": np.full(len(theta), self.first_size)}


def _log_ratio(a: Array, b: Array, size: Array | float) -> Array:
    """Return log((a + size) / (b + size)), accurately whether the ratio is near one or far from it."""
    return np.sign(a - b) * np.log1p(np.abs(a - b) / (np.minimum(a, b) + size))


def _loss(y: Array, means: Array, size: Array | float) -> Array:
    with np.errstate(divide="ignore"):
        return size * np.log1p(means / size) + y * np.log1p(size / np.where(y > 0, means, 1))


def _nll(y: Array, means: Array, size: Array | float) -> Array:
    from scipy.special import betaln

    return _loss(y, means, size) + betaln(size, y + 1) + np.log(y + size)


class NegativeBinomialDistribution(PoissonDistribution):
    def overdispersion(self, fitted: Parameters, batch: Batch) -> Array:
        of_size = self._means(fitted, batch) / fitted["size"][batch.strata]
        return super().overdispersion(fitted, batch) if "excess" in fitted else of_size

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        means = np.minimum(self._means(fitted, batch), 1e300)
        return _nll(self.loss.counts(batch.numbers)[0], means, fitted["size"][batch.strata])

    def mixed_means(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> Array:
        return random.gamma(fitted["size"][batch.strata], self.overdispersion(fitted, batch))
