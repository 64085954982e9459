"""The affine maps from packed (strata, size) parameters to what a term sees: some rows for each stratum, or edge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior.system import Rows


@dataclass(frozen=True)
class Map(ABC):
    count: int  # of strata
    matrix: Array  # (rows, size)

    @abstractmethod
    def linear(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @abstractmethod
    def sizes(self, sizes: Array) -> Array:
        """The natural size of each output, given those of the inputs."""

    @abstractmethod
    def rows(self, blocks: Array) -> Rows:
        """Of J, from some multiple of `matrix` for each stratum or edge."""

    def __call__(self, x: Array) -> Array:
        return self.linear(x)


@dataclass(frozen=True)
class StratumMap(Map):
    """matrix x_k - offset."""

    offset: float = 0.0

    def linear(self, x: Array) -> Array:
        return x @ self.matrix.T

    def adjoint(self, y: Array) -> Array:
        return y @ self.matrix

    def sizes(self, sizes: Array) -> Array:
        return np.sqrt(sizes**2 @ self.matrix.T**2)

    def rows(self, blocks: Array) -> Rows:
        return Rows(np.arange(self.count), blocks)

    def __call__(self, x: Array) -> Array:
        return self.linear(x) - self.offset


@dataclass(frozen=True)
class EdgeMap(Map):
    """factor matrix (x_head - x_tail)."""

    heads: Array
    tails: Array
    factors: Array  # (edges, 1)

    def linear(self, x: Array) -> Array:
        return (x[self.heads] - x[self.tails]) @ self.matrix.T * self.factors

    @cached_property
    def _ends(self) -> Any:
        edges = len(self.heads)
        layout = np.tile([1.0, -1.0], edges), np.c_[self.heads, self.tails].ravel(), 2 * np.arange(edges + 1)
        return scipy.sparse.csc_array(layout, (self.count, edges))

    def adjoint(self, y: Array) -> Array:
        return self._ends @ (y * self.factors) @ self.matrix

    def sizes(self, sizes: Array) -> Array:
        return np.sqrt((sizes[self.heads] ** 2 + sizes[self.tails] ** 2) @ self.matrix.T**2) * self.factors

    def rows(self, blocks: Array) -> Rows:
        blocks = blocks * self.factors[:, :, None]
        return Rows(self.heads, blocks, Rows(self.tails, -blocks))
