"""Terms of an affine image s = A x - b of the parameters: squares, logarithms and norms.

Each keeps s as a slack variable, and linearizes its optimality condition as ds = shift + W dy. The inverse Hessian W
is diagonal, plus a term of rank one for each norm of several entries. Arrays are (strata or edges, rows of A).
"""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.maps import EdgeMap, Map
from stratdsl.solvers.interior.system import JacobianRows
from stratdsl.solvers.interior.terms import Iterate, PathTerm


class AffineTerm(PathTerm):
    s: Array
    axis: int | None = None  # along which entries share a norm
    groups: Array | None = None  # (rows of A,) equal for the rows that share a norm, as the parts of a modulus do
    hub = -1  # its node, if that axis runs over the strata

    def __init__(self, image: Map) -> None:
        self.image = image

    @abstractmethod
    def inverse_hessian(self) -> tuple[Array | float, Array | None]:
        """W's diagonal, and the vector of its term of rank one."""

    @abstractmethod
    def shift(self, mu: float, correction: float) -> Array: ...

    @cached_property
    def _together(self) -> Array:
        """(rows, rows) ones where two rows are in one group."""
        return np.equal.outer(np.asarray(self.groups), np.asarray(self.groups)) * 1.0

    def total(self, values: Array) -> Array:
        """Sums over the entries that share a norm. Each row of a group has a copy of its sum."""
        values = values if self.groups is None else values @ self._together
        return values if self.axis is None else values.sum(axis=self.axis, keepdims=True)

    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        diagonal, rank_one = self.inverse_hessian()
        local = settings.MAX_BARRIER_CURVATURE if self.degree else settings.MAX_QUADRATIC_CURVATURE
        max_curvature = iterate.max_curvature if isinstance(self.image, EdgeMap) else local
        regularization = self.image.sizes(iterate.sizes) ** 2 / (max_curvature * iterate.unit)
        self._residual = (
            self.image(iterate.x) - self.s - regularization * self.y * (iterate.mu > settings.EARLY_MU * iterate.unit)
        )
        self._roots = (diagonal + regularization) ** -0.5
        self._rank_one: tuple[Array, Array] | None = None
        blocks = self._roots[:, :, None] * self.image.matrix
        if rank_one is None:
            return [self.image.rows(blocks)]
        rank_one = rank_one * self._roots
        squares = self.total(rank_one**2)
        self._rank_one = direction, kept = rank_one / np.sqrt(np.where(squares > 0, squares, 1)), 1 / (1 + squares)
        if self.axis != 0:
            across = direction[:, None, :] if self.groups is None else direction[:, None, :] * self._together
            along = direction[:, :, None] * (across @ blocks)
            return [self.image.rows(blocks - along + np.sqrt(kept)[:, :, None] * along)]
        size, hubs = blocks.shape[2], np.full(len(blocks), self.hub)
        columns = np.eye(rank_one.shape[1], size) if self.groups is None else np.eye(size)[self.groups]
        shared = JacobianRows(hubs, -rank_one[:, :, None] * columns)
        return [JacobianRows(np.arange(len(blocks)), blocks, shared), JacobianRows(hubs[:1], np.eye(size)[None])]

    def _hessian_product(self, ds: Array) -> Array:
        scaled = ds * self._roots
        if self._rank_one is not None:
            direction, kept = self._rank_one
            along = direction * self.total(direction * scaled)
            scaled = scaled - along + kept * along
        return scaled * self._roots

    def dual_offset(self, mu: float, correction: float) -> Array:
        self._shift = self.shift(mu, correction)
        return self._hessian_product(self._residual - self._shift)

    def dual_response(self, dx: Array) -> Array:
        return self._hessian_product(self.image.linear(dx))

    def gradient(self, y: Array) -> Array:
        return self.image.adjoint(y)


class QuadraticTerm(AffineTerm):
    """(g/2) ‖s‖², or s = 0 if g is infinite."""

    def __init__(self, image: Map, g: float, iterate: Iterate) -> None:
        super().__init__(image)
        self._inverse_hessian = 1 / g
        self.s = self.y = np.zeros_like(image(iterate.x))

    def inverse_hessian(self) -> tuple[float, None]:
        return self._inverse_hessian, None

    def shift(self, mu: float, correction: float) -> Array:
        return np.zeros_like(self.s)

    def move(self, length: float) -> None:
        super().move(length)
        self.s = self._inverse_hessian * self.y


class Orthant(AffineTerm):
    """-weights log s, or with no weight s >= 0. On the central path, -y s = weights + mu."""

    def __init__(self, image: Map, weights: Array, iterate: Iterate, mu: float) -> None:
        super().__init__(image)
        self._weights = weights
        self.s = np.maximum(np.abs(image(iterate.x)), image.sizes(iterate.sizes))
        self.y, self.degree = -(weights + mu) / self.s, self.s.size
        self._ds = self.dy = np.zeros_like(self.s)

    def binding(self, iterate: Iterate) -> Array:
        """The multiplier, set to zero where the limit is so far off that only the barrier makes it nonzero."""
        sizes = self.image.sizes(iterate.sizes)
        return self.y * ((self._weights > 0) | (self.s * iterate.unit < -self.y * sizes**2))

    def inverse_hessian(self) -> tuple[Array, None]:
        return -self.s / self.y, None

    def shift(self, mu: float, correction: float) -> Array:
        return -(self._weights + mu + correction * self._ds * self.dy) / self.y - self.s

    def max_step(self, dx: Array) -> float:
        self._ds = self._shift - self.s / self.y * self.dy
        return _reciprocal(-min((self._ds / self.s).min(), (self.dy / self.y).min()))

    def _products(self, length: float) -> Array:
        return -(self.s + length * self._ds) * (self.y + length * self.dy)

    def complementarity(self, length: float) -> float:
        return float(np.maximum(self._products(length) - (1 + settings.PRODUCT_ROUNDING) * self._weights, 0).sum())

    def centrality(self, length: float, mu: float) -> float:
        return float((self._products(length) / (self._weights + mu)).min())

    def move(self, length: float) -> None:
        super().move(length)
        self.s = self.s + length * self._ds

    def kinks(self, x: Array, nearness: Array) -> Array:
        """Where the image is at its limit, to within changes of `nearness` in x."""
        return (self.image(x) <= self.image.sizes(nearness)) & (self._weights == 0)


class SecondOrderCone(AffineTerm):
    """Euclidean norms: (t, s) and (1, -y) lie in second-order cones, with the scaling of Nesterov and Todd."""

    def __init__(self, image: Map, axis: int | None, iterate: Iterate, mu: float, groups: Array | None = None) -> None:
        super().__init__(image)
        self.s, self.groups = image(iterate.x), groups
        self._copies = 1 if groups is None else self._together.sum(axis=0)  # of each cone's t
        self.axis = axis if axis is not None and self.s.shape[axis] > 1 else None
        self._t = mu + np.sqrt(mu**2 + self.total(self.s**2))
        self.y, self.degree = self.s / self._t, round(float(np.sum(np.ones_like(self._t) / self._copies)))
        self._dt, self._ds, self.dy = np.zeros_like(self._t), np.zeros_like(self.s), np.zeros_like(self.s)

    def _depth(self, first: Array | float, rest: Array) -> Array:
        """The root of a cone's determinant."""
        norms = np.sqrt(self.total(rest**2))
        return np.sqrt((first - norms) * (first + norms))

    def _boost(self, first: Array | float, rest: Array, sign: int) -> tuple[Array, Array]:
        """The scaling's hyperbolic rotation, or with `sign` -1 its inverse."""
        inner = sign * self.total(self._w * rest)
        return self._w0 * first + inner, rest + sign * self._w * (first + inner / (1 + self._w0))

    def inverse_hessian(self) -> tuple[Array, Array | None]:
        primal, dual = self._depths = self._depth(self._t, self.s), self._depth(1, self.y)
        self._gamma = np.sqrt((1 + np.maximum((self._t - self.total(self.s * self.y)) / (primal * dual), 1)) / 2)
        self._w = (self.s / primal + self.y / dual) / (2 * self._gamma)
        self._w0, self._eta2 = np.sqrt(1 + self.total(self._w**2)), primal / dual
        if self.axis is None and self.groups is None:
            return self._eta2 * (1 + 2 * self._w**2), None
        return self._eta2, np.sqrt(2 * self._eta2) * self._w

    def shift(self, mu: float, correction: float) -> Array:
        primal, dual = self._depths
        first, rest = mu / dual**2 - self._t, mu / dual**2 * self.y - self.s
        if correction:
            (a0, a), (b0, b) = self._boost(self._dt, self._ds, -1), self._boost(0, -self.dy, 1)
            product0, product = a0 * b0 + self.total(a * b), a0 * b + b0 * a
            # The scaled point, over its depth, is (gamma, point). The product is divided by it.
            gamma, t, one = self._gamma, self._t / primal, 1 / dual
            point = ((gamma + one) * self.s / primal - (gamma + t) * self.y / dual) / (t + one + 2 * gamma)
            quotient0 = gamma * product0 - self.total(point * product)
            back0, back = self._boost(quotient0, (product - quotient0 * point) / gamma, 1)
            first, rest = first - correction * back0 / dual, rest - correction * back / dual
        self._first = first
        return rest

    def max_step(self, dx: Array) -> float:
        along = 2 * self._eta2 * self.total(self._w * self.dy)
        self._dt, self._ds = self._first + self._w0 * along, self._shift + self._eta2 * self.dy + self._w * along
        primal = self._rate(self._t, self.s, self._dt, self._ds, self._depths[0])
        return _reciprocal(max(primal, self._rate(1, self.y, 0, self.dy, self._depths[1])))

    def _rate(
        self, first: Array | float, rest: Array, first_change: Array | float, change: Array, depth: Array
    ) -> float:
        """One over the step to the cone's edge, from the change as it looks where the point is the cone's axis."""
        along = (first * first_change - self.total(rest * change)) / depth
        across = change - rest * (along + first_change) / (first + depth)
        return float(((np.sqrt(self.total(across**2)) - along) / depth).max())

    def complementarity(self, length: float) -> float:
        t, s, y = self._moved(length)
        return float(((t - self.total(s * y)) / self._copies).sum())

    def centrality(self, length: float, mu: float) -> float:
        t, s, y = self._moved(length)
        return float(((self._depth(t, s) * self._depth(1, y)) ** 2 / (2 * (t - self.total(s * y)))).min()) / mu

    def _moved(self, length: float) -> tuple[Array, Array, Array]:
        return self._t + length * self._dt, self.s + length * self._ds, self.y + length * self.dy

    def move(self, length: float) -> None:
        self._t, self.s, self.y = self._moved(length)

    def kinks(self, x: Array, nearness: Array) -> Array:
        """Where the image is zero, to within changes of `nearness` in x."""
        return np.broadcast_to(self.total(1 * (np.abs(self.image(x)) > self.image.sizes(nearness))) == 0, self.s.shape)


def _reciprocal(rate: float) -> float:
    return math.inf if rate <= 0 else 1 / rate
