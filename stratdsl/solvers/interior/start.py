"""Where the path is joined, and the natural sizes of the parameters along it."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.solvers.interior.pieces import Place
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Rotation

# Steps can shrink theta a hundredfold but only double it, so a precision starts well above the optimum.
_ABOVE = 1e3


class Start:
    """From a rough theta. `shard` holds all the strata."""

    def __init__(self, shard: Shard, theta0: Array, theta: Array) -> None:
        self._space, self.unit = shard.space, shard.problem.scale / shard.count
        self._occupied = shard.term.weights > 0
        theta = np.broadcast_to(theta, (shard.count, *shard.space.shape)).copy()
        if self._space.symmetric:
            spread = np.abs(diagonals(theta))
            diagonals(theta)[...] += spread.max(axis=0) if shard.problem.basis else spread + spread.mean(axis=0)
            theta *= _ABOVE
        else:
            self._least = self.unit / shard.term.preconditioner(theta0, shard.everywhere, Rotation.BARRED).curvature
            # A loss that hardly feels an entry suggests a size far beyond what the other terms allow it.
            if theta.any():
                self._least = np.minimum(self._least, np.square(theta).mean(axis=0).max())
        self.x = self._space.pack(theta)

    def place(self, x: Array, mu: float) -> Place:
        if not self._space.symmetric:
            return Place(x, np.sqrt(x * x + self._least), self.unit + mu, mu)
        roots, (rows, columns) = np.sqrt(np.abs(diagonals(self._space.unpack(x)))), self._space.triangle
        # Nothing need limit the precision of a stratum without rows, and its drift is no guide to the others' sizes.
        roots = np.minimum(roots, roots[self._occupied].max(axis=0))
        return Place(x, roots[:, rows] * roots[:, columns], self.unit + mu, mu)
