"""Weighted means and covariances that merge across blocks without cancellation. Of complex rows, E y y*."""

import functools
import math
from collections.abc import Callable

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.prepare.pooling import IncompleteRows, pool
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Pooled


def moments(table: Table, getter: Callable[[Block], Array], weights: str | None) -> Pooled:
    """If some numbers are NaN, the maximum-likelihood estimates of a Gaussian from the rest."""
    blocks = table.scan(lambda block: _of_rows(getter(block), block.weights(weights)))
    complete = functools.reduce(_merged, blocks)
    if not np.isnan(complete.mean).any():
        return complete
    return pool(table, functools.partial(IncompleteRows.of, getter, weights), True, math.inf)


def _of_rows(rows: Array, weights: Array) -> Pooled:
    if not len(rows):
        return Pooled(0.0, np.zeros(0), np.zeros(0))
    # Measured from the first row, so that a constant column has exactly no spread.
    offsets, total = rows - rows[0], float(weights.sum())
    mean = weights @ offsets / total
    offsets -= mean
    return Pooled(total, rows[0] + mean, (offsets.T * weights) @ offsets.conj() / total)


def _merged(a: Pooled, b: Pooled) -> Pooled:
    if not (a.weight and b.weight):
        return a if a.weight else b
    weight, gap = a.weight + b.weight, b.mean - a.mean
    scatter = a.weight * a.covariance + b.weight * (b.covariance + a.weight / weight * np.outer(gap, gap.conj()))
    return Pooled(weight, a.mean + b.weight / weight * gap, scatter / weight)
