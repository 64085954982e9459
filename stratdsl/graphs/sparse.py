"""Solves with the shifted operator of a large irregular factor or a long second-order path, by sparse factorization."""

import threading
from collections.abc import Callable
from weakref import WeakValueDictionary

import numpy as np

from stratdsl.graphs.factors import FactorizedFactor
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.linalg import reciprocal

# Shifts beyond this many nodes' worth of factorizations (about 1 kB a node) share them, and are finished by CG.
FACTORED_NODES = 1_500_000
_MOST_STEPS = 60  # of CG

_IN_USE = WeakValueDictionary[tuple[int, FactorizedFactor, float], Callable[[Array], Array]]()


def _factorized(factor: FactorizedFactor, shift: float) -> Callable[[Array], Array]:
    """Shared between precisions and successive penalties, but not threads: SuperLU's memory belongs to its thread."""
    key = threading.get_ident(), factor, shift
    return _IN_USE.get(key) or _IN_USE.setdefault(key, factor.factorized(shift))


class ShiftedSystems:
    """pinv(shift_j I + scale_j L) for many j."""

    def __init__(self, factor: FactorizedFactor, shifts: Array, scales: Array) -> None:
        self._factor, self._inverse_shifts = factor, reciprocal(shifts)[:, None]
        self._coupled = np.flatnonzero(scales > 0)
        self._scales = scales[self._coupled, None]
        self._ratios = shifts[self._coupled] / scales[self._coupled]
        # Second differences have small factors, and products with them are too inaccurate for CG.
        self._exact = factor.order == 2 or len(np.unique(self._ratios)) * factor.size <= FACTORED_NODES
        with np.errstate(divide="ignore"):
            nearby = self._ratios if self._exact else 2 ** np.round(np.log2(self._ratios))
        nearby = np.where(nearby < factor.negligible_shift, 0, nearby)
        self._groups = [(np.flatnonzero(nearby == shift), _factorized(factor, shift)) for shift in np.unique(nearby)]

    def _null_part(self, rows: Array) -> Array:
        return self._factor.null_part(rows.T).T

    def _factored_solve(self, rows: Array) -> Array:
        solved = np.empty_like(rows)
        for members, solve in self._groups:
            solved[members] = solve(rows[members].T).T
        return solved - self._null_part(solved)

    def solve(self, right: Array) -> Array:
        """Row j of `right`, which is (systems, nodes), through system j."""
        accuracy = 10 * np.finfo(right.dtype).eps
        solved = right * self._inverse_shifts
        rows = right[self._coupled].astype(float)
        nulls = self._null_part(rows)
        rows -= nulls
        varying = self._factored_solve(rows) if self._exact else self._iterated_solve(rows, accuracy)
        solved[self._coupled] = varying / self._scales + nulls * self._inverse_shifts[self._coupled]
        return solved

    def _iterated_solve(self, rows: Array, accuracy: float) -> Array:
        """By conjugate gradients on all systems. A shift within sqrt(2) of the factored one gains a digit per step."""

        def times(x: Array) -> Array:
            return self._factor.apply(x.T[None])[0].T + self._ratios[:, None] * x

        solved = conjugate_gradients(times, self._factored_solve, _dots, rows, accuracy, _MOST_STEPS)
        # Of a row that was constant only rounding is left, which no step reduces.
        varying = solved.residual - self._null_part(solved.residual)
        if not (solved.converged or (_dots(varying, varying) <= accuracy * _dots(rows, rows)).all()):
            raise np.linalg.LinAlgError("conjugate gradients did not solve with the graph's Laplacian")
        return solved.x


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]
