"""Anderson's extrapolation of a slow descent x <- g(x), such as EM."""

import numpy as np

from stratdsl.numerics.arrays import Array

_MEMORY, _SHORT_MEMORY = 40, 5  # steps that are mixed
_NUMBERS = 2_000_000  # that a memory longer than the short one may hold


class Extrapolation:
    """Proposes sum_i a_i g(x_i), where a sums to one and minimizes ‖sum_i a_i (g(x_i) - x_i)‖ over the last steps.

    The caller tries the proposal, and says whether its objective fell.
    """

    def __init__(self) -> None:
        self._images: list[Array] = []
        self._residuals: list[Array] = []
        self._trust, self._stride = 1.0, 1.0

    def record(self, x: Array, image: Array) -> None:
        """Take in a step, between flat vectors."""
        kept = min(max(_NUMBERS // len(x), _SHORT_MEMORY), _MEMORY, len(x))
        self._images, self._residuals = [*self._images[-kept:], image], [*self._residuals[-kept:], image - x]

    def judge(self, fell: bool) -> None:
        """Shorten the next move if the last one raised the objective. If a short one did, forget the older steps."""
        self._trust = min(2 * self._trust, 1) if fell else self._trust / 4
        if not fell:
            self._stride = 1.0
        if self._trust < 0.1:
            self._images, self._residuals, self._trust = self._images[-1:], self._residuals[-1:], 0.5

    def amplification(self) -> float:
        """The largest ‖Δx‖ / ‖Δ(g(x) - x)‖ between the last few steps, which is at most 1 / (1 - g's slowest rate)."""
        if len(self._images) < 2:
            return 1.0
        changes = np.diff(self._residuals[-4:], axis=0)
        moves = np.linalg.norm(np.diff(self._images[-4:], axis=0) - changes, axis=1)
        return float((moves / (np.linalg.norm(changes, axis=1) + 1e-13)).max())

    def move(self) -> Array:
        """What to add to the latest image."""
        latest = self._residuals[-1]
        if len(self._images) < 2:
            return np.zeros(len(latest))
        changes = np.diff(self._residuals, axis=0)
        gram = changes @ changes.T
        sizes = np.sqrt(gram.diagonal()) + 1e-300
        scaled = gram / sizes / sizes[:, None] + 1e-10 * np.eye(len(gram))
        move = -np.linalg.solve(scaled, changes @ latest / sizes) / sizes @ np.diff(self._images, axis=0)
        if (move + latest) @ latest > 0:
            return self._trust * move
        # The fixed point that the steps imply lies behind them, so it is no minimum. Go on, in growing strides.
        self._stride *= 2
        return self._stride / 2 * latest
