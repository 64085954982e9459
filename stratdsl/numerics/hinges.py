"""The interior-point variables of a sum of piecewise functions, each f(r) = max of u r - c u² / 2 for lo <= u <= hi.

The residual splits as r = above - below + c u. On the central path, above (hi - u) = below (u - lo) = mu. A Newton step
then changes the multiplier u by (`right_side` + dr) / `inverse_hessian`. Arrays have one shape, with an entry per row.
"""

import numpy as np

from stratdsl.numerics.arrays import Array


class Hinges:
    def __init__(self, lo: Array, hi: Array, c: Array, mu: Array | float) -> None:
        """Start at u = 0, so it needs lo < 0 < hi."""
        self._c, self.u = c, np.zeros(lo.shape)
        # The distances to the limits are carried beside u, which could not resolve them.
        self._slack = np.array([hi, -lo])
        self._parts = mu / self._slack
        self._slack_change, self._parts_change = np.zeros_like(self._slack), np.zeros_like(self._slack)

    def linearize(self, residuals: Array) -> None:
        self._ratios = self._parts / self._slack
        self.inverse_hessian = self._ratios[0] + self._ratios[1] + self._c
        self._residual = residuals - self._c * self.u

    def right_side(self, mu: Array | float, correction: Array | float) -> Array:
        """Aim the step at `mu`, with `correction` times Mehrotra's second-order term from the last one."""
        self._centred = (mu - correction * self._slack_change * self._parts_change) / self._slack
        return self._residual - self._centred[0] + self._centred[1]

    def complete_step(self, du: Array) -> Array:
        """Complete the step, and return for each row one over the length at which it would leave its bounds."""
        self._slack_change[0], self._slack_change[1] = -du, du
        self._parts_change = self._centred - self._parts - self._ratios * self._slack_change
        return -np.minimum(self._slack_change / self._slack, self._parts_change / self._parts).min(axis=0)

    def products(self, length: Array | float) -> Array:
        """Return the (2, ...) complementarity products after a step."""
        return (self._slack + length * self._slack_change) * (self._parts + length * self._parts_change)

    def move(self, length: Array | float) -> None:
        self.u = self.u + length * self._slack_change[1]
        self._slack += length * self._slack_change
        self._parts += length * self._parts_change
