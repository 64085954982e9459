"""Terms of an affine image s of the parameters: squares, logarithms and norms.

Each keeps its own s, which the steps bring to the image, and linearizes its optimality condition as
ds = shift + compliance dy. The compliance is a diagonal, plus an outer product for each norm of several entries.
"""

import math
from abc import abstractmethod

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior.maps import Across, Map
from stratdsl.solvers.interior.pieces import ROUNDING, Piece, Place
from stratdsl.solvers.interior.system import Rows

# No term is made stiffer than these multiples of the natural curvature, lest its rounding swamp the others: a barrier
# within a stratum, and a square or an equation there. The place has the limit for the edges.
_STIFFEST_BARRIER, _STIFFEST_SQUARE = 1e20, 1e11
# The give that this adds acts on the change of a multiplier, which slows it but does not move the optimum. While mu is
# above this share of the unit it acts on the multiplier itself, which rids heavy edges of flows that only go round.
_EARLY = 1e-3


class Mapped(Piece):
    s: Array
    axis: int | None = None  # along which entries share a norm
    hub = -1  # its node, if that axis runs over the strata

    def __init__(self, image: Map) -> None:
        self.image = image

    @abstractmethod
    def compliance(self) -> tuple[Array | float, Array | None]:
        """The diagonal, and the outer product's vector."""

    @abstractmethod
    def shift(self, mu: float, correction: float) -> Array: ...

    def total(self, values: Array) -> Array:
        return values if self.axis is None else values.sum(axis=self.axis, keepdims=True)

    def linearize(self, place: Place) -> list[Rows]:
        diagonal, spike = self.compliance()
        local = _STIFFEST_BARRIER if self.degree else _STIFFEST_SQUARE
        stiffest = place.stiffest if isinstance(self.image, Across) else local
        give = self.image.sizes(place.sizes) ** 2 / (stiffest * place.unit)
        self._residual = self.image(place.x) - self.s - give * self.y * (place.mu > _EARLY * place.unit)
        self._roots = (diagonal + give) ** -0.5
        self._spike: tuple[Array, Array] | None = None
        blocks = self._roots[:, :, None] * self.image.matrix
        if spike is None:
            return [self.image.rows(blocks)]
        spike = spike * self._roots
        squares = self.total(spike**2)
        self._spike = direction, kept = spike / np.sqrt(np.where(squares > 0, squares, 1)), 1 / (1 + squares)
        if self.axis == 1:
            along = direction[:, :, None] * (direction[:, None, :] @ blocks)
            return [self.image.rows(blocks - along + np.sqrt(kept)[:, :, None] * along)]
        size, hubs = blocks.shape[2], np.full(len(blocks), self.hub)
        shared = Rows(hubs, -spike[:, :, None] * np.eye(spike.shape[1], size))
        return [Rows(np.arange(len(blocks)), blocks, shared), Rows(hubs[:1], np.eye(size)[None])]

    def _stiffness(self, ds: Array) -> Array:
        scaled = ds * self._roots
        if self._spike is not None:
            direction, kept = self._spike
            along = direction * self.total(direction * scaled)
            scaled = scaled - along + kept * along
        return scaled * self._roots

    def aim(self, mu: float, correction: float) -> Array:
        self._shift = self.shift(mu, correction)
        return self._stiffness(self._residual - self._shift)

    def respond(self, dx: Array) -> Array:
        return self._stiffness(self.image.linear(dx))

    def slope(self, y: Array) -> Array:
        return self.image.adjoint(y)


class Square(Mapped):
    """(g/2) ‖s‖², or s = 0 if g is infinite."""

    def __init__(self, image: Map, g: float, place: Place) -> None:
        super().__init__(image)
        self._compliance = 1 / g
        self.s = self.y = np.zeros_like(image(place.x))

    def compliance(self) -> tuple[float, None]:
        return self._compliance, None

    def shift(self, mu: float, correction: float) -> Array:
        return np.zeros_like(self.s)

    def move(self, length: float) -> None:
        super().move(length)
        self.s = self._compliance * self.y


class Orthant(Mapped):
    """-weights log s, where -y s = weights + mu on the path."""

    def __init__(self, image: Map, weights: Array, place: Place, mu: float) -> None:
        super().__init__(image)
        self._weights = weights
        self.s = np.maximum(np.abs(image(place.x)), image.sizes(place.sizes))
        self.y, self.degree = -(weights + mu) / self.s, self.s.size
        self._ds = self.change = np.zeros_like(self.s)

    def binding(self, place: Place) -> Array:
        """The multiplier, less the pull of the barrier alone where the limit is far off."""
        sizes = self.image.sizes(place.sizes)
        return self.y * ((self._weights > 0) | (self.s * place.unit < -self.y * sizes**2))

    def compliance(self) -> tuple[Array, None]:
        return -self.s / self.y, None

    def shift(self, mu: float, correction: float) -> Array:
        return -(self._weights + mu + correction * self._ds * self.change) / self.y - self.s

    def reach(self, dx: Array) -> float:
        self._ds = self._shift - self.s / self.y * self.change
        return _reciprocal(-min((self._ds / self.s).min(), (self.change / self.y).min()))

    def _products(self, length: float) -> Array:
        return -(self.s + length * self._ds) * (self.y + length * self.change)

    def products(self, length: float) -> float:
        return float(np.maximum(self._products(length) - (1 + ROUNDING) * self._weights, 0).sum())

    def centrality(self, length: float, mu: float) -> float:
        return float((self._products(length) / (self._weights + mu)).min())

    def move(self, length: float) -> None:
        super().move(length)
        self.s = self.s + length * self._ds

    def kinks(self, x: Array, nearness: Array) -> Array:
        """Where the image is at its limit, to within changes of `nearness` in x."""
        return (self.image(x) <= self.image.sizes(nearness)) & (self._weights == 0)


class Ball(Mapped):
    """Euclidean norms: (t, s) and (1, -y) lie in second-order cones, with the scaling of Nesterov and Todd."""

    def __init__(self, image: Map, axis: int | None, place: Place, mu: float) -> None:
        super().__init__(image)
        self.s = image(place.x)
        self.axis = axis if axis is not None and self.s.shape[axis] > 1 else None
        self._t = mu + np.sqrt(mu**2 + self.total(self.s**2))
        self.y, self.degree = self.s / self._t, self._t.size
        self._dt, self._ds, self.change = np.zeros_like(self._t), np.zeros_like(self.s), np.zeros_like(self.s)

    def _depth(self, first: Array | float, rest: Array) -> Array:
        """The root of a cone's determinant."""
        norms = np.sqrt(self.total(rest**2))
        return np.sqrt((first - norms) * (first + norms))

    def _boost(self, first: Array | float, rest: Array, sign: int) -> tuple[Array, Array]:
        """The scaling's hyperbolic rotation, or with `sign` -1 its inverse."""
        inner = sign * self.total(self._w * rest)
        return self._w0 * first + inner, rest + sign * self._w * (first + inner / (1 + self._w0))

    def compliance(self) -> tuple[Array, Array | None]:
        primal, dual = self._depths = self._depth(self._t, self.s), self._depth(1, self.y)
        self._gamma = np.sqrt((1 + np.maximum((self._t - self.total(self.s * self.y)) / (primal * dual), 1)) / 2)
        self._w = (self.s / primal + self.y / dual) / (2 * self._gamma)
        self._w0, self._eta2 = np.sqrt(1 + self.total(self._w**2)), primal / dual
        if self.axis is None:
            return self._eta2 * (1 + 2 * self._w**2), None
        return self._eta2, np.sqrt(2 * self._eta2) * self._w

    def shift(self, mu: float, correction: float) -> Array:
        primal, dual = self._depths
        first, rest = mu / dual**2 - self._t, mu / dual**2 * self.y - self.s
        if correction:
            (a0, a), (b0, b) = self._boost(self._dt, self._ds, -1), self._boost(0, -self.change, 1)
            product0, product = a0 * b0 + self.total(a * b), a0 * b + b0 * a
            # The scaled point, over its depth, is (gamma, point). The product is divided by it.
            gamma, t, one = self._gamma, self._t / primal, 1 / dual
            point = ((gamma + one) * self.s / primal - (gamma + t) * self.y / dual) / (t + one + 2 * gamma)
            quotient0 = gamma * product0 - self.total(point * product)
            back0, back = self._boost(quotient0, (product - quotient0 * point) / gamma, 1)
            first, rest = first - correction * back0 / dual, rest - correction * back / dual
        self._first = first
        return rest

    def reach(self, dx: Array) -> float:
        along = 2 * self._eta2 * self.total(self._w * self.change)
        self._dt, self._ds = self._first + self._w0 * along, self._shift + self._eta2 * self.change + self._w * along
        primal = self._rate(self._t, self.s, self._dt, self._ds, self._depths[0])
        return _reciprocal(max(primal, self._rate(1, self.y, 0, self.change, self._depths[1])))

    def _rate(
        self, first: Array | float, rest: Array, first_change: Array | float, change: Array, depth: Array
    ) -> float:
        """One over the step to the cone's edge, from the change as it looks where the point is the cone's axis."""
        along = (first * first_change - self.total(rest * change)) / depth
        across = change - rest * (along + first_change) / (first + depth)
        return float(((np.sqrt(self.total(across**2)) - along) / depth).max())

    def products(self, length: float) -> float:
        t, s, y = self._moved(length)
        return float((t - self.total(s * y)).sum())

    def centrality(self, length: float, mu: float) -> float:
        t, s, y = self._moved(length)
        return float(((self._depth(t, s) * self._depth(1, y)) ** 2 / (2 * (t - self.total(s * y)))).min()) / mu

    def _moved(self, length: float) -> tuple[Array, Array, Array]:
        return self._t + length * self._dt, self.s + length * self._ds, self.y + length * self.change

    def move(self, length: float) -> None:
        self._t, self.s, self.y = self._moved(length)

    def kinks(self, x: Array, nearness: Array) -> Array:
        """Where the image is zero, to within changes of `nearness` in x."""
        return np.broadcast_to(self.total(1 * (np.abs(self.image(x)) > self.image.sizes(nearness))) == 0, self.s.shape)


def _reciprocal(rate: float) -> float:
    return math.inf if rate <= 0 else 1 / rate
