"""The search with gradients: quasi-Newton steps in the logarithms of the weights, within a trust region.

A score is flat in a weight that is far too large or too small, and one weight can matter a thousand times more than
another. So the first Hessian is the diagonal one under which every weight moves by the same factor. That diagonal
then follows each weight's own secant, and the last few steps correct it by BFGS updates.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array

Evaluate: TypeAlias = Callable[[Array], tuple[float, Array | None]]

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1.2, math.log(10), 0.1
_SMALL_GAIN = 1e-3  # a last step that gains less is not worth following up without gradients
_MEMORY = 3  # steps
_IDLE = 3  # steps that gain next to nothing, after which the search ends


def descend(
    evaluate: Evaluate, x: Array, first: tuple[float, Array | None], lo: Array, hi: Array, tol: float, most: int
) -> bool:
    """Minimize within the bounds, in at most `most` more evaluations, until less than `tol` is left to gain.

    `evaluate` gives the value, which may be infinite, and the gradient if there is one, as `first` does at x.
    The caller keeps the best point. Returns False if there was more to gain: the evaluations ran out, or the gradient
    was missing or misleading, so that another method should go on.
    """
    value, gradient = first
    if gradient is None:
        return False
    diagonal, radius = np.maximum(np.abs(gradient), tol / 10) / _FIRST_STEP, _LONGEST_STEP
    secants, values, was_fading = deque[tuple[Array, Array]](maxlen=_MEMORY), [value], np.zeros(len(x), bool)
    allowed = 3 * tol  # gradient, which is more once a step has confirmed that the score is level
    for done in range(most + 1):
        hessian = np.diag(diagonal)
        for secant in secants:
            hessian = _updated(hessian, *secant)
        step = _best_step(gradient, hessian, np.maximum(lo - x, -radius), np.minimum(hi - x, radius))
        free = np.where(gradient > 0, x > lo, x < hi)
        # The model may be wrong about the curvature, so the gradient must be small too. But that has errors of its own,
        # so it is enough if the last few steps have gained next to nothing.
        expected = -(gradient @ step + step @ hessian @ step / 2)
        is_flat = expected < tol and np.abs(gradient[free]).max(initial=0) < allowed
        is_idle = len(values) > _IDLE and max(expected, values[-1 - _IDLE] - value) < _IDLE * tol
        if is_flat or is_idle:
            return True
        if done == most:
            break
        next_value, next_gradient = evaluate(x + step)
        values.append(min(value, next_value))
        allowed = (10 if abs(value - next_value) < tol else 3) * tol
        if next_gradient is not None:
            # Where the score is levelling off, a secant would creep on by log 2 for ever. So take the longest steps.
            fades, change = _fades(step, gradient, next_gradient), next_gradient - gradient
            change = np.where(fades & was_fading, np.abs(next_gradient) * step / _LONGEST_STEP, change)
            was_fading = fades
            secants.append((step, change))
            slopes = np.divide(change, step, out=diagonal.copy(), where=np.abs(step) > 1e-9)
            diagonal = np.maximum(np.clip(slopes, diagonal / 4, diagonal * 4), tol / 10)
        if next_value < value:
            if next_gradient is None:
                return bool(value - next_value < _SMALL_GAIN)
            x, value, gradient, radius = x + step, next_value, next_gradient, min(2 * radius, _LONGEST_STEP)
        elif (radius := np.abs(step).max() / 2) < _SHORTEST_STEP:
            return bool(-gradient @ step < max(3 * tol, _SMALL_GAIN))
    return False


def _fades(step: Array, before: Array, after: Array) -> Array:
    """Mark the weights whose gradient fell in proportion to them, or to their reciprocal, as it does at either end."""
    shares = after / np.where(before == 0, np.inf, before)
    return (step * before < 0) & (np.exp(-1.3 * np.abs(step)) < shares) & (shares < np.exp(-0.75 * np.abs(step)))


def _best_step(gradient: Array, hessian: Array, lo: Array, hi: Array) -> Array:
    """argmin g's + s'Hs / 2 over lo <= s <= hi, as a bounded least-squares problem."""
    from scipy.optimize import lsq_linear

    unit = np.diag(hessian).max()
    root = np.linalg.cholesky(hessian / unit + 1e-12 * np.eye(len(hessian)))
    return lsq_linear(root.T, -np.linalg.solve(root, gradient / unit), (lo, hi), "bvls", 1e-14).x


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping where the score is not convex."""
    expected = hessian @ step
    if (curvature := step @ expected) <= 0:
        return hessian
    if step @ change < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - step @ change)
        change = share * change + (1 - share) * expected
    return hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
