"""Anderson acceleration of an over-relaxed fixed-point iteration, with a safeguard."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Communicator
from stratdsl.solvers.admm import settings


class Anderson:
    """v <- sum_i a_i (v_i + relaxation r_i), where a sums to one and minimizes ‖sum_i a_i r_i‖.

    The v_i are the last few states, and the r_i their fixed-point residuals.
    """

    def __init__(self, state: Array, comm: Communicator) -> None:
        self._comm = comm
        self.numbers = comm.sum(len(state))
        self._memory = settings.SHORT_MEMORY if self.numbers > settings.LARGE_STATE else settings.MEMORY
        self._gram = np.zeros((self._memory, self._memory))
        self._residuals = self._images = np.empty(0, bool)
        self.restart(state)

    def restart(self, state: Array) -> None:
        """Forget the steps so far."""
        if state.dtype != self._residuals.dtype:
            if self.numbers > settings.HUGE_STATE and state.dtype == np.float64:
                self._memory = settings.SHORT_MEMORY // 2
            self._residuals, self._images = np.empty((2, self._memory, len(state)), state.dtype)
        self._damping = 100 * float(np.finfo(state.dtype).eps) ** 0.9
        self._steps, self._accepted = 0, math.inf

    def release(self) -> None:
        """Between `record` and `advance`: forget all but the last residual, and give their memory back."""
        residual, slot = self.residual, self._steps % self._memory
        self._residuals, self._images = np.empty((2, *self._residuals.shape), residual.dtype)
        self._residuals[0], self._gram[0, 0], self._steps = residual, self._gram[slot, slot], 0

    @property
    def residual(self) -> Array:
        """Where the next residual is to be written."""
        return self._residuals[self._steps % self._memory]

    def record(self) -> float:
        """Take in the residual just written, and return its squared norm."""
        slot, held = self._steps % self._memory, min(self._steps + 1, self._memory)
        self._gram[slot, :held] = self._gram[:held, slot] = self._comm.sum(self._residuals[:held] @ self.residual)
        return float(self._gram[slot, slot])

    def advance(self, state: Array, relaxation: float) -> None:
        """Overwrite the state with the next one."""
        slot, held = self._steps % self._memory, min(self._steps + 1, self._memory)
        size = self._gram[slot, slot]
        if self._steps > 1 and not size <= settings.SAFEGUARD * self._accepted:
            # The mix did harm: take the plain step that it replaced, and forget the rest.
            state[...] = self._images[(slot - 1) % self._memory]
            self._steps = 0
            return
        np.multiply(self.residual, relaxation, out=self._images[slot])
        self._images[slot] += state
        self._accepted = size
        self._steps += 1
        np.matmul(self._mix(slot, held).astype(state.dtype), self._images[:held], out=state)

    def _mix(self, slot: int, held: int) -> Array:
        gram = self._gram[:held, :held]
        right = gram[slot, slot] - gram[slot]
        differences = gram - gram[slot] + right[:, None]
        differences.flat[:: held + 1] += self._damping * gram.diagonal() + 1e-300
        mix = np.linalg.solve(differences, right)
        mix[slot] += 1 - mix.sum()
        return mix
