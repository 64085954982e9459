"""What the losses with one number a stratum share."""

from abc import abstractmethod

import numpy as np

from stratdsl.arrays import Array
from stratdsl.losses.terms import ConjugateTerm, Entrywise, Operator


class ScalarTerm(ConjugateTerm):
    upper: float  # theta lies in [0, upper]

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array: ...

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return Entrywise(self.space, scale, self.prox)

    def settle(self, theta: Array, on_boundary: Array | None, anchor: Array) -> Array:
        return np.clip(theta, 0, self.upper)


def weighted_log(weights: Array, values: Array) -> Array:
    """weights log(values), and zero where the weight is."""
    with np.errstate(divide="ignore"):
        return weights * np.log(np.where(weights > 0, values, 1))
