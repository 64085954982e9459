"""A distribution over the levels of one column."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.errors import quote
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import diagonals
from stratdsl.terms.losses import classes
from stratdsl.terms.losses.base import LOSSES, Batch, Parameters
from stratdsl.terms.losses.recession import VectorFit
from stratdsl.terms.losses.smooth import SmoothTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm, ErrorMetric
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import LOGITS, Space


@LOSSES.register("categorical")
@dataclass(frozen=True)
class Categorical(classes.OverClasses):
    """The negative log-likelihood of a level, with one logit per level."""

    kind = LOGITS
    datafit = cached_property(lambda self: CategoricalFit(self))

    def log_probabilities(self, fitted: Parameters, batch: Batch) -> Array:
        return classes.log_softmax(fitted["theta"][batch.strata])

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"level": self.pooled.classes}


class CategoricalFit(VectorFit):
    loss: Categorical

    def summarize(self, batch: Batch) -> Summary:
        strata, which = np.unique(batch.strata, return_inverse=True)
        size = self.space.size
        counts = np.bincount(which * size + batch.codes, batch.weights, len(strata) * size).reshape(-1, size)
        return Summary(strata, {"weight": counts.sum(axis=1), "counts": counts}, additive=True)

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return CategoricalTerm(self.space, data.dense("counts", count), folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        if not len(data.strata):
            return cp.Constant(0), []
        logits = theta[data.strata]
        observed = cp.sum(cp.multiply(data.arrays["counts"], logits))
        return data.arrays["weight"] @ cp.log_sum_exp(logits, axis=1) - observed, []

    def margins(self, data: Summary) -> tuple[Array, Array]:
        """Each level that a stratum has against the first that it has, and that one against every level."""
        seen, unit = data.arrays["counts"] > 0, np.eye(self.space.size)
        first = unit[seen.argmax(axis=1)]
        (every, levels), (some, present) = np.nonzero(np.ones_like(seen)), np.nonzero(seen)
        return data.strata[np.r_[every, some]], np.r_[first[every] - unit[levels], unit[present] - first[some]]

    def suspect_groups(self, grouped: Summary, count: int) -> Array:
        return grouped.strata[(grouped.arrays["counts"] == 0).any(axis=1)]

    def explain_recession(self, group: Summary, moving: Array) -> tuple[str, str]:
        absent = quote(self.loss.pooled.classes[group.arrays["counts"][0].argmin()])
        cause = f"no training row has the level {absent} of {quote(self.loss.c)}, so its logit falls for ever"
        return cause, "couple the strata with a `graph`, or add `regularize sum_squares(...)`"

    def memory(self, count: int, rows: int) -> float:
        return super().memory(count, rows) + 8.0 * 8 * self.space.size**2


class CategoricalTerm(SmoothTerm):
    """n log sum exp x - <counts, x>. Its Hessian n (diag(p) - p p') is inverted by the Sherman-Morrison formula."""

    rotates = False

    def __init__(self, space: Space, counts: Array, ridge: float) -> None:
        super().__init__(space, counts.sum(axis=1), ridge)
        self._counts = counts

    def losses(self, x: Array) -> Array:
        return -(self._counts * classes.log_softmax(x)).sum(axis=1)

    def gradients(self, x: Array) -> Array:
        return self.weights[:, None] * np.exp(classes.log_softmax(x)) - self._counts

    def hessians(self, x: Array) -> Array:
        p = np.exp(classes.log_softmax(x))
        hessians = -self.weights[:, None, None] * p[:, :, None] * p[:, None, :]
        diagonals(hessians)[...] += self.weights[:, None] * p
        return hessians

    def hessian_sums(self, x: Array, components: Components) -> Array:
        if components.count > 1:
            return super().hessian_sums(x, components)
        p = np.exp(classes.log_softmax(x))
        return components.comm.sum(np.diag(self.weights @ p) - (self.weights * p.T) @ p)[None]

    def newton_steps(self, x: Array, gradients: Array, basis: Array) -> Array:
        p, steps = np.exp(classes.log_softmax(x)), np.diag(basis)
        penalty = steps**-2 + self.damping
        expected = self.weights[:, None] * p
        diagonal = penalty + expected
        plain = gradients / steps / diagonal
        correction = (p * plain).sum(axis=1) / (p * penalty / diagonal).sum(axis=1)
        return (plain + correction[:, None] * expected / diagonal) / steps

    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """The largest relative change in a level's probability."""
        logs = classes.log_softmax
        return lambda theta, others: np.abs(logs(np.array(others)) - logs(theta)).max((0, 2))

    def equivalents(self, theta: Array, components: Components) -> Iterator[Array]:
        return classes.centred_logits(theta, components)
