"""What the losses with features share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from stratdsl.errors import StratError, quote, quoted
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.design import Design
from stratdsl.numerics.grouping import Tiles
from stratdsl.numerics.linalg import chunks
from stratdsl.terms.losses.base import Affine, Batch, Distribution, Loss, Parameters
from stratdsl.terms.losses.recession import VectorFit
from stratdsl.terms.losses.smooth import SmoothTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import COEFFICIENTS, Space


@dataclass(frozen=True)
class Regression(Loss):
    """A loss of theta' x. A subclass declares the fields `features` and `intercept`, in its own order.

    theta_k has a row for each feature, and then the intercept. The features must be the first of `numeric`.
    """

    kind = COEFFICIENTS
    prepares_targets: ClassVar[bool] = False  # whether `prepare` may shift and scale the targets too

    def __post_init__(self) -> None:
        if not self.inputs and not self.has_intercept:
            raise StratError("there is nothing to fit without features or an intercept; name some `features`")
        if both := set(self.inputs) & {*self.numeric[len(self.inputs) :], self.label}:
            raise StratError(f"{quote(min(both, key=str))} is both a feature and a target; take it out of `features`")

    @property
    def has_scale_part(self) -> bool:  # type: ignore[override]
        return self.has_intercept

    @property
    def has_intercept(self) -> bool:
        return bool(getattr(self, "intercept", False))

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(getattr(self, "features", ()))

    @cached_property
    def space(self) -> Space:
        return Space(COEFFICIENTS, tuple(map(len, self.axes.values())), bordered=self.has_intercept)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"feature": self.row_names}

    @property
    def centred(self) -> tuple[str, ...]:
        return self.inputs if self.has_intercept else ()

    def check_step(self, step: str, columns: Sequence[str], mixes: bool) -> None:
        if not self.prepares_targets:
            super().check_step(step, columns, mixes)
        elif mixes and 0 < len(set(columns) & set(self.inputs)) < len(columns):
            raise StratError(f"{quote(step)} would mix features with targets; give each group a step of its own")

    @property
    def row_names(self) -> tuple[str, ...]:
        return (*self.inputs, "(intercept)") if self.has_intercept else self.inputs

    def design(self, numbers: Array) -> Array:
        features = numbers[:, : len(self.inputs)]
        return np.column_stack([features, np.ones(len(features))]) if self.has_intercept else features

    def responses(self, theta: Array, strata: Array, numbers: Array) -> Array:
        """Return theta' x, as (rows, outputs)."""
        design, matrices = self.design(numbers), theta.reshape(len(theta), theta.shape[1], -1)
        result = np.empty((len(design), matrices.shape[2]))
        for run in chunks(len(design), matrices[0].size, 1 << 20):
            result[run] = np.einsum("ri,rij->rj", design[run], matrices[strata[run]])
        return result


class RegressionDistribution(Distribution):
    """Predicts theta' x for the numeric columns after the features."""

    loss: Regression

    def residuals(self, fitted: Parameters, batch: Batch) -> Array:
        targets = batch.numbers[:, len(self.loss.inputs) :]
        return targets - self.loss.responses(fitted["theta"], batch.strata, batch.numbers)

    def _means(self, fitted: Parameters, batch: Batch) -> Array:
        means = self.loss.responses(fitted["theta"], batch.strata, batch.numbers)
        return means if batch.shift is None else means + batch.shift[:, len(self.loss.inputs) :]

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        names = [f"{name}_{self.predicts}" for name in self.loss.numeric[len(self.loss.inputs) :]]
        return dict(zip(names, self._means(fitted, batch).T, strict=True))


class RegressionFit(VectorFit):
    loss: Regression

    def grams(self, data: Summary) -> Summary:
        """A summary whose "moment" has X'WX as its leading block."""
        return data if data.additive else Summary.of_moments(data.strata, data.arrays["weight"], data.arrays["x"])

    @property
    def _predicts_targets(self) -> bool:
        """Otherwise theta' x is a logit or the log of a rate, which has no unit."""
        return self.loss.information_type.dispersion is None

    def typical_response(self) -> tuple[Array, float]:
        if not self._predicts_targets:
            return super().typical_response()
        pooled = self.loss.pooled
        squares = np.diag(pooled.covariance if self.loss.centred else pooled.second_moment)[len(self.loss.inputs) :]
        return np.sqrt(squares), float(squares.sum())

    def typical(self) -> Array:
        sizes = np.sqrt(np.diag(self.loss.pooled.second_moment))
        sizes[sizes == 0] = 1
        per_feature = (np.ones(self.space.shape).T / self.loss.design(sizes[None])[0]).T
        return per_feature * sizes[len(self.loss.inputs) :] if self._predicts_targets else per_feature

    def design_grams(self, data: Summary, count: int) -> Array:
        """Return X'WX as (count, rows, rows), with zeros for the strata without rows."""
        return self.grams(data).dense("moment", count)[:, : self.space.rows, : self.space.rows]

    def margins(self, data: Summary) -> tuple[Array, Array]:
        """No prediction may change, unless a subclass knows better."""
        grams, rows, size = self.grams(data), self.space.rows, self.space.size
        changes = np.kron(grams.arrays["moment"][:, :rows, :rows], np.eye(size // rows)).reshape(-1, size)
        changes /= np.maximum(np.abs(changes).max(axis=1, keepdims=True), 1e-300)
        return np.tile(np.repeat(grams.strata, size), 2), np.r_[changes, -changes]

    def named_features(self, marks: Array) -> str:
        """Name the features among the marked rows of theta."""
        return quoted(name for name, marked in zip(self.loss.inputs, marks, strict=False) if marked)

    @property
    def carried(self) -> tuple[str, ...]:
        return self.loss.numeric if self.loss.has_intercept and self.loss.prepares_targets else self.loss.centred

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        """Coefficients of the prepared features and targets, as coefficients of the raw ones."""
        count = len(self.loss.inputs)
        raw = theta.copy()
        raw[:, :count] = np.einsum("ij,kj...->ki...", affine.matrix[:count, :count], theta[:, :count])
        if self.loss.has_intercept:
            raw[:, -1] -= np.einsum("i,ki...->k...", affine.offset[:count], raw[:, :count])
        if self.loss.prepares_targets:
            outputs = raw.reshape(*raw.shape[:2], -1) @ np.linalg.inv(affine.matrix[count:, count:])
            if self.loss.has_intercept:
                outputs[:, -1] += affine.offset[count:]
            raw = outputs.reshape(raw.shape)
        return {"theta": raw}

    def memory(self, count: int, rows: int) -> float:
        return 8.0 * 4 * count * self.space.size**2


class LinearFit(RegressionFit):
    """sum_i w_i f(eta_i, row i), with the linear predictor eta = theta' x, as in a generalized linear model.

    A subclass gives f and its derivatives in eta. Each takes `eta` and a dict of `outcomes`, all (..., outputs), and
    returns that shape. They must be finite where every outcome is zero, since such rows pad the batches.
    """

    keeps_rows = True
    never_negative: ClassVar[bool] = True  # of `values`; otherwise a norm on the edges gets no lower bound

    def outcomes(self, batch: Batch) -> dict[str, Array]:
        """Return what f reads, each (rows, outputs). By default "y" is the numeric columns after the features."""
        return {"y": batch.numbers[:, len(self.loss.inputs) :]}

    @abstractmethod
    def values(self, eta: Array, outcomes: dict[str, Array]) -> Array: ...

    @abstractmethod
    def derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array: ...

    @abstractmethod
    def second_derivatives(self, eta: Array, outcomes: dict[str, Array]) -> Array: ...

    @abstractmethod
    def row_expression(self, eta: Expression, outcomes: dict[str, Array]) -> Expression:
        """f for cvxpy, of shape (rows,)."""

    def summarize(self, batch: Batch) -> Summary:
        rows = {"weight": batch.weights, "x": self.loss.design(batch.numbers)} | self.outcomes(batch)
        return Summary.of(batch.strata, rows, additive=False)

    def term(self, data: Summary, count: int, folded: Folded) -> "LinearTerm":
        return LinearTerm(self, data, count, folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        rows, width = data.arrays["x"].shape
        if not rows:
            return cp.Constant(0), []
        design = Design(data.strata, data.arrays["x"], theta.shape[0]).matrix
        eta = design @ cp.reshape(theta, (theta.shape[0] * width, self.space.size // width), order="C")
        return data.arrays["weight"] @ self.row_expression(eta, data.arrays), []

    def memory(self, count: int, rows: int) -> float:
        return super().memory(count, rows) + 8.0 * 8 * rows * self.space.size


class LinearTerm(SmoothTerm):
    """The gradient X'W f' and Hessian X'W diag(f'') X of a `LinearFit`. Rows are held as (tiles, width, ...)."""

    def __init__(self, fit: LinearFit, data: Summary, count: int, ridge: float) -> None:
        super().__init__(fit.space, data.weights(count), ridge)
        self.scalable = self.never_negative = fit.never_negative
        self._fit, self._tiles = fit, Tiles(data.strata)
        self._outcomes = {name: self._tiles.pad(values) for name, values in data.arrays.items()}
        self._x, self._w = self._outcomes.pop("x"), self._outcomes.pop("weight")[:, :, None]

    def _eta(self, x: Array) -> Array:
        theta = x.reshape(len(x), self.space.rows, -1).take(self._tiles.owners, axis=0)
        return self._x * theta if self.space.rows == 1 else self._x @ theta

    def losses(self, x: Array) -> Array:
        values = self._w * self._fit.values(self._eta(x), self._outcomes)
        return self._tiles.scatter(values.sum(axis=(1, 2)), len(x))

    def gradients(self, x: Array) -> Array:
        derivatives = self._w * self._fit.derivatives(self._eta(x), self._outcomes)
        return self._tiles.scatter(self._x.transpose(0, 2, 1) @ derivatives, len(x)).reshape(x.shape)

    def hessians(self, x: Array) -> Array:
        """The formula is for one output. With several, a subclass supplies the derivatives between them."""
        curvatures = self._w * self._fit.second_derivatives(self._eta(x), self._outcomes)
        return self._tiles.scatter(self._x.transpose(0, 2, 1) @ (self._x * curvatures), len(x))
