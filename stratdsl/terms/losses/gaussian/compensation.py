"""Changing some entries of a nearly singular precision without harm, by moving the others to make up for it.

A change D costs about ‖M^(-1/2) D M^(-1/2)‖², where M is theta if only the log determinant resists. The cheapest
with given entries is M Λ M, for a Λ that is zero elsewhere.
"""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals, inverse, reciprocal, unit_diagonal

# Conjugate gradients stop after this many steps, or when every squared residual has fallen by this factor.
_MOST_STEPS, _ENOUGH = 300, 1e-20


def compensated(theta: Array, wanted: Array, held: Array, stiffness: Array) -> Array:
    """`wanted` where `held`, and elsewhere the positive definite `theta`, moved.

    `stiffness` is each stratum's curvature from the other terms, over its rows.
    """
    resistance = inverse(theta)
    diagonals(resistance)[...] += np.sqrt(stiffness)[:, None]
    metric, scales = unit_diagonal(inverse(resistance))
    units = scales[:, :, None] * scales[:, None, :]
    change = _cheapest(metric, (wanted - theta) / units * held, held)
    return np.where(held, wanted, theta + change * units)


def _cheapest(metric: Array, residual: Array, held: Array) -> Array:
    change, direction = np.zeros_like(residual), residual.copy()
    size = first = _inner(residual, residual)
    for _ in range(_MOST_STEPS):
        if (size <= _ENOUGH * first).all():
            break
        image = metric @ direction @ metric
        image = (image + image.transpose(0, 2, 1)) / 2
        image *= size * reciprocal(_inner(direction, image)) * (size > _ENOUGH * first)
        change += image
        residual -= image * held
        size, before = _inner(residual, residual), size
        direction = residual + size * reciprocal(before) * direction
    return change


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("kij,kij->k", a, b)[:, None, None]
