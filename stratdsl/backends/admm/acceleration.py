"""Anderson acceleration of an over-relaxed fixed-point iteration, with a safeguard."""

import math

import numpy as np

from stratdsl.arrays import Array
from stratdsl.team import Team

RELAXATION = 1.6
MEMORY = 8
GUARD = 1.5
REG = 1.0


class Anderson:
    """The next state is the mix of the last few plain steps whose residuals, mixed alike, are smallest."""

    def __init__(self, state: Array, team: Team) -> None:
        self._team = team
        self._residuals = np.empty((MEMORY, len(state)), state.dtype)
        self._images = np.empty_like(self._residuals)
        self._gram = np.zeros((MEMORY, MEMORY))
        self._steps = 0
        self._accepted = math.inf

    @property
    def residual(self) -> Array:
        """Where the next residual is to be written."""
        return self._residuals[self._steps % MEMORY]

    def record(self) -> float:
        """Take in the residual just written, and return its squared norm."""
        slot, held = self._steps % MEMORY, min(self._steps + 1, MEMORY)
        self._gram[slot, :held] = self._gram[:held, slot] = self._team.sum(self._residuals[:held] @ self.residual)
        return float(self._gram[slot, slot])

    def advance(self, state: Array) -> None:
        """Overwrite the state with the next one."""
        slot, held = self._steps % MEMORY, min(self._steps + 1, MEMORY)
        size = self._gram[slot, slot]
        if self._steps > 1 and not size <= GUARD * self._accepted:
            # The mix did harm: take the plain step that it replaced, and forget the rest.
            state[...] = self._images[(slot - 1) % MEMORY]
            self._steps = 0
            return
        np.multiply(self.residual, RELAXATION, out=self._images[slot])
        self._images[slot] += state
        self._accepted = size
        self._steps += 1
        np.matmul(self._mix(slot, held).astype(state.dtype), self._images[:held], out=state)

    def _mix(self, slot: int, held: int) -> Array:
        gram = self._gram[:held, :held]
        pulls = gram[slot, slot] - gram[slot]
        differences = gram - gram[slot] + pulls[:, None]
        damping = REG * 100 * np.finfo(self._residuals.dtype).eps ** 0.9 * np.diag(gram) + 1e-300
        mix = np.linalg.solve(differences + np.diag(damping), pulls)
        mix[slot] += 1 - mix.sum()
        return mix
