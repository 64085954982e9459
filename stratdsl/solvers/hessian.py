"""The derivatives of the objective at a point, and linear solves with its Hessian.

The Hessian is H + L: a block H_k per stratum from the loss and the regularizers, plus the coupling. It is never formed.
Arrays are (shard's strata, *space.shape), and methods are collective.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import Product, conjugate_gradients
from stratdsl.numerics.hermitian import real_form
from stratdsl.solvers.shard import Shard
from stratdsl.terms.atoms import Atom, Linear, Logarithm, LogDeterminant, Smooth, Squares
from stratdsl.terms.losses.terms import Rotation
from stratdsl.terms.space import Space

# A bound is taken to be active within this share of the largest entry.
_ACTIVE = 1e-6


class NotSmooth(Exception):
    """The objective has no Hessian at the point: it has a norm, an equation or an active bound."""


class Derivatives:
    """Of a sum of atoms at theta: the `gradient`, and the Hessian's product with a direction."""

    def __init__(
        self, space: Space, theta: Array, of_loss: Iterable[Atom], of_regularizers: Iterable[Atom] = ()
    ) -> None:
        self._space, self.gradient = space, np.zeros(theta.shape)
        self._products: list[tuple[Product, Product]] = []
        for atoms, part in ((of_loss, np.asarray), (of_regularizers, space.penalized)):
            for atom in atoms:
                gradient, product = self._differentiate(atom, part(theta))
                part(self.gradient)[...] += gradient
                self._products += [(part, product)] if product else []

    def times(self, direction: Array) -> Array:
        result = np.zeros(direction.shape)
        for part, product in self._products:
            part(result)[...] += product(part(direction))
        return result

    def _differentiate(self, atom: Atom, x: Array) -> tuple[Array | float, Product | None]:
        space = self._space
        match atom:
            case Linear():
                return atom.coefficients, None
            case Smooth():
                packed = space.pack(x)
                hessians = cache(lambda: atom.hessians(packed))
                return space.unpack(atom.gradients(packed)), lambda d: space.unpack(
                    (hessians() @ space.pack(d)[:, :, None])[:, :, 0]
                )
            case Squares() if math.isfinite(atom.g):

                def back(rows: Array) -> Array:
                    return (atom.g * rows @ atom.matrix).reshape(x.shape)

                residuals = x.reshape(len(x), -1) @ atom.matrix.T - atom.target
                return back(residuals), lambda d: back(d.reshape(len(d), -1) @ atom.matrix.T)
            case Logarithm():
                weight, slack = np.reshape(atom.weight, (-1, *[1] * (x.ndim - 1))), atom.sign * (x - atom.edge)
                if (slack <= (weight == 0) * _ACTIVE * np.abs(x).max(initial=0)).any():
                    raise NotSmooth
                return -atom.sign * weight / slack, lambda d: weight / slack**2 * d
            case LogDeterminant():
                return _log_determinant(space, atom, x) if atom.weights.any() else (0.0, None)
        raise NotSmooth


def _log_determinant(space: Space, atom: LogDeterminant, x: Array) -> tuple[Array, Product]:
    """-n log det X has the gradient -n X⁻¹, and its Hessian takes D to n X⁻¹ D X⁻¹."""
    block = atom.strata if len(atom.strata) < len(x) else slice(None), slice(atom.size), slice(atom.size)
    inverses = np.linalg.inv(space.matrices(x[block]))
    weighted = atom.weights[:, None, None] * inverses

    def placed(values: Array) -> Array:
        whole = np.zeros(x.shape)
        whole[block] = real_form(values)
        return whole

    return placed(-weighted), lambda d: placed(weighted @ space.matrices(d[block]) @ inverses)


def _regularizers(shard: Shard) -> Iterator[Atom]:
    for term in shard.regularizers:
        if (atoms := term.as_atoms()) is None:
            raise NotSmooth
        yield from atoms


class Hessian:
    """Of the whole objective at theta, which has no singular stratum. Raises `NotSmooth`.

    Under a limited rank, `solve` stays within the basis.
    """

    def __init__(self, shard: Shard, theta: Array) -> None:
        if shard.edge_norm:
            raise NotSmooth
        self._shard, self._theta = shard, theta
        self._blocks = Derivatives(shard.space, theta, shard.term.as_atoms(), _regularizers(shard))
        # Not a `cached_property`: in Python 3.11 all instances share its lock, so shards would wait on each other.
        self._precondition: Product | None = None

    def gradient(self) -> Array:
        return self._blocks.gradient + self._quadratic(self._theta)

    def times(self, direction: Array) -> Array:
        """(H + L) direction."""
        return self._blocks.times(direction) + self._quadratic(direction)

    def _quadratic(self, x: Array) -> Array:
        """(L + ridge) x."""
        shard, result = self._shard, self._shard.coupling_gradient(x, None)
        if shard.term.ridge:
            shard.space.penalized(result)[...] += shard.term.ridge * shard.space.penalized(x)
        return result

    def _preconditioner(self) -> Product:
        """The consensus solve, which is exact if every stratum has the common model's mean curvature."""
        shard, space, layout = self._shard, self._shard.space, self._shard.layout
        mean = shard.comm.broadcast(shard.term.preconditioner(shard.theta0(), shard.everywhere, Rotation.COSTLY))
        solver = shard.coupling.solver(
            shard.own(mean.curvature + shard.ridge), shard.own(shard.coupled), np.float64, mean.rotation
        )

        def precondition(x: Array) -> Array:
            pencil = solver(layout.to_pencil(space.to_working(x, 1.0, mean.rotation)))
            return space.from_working(layout.to_shard(pencil), np.ones(space.size), mean.rotation)

        return precondition

    def inner(self, a: Array, b: Array) -> float:
        return float(self._shard.comm.sum(float(np.vdot(a, b))))

    def solve(self, right: Array, tol: float, max_iterations: int = 500) -> tuple[Array, bool]:
        """(H + L)⁻¹ right by preconditioned conjugate gradients, and whether the residual fell to `tol` of `right`.

        Both are measured in the preconditioner's norm, which has no units.
        """
        self._precondition = self._precondition or self._preconditioner()
        return conjugate_gradients(self.times, self._precondition, self.inner, right, tol, max_iterations)[:2]


def bandwidth(graph: Graph, size: int) -> float:
    """About that of H + L with blocks of this size. Its factors hold K size band numbers, and take K size band² work.

    With one factor outermost, the band spans all levels of the others, for each later level that a level is joined to.
    """
    factors = [factor for factor, _ in graph.links.values()]
    spans = (max(graph.order, factor.edge_count / factor.size) / factor.size for factor in factors)
    return size * math.prod(factor.size for factor in factors) * min(spans, default=1)
