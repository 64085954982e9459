"""Solves with the shifted operator of a large irregular factor or a long second-order path, by sparse factorization."""

import threading
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import lapack

from stratdsl.graphs.factors import IrregularFactor
from stratdsl.graphs.second_order import SecondOrderPath
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.linalg import reciprocal

# Shifts beyond this many nodes' worth of factorizations (about 1 kB a node) share them, and are finished by CG.
FACTORED_NODES = 1_500_000
_MOST_STEPS = 60  # of CG


class _Factorization:
    def __init__(self, factor: IrregularFactor, shift: float) -> None:
        self._factor = factor  # held, so that its id stays its own
        self.solve = factor.factorized(shift)


_IN_USE: WeakValueDictionary[tuple[int, int, float], _Factorization] = WeakValueDictionary()


def _factorization(factor: IrregularFactor, shift: float) -> _Factorization:
    """Shared between precisions and successive penalties, but not threads: SuperLU's memory belongs to its thread."""
    key = threading.get_ident(), id(factor), shift
    return _IN_USE.get(key) or _IN_USE.setdefault(key, _Factorization(factor, shift))


class ShiftedSystems:
    """pinv(shift_j I + scale_j L) for many j."""

    def __init__(self, factor: IrregularFactor, shifts: Array, scales: Array) -> None:
        self._factor, self._laplacian = factor, factor.laplacian
        self._inverse_shifts = reciprocal(shifts)[:, None]
        self._coupled = np.flatnonzero(scales > 0)
        self._scales = scales[self._coupled, None]
        self._ratios = shifts[self._coupled] / scales[self._coupled]
        self._exact = len(np.unique(self._ratios)) * factor.size <= FACTORED_NODES
        with np.errstate(divide="ignore"):
            nearby = self._ratios if self._exact else 2 ** np.round(np.log2(self._ratios))
        # A shift that rounding hides leaves L singular: ground a node instead, as for no shift at all.
        nearby = np.where(nearby < 1e-14 * self._laplacian.diagonal().max(), 0, nearby)
        self._groups = [(np.flatnonzero(nearby == shift), _factorization(factor, shift)) for shift in np.unique(nearby)]

    def _means(self, rows: Array) -> Array:
        return self._factor.component_means(rows.T).T

    def _factored_solve(self, rows: Array) -> Array:
        solved = np.empty_like(rows)
        for members, factorization in self._groups:
            solved[members] = factorization.solve(rows[members].T).T
        return solved - self._means(solved)

    def solve(self, right: Array) -> Array:
        """Row j of `right`, which is (systems, nodes), through system j."""
        accuracy = 10 * np.finfo(right.dtype).eps
        solved = right * self._inverse_shifts
        rows = right[self._coupled].astype(float)
        means = self._means(rows)
        rows -= means
        varying = self._factored_solve(rows) if self._exact else self._iterated_solve(rows, accuracy)
        solved[self._coupled] = varying / self._scales + means * self._inverse_shifts[self._coupled]
        return solved

    def _iterated_solve(self, rows: Array, accuracy: float) -> Array:
        """By conjugate gradients on all systems. A shift within sqrt(2) of the factored one gains a digit per step."""

        def times(x: Array) -> Array:
            return (self._laplacian @ x.T).T + self._ratios[:, None] * x

        solved = conjugate_gradients(times, self._factored_solve, _dots, rows, accuracy, _MOST_STEPS)
        # Of a row that was constant only rounding is left, which no step reduces.
        varying = solved.residual - self._means(solved.residual)
        if not (solved.converged or (_dots(varying, varying) <= accuracy * _dots(rows, rows)).all()):
            raise np.linalg.LinAlgError("conjugate gradients did not solve with the graph's Laplacian")
        return solved.x


class BandedSystems:
    """pinv(shift_j I + scale_j D'D) for many j, where D takes a path's second differences.

    The condition number of D'D grows as size⁴. So with a = sqrt(shift / scale), the banded system
    [[a I, D'], [D, -a I]] (x, u) = (right / (a scale), 0) is solved instead, which has the square root of it.
    """

    def __init__(self, factor: SecondOrderPath, shifts: Array, scales: Array) -> None:
        self._factor, self._inverse_shifts = factor, reciprocal(shifts)[:, None]
        self._coupled = np.flatnonzero(scales > 0)
        self._scales, ratios = scales[self._coupled, None], shifts[self._coupled] / scales[self._coupled]
        # Beside the least eigenvalue, a smaller shift is rounding.
        roots, which = np.unique(np.where(ratios > 1e-14 / factor.size**4, np.sqrt(ratios), 0), return_inverse=True)
        self._groups = [
            (np.flatnonzero(which == j), a, self._factorized(a) if a else None) for j, a in enumerate(roots)
        ]

    def _factorized(self, root: float) -> tuple[Array, Array]:
        """LAPACK's banded LU. The unknowns alternate: x_k, and the difference centred on it (zero at the ends)."""
        size = 2 * self._factor.size
        bands, centres = np.zeros((10, size)), np.arange(3, size - 2, 2)
        bands[6] = np.tile([root, -root], size // 2)
        for offset, value in ((-3, 1), (-1, -2), (1, 1)):
            bands[6 + offset, centres] = bands[6 - offset, centres + offset] = value
        return lapack.dgbtrf(bands, 3, 3)[:2]

    def solve(self, right: Array) -> Array:
        """Row j of `right`, which is (systems, nodes), through system j."""
        lines, solved = self._factor.lines, right * self._inverse_shifts
        rows = right[self._coupled].astype(float)
        straight = rows @ lines @ lines.T
        rows -= straight
        for members, root, factors in self._groups:
            if factors is None:
                rows[members] = self._factor.pseudo_inverse(rows[members].T).T
            else:
                padded = np.zeros((len(members), 2 * len(lines)))
                padded[:, ::2] = rows[members] / root
                rows[members] = lapack.dgbtrs(factors[0], 3, 3, padded.T, factors[1].copy())[0][::2].T
        rows -= rows @ lines @ lines.T
        solved[self._coupled] = rows / self._scales + straight * self._inverse_shifts[self._coupled]
        return solved


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]
