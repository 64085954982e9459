"""Weighted means and covariances that merge across blocks without cancellation. Of complex rows, E y y*."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.prepare.pooling import IncompleteRows, pool
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: Array
    scatter: Array

    @property
    def covariance(self) -> Array:
        return self.scatter / self.weight

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        share, gap = other.weight / (self.weight + other.weight), other.mean - self.mean
        scatter = self.scatter + other.scatter + self.weight * share * np.outer(gap, gap.conj())
        return Moments(self.weight + other.weight, self.mean + share * gap, scatter)


def moments(table: Table, getter: Callable[[Block], Array], weights: str | None) -> Moments:
    """If some numbers are NaN, the maximum-likelihood estimates of a Gaussian from the rest."""
    complete = functools.reduce(operator.add, table.scan(functools.partial(_of_block, getter, weights)))
    if not np.isnan(complete.mean).any():
        return complete
    pooled = pool(table, functools.partial(IncompleteRows.of, getter, weights), True, math.inf)
    return Moments(pooled.weight, pooled.mean, pooled.weight * pooled.covariance)


def _of_block(getter: Callable[[Block], Array], weights: str | None, block: Block) -> Moments:
    rows, row_weights = getter(block), block.weights(weights)
    if not len(rows):
        return Moments(0.0, np.zeros(0), np.zeros(0))
    # Measured from the first row, so that a constant column has exactly no spread.
    offsets = rows - rows[0]
    mean = row_weights @ offsets / row_weights.sum()
    offsets -= mean
    return Moments(float(row_weights.sum()), rows[0] + mean, (offsets.T * row_weights) @ offsets.conj())
