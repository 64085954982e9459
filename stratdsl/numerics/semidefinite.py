"""Solves with sparse positive semidefinite matrices, which may be singular."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array

Solve: TypeAlias = Callable[[Array], Array]

_SHIFT = 1e-14  # added to a unit diagonal, so that a singular matrix can be factorized
_CUTOFF = 1e-10  # the same, below which a pseudo-inverse takes an eigenvalue as zero
_SINGULAR = 1e-12  # an eigenvalue of a matrix with a unit diagonal


def flat_direction(curvature: Any) -> Array:
    """Mark the coefficients that a sparse semidefinite matrix leaves undetermined: those in a random null vector."""
    factors, _ = _factorized(curvature, _SHIFT)
    vector = np.random.default_rng(0).uniform(1, 2, curvature.shape[0])
    for _ in range(2):
        vector = factors.solve(vector) * _SINGULAR
    return np.abs(vector) > max(1.0, 1e-6 * np.abs(vector).max())


def _factorized(matrix: Any, shift: float) -> tuple[Any, Array]:
    """Return the LU factors of a sparse semidefinite matrix at a unit diagonal, and the scales that bring it there."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    diagonal = matrix.diagonal()
    scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled, places = scipy.sparse.csc_array(matrix), np.arange(len(scales) + 1)
    scaled.data = scaled.data * np.repeat(scales, np.diff(scaled.indptr)) * scales[scaled.indices]
    shifts = scipy.sparse.csc_array((np.full(len(scales), shift), places[:-1], places))
    return splu(scaled + shifts), scales * (diagonal > 0)


def semidefinite_solver(matrix: Any) -> Solve:
    """Return a function that solves matrix x = right, for (n, columns), where there is a solution."""
    return _refined(matrix, _shifted_inverse(matrix, _SHIFT))


def pseudo_inverse(matrix: Any) -> Solve:
    """Return a function that gives A⁺ right, for (n, columns), where `right` need not be in the range of A.

    With B = (A + shift I)⁻¹, B A B is nearly A⁺: it leaves out the null space, which B alone would amplify.
    """
    inverse = _shifted_inverse(matrix, _CUTOFF)
    return _refined(matrix, lambda right: inverse(matrix @ inverse(right)))


def _shifted_inverse(matrix: Any, shift: float) -> Solve:
    """Its results are not numbers if the matrix has overflowed."""
    try:
        factors, scales = _factorized(matrix, shift)
    except RuntimeError:
        return lambda right: np.full(right.shape, np.nan)
    return lambda right: scales[:, None] * factors.solve(scales[:, None] * right)


def _refined(matrix: Any, solve: Solve) -> Solve:
    def refined(right: Array) -> Array:
        first = solve(right)
        return first + solve(right - matrix @ first)

    return refined
