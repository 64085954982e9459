"""The interface through which the interior-point method sees a term, and the terms that need no barrier."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import unit_diagonal
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.system import JacobianRows
from stratdsl.terms.atoms import Smooth


@dataclass(frozen=True)
class Iterate:
    """The packed (strata, size) parameters x, and the natural size of each: a change that large costs about `unit`.

    The natural curvature of an entry is unit / size².
    """

    x: Array
    sizes: Array
    unit: float
    mu: float
    max_curvature: float = math.inf  # that an edge may be, over the natural curvature


class PathTerm(ABC):
    """A term of the objective, with its multiplier y.

    A Newton step dx changes y by dy = dual_offset(mu) + dual_response(dx), and makes the gradients sum to zero.
    """

    y: Array
    dy: Array
    degree = 0  # the products of slack and multiplier that the barrier holds at mu

    @abstractmethod
    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        """Rows of J, where J'J is the term's Hessian or its primal-dual counterpart."""

    @abstractmethod
    def dual_response(self, dx: Array) -> Array: ...

    @abstractmethod
    def gradient(self, y: Array) -> Array:
        """(strata, size) the gradient in x that a multiplier stands for."""

    def dual_offset(self, mu: float, correction: float) -> Array:
        """dy where dx = 0, aiming at `mu`, with `correction` times Mehrotra's second-order term."""
        return np.zeros_like(self.y)

    def max_step(self, dx: Array) -> float:
        """Complete the direction, and return the longest step that stays inside the term's cones."""
        return math.inf

    def complementarity(self, length: float) -> float:
        """The sum of the products of slack and multiplier after a step, less the weights of any logarithms."""
        return 0.0

    def centrality(self, length: float, mu: float) -> float:
        """After a step, the smallest product as a share of its value on the path."""
        return math.inf

    def bregman(self, dx: Array, length: float) -> float:
        """f(x + length dx) - f(x) - length <gradient, dx>, for a term whose step no cone limits."""
        return 0.0

    def move(self, length: float) -> None:
        self.y = self.y + length * self.dy


class LinearCost(PathTerm):
    """A linear term."""

    def __init__(self, gradient: Array) -> None:
        self.y = gradient

    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        return []

    def dual_response(self, dx: Array) -> Array:
        return np.zeros_like(dx)

    def gradient(self, y: Array) -> Array:
        return y


class ProximalTerm(PathTerm):
    """Not part of the objective: a tiny curvature in every direction, which keeps Newton's equations regular."""

    curvature = settings.PROXIMAL_CURVATURE

    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        self._roots, self.y = math.sqrt(self.curvature * iterate.unit) / iterate.sizes, np.zeros_like(iterate.x)
        return [JacobianRows(np.arange(len(self.y)), self._roots[:, :, None] * np.eye(self.y.shape[1]))]

    def dual_response(self, dx: Array) -> Array:
        return self._roots**2 * dx

    def gradient(self, y: Array) -> Array:
        return y


class SmoothCost(PathTerm):
    """A smooth term, whose multiplier is its gradient."""

    def __init__(self, atom: Smooth) -> None:
        self._atom = atom

    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        self._x, self.y, self._values = iterate.x, self._atom.gradients(iterate.x), self._atom.values(iterate.x)
        self._rounding = 1e-12 * (np.abs(self._values) + np.abs(self.y * iterate.x).sum(axis=1))
        scaled, scales = unit_diagonal(self._atom.hessians(iterate.x))
        values, vectors = np.linalg.eigh(scaled)
        self._roots = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.transpose(0, 2, 1) * scales[:, None, :]
        return [JacobianRows(np.arange(len(self.y)), self._roots)]

    def dual_response(self, dx: Array) -> Array:
        return np.einsum("kij,ki->kj", self._roots, np.einsum("kij,kj->ki", self._roots, dx))

    def gradient(self, y: Array) -> Array:
        return y

    def bregman(self, dx: Array, length: float) -> float:
        rise = self._atom.values(self._x + length * dx) - self._values - length * (self.y * dx).sum(axis=1)
        # Rounding is allowed for in each stratum separately, so that a light stratum's rise still shows.
        return float(np.maximum(rise - self._rounding, 0).sum())
