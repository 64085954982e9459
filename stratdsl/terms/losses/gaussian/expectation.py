"""The E step: Gaussian statistics whose loss lies above that of a t, or of rows with empty cells, and touches it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stratdsl.errors import quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import border_solve, diagonals, inverse
from stratdsl.terms.losses.base import Affine, Batch, Parameters, Recession
from stratdsl.terms.losses.gaussian import tails
from stratdsl.terms.losses.gaussian.datafit import GaussianFit
from stratdsl.terms.losses.gaussian.holes import Completion, complete
from stratdsl.terms.losses.gaussian.recession import bounded_entries
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Regularizer

_DIFFERENCE = 1e-7  # the relative change in theta over which the moments are differenced


class ExpectedFit(GaussianFit):
    """The methods' theta is (strata, *shape), positive definite, and indexed by the batch's strata."""

    convex = False

    @cached_property
    def pooled_theta(self) -> Array:
        """Return the (1, *shape) pooled fit, where EM starts. A column without spread is given some."""
        return inverse(self.moment + np.diag(np.where(np.diag(self.moment) > 0, 0.0, 1)))[None]

    def collapse(self, theta: Array, strata: Array, affine: Affine) -> Recession:
        loss, pooled = self.loss, self.loss.pooled
        if len(flat := np.flatnonzero(np.diag(pooled.covariance if loss.centred else pooled.second_moment) == 0)):
            cause = f"{quote(loss.numeric[flat[0]])} is the same in every training row that has it"
            return Recession(strata, cause, "leave it out")
        precision, usual = diagonals(self.publish(np.r_[theta[strata[:1]], self.pooled_theta], affine)["theta"])
        growing = np.flatnonzero(precision / usual > 1e-3 * (precision / usual).max())
        names, causes = quoted([loss.numeric[j] for j in growing], 8), []
        if pooled.has_holes:
            causes.append("too few rows have all of those cells, or they are dependent")
        if loss.predictive.student_df != math.inf:
            causes.append("too many rows are equal or in line for a t")
        cause = f"the likelihood rises without limit as a variance of {names} falls to zero"
        return Recession(strata, f"{cause}, because {', or '.join(causes)}", "add `regularize shrink(1)`")

    def summarize(self, batch: Batch) -> Summary:
        """The statistics of the first step."""
        strata, renumbered = batch.renumbered()
        theta = np.repeat(self.pooled_theta, len(strata), axis=0)
        return replace(self.expected(theta, self.loss.pooled.df, renumbered), strata=strata)

    def expected(self, theta: Array, df: float, batch: Batch) -> Summary:
        """Sum w (u y y' + C) by stratum, for completed rows y, mixing weights u and conditional covariances C."""
        size, (strata, renumbered) = len(self.loss.numeric), batch.renumbered()
        if not len(strata):
            return super().summarize(batch)
        completion, centres = self._completed(theta[strata], renumbered, batch.weights)
        rows = completion.residuals
        if self.space.bordered:
            rows = self._bordered(rows + centres[renumbered.strata])
        mixed = batch.weights * tails.mixing_weights(completion.squares, completion.counts, df)
        summary = Summary.of_moments(batch.strata, mixed, rows)
        if completion.scatter is not None:
            summary.arrays["moment"][:, :size, :size] += completion.scatter
        summary.arrays["weight"] = np.bincount(renumbered.strata, batch.weights)
        summary.arrays["rows"] = np.bincount(renumbered.strata).astype(float)
        return summary

    def expected_moments(self, theta: Array, df: float, batch: Batch) -> Array:
        """Return for the batch's strata the S with which the true loss has the gradient S - weight inv(theta)."""
        summary = self.expected(theta, df, batch)
        moments, corner = summary.arrays["moment"], self.moment[-1, -1]
        if self.space.bordered:  # a t's mixing weights must not weigh the slack
            centres = self._bordered(self._centres(theta[summary.strata]))
            shortfall = summary.arrays["weight"] - moments[:, -1, -1] / corner
            moments = moments + shortfall[:, None, None] * centres[:, :, None] * centres[:, None, :]
        return moments

    def moment_derivatives(self, theta: Array, df: float, batch: Batch) -> tuple[Array, Array, Array]:
        """The batch's strata, their `expected_moments` S, and (strata, size, size) dS / d theta where theta = I."""
        space, strata = self.space, np.unique(batch.strata)
        derivatives = np.empty((len(strata), space.size, space.size))
        if not len(strata):
            return strata, theta[:0], derivatives
        roots, moments = np.linalg.cholesky(theta), self.expected_moments(theta, df, batch)
        for j, unit in enumerate(space.unpack(np.eye(space.size))):
            change = self.expected_moments(theta + _DIFFERENCE * roots @ unit @ roots.mT, df, batch) - moments
            derivatives[:, j] = space.pack(roots[strata].mT @ change @ roots[strata]) / _DIFFERENCE
        return strata, moments, derivatives

    def conditional_covariances(self, theta: Array, batch: Batch) -> Array | None:
        """Return the (strata, n, n) sum of C over each stratum's rows, or None if no row has a hole."""
        return self._completed(theta, batch, np.ones(len(batch.strata)))[0].scatter

    def losses(self, theta: Array, search: tails.DfSearch, batch: Batch) -> Array:
        """The rows' true loss at each of the search's nodes, less `constant`."""
        strata, renumbered = batch.renumbered()
        if not len(strata):
            return np.zeros(len(search.nodes))
        completion = self._completed(theta[strata], renumbered, None)[0]
        return search.losses(completion.squares, completion.counts, completion.logs, batch.weights)

    def constant(self, batch: Batch) -> float:
        """Return what puts the loss of the rows with holes in prepared coordinates, like that of the others."""
        if batch.holes is None or batch.matrix is None:
            return 0.0
        unit = np.eye(len(self.loss.numeric))[None]
        logs = complete(unit, np.zeros_like(batch.strata), batch.numbers, batch.holes, batch.matrix).logs
        return -float(batch.weights @ logs)

    def _completed(self, theta: Array, batch: Batch, weights: Array | None) -> tuple[Completion, Array]:
        size, matrix, centres = len(self.loss.numeric), batch.matrix, self._centres(theta)
        if self._rotation is not None:
            matrix = self._rotation if matrix is None else matrix @ self._rotation
        residuals = self._arranged(batch) - centres[batch.strata] if self.space.bordered else self._arranged(batch)
        return complete(theta[:, :size, :size], batch.strata, residuals, batch.holes, matrix, weights), centres

    def _centres(self, theta: Array) -> Array:
        """Return the (strata, n) means that a bordered theta holds."""
        if not self.space.bordered:
            return np.zeros(theta.shape[:2])
        return -math.sqrt(self.moment[-1, -1]) * border_solve(theta)[0]

    def with_best_corners(self, theta: Array, strata: Array) -> Array:
        """A bordered theta whose slack, in these strata, has the value that it takes for rows of unit weight."""
        if not self.space.bordered:
            return theta
        theta = theta.copy()
        theta[strata, -1, -1] = 1 / self.moment[-1, -1] + border_solve(theta[strata])[1]
        return theta

    def confined(self, terms: Sequence[Regularizer]) -> bool:
        """Say whether the regularizers keep every variance away from zero."""
        bounded = np.diag(bounded_entries(len(self.loss.numeric), terms))
        return any(term.sees_border for term in terms) or bool(bounded.all())

    def publish(self, theta: Array, affine: Affine) -> Parameters:
        """A t's "df" is the pooled one here, until the solve's own replaces it."""
        published = super().publish(theta, affine)
        if self.loss.predictive.student_df != math.inf:
            published["df"] = np.full(len(theta), self.loss.pooled.df)
        return published
