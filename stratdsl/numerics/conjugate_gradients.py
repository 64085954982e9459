"""Preconditioned conjugate gradients, for one positive definite system or for many at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array

Product: TypeAlias = Callable[[Array], Array]


class Solved(NamedTuple):
    x: Array
    converged: bool  # whether every system's residual fell to the tolerance
    residual: Array  # right - times(x)


def conjugate_gradients(
    times: Product,
    precondition: Product,
    inner: Callable[[Array, Array], Any],
    right: Array,
    tol: float,
    max_iterations: int,
    floor: float = 0.0,
) -> Solved:
    """Find the x with times(x) = right, to a residual of `tol` times `right` in the preconditioner's norm.

    `floor` is added to the square of that allowance.

    `inner` gives a number, or for several systems an array with one number for each, which broadcasts against `right`.
    A system stops, unconverged, at a direction along which its matrix is not positive. The first call of
    `precondition` must return a new array, and no call may overwrite its argument.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size = inner(residual, direction)
    enough, active = tol**2 * size + floor, np.True_
    for _ in range(max_iterations):
        active = active & (size > enough)
        if not active.any():
            break
        product = times(direction)
        curvature = inner(direction, product)
        active = active & (curvature > 0)
        length = _quotient(size, curvature, active)
        x += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        size, before = inner(residual, preconditioned), size
        direction *= _quotient(size, before, active)
        direction += preconditioned
    return Solved(x, bool(np.all(size <= enough)), residual)


def _quotient(a: Any, b: Any, active: Any) -> Any:
    """Return a / b, and zero for the systems that have stopped."""
    return np.where(active, a, 0) / np.where(active, b, 1)
