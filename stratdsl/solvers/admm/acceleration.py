"""Anderson acceleration of an over-relaxed fixed-point iteration, with a safeguard."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Communicator

_RELAXATION = 1.8
# Steps remembered: fewer where the state is so large that holding them costs more than they save.
_MEMORY, _SHORT_MEMORY, _LARGE_STATE = 8, 5, 2_000_000
# A mix is undone if it leaves the squared residual this many times larger.
_GUARD = 1.5


class Anderson:
    """The next state is the mix of the last few plain steps whose residuals, mixed alike, are smallest."""

    def __init__(self, state: Array, comm: Communicator) -> None:
        self._team = comm
        self._memory = _SHORT_MEMORY if comm.sum(len(state)) > _LARGE_STATE else _MEMORY
        self._gram = np.zeros((self._memory, self._memory))
        self._residuals = self._images = np.empty(0, bool)
        self.restart(state)

    def restart(self, state: Array) -> None:
        """Forget the steps so far."""
        if state.dtype != self._residuals.dtype:
            self._residuals, self._images = np.empty((2, self._memory, len(state)), state.dtype)
        self._damping = 100 * float(np.finfo(state.dtype).eps) ** 0.9
        self._steps, self._accepted = 0, math.inf

    @property
    def residual(self) -> Array:
        """Where the next residual is to be written."""
        return self._residuals[self._steps % self._memory]

    def record(self) -> float:
        """Take in the residual just written, and return its squared norm."""
        slot, held = self._steps % self._memory, min(self._steps + 1, self._memory)
        self._gram[slot, :held] = self._gram[:held, slot] = self._team.sum(self._residuals[:held] @ self.residual)
        return float(self._gram[slot, slot])

    def advance(self, state: Array) -> None:
        """Overwrite the state with the next one."""
        slot, held = self._steps % self._memory, min(self._steps + 1, self._memory)
        size = self._gram[slot, slot]
        if self._steps > 1 and not size <= _GUARD * self._accepted:
            # The mix did harm: take the plain step that it replaced, and forget the rest.
            state[...] = self._images[(slot - 1) % self._memory]
            self._steps = 0
            return
        np.multiply(self.residual, _RELAXATION, out=self._images[slot])
        self._images[slot] += state
        self._accepted = size
        self._steps += 1
        np.matmul(self._mix(slot, held).astype(state.dtype), self._images[:held], out=state)

    def _mix(self, slot: int, held: int) -> Array:
        gram = self._gram[:held, :held]
        pulls = gram[slot, slot] - gram[slot]
        differences = gram - gram[slot] + pulls[:, None]
        differences.flat[:: held + 1] += self._damping * gram.diagonal() + 1e-300
        mix = np.linalg.solve(differences, pulls)
        mix[slot] += 1 - mix.sum()
        return mix
