"""Rows' covariances A C A', from each row's root A and its stratum's covariance C of whitened rows.

No method but `matrices` forms a row's matrix, and none inverts one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, inverse
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.losses.gaussian.holes import Completion, complete
from stratdsl.terms.losses.gaussian.marginal import degrees_of_freedom
from stratdsl.tracking.roots import Roots, as_objects, each_times


@dataclass(frozen=True)
class Corrected:
    roots: Roots | None  # the identity, if the fit is not tracked
    places: Array  # (rows,): each row's stratum among the `precisions`
    precisions: Array  # (strata, n, n): the whitened rows' theta
    factors: Array  # (rows,): C over inv(theta), which is 1 for a Gaussian and NaN in a singular stratum

    @staticmethod
    def of(fitted: Parameters, strata: Array, roots: Roots | None, reference: Array | None) -> "Corrected":
        """For parameters that are published at the root `reference`."""
        distinct, places = np.unique(strata, return_inverse=True)
        precisions = fitted["theta"][distinct]
        if reference is not None:
            precisions = reference.T @ precisions @ reference
        precisions[fitted["singular"][distinct]] = np.eye(precisions.shape[1])
        factors = np.where(fitted["singular"][strata], np.nan, 1 / (1 - 2 / degrees_of_freedom(fitted)))
        return Corrected(roots, places, precisions, factors)

    @cached_property
    def _covariance_roots(self) -> Array:
        return np.linalg.cholesky(inverse(self.precisions))

    def _times(self, x: Array, rows: slice = slice(None), inverse: bool = False, transposed: bool = False) -> Array:
        return x if self.roots is None else self.roots[rows].times(x, inverse, transposed)

    def matrices(self, rows: slice) -> Array:
        """Return these rows' (rows, n, n) covariances."""
        columns = self._times(self._covariance_roots[self.places[rows]].mT, rows)
        return columns.mT @ columns * self.factors[rows, None, None]

    def loadings(self, weights: Array) -> Array:
        """A' w for each of a row's m portfolios w, as (rows, m, n). Its return is that times the whitened row."""
        return self._times(weights, transposed=True)

    def variances(self, loadings: Array) -> Array:
        """Return the (rows, m) variances of the portfolios that have these loadings."""
        whitened = each_times(loadings, as_objects(self._covariance_roots)[self.places])
        return np.square(whitened).sum(axis=2) * self.factors[:, None]

    def minimum_variance(self, active: Array) -> Array:
        """The (rows, n) weights of least variance that sum to 1 over the `active` columns, or zero if there are none.

        They are in proportion to inv(A C A') x, where x has ones there, and elsewhere its conditional mean.
        """
        whitened = self.completed(np.where(active, 1, np.nan), np.zeros(active.shape)).residuals
        gradients = each_times(whitened[:, None], as_objects(self.precisions)[self.places])
        weights = self._times(gradients, inverse=True, transposed=True)[:, 0] * active
        totals = np.where(active.any(axis=1), weights.sum(axis=1), 1)
        return weights / np.where(np.isnan(self.factors), np.nan, totals)[:, None]

    def completed(self, rows: Array, centres: Array) -> Completion:
        """The whitened rows less their `centres`, given the cells that they have. Its `logs` leave out log det A A'."""
        holes, size, parts = np.isnan(rows), rows.shape[1], []
        residuals = self._times(np.nan_to_num(rows)[:, None], inverse=True)[:, 0] - centres
        for run in chunks(len(rows), size * (1 + holes.sum(axis=1).max()), 1 << 21):
            # Each row's holes come first, so that only the few rows of inv(A)' that belong to holes are computed.
            columns = np.argsort(~holes[run], axis=1, kind="stable")[:, : max(holes[run].sum(axis=1).max(), 1)]
            directions = self._times(np.eye(size)[columns], run, inverse=True)
            strata, places = np.unique(self.places[run], return_inverse=True)
            empty = np.take_along_axis(holes[run], columns, 1)
            parts.append(complete(self.precisions[strata], places, residuals[run], empty, directions))
        names = "residuals", "squares", "logs", "counts"
        return replace(parts[0], **{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})
