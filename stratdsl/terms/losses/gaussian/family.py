"""The `gaussian` call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stratdsl.errors import StratError, listing, quote, suggest
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import graded_eigh, not_definite, singular_below, unit_diagonal
from stratdsl.support.registry import ColumnNames
from stratdsl.terms.losses.base import LOSSES, Affine, Batch, Loss, Parameters, Recession
from stratdsl.terms.losses.gaussian import outputs
from stratdsl.terms.losses.gaussian.bounds import find_recession, mean_recession
from stratdsl.terms.losses.gaussian.term import SINGULAR, GaussianTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm
from stratdsl.terms.regularizers import Regularizer, Setting
from stratdsl.terms.regularizers.sums import Folded, fold
from stratdsl.terms.space import PRECISION, Space


@LOSSES.register("gaussian")
@dataclass(frozen=True)
class Gaussian(Loss):
    """y' theta y - log det theta, for a precision matrix theta. With `mean = true`, y - mu in place of y."""

    kind = PRECISION
    absorbs = frozenset({"ridge", "trace", "rows"})
    singular_means = "an infinite variance in some direction"
    calibration_axes = ("nominal coverage of the ellipsoid", "share of rows inside it")
    calibration_cumulative = True
    scores_predictions = True

    cols: ColumnNames
    mean: bool = False

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.cols

    @property
    def centred(self) -> tuple[str, ...]:
        return self.cols if self.mean else ()

    def check_step(self, step: str, columns: Sequence[str], mixes: bool) -> None:
        return

    def cautions(self) -> list[str]:
        pooled = self.pooled
        spread = np.sqrt(np.diag(pooled.covariance))
        # Further than a standard deviation from zero, and than a few rows could be by chance.
        far = np.abs(pooled.mean) > spread * max(1, 5 / math.sqrt(pooled.weight))
        if self.mean or not far.any():
            return []
        names = listing([quote(self.cols[j]) for j in np.flatnonzero(far)])
        return [
            f"`gaussian` takes every mean to be zero, but the mean of {names} is more than a standard deviation "
            "from it; write `gaussian(..., mean = true)`, or add `prepare center(...)`"
        ]

    @cached_property
    def space(self) -> Space:
        size = len(self.cols) + self.mean
        return Space(PRECISION, (size, size), bordered=self.mean)

    @cached_property
    def _spread(self) -> Array:
        return self.pooled.covariance if self.mean else self.pooled.second_moment

    @cached_property
    def _rotation(self) -> Array | None:
        """Nearly dependent columns are rotated apart row by row, before a sum of products can round them away."""
        values = np.linalg.eigvalsh(unit_diagonal(self._spread)[0])
        wanted = self.pooled.may_rotate and singular_below(values) < values[0] < 1e-6
        return graded_eigh(self._spread, 1e-16)[1] if wanted else None

    @cached_property
    def _moment(self) -> Array:
        """The pooled second moment of the rows as `summarize` arranges them."""
        size = len(self.cols)
        moment = np.full(self.space.shape, 0.0)
        moment[-1, -1] = np.diag(self._spread).mean() or 1
        moment[:size, :size] = self._spread if self._rotation is None else np.diag(graded_eigh(self._spread, 1e-16)[0])
        return moment

    def setting(self, term: Regularizer) -> Setting:
        if not term.sees_border:
            return super().setting(term)
        return Setting(PRECISION, self.space.shape, self._moment, self._offset)

    @property
    def _offset(self) -> float:
        return 1 + math.log(self._moment[-1, -1]) if self.mean else 0.0

    def summarize(self, batch: Batch) -> Summary:
        rows = batch.numbers - self.pooled.mean if self.mean else batch.numbers
        if self._rotation is not None:
            rows = rows @ self._rotation
        if self.mean:
            rows = np.column_stack([rows, np.full(len(rows), math.sqrt(self._moment[-1, -1]))])
        summary = Summary.of_moments(batch.strata, batch.weights, rows)
        summary.arrays["rows"] = np.bincount(batch.strata)[summary.strata].astype(float)
        return summary

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return GaussianTerm(self.space, data, count, folded, self._moment)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        count, size = theta.shape[0], len(self.cols)
        weights, units = data.weights(count), np.sqrt(np.diag(self.typical()))
        # Scaling to a unit diagonal changes log det by a constant, and is what lets a cone solver cope with units.
        scaled = cp.multiply(theta, 1 / np.outer(units, units).reshape(1, -1))
        matrices = [cp.reshape(scaled[k], self.space.shape, order="C") for k in range(count)]
        logs = sum(weights[k] * cp.log_det(matrices[k]) for k in np.flatnonzero(weights))
        constant = weights.sum() * (self._offset + 2 * np.log(units).sum())
        linear = cp.sum(cp.multiply(data.dense("moment", count).reshape(count, -1), theta))
        return linear - logs - constant, [matrices[k][:size, :size] >> 0 for k in np.flatnonzero(weights == 0)]

    def typical(self) -> Array:
        variances = np.diag(self._moment)
        units = np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        return 1 / np.outer(units, units)

    @property
    def scale(self) -> float:
        return self.pooled.weight * len(self.cols)

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        moments, rows = grouped.arrays["moment"], grouped.arrays["rows"]
        if not fold(terms, self.absorbs)[0].rows:
            kept = len(self.cols) + (self.mean and not diagonal)
            return find_recession(grouped.strata, moments[:, :kept, :kept], rows, self.cols, terms, diagonal)
        # With imaginary rows, every group has the pooled moment's null space and no other.
        pooled = self.pooled.weight * self._moment[None]
        found = find_recession(np.zeros(1), pooled, rows.sum(keepdims=True), self.cols, terms, diagonal)
        return found and replace(found, groups=np.arange(count))

    def uncoupled_recession(self, data: Summary, components: Array, terms: Sequence[Regularizer]) -> Recession | None:
        if not self.mean or fold(terms, self.absorbs)[0].rows:
            return None
        return mean_recession(components[data.strata], data.arrays["moment"], data.arrays["rows"], self.cols, terms)

    def singular(self, theta: Array, common: Array) -> Array:
        return not_definite(self.space.penalized(theta) - SINGULAR * self.space.penalized(common))

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        size = len(self.cols)
        matrix = affine.matrix if self._rotation is None else affine.matrix @ self._rotation
        precision = theta[:, :size, :size]
        published = {"theta": np.ascontiguousarray(precision)}
        if not np.array_equal(matrix, np.eye(size)):
            turned = matrix @ precision @ matrix.T
            published["theta"] = (turned + turned.transpose(0, 2, 1)) / 2
        if self.mean:
            scaled, units = unit_diagonal(precision)
            natural = -math.sqrt(self._moment[-1, -1]) * theta[:, :size, -1] / units
            # A singular stratum has no mean along its null space: it takes the pooled one there.
            deviations = (np.linalg.pinv(scaled, 1e-12, hermitian=True) @ natural[:, :, None])[:, :, 0] / units
            pooled = np.linalg.solve(affine.matrix.T, self.pooled.mean)
            published["mean"] = affine.offset + pooled + np.linalg.solve(matrix.T, deviations.T).T
        return published

    def residuals(self, fitted: Parameters, batch: Batch) -> Array:
        return batch.numbers - fitted["mean"][batch.strata] if self.mean else batch.numbers

    def _centres(self, fitted: Parameters, batch: Batch) -> Array:
        shift = np.zeros(batch.numbers.shape) if batch.shift is None else batch.shift
        return shift + fitted["mean"][batch.strata] if self.mean else shift

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return outputs.distances(fitted, batch.strata, self.residuals(fitted, batch))[1]

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        from scipy.special import chdtr

        squares = outputs.distances(fitted, batch.strata, self.residuals(fitted, batch))[0]
        return chdtr(len(self.cols), squares), np.ones(len(squares))

    def needed(self, given: Sequence[str] | None) -> tuple[str, ...]:
        for name in given or ():
            if name not in self.cols:
                raise StratError(f"the fit has no column {quote(name)}{suggest(name, self.cols, 'columns')}")
        return tuple(given or ())

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        known = np.isin(self.cols, list(given or ()))
        residuals, output = self.residuals(fitted, batch), dict[str, Array]()
        if not known.all():
            means, deviations = outputs.conditional(fitted, batch.strata, residuals, known)
            means += self._centres(fitted, batch)[:, ~known]
            for place, j in enumerate(np.flatnonzero(~known)):
                output |= {f"{self.cols[j]}_mean": means[:, place], f"{self.cols[j]}_std": deviations[:, place]}
        squares, losses = outputs.distances(fitted, batch.strata, residuals)
        losses[np.isnan(residuals).any(axis=1)] = np.nan
        return output | {"mahalanobis": np.sqrt(squares), "log_likelihood": -losses}

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        drawn = outputs.draw(fitted, batch.strata, random) + self._centres(fitted, batch)
        return dict(zip(self.cols, drawn.T, strict=True))

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"row": self.cols, "column": self.cols}

    @property
    def views(self) -> tuple[str, ...]:
        return ("covariance", "precision", "correlation", "partial_correlation", *["mean"] * self.mean, "theta")

    def view(self, fitted: Parameters, what: str) -> Array:
        if what == "mean":
            return fitted["mean"]
        if what in ("precision", "theta"):
            return fitted["theta"]
        if what == "partial_correlation":
            return outputs.partial_correlations(fitted["theta"])
        covariances = outputs.covariances(fitted)
        return covariances if what == "covariance" else unit_diagonal(covariances)[0]
