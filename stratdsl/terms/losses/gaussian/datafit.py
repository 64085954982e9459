"""The Gaussian loss as the solvers see it, and the coordinates in which it is solved."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.blocks import diagonal_blocks
from stratdsl.numerics.hermitian import embedded, log_det_expression, real_form
from stratdsl.numerics.linalg import adjoint, graded_eigh, not_definite, singular_below, unit_diagonal
from stratdsl.terms.losses.base import Affine, Batch, Datafit, Parameters, Recession
from stratdsl.terms.losses.gaussian.recession import find_recession, mean_recession
from stratdsl.terms.losses.gaussian.term import SINGULAR, GaussianTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm
from stratdsl.terms.regularizers import Folded, Regularizer, RegularizerSetting, fold
from stratdsl.terms.space import PRECISION


class GaussianFit(Datafit):
    absorbs = frozenset({"ridge", "trace", "rows"})
    share_when_huge = 0.55  # since its history is then short, and is dropped at each check

    @cached_property
    def _spread(self) -> Array:
        return self.loss.pooled.covariance if self.space.bordered else self.loss.pooled.second_moment

    @cached_property
    def _rotation(self) -> Array | None:
        """Nearly dependent columns are rotated apart row by row, before a sum of products can round them away."""
        if not self.loss.pooled.may_rotate:
            return None
        values = np.linalg.eigvalsh(unit_diagonal(self._spread)[0])
        return graded_eigh(self._spread, 1e-16)[1] if singular_below(values) < values[0] < 1e-6 else None

    @cached_property
    def moment(self) -> Array:
        """The pooled second moment of the rows as `summarize` arranges them, in its real form."""
        size = len(self.loss.numeric)
        moment = np.zeros(self.space.shape)
        moment[-1, -1] = np.diag(self._spread).real.mean() or 1
        spread = self._spread if self._rotation is None else np.diag(graded_eigh(self._spread, 1e-16)[0])
        moment[:size, :size] = real_form(spread)
        return moment

    @property
    def _offset(self) -> float:
        return 1 + math.log(self.moment[-1, -1]) if self.space.bordered else 0.0

    def _arranged(self, batch: Batch) -> Array:
        """The rows, centred if there is a mean, and rotated."""
        rows = batch.numbers - self.loss.pooled.mean if self.space.bordered else batch.numbers
        return rows if self._rotation is None else rows @ self._rotation.conj()

    def _bordered(self, rows: Array) -> Array:
        """If there is a mean, each row ends in a constant."""
        if not self.space.bordered:
            return rows
        return np.column_stack([rows, np.full(len(rows), math.sqrt(self.moment[-1, -1]))])

    def summarize(self, batch: Batch) -> Summary:
        summary = Summary.of_moments(batch.strata, batch.weights, self._bordered(self._arranged(batch)))
        summary.arrays["rows"] = np.bincount(batch.strata)[summary.strata].astype(float)
        return summary

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return GaussianTerm(self.space, data, count, folded, self.moment)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        count, size = theta.shape[0], len(self.loss.numeric)
        weights, units = data.weights(count), np.sqrt(np.diag(self.typical()))
        # Scaling to a unit diagonal changes log det by a constant, and is what lets a cone solver cope with units.
        scaled = cp.multiply(theta, 1 / np.outer(units, units).reshape(1, -1))
        matrices = [cp.reshape(scaled[k], self.space.shape, order="C") for k in range(count)]
        hermitian = self.space.hermitian
        logs = sum(weights[k] * log_det_expression(matrices[k], hermitian) for k in np.flatnonzero(weights))
        constant = weights.sum() * (self._offset + 2 * np.log(units).sum())
        linear = cp.sum(cp.multiply(data.dense("moment", count).reshape(count, -1), theta))
        empty = [matrices[k][:size, :size] for k in np.flatnonzero(weights == 0)]
        return linear - logs - constant, [(embedded(matrix) if hermitian else matrix) >> 0 for matrix in empty]

    def typical(self) -> Array:
        variances = np.diag(self.moment)
        units = np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        return 1 / np.outer(units, units)

    def largest_entries(self, shape: tuple[int, ...]) -> Iterator[tuple[list[str], Array, float]]:
        names = self.loss.numeric
        narrowest = self._narrowest(len(names), 2)
        places = [j for j, _ in narrowest] if shape[0] == len(names) else [0, 1]
        for (j, spread), place in zip(narrowest, places, strict=False):
            (i, least), theta = narrowest[0], np.zeros(shape)
            theta[places[0], place] = theta[place, places[0]] = 1 / least / spread
            yield [names[k] for k in sorted({i, j})], theta, self.loss.pooled.weight

    def setting(self, term: Regularizer) -> RegularizerSetting:
        if not term.sees_border:
            return super().setting(term)
        return RegularizerSetting(
            PRECISION, self.space.shape, self.moment, self._offset, hermitian=self.space.hermitian
        )

    @property
    def scale(self) -> float:
        return self.loss.pooled.weight * len(self.loss.numeric)

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        moments, rows = self.space.matrices(grouped.arrays["moment"]), grouped.arrays["rows"]
        if not fold(terms, self.absorbs)[0].rows:
            kept = len(self.loss.numeric) + (self.space.bordered and not diagonal)
            return find_recession(grouped.strata, moments[:, :kept, :kept], rows, self.loss.numeric, terms, diagonal)
        # With imaginary rows, every group has the pooled moment's null space and no other.
        pooled = self.loss.pooled.weight * self.space.matrices(self.moment[None])
        recession = find_recession(np.zeros(1), pooled, rows.sum(keepdims=True), self.loss.numeric, terms, diagonal)
        return None if recession is None else replace(recession, groups=np.arange(count))

    def uncoupled_recession(self, data: Summary, components: Array, terms: Sequence[Regularizer]) -> Recession | None:
        if not self.space.bordered or fold(terms, self.absorbs)[0].rows:
            return None
        moments, rows = self.space.matrices(data.arrays["moment"]), data.arrays["rows"]
        return mean_recession(components[data.strata], moments, rows, self.loss.numeric, terms)

    def singular(self, theta: Array, common: Array) -> Array:
        excess = self.space.penalized(theta)
        if common is not theta:
            excess = excess - SINGULAR * self.space.penalized(common)
        groups = [blocks for _, blocks in diagonal_blocks(self.space.matrices(excess))]
        flags = [not_definite(blocks.reshape(-1, *blocks.shape[2:])).reshape(blocks.shape[:2]) for blocks in groups]
        return np.asarray(np.hstack(flags).any(axis=1))

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        size, theta = len(self.loss.numeric), self.space.matrices(theta)
        matrix = affine.matrix if self._rotation is None else affine.matrix @ self._rotation.conj()
        precision = theta[:, :size, :size]
        published = {"theta": np.ascontiguousarray(precision)}
        if np.count_nonzero(matrix) > np.count_nonzero(scales := np.diag(matrix)):
            rotated = matrix.conj() @ precision @ matrix.T
            published["theta"] = (rotated + adjoint(rotated)) / 2
        elif (scales != 1).any():
            published["theta"] = precision * np.outer(scales.conj(), scales)
        if self.space.bordered:
            deviations = -math.sqrt(self.moment[-1, -1]) * theta[:, :size, -1]
            for columns, blocks in diagonal_blocks(precision):
                scaled, units = unit_diagonal(blocks)
                natural = deviations[:, columns].reshape(units.shape) / units
                # A singular stratum has no mean along its null space: it takes the pooled one there.
                solved = (np.linalg.pinv(scaled, 1e-12, hermitian=True) @ natural[..., None])[..., 0] / units
                deviations[:, columns] = solved.reshape(len(theta), math.prod(units.shape[1:]))
            pooled = np.linalg.solve(affine.matrix.T, self.loss.pooled.mean)
            published["mean"] = affine.offset + pooled + np.linalg.solve(matrix.T, deviations.T).T
        return published
