"""What the iteration asks of each term, and the terms that have no barrier."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import unit_diagonal
from stratdsl.solvers.interior.system import Rows
from stratdsl.terms.atoms import Smooth

# The share of a logarithm's weight that its products may exceed it by without counting towards mu.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Place:
    """The parameters, packed, and the natural size of each: a change of that much costs about `unit`."""

    x: Array
    sizes: Array
    unit: float
    mu: float
    stiffest: float = math.inf  # that an edge may be, over the natural curvature


class Piece(ABC):
    """A term, with its multiplier y. A step dx changes y by `change` = `aim(...)` + `respond(dx)`."""

    y: Array
    change: Array
    degree = 0  # the products of slack and multiplier that the barrier holds at mu

    @abstractmethod
    def linearize(self, place: Place) -> list[Rows]:
        """Rows whose squares are its curvature."""

    @abstractmethod
    def respond(self, dx: Array) -> Array: ...

    @abstractmethod
    def slope(self, y: Array) -> Array:
        """(strata, size) the slope that a multiplier stands for."""

    def aim(self, mu: float, correction: float) -> Array:
        """With `correction` times the second-order term of the last direction."""
        return np.zeros_like(self.y)

    def reach(self, dx: Array) -> float:
        """Complete the direction, and return the longest step that stays inside the term's cones."""
        return math.inf

    def products(self, length: float) -> float:
        """Their sum after a step, less the weights of any logarithms."""
        return 0.0

    def centrality(self, length: float, mu: float) -> float:
        """After a step, the smallest product as a share of its value on the path."""
        return math.inf

    def overshoot(self, dx: Array, length: float) -> float:
        """How far the term would end above its tangent, where no cone limits the step."""
        return 0.0

    def move(self, length: float) -> None:
        self.y = self.y + length * self.change


class Constant(Piece):
    """A linear term."""

    def __init__(self, slope: Array) -> None:
        self.y = slope

    def linearize(self, place: Place) -> list[Rows]:
        return []

    def respond(self, dx: Array) -> Array:
        return np.zeros_like(dx)

    def slope(self, y: Array) -> Array:
        return y


class Drag(Piece):
    """No part of the objective: a slight cost of moving, for the directions that no term feels."""

    share = 1e-18

    def linearize(self, place: Place) -> list[Rows]:
        self._roots, self.y = math.sqrt(self.share * place.unit) / place.sizes, np.zeros_like(place.x)
        return [Rows(np.arange(len(self.y)), self._roots[:, :, None] * np.eye(self.y.shape[1]))]

    def respond(self, dx: Array) -> Array:
        return self._roots**2 * dx

    def slope(self, y: Array) -> Array:
        return y


class Curve(Piece):
    """A smooth term, whose multiplier is its gradient."""

    def __init__(self, atom: Smooth) -> None:
        self._atom = atom

    def linearize(self, place: Place) -> list[Rows]:
        self._x, self.y, self._values = place.x, self._atom.gradients(place.x), self._atom.values(place.x)
        self._rounding = 1e-12 * (np.abs(self._values) + np.abs(self.y * place.x).sum(axis=1))
        scaled, scales = unit_diagonal(self._atom.hessians(place.x))
        values, vectors = np.linalg.eigh(scaled)
        self._roots = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.transpose(0, 2, 1) * scales[:, None, :]
        return [Rows(np.arange(len(self.y)), self._roots)]

    def respond(self, dx: Array) -> Array:
        return np.einsum("kij,ki->kj", self._roots, np.einsum("kij,kj->ki", self._roots, dx))

    def slope(self, y: Array) -> Array:
        return y

    def overshoot(self, dx: Array, length: float) -> float:
        rise = self._atom.values(self._x + length * dx) - self._values - length * (self.y * dx).sum(axis=1)
        # No more than the quadratic model's own rise is put down to rounding, so that a light stratum's still shows.
        return float(np.maximum(rise - self._rounding, 0).sum())
