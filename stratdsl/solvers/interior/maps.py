"""The affine maps from packed (strata, size) parameters to what a term sees: some rows for each stratum, or edge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stratdsl.graphs.factors import Differences
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior.system import JacobianRows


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
    def rows(self, blocks: Array) -> JacobianRows:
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

    def rows(self, blocks: Array) -> JacobianRows:
        return JacobianRows(np.arange(self.count), blocks)

    def __call__(self, x: Array) -> Array:
        return self.linear(x) - self.offset


@dataclass(frozen=True)
class EdgeMap(Map):
    """factor matrix (x_head - x_tail), or the same of a second difference."""

    differences: Differences
    factors: Array  # (edges, 1)

    def linear(self, x: Array) -> Array:
        return self._signs @ x @ self.matrix.T * self.factors

    @cached_property
    def _signs(self) -> Any:
        signs = self.differences.signs(self.count)
        return signs.toarray() if self.differences.stretch else signs

    @cached_property
    def _transposed_signs(self) -> Any:
        return self._signs.T

    def adjoint(self, y: Array) -> Array:
        return self._transposed_signs @ (y * self.factors) @ self.matrix

    def sizes(self, sizes: Array) -> Array:
        return np.sqrt(self._signs**2 @ sizes**2 @ self.matrix.T**2) * self.factors

    def rows(self, blocks: Array) -> JacobianRows:
        blocks = blocks * self.factors[:, :, None]
        if self.differences.stretch:
            return JacobianRows(self._signs, blocks)
        ends = None
        for nodes, sign in zip(self.differences.nodes.T[::-1], self.differences.stencil[::-1], strict=True):
            ends = JacobianRows(nodes, sign * blocks, ends)
        assert ends is not None
        return ends
