"""Anderson's method for a fixed point x = g(x), and its use to extrapolate a slow descent such as EM."""

from collections.abc import Callable

import numpy as np

from stratdsl.numerics.arrays import Array

_MEMORY, _SHORT_MEMORY = 40, 5  # differences of steps that an extrapolation mixes
_NUMBERS = 2_000_000  # that a memory longer than the short one may hold


class Anderson:
    """Mixes the last few steps as sum_i a_i g(x_i), where a sums to one and minimizes ‖sum_i a_i r_i‖.

    The caller writes each residual r_i to `next_residual`, calls `record`, and writes g(x_i) to `image()`. The vectors
    are flat, like `state`. If each process holds a part of them, `total` adds up their inner products.
    """

    def __init__(self, state: Array, memory: int, total: Callable[[Array], Array] = np.asarray) -> None:
        self._memory, self._total = memory, total
        self._damping = 100 * float(np.finfo(state.dtype).eps) ** 0.9
        self._residuals, self._images = np.empty((2, memory, len(state)), state.dtype)
        self._gram = np.zeros((memory, memory))
        self.steps = 0  # recorded since it last forgot

    @property
    def next_residual(self) -> Array:
        return self.residual(age=-1)

    @property
    def held(self) -> int:
        return min(self.steps, self._memory)

    def _slot(self, age: int = 0) -> int:
        return (self.steps - 1 - age) % self._memory

    def residual(self, age: int = 0) -> Array:
        return self._residuals[self._slot(age)]

    def image(self, age: int = 0) -> Array:
        return self._images[self._slot(age)]

    def record(self) -> float:
        """Take in the residual just written, and return its squared norm."""
        self.steps += 1
        slot, held = self._slot(), self.held
        self._gram[slot, :held] = self._gram[:held, slot] = self._total(self._residuals[:held] @ self.residual())
        return float(self._gram[slot, slot])

    def mix(self, out: Array | None = None) -> Array:
        """The least squares are solved in the differences from the latest residual, with a little damping."""
        slot, gram = self._slot(), self._gram[: self.held, : self.held]
        right = gram[slot, slot] - gram[slot]
        # A difference carries the rounding of the larger of its two residuals, which the damping must exceed.
        damping = self._damping * np.maximum(gram.diagonal(), gram[slot, slot]) + 1e-300
        differences = gram - gram[slot] + right[:, None] + np.diag(damping)
        weights = np.linalg.solve(differences, right)
        weights[slot] += 1 - weights.sum()
        return np.matmul(weights.astype(self._images.dtype), self._images[: self.held], out=out)

    def forget(self) -> None:
        self.steps = 0

    def keep_latest(self) -> None:
        """Forget every residual but the latest, and all the images, and give their memory back."""
        residual, slot = self.residual(), self._slot()
        self._residuals, self._images = np.empty((2, *self._residuals.shape), residual.dtype)
        self._residuals[0], self._gram[0, 0], self.steps = residual, self._gram[slot, slot], 1


class Extrapolation:
    """Proposes a move by Anderson's method. The caller tries it, and says whether the objective fell."""

    def __init__(self) -> None:
        self._anderson = Anderson(np.zeros(0), 1)  # until the first step shows the vectors' length
        self._trust, self._stride = 1.0, 1.0

    def record(self, x: Array, image: Array) -> None:
        """Take in a step, between flat vectors."""
        if not self._anderson.steps:
            memory = 1 + min(max(_NUMBERS // len(x), _SHORT_MEMORY), _MEMORY, len(x))
            self._anderson = Anderson(x, memory)
        np.subtract(image, x, out=self._anderson.next_residual)
        self._anderson.record()
        self._anderson.image()[...] = image

    def judge(self, fell: bool) -> None:
        """Shorten the next move if the last one raised the objective. If a short one did, forget the older steps."""
        self._trust = min(2 * self._trust, 1) if fell else self._trust / 4
        if not fell:
            self._stride = 1.0
        if self._trust < 0.1:
            self._trust = 0.5
            if self._anderson.steps:
                image = self._anderson.image()
                self._anderson.keep_latest()
                self._anderson.image()[...] = image

    def amplification(self) -> float:
        """Return the largest ‖Δx‖ / ‖Δ(g(x) - x)‖ of the last few steps. It is at most 1 / (1 - g's slowest rate)."""
        anderson, ages = self._anderson, range(min(self._anderson.held, 4))
        if len(ages) < 2:
            return 1.0
        changes = np.diff([anderson.residual(age) for age in ages], axis=0)
        moves = np.linalg.norm(np.diff([anderson.image(age) for age in ages], axis=0) - changes, axis=1)
        return float((moves / (np.linalg.norm(changes, axis=1) + 1e-13)).max())

    def move(self) -> Array:
        """Return what to add to the latest image."""
        latest, move = self._anderson.residual(), self._anderson.mix() - self._anderson.image()
        if self._anderson.steps < 2 or (move + latest) @ latest > 0:
            return self._trust * move
        # The fixed point that the steps imply lies behind them, so it is no minimum. Go on, in growing strides.
        self._stride *= 2
        return self._stride / 2 * latest
