"""Rows less their strata's means, as the covariance under `mean = auto` is fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Affine, Batch


@dataclass(frozen=True)
class Means:
    """Both arrays are (K, n), over the columns before the matrix of `prepare` mixes them."""

    values: Array
    freedom: Array  # 1 - h, for the leverage h of a training row on its stratum's mean

    def residuals(self, batch: Batch, matrix: Array | None, trained: Array) -> Batch:
        """The residual of a `trained` row has 1 - h of the noise's variance, and 1 - h degrees of freedom.

        So it is divided by the root of that, and the row is weighted by the least 1 - h of its columns.
        """
        freedom = np.where(trained[:, None], self.freedom[batch.strata], 1)
        unmixed = batch.numbers if matrix is None else np.linalg.solve(matrix.T, batch.numbers.T).T
        residuals = (unmixed - self.values[batch.strata]) / np.sqrt(freedom)
        numbers = residuals if matrix is None else residuals @ matrix
        return replace(batch, numbers=numbers, weights=batch.weights * freedom.min(axis=1))

    def published(self, matrix: Array | None, affine: Affine) -> Array:
        """Return the (K, n) means in the data's units."""
        prepared = self.values if matrix is None else self.values @ matrix
        return affine.offset + np.linalg.solve(affine.matrix.T, prepared.T).T
