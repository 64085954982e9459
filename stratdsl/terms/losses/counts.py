"""What the losses of a count out of an exposure, or out of some trials, share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence
from stratdsl.terms.losses.base import Batch, Distribution, Loss, Parameters, Rule


def spread_evenly(below: Array, through: Array) -> tuple[Array, Array]:
    """The probability integral transform, with each count's own probability spread by a fixed sequence."""
    within = golden_sequence(np.arange(1, len(below) + 1))
    return below + within * (through - below), np.ones(len(below))


@dataclass(frozen=True)
class Counted(Loss):
    """`numeric` is any features, the count, and then any `denominator_column`."""

    def __post_init__(self) -> None:
        own = self.denominator_column
        if own in self.inputs:
            raise StratError(f"{quote(own)} is what the count is out of; to make it a feature too, copy it with `let`")
        getattr(super(), "__post_init__", lambda: None)()
        if own and (own == self.weights or self.numeric.count(own) > 1):
            role = "`weights`" if own == self.weights else "the count"
            raise StratError(f"{quote(own)} is what the count is out of, so it cannot also be {role}")

    def counts(self, numbers: Array) -> tuple[Array, Array]:
        """Each row's count, and what it is out of."""
        place = len(self.inputs)
        return numbers[:, place], numbers[:, place + 1] if self.denominator_column else np.ones(len(numbers))


@dataclass(frozen=True)
class Binomial(Counted):
    """Successes out of trials, in place of a label."""

    predictive = cached_property(lambda self: BinomialDistribution(self))

    if TYPE_CHECKING:  # from the loss over labels that it is combined with
        c: str
        trials: str

        def log_probabilities(self, fitted: Parameters, batch: Batch) -> Array: ...

    @property
    def numeric(self) -> tuple[str, ...]:
        return (*self.inputs, self.c, self.trials)

    @property
    def denominator_column(self) -> str:
        return self.trials

    @property
    def label(self) -> None:
        return None

    def row_rules(self, numbers: Array) -> Iterator[Rule]:
        (successes, trials), (c, n) = self.counts(numbers), self.numeric[-2:]
        yield Rule(n, (trials < 0) | (trials % 1 > 0), "a number of trials, which is whole and zero or more")
        yield Rule(c, successes < 0, "a count of successes, which is zero or more")
        yield Rule(c, successes > trials, f"at most the number of trials, {quote(n)}")
        whole = f"a whole number of successes; for a share, multiply it by {quote(n)} and round"
        yield Rule(c, np.abs(successes - np.round(successes)) > 1e-9 * trials, whole)

    def as_labels(self, batch: Batch) -> Batch:
        """Each row as a failure and a success, weighted by how many there were."""
        successes, trials = self.counts(batch.numbers)
        weights = batch.weights[:, None] * np.column_stack([trials - successes, successes])
        rows, codes = np.nonzero(weights > 0)
        return Batch(batch.strata[rows], weights[rows, codes], batch.numbers[rows], codes)


class CountDistribution(Distribution):
    loss: Counted
    calibration_axes = ("nominal quantile", "share of counts below it")
    calibration_cumulative = True

    def needed(self, given: Sequence[str] | None) -> tuple[str, ...]:
        return (*super().needed(given), *filter(None, [self.loss.denominator_column]))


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

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        from scipy.special import betainc

        (successes, trials), failing = self.loss.counts(batch.numbers), 1 - self._probabilities(fitted, batch)
        below = np.where(successes > 0, betainc(trials - successes + 1, np.maximum(successes, 1), failing), 0)
        through = np.where(successes < trials, betainc(np.maximum(trials - successes, 1), successes + 1, failing), 1)
        return spread_evenly(below, through)

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        c, probabilities = self.loss.c, self._probabilities(fitted, batch)
        return {f"{c}_mean": self.loss.counts(batch.numbers)[1] * probabilities, f"{c}_probability": probabilities}

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        trials = self.loss.counts(batch.numbers)[1].astype(np.int64)
        return {self.loss.c: random.binomial(trials, self._probabilities(fitted, batch))}


def trials_advice(call: str, labels: Sequence[str]) -> str:
    """Where these labels look like shares or counts, how to fit them as such."""
    try:
        numbers = np.array(labels, float)
    except ValueError:
        return ""
    if len(labels) < 3 or not numbers.min() >= 0 or (numbers.max() > 1 and (numbers % 1).any()):
        return ""
    what = "shares" if numbers.max() <= 1 else "counts"
    return f"if they are {what} out of some trials, write `{call}(successes, trials = n)` with those two columns"
