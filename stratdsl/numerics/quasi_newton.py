"""Limited-memory BFGS with a preconditioner, which SciPy's does not take."""

from collections import deque
from collections.abc import Callable

import numpy as np

from stratdsl.numerics.arrays import Array

_MEMORY = 20


def minimize(
    function: Callable[[Array], tuple[float, Array]],
    x: Array,
    precondition: Callable[[Array], Array],
    tol: float,
    steps: int,
) -> Array:
    """Descend from x until the predicted fall is below `tol` times the value, or for at most `steps` steps.

    `function` is convex, and gives its value and gradient. `precondition` roughly applies its inverse Hessian.
    """
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)  # s, y and s'y
    (value, gradient), gain = function(x), 1.0
    for _ in range(steps):
        step, shares = -gradient, []
        for s, y, curvature in reversed(pairs):
            shares.append(s @ step / curvature)
            step = step - shares[-1] * y
        step = gain * precondition(step)
        for (s, y, curvature), share in zip(pairs, reversed(shares), strict=True):
            step += (share - y @ step / curvature) * s
        if not -(gradient @ step) > tol * abs(value):
            break
        for _ in range(30):
            with np.errstate(over="ignore", invalid="ignore"):
                lower, next_gradient = function(x + step)
            if lower <= value + 1e-4 * (gradient @ step) + 1e-14 * abs(value):
                break
            step /= 2
        else:
            break
        if (curvature := float(step @ (change := next_gradient - gradient))) > 0:
            pairs.append((step, change, curvature))
            gain = curvature / float(change @ precondition(change))
        x, value, gradient = x + step, lower, next_gradient
    return x
