"""What the losses with one number a stratum share."""

from abc import abstractmethod

import numpy as np

from stratdsl.graphs.components import Components
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.terms import SMALLEST_SHARE, ConjugateTerm, Entrywise, Metric, Operator


class ScalarTerm(ConjugateTerm):
    upper: float  # theta lies in [0, upper]

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array: ...

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return Entrywise(self.space, scale, self.prox)

    def metric(self, theta0: Array, everywhere: Components, scale: float) -> Metric:
        """Relative to the distance from the nearer end of the domain."""
        floor = SMALLEST_SHARE * np.minimum(theta0, self.upper - theta0)
        return lambda theta, others: (
            np.abs(np.subtract(others, theta)).max(axis=0) / (np.minimum(theta, self.upper - theta) + floor)
        )

    def project(self, theta: Array, on_boundary: Array | None, theta0: Array) -> Array:
        return np.clip(theta, 0, self.upper)


def weighted_log(weights: Array, values: Array) -> Array:
    """weights log(values), and zero where the weight is."""
    with np.errstate(divide="ignore"):
        return weights * np.log(np.where(weights > 0, values, 1))
