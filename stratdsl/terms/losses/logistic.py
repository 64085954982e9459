"""Logistic regression, binary and multinomial."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.errors import StratError, listing, quote
from stratdsl.graphs.components import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.grouping import Tiles
from stratdsl.parallel.communicator import Serial
from stratdsl.support.registry import ColumnNames
from stratdsl.terms.losses import classes
from stratdsl.terms.losses.base import LOSSES, Affine, Batch, Parameters, Recession
from stratdsl.terms.losses.recession import Freedom, reward_recession
from stratdsl.terms.losses.regression import Regression
from stratdsl.terms.losses.smooth import SmoothTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import Metric
from stratdsl.terms.regularizers import Regularizer
from stratdsl.terms.regularizers.sums import Folded
from stratdsl.terms.space import COEFFICIENTS, Space


@LOSSES.register("logistic")
@dataclass(frozen=True)
class Logistic(Regression, classes.OverClasses):
    """The negative log-likelihood of a class, with logits theta' x.

    theta is a vector for two classes, of which the later in sorted order is positive, and else features × classes.
    """

    keeps_rows = True
    features: ColumnNames = ()
    intercept: bool = True

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.features

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.features

    def classes(self, labels: Sequence[str]) -> tuple[str, ...]:
        if len(labels) < 2:
            raise StratError(
                f"every training row of {quote(self.c)} is {quote(labels[0])}; `logistic` needs two classes or more"
            )
        return tuple(labels)

    @cached_property
    def space(self) -> Space:
        count = len(self.pooled.classes)
        return Space(COEFFICIENTS, (len(self.row_names), *[count] * (count > 2)), bordered=self.intercept)

    def summarize(self, batch: Batch) -> Summary:
        rows = {"weight": batch.weights, "x": self.design(batch.numbers), "class": batch.codes}
        return Summary.of(batch.strata, rows, additive=False)

    def grams(self, data: Summary) -> Summary:
        return Summary.of_moments(data.strata, data.arrays["weight"], data.arrays["x"])

    def term(self, data: Summary, count: int, folded: Folded) -> "LogisticTerm":
        return LogisticTerm(self.space, data, count, folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp
        import scipy.sparse

        x, codes, weights = data.arrays["x"], data.arrays["class"], data.arrays["weight"]
        if not len(x):
            return cp.Constant(0), []
        width = x.shape[1]
        places = (data.strata[:, None] * width + np.arange(width)).ravel()
        design = scipy.sparse.csr_array(
            (x.ravel(), places, width * np.arange(len(x) + 1)), (len(x), theta.shape[0] * width)
        )
        logits = design @ cp.reshape(theta, (theta.shape[0] * width, self.space.size // width), order="C")
        if logits.shape[1] == 1:
            return weights @ cp.logistic(cp.multiply(1 - 2 * codes, logits[:, 0])), []
        own = cp.sum(cp.multiply(np.eye(logits.shape[1])[codes], logits), axis=1)
        return weights @ (cp.log_sum_exp(logits, axis=1) - own), []

    def typical(self) -> Array:
        return (np.ones(self.space.shape).T / self.feature_sizes()).T

    def _margins(self, data: Summary) -> Array:
        """The map from flat theta to each row's logit less each rival class's."""
        x, codes, count = data.arrays["x"], data.arrays["class"], len(self.pooled.classes)
        if count == 2:
            return x * (2 * codes - 1)[:, None]
        rows, rivals = np.nonzero(codes[:, None] != np.arange(count))
        signs = np.eye(count)[codes[rows]] - np.eye(count)[rivals]
        return (x[rows, :, None] * signs[:, None, :]).reshape(len(rows), self.space.size)

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        if self.intercept:
            seen = np.zeros((count, len(self.pooled.classes)), bool)
            seen[grouped.strata, grouped.arrays["class"]] = True
            if len(lacking := np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))):
                absent = quote(self.pooled.classes[np.argmin(seen[lacking[0]])])
                cause = f"no training row has the class {absent}, which makes the classes separable by the intercept"
                return Recession(lacking, cause, "couple these strata to others, since an intercept is not regularized")
        if (freedom := Freedom(self.space, terms)).confined:
            return None
        for group in self._suspects(grouped, count):
            margins = self._margins(grouped.part(group, group + 1))
            if (direction := freedom.best(margins.sum(axis=0), rising=margins)) is not None:
                used = np.abs(direction).reshape(len(self.row_names), -1).max(axis=1) > 1e-6
                names = listing([quote(name) for name, own in zip(self.features, used, strict=False) if own])
                cause = f"the classes of {quote(self.c)} are separable by {names}, so the coefficients grow for ever"
                return Recession(np.array([group]), cause, "add `regularize sum_squares(...)` or `l1(...)`")
        return reward_recession(self.space, terms, count, lambda group: self._margins(grouped.part(group, group + 1)))

    def _suspects(self, grouped: Summary, count: int) -> Array:
        """The components that may be separable. Elsewhere Newton's method settles, with no row's class certain."""
        term = self.term(grouped, count, Folded())
        x, step = term.descend(Components(np.arange(count), count, Serial()), 15)
        theta, change = self.space.expand(x), self.space.expand(step)
        moving = np.abs(self.responses(change, grouped.strata, grouped.arrays["x"])).max(axis=1) > 1e-3
        logs = _log_probabilities(self.responses(theta, grouped.strata, grouped.arrays["x"]))
        return np.unique(grouped.strata[moving | ((logs.min(axis=1) < -25) & (len(logs) * x.shape[1] < 20_000))])

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        return {"theta": self.raw_features(theta, affine)}

    def logs(self, fitted: Parameters, batch: Batch) -> Array:
        return _log_probabilities(self.responses(fitted["theta"], batch.strata, batch.numbers))

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"feature": self.row_names} | ({"class": self.pooled.classes} if len(self.space.shape) == 2 else {})

    def memory(self, count: int, rows: int) -> float:
        return super().memory(count, rows) + 8.0 * 8 * rows * self.space.size


def _log_probabilities(logits: Array) -> Array:
    """Of every class, from one logit (the later class's) or one for each."""
    if logits.shape[-1] > 1:
        return classes.log_softmax(logits)
    return -_softplus(np.concatenate([logits, -logits], axis=-1))


def _centred(theta: Array) -> Array:
    return theta - theta.mean(axis=2, keepdims=True)


def _softplus(z: Array) -> Array:
    return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))


class LogisticTerm(SmoothTerm):
    """Arrays over rows are (tiles, width, ...). Padding has no weight."""

    def __init__(self, space: Space, data: Summary, count: int, ridge: float) -> None:
        super().__init__(space, data.weights(count), ridge)
        self._tiles = Tiles(data.strata)
        self._x, self._w = self._tiles.pad(data.arrays["x"]), self._tiles.pad(data.arrays["weight"])[:, :, None]
        self._outputs = space.size // space.shape[0]
        codes = self._tiles.pad(data.arrays["class"])[:, :, None]
        self._y = 1.0 * (codes == (np.arange(self._outputs) if self._outputs > 1 else 1))

    def _logits(self, x: Array) -> Array:
        return self._x @ x.reshape(len(x), -1, self._outputs)[self._tiles.owners]

    def _probabilities(self, x: Array) -> Array:
        logits = self._logits(x)
        return np.exp(classes.log_softmax(logits)) if self._outputs > 1 else 1 / (1 + np.exp(np.minimum(-logits, 700)))

    def _by_stratum(self, per_tile: Array) -> Array:
        return self._tiles.scatter(per_tile, len(self.weights))

    def losses(self, x: Array) -> Array:
        logits = self._logits(x)
        rows = -self._y * classes.log_softmax(logits) if self._outputs > 1 else _softplus((1 - 2 * self._y) * logits)
        return self._by_stratum((self._w * rows).sum(axis=(1, 2)))

    def gradients(self, x: Array) -> Array:
        errors = self._w * (self._probabilities(x) - self._y)
        return self._by_stratum(self._x.transpose(0, 2, 1) @ errors).reshape(x.shape)

    def hessians(self, x: Array) -> Array:
        p, across = self._probabilities(x), self._x.transpose(0, 2, 1)
        if self._outputs == 1:
            return self._by_stratum(across @ (self._x * (self._w * p * (1 - p))))
        spread = (self._x[..., None] * p[:, :, None, :]).reshape(*p.shape[:2], self.space.size)
        weighted = spread * self._w
        hessians = -(spread.transpose(0, 2, 1) @ weighted)
        blocks = hessians.reshape(len(p), *self.space.shape, *self.space.shape)
        np.einsum("tiaja->tija", blocks)[...] += (across @ weighted).reshape(len(p), across.shape[1], *self.space.shape)
        return self._by_stratum(hessians)

    def metric(self, theta0: Array, everywhere: Components, scale: float) -> Metric:
        """A constant added to every class's logit changes no probability, and so is no error."""
        errors = super().metric(theta0, everywhere, scale)
        if self._outputs == 1:
            return errors
        return lambda theta, others: errors(_centred(theta), list(map(_centred, others)))

    def equivalents(self, theta: Array, components: Components) -> Iterator[Array]:
        return classes.centred_logits(theta, components) if self._outputs > 1 else iter(())
