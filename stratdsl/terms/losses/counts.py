"""What the losses of a count out of an exposure, or out of some trials, share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence
from stratdsl.support.registry import ColumnName
from stratdsl.terms.curvature import Blocks, Curvature
from stratdsl.terms.losses.base import (
    Batch,
    Distribution,
    Estimate,
    LikelihoodInformation,
    Loss,
    Parameters,
    Rule,
    Sums,
)
from stratdsl.terms.losses.classes import ClassDistribution, OverClasses
from stratdsl.terms.losses.regression import Regression
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.space import DOMAINS, SCALARS


def spread_evenly(below: Array, through: Array) -> tuple[Array, Array]:
    """The probability integral transform, with each count's own probability spread by a fixed sequence."""
    within = golden_sequence(np.arange(1, len(below) + 1))
    return below + within * (through - below), np.ones(len(below))


@dataclass(frozen=True)
class Counted(Loss):
    """`numeric` is any features, the count, and then any `denominator_column`."""

    def __post_init__(self) -> None:
        denominator = self.denominator_column
        if denominator in self.inputs:
            raise StratError(
                f"{quote(denominator)} is what the count is out of; to make it a feature too, copy it with `let`"
            )
        if isinstance(self, Regression):
            Regression.__post_init__(self)
        if denominator and (denominator == self.weights or self.numeric.count(denominator) > 1):
            role = "`weights`" if denominator == self.weights else "the count"
            raise StratError(f"{quote(denominator)} is what the count is out of, so it cannot also be {role}")

    def counts(self, numbers: Array) -> tuple[Array, Array]:
        """Each row's count, and what it is out of."""
        place = len(self.inputs)
        return numbers[:, place], numbers[:, place + 1] if self.denominator_column else np.ones(len(numbers))


@dataclass(frozen=True)
class Binomial(Counted, OverClasses):
    """A loss on labels that, with `trials`, reads c as the number of successes among them."""

    predictive = cached_property(lambda self: BinomialDistribution(self) if self.trials else ClassDistribution(self))

    trials: ColumnName | None = field(default=None, kw_only=True)

    @property
    def numeric(self) -> tuple[str, ...]:
        return (*self.inputs, self.c, self.trials) if self.trials else self.inputs

    @property
    def denominator_column(self) -> str | None:
        return self.trials

    def row_rules(self, numbers: Array) -> Iterator[Rule]:
        if not self.trials:
            return
        (successes, trials), c, n = self.counts(numbers), self.c, self.trials
        yield Rule(n, (trials < 0) | (trials % 1 > 0), "a number of trials, which is whole and zero or more")
        yield Rule(c, successes < 0, "a count of successes, which is zero or more")
        yield Rule(c, successes > trials, f"at most the number of trials, {quote(n)}")
        whole = f"a whole number of successes; for a share, multiply it by {quote(n)} and round"
        yield Rule(c, np.abs(successes - np.round(successes)) > 1e-9 * trials, whole)

    def as_labels(self, batch: Batch) -> Batch:
        """With `trials`, each row becomes a failure and a success, weighted by how many there were."""
        if not self.trials:
            return batch
        successes, trials = self.counts(batch.numbers)
        weights = batch.weights[:, None] * np.column_stack([trials - successes, successes])
        rows, codes = np.nonzero(weights > 0)
        return Batch(batch.strata[rows], weights[rows, codes], batch.numbers[rows], codes)


class CountDistribution(Distribution):
    loss: Counted
    why_no_interval = None
    calibration_axes = ("nominal quantile", "share of counts below it")
    calibration_cumulative = True

    def most(self, batch: Batch) -> Array:
        """Return the largest count that each row could have."""
        return np.full(len(batch.strata), np.inf)

    @abstractmethod
    def moments(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array, Array]:
        """Return each row's mean, its variance, and what that variance's relative excess would grow with."""

    def overdispersion(self, fitted: Parameters, batch: Batch) -> Array:
        """Return each row's variance over that of a Poisson or a binomial, less one, with any measured "excess"."""
        constant, slope = fitted.get("excess", (1, 0))
        return np.maximum(constant + slope * np.minimum(self.moments(fitted, batch)[2], 1e100) - 1, 0)

    def quantiles(self, tails: Array, batch: Batch, means: Array, errors: Array, overdispersion: Array) -> Array:
        """Return the (2, rows) quantiles of new counts at the (2, 1) `tails`. `errors` are the variances of `means`.

        They are those of a Poisson, mixed over a gamma that supplies any further variance.
        """
        from scipy import stats

        means = self._off_zero(means, errors, np.inf)
        ends, extra = stats.poisson.ppf(tails, means), errors + overdispersion * means
        if (mixed := (extra > 1e-6 * means) & (means > 0)).any():
            mean, more = means[mixed], extra[mixed]
            ends[:, mixed] = stats.nbinom.ppf(tails, mean * mean / more, mean / (mean + more))
        return ends

    def _off_zero(self, means: Array, errors: Array, ceiling: Array | float) -> Array:
        """At a rate or a probability of zero, the mixing distribution is that of one event."""
        floor = np.sqrt(errors) if self.loss.kind in SCALARS else 0
        return np.where(means < floor / 100, np.minimum(floor, ceiling), means)


class BinomialDistribution(CountDistribution):
    loss: Binomial
    singular_means = "a probability of 0 or 1, so that one outcome is impossible"

    def _probabilities(self, fitted: Parameters, batch: Batch) -> Array:
        return np.exp(self.loss.log_probabilities(fitted, batch)[:, 1])

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        from scipy.special import betaln

        successes, trials = self.loss.counts(batch.numbers)
        counts = np.column_stack([trials - successes, successes])
        logs = np.where(counts > 0, self.loss.log_probabilities(fitted, batch), 0)
        return np.log1p(trials) + betaln(*(counts.T + 1)) - (counts * logs).sum(axis=1)

    def moments(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array, Array]:
        trials, p = self.most(batch), self._probabilities(fitted, batch)
        return trials * p, trials * p * (1 - p), np.maximum(trials - 1, 0)

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        from scipy.special import betainc, betaincinv

        (successes, trials), q = self.loss.counts(batch.numbers), 1 - self._probabilities(fitted, batch)
        failing, correlation = q[None], self.overdispersion(fitted, batch) / np.maximum(trials - 1, 1)
        if correlation.any():  # a beta-binomial is the mean of binomials at the beta's quantiles
            size = 1 / np.clip(correlation, 1e-9, 0.99) - 1
            failing = np.nan_to_num(betaincinv(q * size, (1 - q) * size, (np.arange(20)[:, None] + 0.5) / 20), nan=0.5)
        below = np.where(successes > 0, betainc(trials - successes + 1, np.maximum(successes, 1), failing), 0)
        through = np.where(successes < trials, betainc(np.maximum(trials - successes, 1), successes + 1, failing), 1)
        return spread_evenly(below.mean(axis=0), through.mean(axis=0))

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        c, probabilities = self.loss.c, self._probabilities(fitted, batch)
        return {f"{c}_mean": self.most(batch) * probabilities, f"{c}_probability": probabilities}

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        return {self.loss.c: random.binomial(self.most(batch).astype(np.int64), self._probabilities(fitted, batch))}

    def most(self, batch: Batch) -> Array:
        return self.loss.counts(batch.numbers)[1]

    def quantiles(self, tails: Array, batch: Batch, means: Array, errors: Array, overdispersion: Array) -> Array:
        """The quantiles are those of a binomial, mixed over a beta that supplies any further variance."""
        from scipy import stats

        trials = self.most(batch)
        failures = self._off_zero(trials - self._off_zero(means, errors, trials / 2), errors, trials / 2)
        p = np.nan_to_num(1 - failures / trials)
        ends = stats.binom.ppf(tails, trials, p)
        correlation = np.minimum(overdispersion / (trials - 1) + errors / (trials * trials * p * (1 - p)), 0.99)
        if (mixed := (trials > 1) & (correlation * trials > 0.01) & (p > 0) & (p < 1)).any():
            ends[:, mixed] = _beta_binomial(tails, trials[mixed], p[mixed], 1 / correlation[mixed] - 1)
        return ends


def _beta_binomial(tails: Array, trials: Array, p: Array, size: Array) -> Array:
    """Return (2, rows) quantiles. Beyond 200 trials they are those of the beta with the same two moments."""
    from scipy import stats

    spread = np.maximum(trials * (size + 1) / (size + trials) - 1, 1e-3)
    ends = np.round(trials * stats.beta.ppf(tails, p * spread, (1 - p) * spread))
    for count in np.unique(trials[trials <= 200]):
        rows = trials == count
        a, b = (share[rows, None] * size[rows, None] for share in (p, 1 - p))
        through = stats.betabinom.pmf(np.arange(count + 1), count, a, b).cumsum(axis=1)
        ends[:, rows] = np.minimum((through < tails[:, :, None]).sum(axis=2), count)
    return ends


def trials_advice(call: str, labels: Sequence[str]) -> str:
    """Say how to fit these labels as shares or counts, if they look like them."""
    try:
        numbers = np.array(labels, float)
    except ValueError:
        return ""
    if len(labels) < 3 or not numbers.min() >= 0 or (numbers.max() > 1 and (numbers % 1).any()):
        return ""
    what = "shares" if numbers.max() <= 1 else "counts"
    return f"if they are {what} out of some trials, write `{call}(successes, trials = n)` with those two columns"


class ScalarInformation(LikelihoodInformation):
    """A rate or a probability has the expected information n / V(theta), which is positive even without events.

    V = theta (1 - theta / upper), for the upper end of theta's range. At an end, V is taken one event away from it.
    """

    def __init__(self, loss: Loss, estimate: Estimate) -> None:
        super().__init__(loss, estimate)
        upper, sizes = DOMAINS[loss.kind][1], estimate.weights
        variances, common = (theta * (1 - theta / upper) for theta in (estimate.theta, estimate.common))
        one_event = 1 / np.where(sizes > 0, sizes, np.inf)
        inside = variances > np.minimum(one_event, common[0] or np.inf) / 100
        self._variances = np.where(inside, variances, np.minimum(one_event, upper / 4))
        self._variances[sizes == 0] = 1

    def scores(self, batch: Batch) -> Array:
        rows, count = self.loss.datafit.summarize(batch.one_stratum_per_row()), len(batch.strata)
        excess = rows.weights(count) * self.theta[batch.strata] - rows.dense("events", count)
        return (excess / self._variances[batch.strata])[:, None]

    def sums(self, batch: Batch) -> Summary:
        summary = self.loss.datafit.summarize(batch)
        return Summary(summary.strata, {"size": summary.arrays["weight"]}, additive=True)

    def curvature(self, sums: Sums) -> Curvature:
        return Blocks(self.space, (sums["size"] / self._variances)[:, None, None])

    def observations(self, rows: Array, sums: Sums) -> Array:
        return np.minimum(rows, sums["size"] * self._variances * rows / np.maximum(sums["weight"], 1e-300))

    def fewest_observations(self, edf: Array) -> Array:
        """The ends of theta's range have a caution of their own."""
        return np.zeros(len(edf))
