"""The expected information of a Gaussian or a t, from Lange, Little and Taylor (1989).

A row with q cells has (df + q) ‖P E P‖² - (tr P E)² over df + q + 2, for a whitened change E in theta, where P projects
on the row's whitened cells. That holds only if holes fall at random. Where they depend on the other cells, the
observed information is less by 2 tr(E (I - P) E S), for the row's whitened score S (Louis, 1982).
"""

from functools import cached_property

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint, border_solve, inverse
from stratdsl.terms.curvature import Curvature, Whitened, congruence
from stratdsl.terms.losses.base import Affine, Batch, Estimate, Information, Loss, Parameters, Sums
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.summary import Summary

_LEAST_SHARE = 0.05  # of the expected information


class PrecisionInformation(Information):
    widens_by_channel = True

    def __init__(self, loss: Loss, estimate: Estimate) -> None:
        super().__init__(loss, estimate)
        self.dispersion = 1.0 if loss.is_complex else 2.0
        self.theta = estimate.theta.copy()
        self.theta[loss.datafit.singular(self.theta, estimate.common)] = estimate.common
        if self.space.bordered:  # the corner is a slack variable, which is arbitrary in a stratum without rows
            common, quadratics = (border_solve(self.space.matrices(x))[1] for x in (estimate.common, self.theta))
            self.theta[:, -1, -1] = estimate.common[0, -1, -1] - common + quadratics

    @staticmethod
    def is_dense(loss: Loss) -> bool:
        return loss.pooled.has_holes

    @cached_property
    def roots(self) -> Array:
        """Return the (K, p, p) lower triangular R with theta = R R*."""
        return np.linalg.cholesky(self.space.matrices(self.theta))

    @cached_property
    def whiteners(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def covariances(self) -> Array:
        return real_form(inverse(self.space.matrices(self.theta)))

    @property
    def rank(self) -> int:
        return self.space.size - self.space.bordered

    def scores(self, batch: Batch) -> Array:
        datafit = self.loss.datafit
        if isinstance(datafit, ExpectedFit):
            moments = datafit.expected_moments(self.theta[batch.strata], self.df, batch.one_stratum_per_row())
        else:
            moments = datafit.summarize(batch.one_stratum_per_row()).arrays["moment"]
        return self.space.pack(moments - batch.weights[:, None, None] * self.covariances[batch.strata])

    def sums(self, batch: Batch) -> Summary:
        from scipy.special import polygamma

        df, weights, size = self.df, batch.weights, len(self.loss.numeric)
        q = np.full(len(weights), size) if batch.holes is None else size - batch.holes.sum(axis=1)
        b = weights / (df + q + 2)
        rows = {"a": weights - 2 * b, "b": b, "hidden": np.where(q < size, weights, 2 * b)}
        seen = self._projections(batch) if self.loss.pooled.has_holes else None
        if self.loss.predictive.student_df is None:
            gammas = (polygamma(1, df / 2) - polygamma(1, (df + q) / 2)) / 2
            rows["df"] = weights * gammas - b * q * (df + q + 4) / (df * (df + q))
            rows["cross"] = (2 * b / (df + q))[:, None] * self._traces(seen)
        summary = Summary.of(batch.strata, rows, True)
        if seen is not None:
            summary.arrays["matrices"] = self._matrices(batch.strata, seen, rows["a"], b)
            summary.arrays["observed"] = self._observed_change(batch, seen)
        return summary

    def _projections(self, batch: Batch) -> Array:
        """Return the (rows, p, p) P = I - R' C R, where C is the covariance of a row given its cells."""
        datafit, size = self.loss.datafit, len(self.loss.numeric)
        assert isinstance(datafit, ExpectedFit)
        seen = np.tile(np.eye(self.space.rows), (len(batch.strata), 1, 1))
        if (
            scatter := datafit.conditional_covariances(self.theta[batch.strata], batch.one_stratum_per_row())
        ) is not None:
            roots = self.roots[batch.strata, :size, :size]
            seen[:, :size, :size] -= roots.mT @ scatter @ roots
        return seen

    def _traces(self, seen: Array | None) -> Array:
        """Return the packed P, without its border."""
        return self.space.pack(np.eye(self.space.rows)[None] if seen is None else seen) * self.space.is_penalized

    def _matrices(self, strata: Array, seen: Array, a: Array, b: Array) -> Array:
        """Sum a P ⊗ P - b vec(P) vec(P)' by stratum, on packed entries."""
        space, (i, j) = self.space, self.space.triangle
        pairs = Summary.of_moments(strata, a, space.entries(seen)).arrays["moment"]
        at = space.expand(np.arange(space.size)[None])[0]
        both = pairs[:, at[i][:, i], at[j][:, j]] + pairs[:, at[i][:, j], at[j][:, i]]
        both *= np.outer(space.stretch, space.stretch) / 2
        return both - Summary.of_moments(strata, b, self._traces(seen)).arrays["moment"] if b.any() else both

    def _observed_change(self, batch: Batch, seen: Array) -> Array:
        """Sum -2 (I - P) ⊗ S by stratum, as half the difference of two squares."""
        scores = self.space.unpack(self.scores(batch)) / batch.weights[:, None, None]
        scores, unseen = self.roots[batch.strata].mT @ scores @ self.roots[batch.strata], np.eye(self.space.rows) - seen
        halves, both = np.r_[batch.weights, -batch.weights] / 2, np.r_[unseen - scores, unseen + scores]
        return self._matrices(np.tile(batch.strata, 2), both, halves, np.zeros(0))

    def curvature(self, sums: Sums) -> Curvature:
        matrices = None
        if "matrices" in sums:  # the observed information of a few rows may be indefinite, so it has a floor
            expected, change = (sums[name][sums["a"] > 0] for name in ("matrices", "observed"))
            values, vectors = np.linalg.eigh((1 - _LEAST_SHARE) * expected + change)
            matrices = _LEAST_SHARE * expected + (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        return Whitened(self.space, self.whiteners, sums["a"], sums["b"], matrices)

    def of_nuisance(self, sums: Sums) -> tuple[Array, float] | None:
        if "df" not in sums:
            return None
        return congruence(self.space, adjoint(self.whiteners), sums["cross"][:, None]), sums["df"].sum()

    def fewest_observations(self, edf: Array) -> Array:
        """An estimate from n rows of p columns has eigenvalues that are off by about sqrt(p / n)."""
        needed = np.maximum(super().fewest_observations(edf), 3 * self.space.rows * edf)
        return needed * self.rank / self.space.size

    def channels(self, x: Array) -> list[Array]:
        """The channels are the size, the shape and any mean. Volatility that clusters moves the first most."""
        space = self.space
        whitened, identity = congruence(space, self.whiteners, x), space.scale_directions
        size = whitened @ identity @ identity.T
        parts = [size, whitened * space.is_penalized - size]
        if space.bordered:
            parts.append(whitened * (space.is_coupled & ~space.is_penalized))
        return [congruence(space, self.roots, part) for part in parts]

    def published_change(self, change: Array, affine: Affine) -> Parameters:
        if self.space.bordered:
            return super().published_change(change, affine)
        return {"theta": self.loss.datafit.publish(change, affine)["theta"]}  # which is linear in theta
