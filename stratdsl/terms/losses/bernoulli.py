"""Yes or no."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.errors import StratError, quote, quoted
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import positive_root
from stratdsl.terms.atoms import Atom, Logarithm
from stratdsl.terms.curvature import Typical
from stratdsl.terms.losses.base import LOSSES, Batch, Datafit, Parameters
from stratdsl.terms.losses.counts import Binomial, ScalarInformation, trials_advice
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm, Rotation, ScalarTerm, weighted_log
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import PROBABILITY, Space

_PAIRS = (("0", "1"), ("false", "true"), ("no", "yes"))


@LOSSES.register("bernoulli")
@dataclass(frozen=True)
class Bernoulli(Binomial):
    """The negative log-likelihood of one of two labels, where theta is the probability of the later in sorted order.

    With `trials`, c counts the successes among them.
    """

    kind = PROBABILITY
    datafit = cached_property(lambda self: BernoulliFit(self))
    information_type = ScalarInformation

    def classes(self, labels: Sequence[str]) -> tuple[str, ...]:
        if len(labels) == 2:
            return tuple(labels)
        for pair in _PAIRS:
            if len(labels) == 1 and labels[0].casefold() in pair:
                return pair
        held = quoted(labels)
        cure = "write them as 0 and 1"
        if len(labels) > 2:
            cure = "empty any cells that mean a missing value, or use `categorical`"
            if advice := trials_advice("bernoulli", labels):
                cure = f"{advice}; otherwise {cure}"
        raise StratError(
            f"`bernoulli` needs two outcomes, but the training rows of {quote(self.c)} hold {held}; {cure}"
        )

    def log_probabilities(self, fitted: Parameters, batch: Batch) -> Array:
        probabilities = fitted["theta"][batch.strata]
        with np.errstate(divide="ignore"):
            return np.log(np.column_stack([1 - probabilities, probabilities]))


class BernoulliFit(Datafit):
    loss: Bernoulli
    absorbs = frozenset({"ridge", "log"})

    def summarize(self, batch: Batch) -> Summary:
        batch = self.loss.as_labels(batch)
        yes, no = batch.weights * batch.codes, batch.weights * (1 - batch.codes)
        return Summary.of(batch.strata, {"weight": batch.weights, "events": yes, "no": no}, additive=True)

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return BernoulliTerm(
            self.space, data.dense("events", count) + folded.log, data.dense("no", count), folded.ridge
        )

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        loss = cp.Constant(0)
        for name, probabilities in (("events", theta[:, 0]), ("no", 1 - theta[:, 0])):
            if len(seen := np.flatnonzero(data.arrays[name])):
                loss -= data.arrays[name][seen] @ cp.log(probabilities[data.strata[seen]])
        return loss, [theta >= 0, theta <= 1]

    def singular(self, theta: Array, common: Array) -> Array:
        return (theta <= 1e-8 * common) | (1 - theta <= 1e-8 * (1 - common))


class BernoulliTerm(ScalarTerm):
    """-yes log theta - no log(1 - theta), with all arrays of shape (strata,)."""

    upper = 1.0

    def __init__(self, space: Space, yes: Array, no: Array, ridge: float) -> None:
        self.space, self.weights, self.ridge, self._yes, self._no = space, yes + no, ridge, yes, no
        self.dual_shares, self.fallback_shares = self.weights, np.ones(len(yes))

    def value(self, theta: Array) -> float:
        if not ((theta >= 0) & (theta <= 1)).all():
            return math.inf
        return -float((weighted_log(self._yes, theta) + weighted_log(self._no, 1 - theta)).sum())

    def prox(self, v: Array, step: Array) -> Array:
        """The root of x² - v x - a + b x / (1 - x), for a = step yes and b = step no, by Newton's method from above.

        The problem is mirrored so that the root lies in [0, 1/2]. The function is convex, so no step overshoots.
        """
        mirrored = 0.5 - v + 2 * step * (self._no - self._yes) < 0
        v = np.where(mirrored, 1 - v, v)
        a, b = step * np.where(mirrored, self._no, self._yes), step * np.where(mirrored, self._yes, self._no)
        x = np.minimum(positive_root(v - b, a), 0.5)
        for _ in range(60):
            residual, derivative = x * (x - v + b / (1 - x)) - a, 2 * x - v + b / (1 - x) ** 2
            change = np.divide(residual, derivative, out=np.zeros_like(x), where=(residual > 0) & (derivative > 0))
            x = np.maximum(x - change, 0)
            if (change <= 1e-9 * x).all():
                break
        return np.where(mirrored, 1 - x, x)

    def conjugate(self, y: Array) -> float:
        """The supremum is at the root in [0, 1] of y x² - (y - n) x - yes, mirrored to keep y >= 0."""
        size, yes, no = np.abs(y), np.where(y < 0, self._no, self._yes), np.where(y < 0, self._yes, self._no)
        # The root's distance from one, which is what is small when y is large.
        denominator = size + self.weights + np.sqrt((size - self.weights) ** 2 + 4 * size * yes)
        rest = np.minimum(2 * no / np.where(denominator > 0, denominator, 1), 1)
        return float((np.maximum(y, 0) - size * rest + weighted_log(yes, 1 - rest) + weighted_log(no, rest)).sum())

    def as_atoms(self) -> list[Atom]:
        return [Logarithm(1, 0, self._yes), Logarithm(-1, 1, self._no)]

    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        yes, weight = everywhere.average(self._yes)[0], everywhere.average(self.weights)[0]
        yes_inside = np.clip(yes, 1e-4 * weight, (1 - 1e-4) * weight)
        return np.array([yes_inside / (weight + lipschitz_all + math.sqrt(self.ridge * yes))])

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Typical:
        yes, no = everywhere.average(self._yes)[0], everywhere.average(self._no)[0]
        return Typical(None, yes / theta0**2 + no / (1 - theta0) ** 2)
