"""A piecewise function of each row's residual, whose multipliers are those of the rows."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hinges import Hinges
from stratdsl.solvers.interior.system import JacobianRows
from stratdsl.solvers.interior.terms import Iterate, PathTerm
from stratdsl.terms.atoms import Residuals


class ResidualTerm(PathTerm):
    """The rows enter Newton's equations through one triangular block per stratum, however many there are."""

    def __init__(self, atom: Residuals, iterate: Iterate, mu: float) -> None:
        self._atom, self._hinges = atom, Hinges(atom.lo, atom.hi, atom.c, mu)
        self.y, self.degree = self._hinges.u, 2 * len(atom.targets)
        self.largest = float((np.abs(atom.targets - atom.design(iterate.x)) * (atom.hi - atom.lo)).max(initial=0))

    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        design = self._atom.design
        self._hinges.linearize(self._atom.targets - design(iterate.x))
        self._roots = design.roots(1 / self._hinges.inverse_hessian)
        return [JacobianRows(np.arange(design.count), self._roots)]

    def stiffness(self) -> Array:
        """(strata, size, size) R such that the barrier moves a stratum's optimum by d with ‖R d‖² of about mu at most.

        Along a face of optima R falls with mu, and at a vertex it grows.
        """
        design = self._atom.design
        return self._roots / np.sqrt(np.maximum(np.bincount(design.strata, minlength=design.count), 1))[:, None, None]

    def dual_offset(self, mu: float, correction: float) -> Array:
        return self._hinges.right_side(mu, correction) / self._hinges.inverse_hessian

    def dual_response(self, dx: Array) -> Array:
        return self._atom.design(-dx) / self._hinges.inverse_hessian

    def gradient(self, y: Array) -> Array:
        return -self._atom.design.adjoint(y)

    def max_step(self, dx: Array) -> float:
        rate = float(self._hinges.complete_step(self.dy).max())
        return math.inf if rate <= 0 else 1 / rate

    def complementarity(self, length: float) -> float:
        return float(self._hinges.products(length).sum())

    def centrality(self, length: float, mu: float) -> float:
        return float(self._hinges.products(length).min()) / mu

    def move(self, length: float) -> None:
        self._hinges.move(length)
        self.y = self._hinges.u
