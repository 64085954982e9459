"""The interior-point variables of a sum of piecewise functions, each f(r) = max of u r - c u² / 2 for lo <= u <= hi.

The residual splits as r = above - below + c u. On the central path, above (hi - u) = below (u - lo) = mu. A Newton step
then changes the multiplier u by (`miss` + dr) / `inverse_hessian`. Arrays all have one shape, with an entry per row.
"""

import numpy as np

from stratdsl.numerics.arrays import Array


class Hinges:
    def __init__(self, lo: Array, hi: Array, c: Array, mu: Array | float) -> None:
        """Starts at u = 0, so it needs lo < 0 < hi."""
        self._c, self.u = c, np.zeros(lo.shape)
        # The distances to the limits are carried beside u, which could not resolve them.
        self._room = np.array([hi, -lo])
        self._parts = mu / self._room
        self._room_change, self._parts_change = np.zeros_like(self._room), np.zeros_like(self._room)

    def linearize(self, residuals: Array) -> None:
        self._ratios = self._parts / self._room
        self.inverse_hessian = self._ratios[0] + self._ratios[1] + self._c
        self._unmet = residuals - self._c * self.u

    def miss(self, mu: Array | float, correction: Array | float) -> Array:
        """For a step that aims at `mu`, with `correction` times Mehrotra's second-order term from the last one."""
        self._aims = (mu - correction * self._room_change * self._parts_change) / self._room
        return self._unmet - self._aims[0] + self._aims[1]

    def direct(self, du: Array) -> Array:
        """Complete the step, and return for each row one over the length at which it would leave its bounds."""
        self._room_change[0], self._room_change[1] = -du, du
        self._parts_change = self._aims - self._parts - self._ratios * self._room_change
        return -np.minimum(self._room_change / self._room, self._parts_change / self._parts).min(axis=0)

    def products(self, length: Array | float) -> Array:
        """(2, ...) the complementarity products after a step."""
        return (self._room + length * self._room_change) * (self._parts + length * self._parts_change)

    def move(self, length: Array | float) -> None:
        self.u = self.u + length * self._room_change[1]
        self._room += length * self._room_change
        self._parts += length * self._parts_change
