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
    secants, allowed = deque[tuple[Array, Array]](maxlen=_MEMORY), 3 * tol
    for done in range(most + 1):
        hessian = np.diag(diagonal)
        for secant in secants:
            hessian = _updated(hessian, *secant)
        step = _best_step(gradient, hessian, np.maximum(lo - x, -radius), np.minimum(hi - x, radius))
        free = np.where(gradient > 0, x > lo, x < hi)
        # The model may be wrong about the curvature, so the gradient must be small too. But it has errors of its own,
        # so more is allowed after each step that gains nothing.
        if -(gradient @ step + step @ hessian @ step / 2) < tol and np.abs(gradient[free]).max(initial=0) < allowed:
            return True
        if done == most:
            break
        next_value, next_gradient = evaluate(x + step)
        allowed = 3 * (allowed if abs(value - next_value) < tol else tol)
        if next_gradient is not None:
            secants.append((step, change := _change_ahead(step, gradient, next_gradient)))
            slopes = np.divide(change, step, out=diagonal.copy(), where=np.abs(step) > 1e-9)
            diagonal = np.maximum(np.clip(slopes, diagonal / 4, diagonal * 4), tol / 10)
        if next_value < value:
            if next_gradient is None:
                return bool(value - next_value < _SMALL_GAIN)
            x, value, gradient, radius = x + step, next_value, next_gradient, min(2 * radius, _LONGEST_STEP)
        elif (radius := np.abs(step).max() / 2) < _SHORTEST_STEP:
            return bool(-gradient @ step < max(3 * tol, _SMALL_GAIN))
    return False


def _change_ahead(step: Array, before: Array, after: Array) -> Array:
    """The change in the gradient, made smaller where it says that the score is levelling off.

    Towards a weight that is too small to matter, the gradient falls in proportion to the weight, and towards one too
    large, to its reciprocal. A secant in the logarithm would then creep on by log 2 for ever. So a gradient that has
    shrunk is taken to be linear in the weight, or its reciprocal, and the secant is bent to have the same root.
    """
    shrank = (step * before < 0) & (after * before > 0) & (np.abs(after) < np.abs(before))
    ahead, length = after[shrank] / (before - after)[shrank], np.abs(step[shrank])
    root = -np.log1p(-np.minimum(ahead * np.expm1(length), 1 - math.exp(-_LONGEST_STEP)))
    change = after - before
    change[shrank] *= np.minimum(ahead * length / np.maximum(root, 1e-300), 1)
    return change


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
