"""Logistic regression, binary and multinomial."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.linalg import chunks, inverse
from stratdsl.parallel.communicator import Serial
from stratdsl.support.registry import ColumnNames
from stratdsl.terms.losses import classes
from stratdsl.terms.losses.base import LOSSES, Batch, Parameters, Recession
from stratdsl.terms.losses.counts import Binomial, trials_advice
from stratdsl.terms.losses.regression import LinearFit, LinearTerm, Regression
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import ErrorMetric
from stratdsl.terms.regularizers import Folded, Regularizer

_HESSIAN_FREE_SIZE = 60  # coefficients, below which a Hessian costs only a few gradients


@LOSSES.register("logistic")
@dataclass(frozen=True)
class Logistic(Binomial, Regression):
    """The negative log-likelihood of a class, with logits theta' x.

    theta is a vector for two classes, of which the later in sorted order is positive, and else features × classes.
    With `trials`, c counts the successes among them.
    """

    datafit = cached_property(lambda self: MultinomialFit(self) if len(self.axes) == 2 else LogisticFit(self))
    features: ColumnNames = ()
    intercept: bool = True

    def classes(self, labels: Sequence[str]) -> tuple[str, ...]:
        if len(labels) < 2:
            raise StratError(
                f"every training row of {quote(self.c)} is {quote(labels[0])}; `logistic` needs two classes or more"
            )
        return tuple(labels)

    @property
    def share_advice(self) -> str:
        """Whole numbers are as likely to be classes as counts, so they get no advice."""
        advice = trials_advice("logistic", self.pooled.classes)
        return f"{quote(self.c)} has numbers, each taken as a class; {advice}" if "shares" in advice else ""

    def cautions(self) -> list[str]:
        return [self.share_advice] if self.share_advice else []

    def log_probabilities(self, fitted: Parameters, batch: Batch) -> Array:
        return _log_probabilities(self.responses(fitted["theta"], batch.strata, batch.numbers))

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"feature": self.row_names} | ({"class": self.pooled.classes} if len(self.pooled.classes) > 2 else {})


class LogisticFit(LinearFit):
    """f = log(1 + exp(eta)) - y eta, for a class y of 0 or 1."""

    loss: Logistic

    def summarize(self, batch: Batch) -> Summary:
        return super().summarize(self.loss.as_labels(batch))

    def outcomes(self, batch: Batch) -> dict[str, Array]:
        return {"class": batch.codes[:, None]}

    def values(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        return _softplus((1 - 2 * outcomes["class"]) * eta)

    def derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        return _sigmoid(eta) - outcomes["class"]

    def second_derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array:
        return (p := _sigmoid(eta)) * (1 - p)

    def row_expression(self, eta: Expression, outcomes: dict[str, Array]) -> Expression:
        import cvxpy as cp

        return cp.logistic(cp.multiply(1 - 2 * outcomes["class"][:, 0], eta[:, 0]))

    def margins(self, data: Summary) -> tuple[Array, Array]:
        """Each row's logit less each rival class's."""
        x, codes, count = data.arrays["x"], data.arrays["class"][:, 0], len(self.loss.pooled.classes)
        if count <= 2:
            return data.strata, x * (2 * codes - 1)[:, None]
        rows, rivals = np.nonzero(codes[:, None] != np.arange(count))
        signs = np.eye(count)[codes[rows]] - np.eye(count)[rivals]
        return data.strata[rows], (x[rows, :, None] * signs[:, None, :]).reshape(len(rows), self.space.size)

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        if self.loss.intercept:
            seen = np.zeros((count, len(self.loss.pooled.classes) or 2), bool)
            seen[grouped.strata, grouped.arrays["class"][:, 0]] = True
            if len(lacking := np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))):
                named = [f"the class {quote(name)}" for name in self.loss.pooled.classes]
                absent = (named or ["a failure", "a success"])[np.argmin(seen[lacking[0]])]
                cause = f"no training row has {absent}, which makes the classes separable by the intercept"
                cure = "couple these strata to others, since an intercept is not regularized"
                return Recession(lacking, cause, self.loss.share_advice or cure)
        return super().recession(grouped, count, terms, diagonal)

    def explain_recession(self, group: Summary, moving: Array) -> tuple[str, str]:
        label, names = quote(self.loss.c), self.named_features(moving)
        cause = f"the classes of {label} are separable by {names}, so the coefficients grow for ever"
        return cause, "add `regularize sum_squares(...)` or `l1(...)`"

    def suspect_groups(self, grouped: Summary, count: int) -> Array:
        """The components that may be separable. In the others Newton's method converges, with no class certain."""
        term = self.term(grouped, count, Folded())
        x, step = term.descend(Components(np.arange(count), count, Serial()), 15)
        theta, change = self.space.expand(x), self.space.expand(step)
        moving = np.abs(self.loss.responses(change, grouped.strata, grouped.arrays["x"])).max(axis=1) > 1e-3
        logs = _log_probabilities(self.loss.responses(theta, grouped.strata, grouped.arrays["x"]))
        return np.unique(grouped.strata[moving | ((logs.min(axis=1) < -25) & (len(logs) * x.shape[1] < 20_000))])


class MultinomialFit(LogisticFit):
    """f = log sum_j exp(eta_j) - eta_y, for the class y. Its term has that formula, in place of `values`."""

    def row_expression(self, eta: Expression, outcomes: dict[str, Array]) -> Expression:
        import cvxpy as cp

        observed = cp.sum(cp.multiply(np.eye(eta.shape[1])[outcomes["class"][:, 0]], eta), axis=1)
        return cp.log_sum_exp(eta, axis=1) - observed

    def term(self, data: Summary, count: int, folded: Folded) -> LinearTerm:
        return MultinomialTerm(self, data, count, folded.ridge)


class MultinomialTerm(LinearTerm):
    _last: tuple[Array, Array] | None = None  # the logits at which Hessians were last formed, and those Hessians
    _latest: tuple[Array, Array, Array] | None = None  # the argument and the results of `_softmax`

    @cached_property
    def _chosen(self) -> Array:
        """Place each row's weight at its class, in a (tiles, classes, width) array."""
        marks = self._outcomes["class"] == np.arange(self.space.shape[1])
        return np.ascontiguousarray((self._w * marks).transpose(0, 2, 1))

    def _softmax(self, x: Array) -> tuple[Array, Array]:
        """Each tile's loss, and the (tiles, classes, width) probabilities. Sums over classes then add whole rows."""
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            theta = x.reshape(len(x), *self.space.shape)[self._tiles.owners]
            logits = theta.transpose(0, 2, 1) @ self._x.transpose(0, 2, 1)
            logits -= logits.max(axis=1, keepdims=True)
            p = np.exp(logits)
            sums = p.sum(axis=1)
            losses = (self._w[:, :, 0] * np.log(sums)).sum(axis=1) - np.einsum("tcr,tcr->t", self._chosen, logits)
            p /= sums[:, None]
            self._latest = x.copy(), losses, p
        return self._latest[1:]

    def losses(self, x: Array) -> Array:
        return self._tiles.scatter(self._softmax(x)[0], len(x))

    def gradients(self, x: Array) -> Array:
        derivatives = self._softmax(x)[1] * self._w.transpose(0, 2, 1)
        derivatives -= self._chosen
        return self._tiles.scatter((derivatives @ self._x).transpose(0, 2, 1), len(x)).reshape(x.shape)

    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        """One stratum under a ridge is all but solved by Newton-CG steps, so that one Hessian serves the rest."""
        alone = everywhere.comm.sum(len(self.weights)) == 1
        if not (alone and self.damping.any()) or lipschitz_all or self.space.size < _HESSIAN_FREE_SIZE:
            return super().start(everywhere, lipschitz_all, lipschitz_some)
        # If every row had the classes' overall shares p, the Hessian would be X'WX ⊗ (diag(p) - p p') and the ridge.
        shares = self._chosen.sum(axis=(0, 2)) / self.weights[0]
        values, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
        gram, vectors = ((self._x * self._w).transpose(0, 2, 1) @ self._x).sum(axis=0), vectors[:, 1:]
        ridge = np.diag(self.damping[:: len(shares)] + 1e-10 * np.diag(gram))
        inverses = inverse(np.maximum(values[1:, None, None], 1e-12) * gram + ridge)

        def precondition(gradient: Array) -> Array:
            rotated = gradient.reshape(self.space.shape) @ vectors
            return (np.einsum("aij,ja->ia", inverses, rotated) @ vectors.T).reshape(gradient.shape)

        def solve(x: Array, gradient: Array) -> Array:
            times = partial(self._hessian_times, self._softmax(x)[1])
            return conjugate_gradients(times, precondition, np.vdot, gradient, tol=0.1, max_iterations=50).x

        return self.space.expand(self.descend(everywhere, 30, solve)[0])

    def _hessian_times(self, p: Array, direction: Array) -> Array:
        """The damped Hessian of a single stratum, whose rows have the probabilities p, times a (1, size) direction."""
        logits = direction.reshape(self.space.shape).T @ self._x.mT
        logits -= (p * logits).sum(axis=1, keepdims=True)
        logits *= p * self._w.mT
        return (logits @ self._x).sum(axis=0).T.reshape(direction.shape) + self.damping * direction

    def hessians(self, x: Array) -> Array:
        """The last Hessians are reused while the logits stay within 1e-4, and so they within 0.04%."""
        eta = self._eta(x)
        if self._last is not None and np.abs(eta - self._last[0]).max(initial=0) < 1e-4:
            return self._last[1].copy()
        hessians = self._tiles.scatter(self._tile_hessians(self._softmax(x)[1].transpose(0, 2, 1)), len(x))
        self._last = (eta, hessians.copy()) if hessians.size <= self._x.size or len(x) == 1 else None
        return hessians

    def _tile_hessians(self, p: Array) -> Array:
        """sum_i w_i (x_i x_i') ⊗ (diag(p_i) - p_i p_i'), from upper triangles. The second factor's rows sum to zero."""
        (features, count), (tiles, width, _) = self.space.shape, p.shape
        (i, j), (a, b) = np.triu_indices(features), np.triu_indices(count, 1)
        sums = np.zeros((tiles, len(i), len(a)))
        for group in chunks(tiles, width * len(i), 1 << 18):
            for run in chunks(width, (group.stop - group.start) * len(i), 1 << 18):
                x, shares = np.ascontiguousarray(self._x[group, run].transpose(0, 2, 1)), p[group, run]
                products, start = np.empty((len(x), len(i), x.shape[2])), 0
                for row in range(features):
                    np.multiply(x[:, row, None], x[:, row:], out=products[:, start : start + features - row])
                    start += features - row
                sums[group] -= products @ ((self._w[group, run] * shares)[..., a] * shares[..., b])
        rows, columns = np.empty((features, features), np.intp), np.empty((count, count), np.intp)
        rows[i, j] = rows[j, i] = np.arange(len(i))
        columns[a, b] = columns[b, a] = np.arange(len(a))
        np.fill_diagonal(columns, len(a) + np.arange(count))
        sums = np.concatenate([sums, -sums @ (np.eye(count)[a] + np.eye(count)[b])], axis=2)
        return sums[:, rows[:, None, :, None], columns[None, :, None, :]].reshape(
            tiles, self.space.size, self.space.size
        )

    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """A constant added to every class's logit changes no probability, and so is no error."""
        errors = super().error_metric(theta0, everywhere, scale)
        return lambda theta, others: errors(_centred(theta), list(map(_centred, others)))

    def equivalents(self, theta: Array, components: Components) -> Iterator[Array]:
        return classes.centred_logits(theta, components)


def _log_probabilities(logits: Array) -> Array:
    """Return those of every class, from one logit (the later class's) or one for each."""
    if logits.shape[-1] > 1:
        return classes.log_softmax(logits)
    return -_softplus(np.concatenate([logits, -logits], axis=-1))


def _centred(theta: Array) -> Array:
    return theta - theta.mean(axis=2, keepdims=True)


def _softplus(z: Array) -> Array:
    return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))


def _sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(np.minimum(-z, 700)))
