"""Sums over the connected components of the graph, for one shard of the strata."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import run_starts, run_sums
from stratdsl.parallel.communicator import Communicator


class Components:
    def __init__(self, labels: Array, count: int, comm: Communicator) -> None:
        self.labels, self.count, self.comm = labels, count, comm
        self._order = np.argsort(labels, kind="stable") if count > 1 else slice(None)
        self._starts = run_starts(labels[self._order])

    def total(self, values: Array) -> Array:
        """(shard's strata, ...) -> (components, ...), summed over all shards."""
        sums = np.zeros((self.count, *values.shape[1:]))
        sums[self.labels[self._order][self._starts]] = run_sums(values[self._order], self._starts)
        return self.comm.sum(sums)

    def spread(self, values: Array) -> Array:
        """(components, ...) -> an array that broadcasts to (shard's strata, ...)."""
        return values if self.count == 1 else values[self.labels]

    def average(self, values: Array) -> Array:
        """Each stratum's value replaced by its component's mean."""
        sizes = self.total(np.ones(len(values))).reshape(-1, *[1] * (values.ndim - 1))
        return self.spread(self.total(values) / sizes)
