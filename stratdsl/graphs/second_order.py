"""Factors whose operator is D'D, for the second differences D along a path or a cycle. Their edges join neighbours."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from stratdsl.graphs.factors import CycleFactor, Differences, FactorizedFactor, PathFactor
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

    def apply(self, x: Array) -> Array:
        return super().apply(super().apply(x))

    @cached_property
    def eigenvalues(self) -> Array:
        return CycleFactor(self.size).eigenvalues ** 2


class SecondOrderPath(FactorizedFactor):
    """On three nodes or more. Every straight line is free."""

    order = nullity = 2

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.spectral = size <= DENSE_SECOND_ORDER

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        return PathFactor(self.size).edges

    @cached_property
    def differences(self) -> Differences:
        return Differences(np.arange(self.size - 2)[:, None] + np.arange(3), _STENCIL, np.ones(self.size - 2))

    @cached_property
    def null_basis(self) -> Any:
        """The two lines that are one at one end and zero at the other."""
        import scipy.sparse

        rising = np.linspace(0, 1, self.size)
        return scipy.sparse.csr_array(np.column_stack([rising[::-1], rising]))

    def apply(self, x: Array) -> Array:
        return np.diff(np.pad(np.diff(x, 2, axis=1), ((0, 0), (2, 2), (0, 0))), 2, axis=1)

    @cached_property
    def lines(self) -> Array:
        """(size, 2) orthonormal: the constant and the slope."""
        lines = np.column_stack([np.ones(self.size), np.linspace(-1, 1, self.size)])
        return lines / np.linalg.norm(lines, axis=0)

    def null_vectors(self, count: int) -> Array:
        return self.lines[:, :count]

    def null_part(self, x: Array) -> Array:
        return self.lines @ (self.lines.T @ x)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """From the SVD of D, since the least eigenvalues, about (4.7 / size)⁴, are too small for `eigh` of D'D."""
        _, values, vectors = np.linalg.svd(np.diff(np.eye(self.size), 2, axis=0), full_matrices=False)
        curves = vectors[::-1].T - self.null_part(vectors[::-1].T)
        return np.r_[0, 0, values[::-1] ** 2], np.column_stack([self.lines, curves])

    @property
    def negligible_shift(self) -> float:
        return 1e-14 / self.size**4

    def factorized(self, shift: float) -> Callable[[Array], Array]:
        """The condition number of D'D grows as size⁴, and so LAPACK's banded LU solves a system with the root of that.

        It is [[a I, D'], [D, -a I]] (x, u) = (right / a, 0), for a = √shift. The unknowns alternate: x_k, and the
        difference centred on it, which is zero at the ends.
        """
        from scipy.linalg import lapack

        if shift == 0:
            return _by_sums
        root, size = shift**0.5, 2 * self.size
        bands, centres = np.zeros((10, size)), np.arange(3, size - 2, 2)
        bands[6] = np.tile([root, -root], self.size)
        for offset, value in ((-3, 1), (-1, -2), (1, 1)):
            bands[6 + offset, centres] = bands[6 - offset, centres + offset] = value
        factors, pivots, _ = lapack.dgbtrf(bands, 3, 3)

        def solve(right: Array) -> Array:
            padded = np.zeros((size, right.shape[1]), order="F")
            padded[::2] = right / root
            return lapack.dgbtrs(factors, 3, 3, padded, pivots.copy())[0][::2]

        return solve


def _by_sums(x: Array) -> Array:
    """Solve with D'D: summing twice undoes D', and twice more undoes D."""
    sums = x.cumsum(axis=0).cumsum(axis=0)[:-2]
    return np.pad(sums, ((2, 0), (0, 0))).cumsum(axis=0).cumsum(axis=0)
