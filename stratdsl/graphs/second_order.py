"""Factors whose operator is D'D, for the second differences D along a path or a cycle. Their edges join neighbours."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from stratdsl.graphs.factors import CycleFactor, Differences, Factor, PathFactor
from stratdsl.numerics.arrays import Array

_STENCIL = np.array([1.0, -2.0, 1.0])
# Up to here the eigenvectors of a path's second differences are found. Beyond, they take seconds and are slow to apply.
DENSE_SECOND_ORDER = 1000


class SecondOrderCycle(CycleFactor):
    """D is minus the cycle's Laplacian, so the eigenvectors are the cycle's, and only a constant is free."""

    order = 2

    @cached_property
    def differences(self) -> Differences:
        return Differences((np.arange(self.size)[:, None] + np.arange(3)) % self.size, _STENCIL, np.ones(self.size))

    @property
    def mean_degree(self) -> float:
        return 6.0

    def apply(self, x: Array) -> Array:
        return super().apply(super().apply(x))

    def energy(self, x: Array) -> float:
        steps = np.diff(np.concatenate([x, x[:, :2]], axis=1), 2, axis=1)
        return float(np.vdot(steps, steps))

    @cached_property
    def eigenvalues(self) -> Array:
        return CycleFactor(self.size).eigenvalues ** 2


class SecondOrderPath(Factor):
    """On three nodes or more. Every straight line is free."""

    order = 2

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.spectral = size <= DENSE_SECOND_ORDER

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        return PathFactor(self.size).edges

    @cached_property
    def differences(self) -> Differences:
        return Differences(np.arange(self.size - 2)[:, None] + np.arange(3), _STENCIL, np.ones(self.size - 2))

    @property
    def mean_degree(self) -> float:
        return 6 * (self.size - 2) / self.size

    @cached_property
    def null_basis(self) -> Any:
        """The two lines that are one at one end and zero at the other."""
        import scipy.sparse

        rising = np.linspace(0, 1, self.size)
        return scipy.sparse.csr_array(np.column_stack([rising[::-1], rising]))

    def apply(self, x: Array) -> Array:
        return np.diff(np.pad(np.diff(x, 2, axis=1), ((0, 0), (2, 2), (0, 0))), 2, axis=1)

    def energy(self, x: Array) -> float:
        steps = np.diff(x, 2, axis=1)
        return float(np.vdot(steps, steps))

    @cached_property
    def lines(self) -> Array:
        """(size, 2) orthonormal: the constant and the slope."""
        lines = np.column_stack([np.ones(self.size), np.linspace(-1, 1, self.size)])
        return lines / np.linalg.norm(lines, axis=0)

    @property
    def nullity(self) -> int:
        return 2

    def null_vectors(self, count: int) -> Array:
        return self.lines[:, :count]

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """From the SVD of D, since the least eigenvalues, about (4.7 / size)⁴, are too small for `eigh` of D'D."""
        _, values, vectors = np.linalg.svd(np.diff(np.eye(self.size), 2, axis=0), full_matrices=False)
        curves = vectors[::-1].T
        curves = curves - self.lines @ (self.lines.T @ curves)
        return np.r_[0, 0, values[::-1] ** 2], np.column_stack([self.lines, curves])

    @property
    def eigenvalues(self) -> Array:
        return self._spectrum[0]

    @property
    def eigenvectors(self) -> Array:
        return self._spectrum[1]

    def pseudo_inverse(self, x: Array) -> Array:
        """(D'D)⁺ x for (size, columns), by summing twice to undo D', and twice more to undo D."""
        sums = (x - self.lines @ (self.lines.T @ x)).cumsum(axis=0).cumsum(axis=0)[:-2]
        sums = np.pad(sums, ((2, 0), (0, 0))).cumsum(axis=0).cumsum(axis=0)
        return sums - self.lines @ (self.lines.T @ sums)

    def shifted_inverse(self) -> tuple[float, Callable[[Array], Array]]:
        return 0.0, self.pseudo_inverse
