"""The gradient and the Hessian of a sum of atoms.

The atoms see the entries `seen` of a packed (strata, size) theta: all of them for a loss, and the penalized ones for a
regularizer.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import diagonals
from stratdsl.terms.atoms import Atom, Linear, Logarithm, LogDeterminant, Smooth, Squares
from stratdsl.terms.curvature import congruence
from stratdsl.terms.space import Space

# A bound is taken to be active within this share of the largest entry.
_ACTIVE = 1e-6


class NotSmooth(Exception):
    """There is no Hessian at the point, because of a norm, an equation or an active bound."""


def gradient(space: Space, theta: Array, atoms: Iterable[Atom] | None, seen: Array | slice = slice(None)) -> Array:
    """Return the packed (strata, size) gradient, or raise `NotSmooth`, as for atoms that are unknown."""
    if atoms is None:
        raise NotSmooth
    total = np.zeros((len(theta), space.size))
    for atom in atoms:
        match atom:
            case Linear():
                total += space.pack(atom.coefficients)
            case Smooth():
                total += atom.gradients(space.pack(theta))
            case Squares() if math.isfinite(atom.g):
                total[:, seen] += atom.g * (space.entries(theta)[:, seen] @ atom.matrix.T - atom.target) @ atom.matrix
            case Logarithm():
                weight, slack = _logarithm(atom, space.entries(theta)[:, seen])
                total[:, seen] -= atom.sign * weight / slack
            case LogDeterminant():
                if atom.weights.any():  # -n log det X has the gradient -n X⁻¹
                    inverses = real_form(np.linalg.inv(space.matrices(theta[atom.strata])))
                    total[atom.strata] -= atom.weights[:, None] * space.pack(inverses)
            case _:
                raise NotSmooth
    return total


def hessians(space: Space, theta: Array, atoms: Iterable[Atom], seen: Array | slice = slice(None)) -> Array:
    """Return the (strata, size, size) Hessians, where there is a `gradient` and theta is a vector or a number."""
    total, entries = np.zeros((len(theta), space.size, space.size)), np.arange(space.size)[seen]
    for atom in atoms:
        match atom:
            case Smooth():
                total += atom.hessians(space.pack(theta))
            case Squares():
                total[:, entries[:, None], entries] += atom.g * atom.matrix.T @ atom.matrix
            case Logarithm():
                weight, slack = _logarithm(atom, space.entries(theta)[:, seen])
                diagonals(total)[:, seen] += weight / slack**2
    return total


def face(space: Space, theta: Array, atoms: Iterable[Atom], typical: Array) -> Callable[[Array], Array] | None:
    """Where a matrix rests on the edge of its cone: the projection on the packed changes D that keep it there.

    That is D - P D P, where P projects on its null space. `typical` is a theta whose diagonal gives the units.
    """
    for atom in atoms:
        if isinstance(atom, LogDeterminant) and not atom.weights.any():
            units = np.sqrt(np.diag(typical[0])[: atom.size, None])
            values, vectors = np.linalg.eigh(
                space.matrices(theta[atom.strata, : atom.size, : atom.size]) / units / units.T
            )
            if (rests := values[:, 0] < _ACTIVE).any():
                nulls = np.zeros((rests.sum(), space.rows, atom.size), vectors.dtype)
                nulls[:, : atom.size] = (vectors * (values < _ACTIVE)[:, None, :] / units)[rests]
                return partial(_along_face, space, atom.strata[rests], nulls @ np.linalg.pinv(nulls))
    return None


def _along_face(space: Space, strata: Array, projections: Array, x: Array) -> Array:
    x = x.copy()
    x[strata] -= congruence(space, projections, x[strata, None])[:, 0]
    return x


def is_curved(atom: Atom) -> bool:
    """Say whether a regularizer's smooth atom adds to the Hessian. A bound that is not active adds nothing."""
    return not isinstance(atom, Logarithm) or bool(np.any(atom.weight))


def _logarithm(atom: Logarithm, x: Array) -> tuple[Array, Array]:
    """Return its weight, and the distance of each of the (strata, entries) x from its edge."""
    weight, slack = np.reshape(atom.weight, (-1, 1)), atom.sign * (x - atom.edge)
    least_slack = np.where(weight == 0, _ACTIVE * np.abs(x).max(initial=0), 0)
    if (slack <= least_slack).any():
        raise NotSmooth
    return weight, slack
