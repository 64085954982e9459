"""A loss over one shard of the strata, as ADMM and its certificate use it. Arrays are (strata, *space.shape)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, TypeAlias

import numpy as np

from stratdsl.graphs.null_space import NullSpace
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import by_chunks, chunks, unit_diagonal
from stratdsl.terms import derivatives
from stratdsl.terms.atoms import Atom
from stratdsl.terms.curvature import Blocks, Curvature, Typical
from stratdsl.terms.space import Space

ErrorMetric: TypeAlias = Callable[[Array, Sequence[Array]], Array]
"""From theta and other points to the (strata,) largest relative distance of any of them from theta."""

# A parameter that may lie on the edge of its domain is measured against at least this share of the common one.
SMALLEST_SHARE = 1e-3


class Rotation(Enum):
    """A rotation of theta costs the other terms, whose proxes then cannot take a step per entry."""

    FREE = auto()
    COSTLY = auto()
    BARRED = auto()

    def worthwhile(self, matrix: Array) -> bool:
        """A costly rotation pays only when correlations, and not units, make `matrix` ill conditioned."""
        if self is not Rotation.COSTLY:
            return self is Rotation.FREE
        spectrum, sizes = np.linalg.eigvalsh(unit_diagonal(matrix)[0]), np.diag(matrix).real
        return bool(spectrum[-1] * sizes.min() > 30 * spectrum[0] * sizes.max())


@dataclass(frozen=True)
class DualConstraint:
    """Dual feasibility: the loss's dual variable and `rest`, the sum of the other terms', add up to zero.

    They do so per stratum on the entries marked `alone`. On those marked `shared`, their sum must be orthogonal to
    the coupling's `null_space`.
    """

    components: Components
    rest: Array
    shared: Array
    alone: Array
    coupling_gradient: Callable[[], Array] | None  # a subgradient of the coupling, to be cancelled where possible
    support_bound: Callable[[Array], float]  # bounds |<y, theta>| at an optimum, for y on the regularized entries
    scale: float
    null_space: NullSpace


@dataclass(frozen=True)
class Tangent:
    """The point at which to linearize the loss, and a subgradient there. Each call makes a new array."""

    theta: Callable[[], Array]
    subgradient: Callable[[], Array]
    multipliers: Array | None = None  # (rows,) of which the subgradient is made, for a loss with a kink in each row


@dataclass(frozen=True)
class Minorant:
    """loss(theta) >= t <gradient, theta> + intercept(t) for 0 <= t <= 1, at the optimum at least."""

    gradient: Array
    intercept: Callable[[float], float]


class Operator(ABC):
    """argmin f(x) + ‖x - v‖² / 2, for (strata, size) working coordinates: theta rotated, packed and scaled."""

    on_boundary: Array | None = None  # (strata,) which the last call put on the boundary of the loss's domain
    multipliers: Array | None = None  # of the last call, for `Tangent`
    tolerance = 0.0  # the relative error that would do no harm in single precision, which the solver may raise

    def __init__(self, space: Space, rotation: Array | None, scale: Array) -> None:
        self.space, self.rotation, self.scale = space, rotation, scale

    @abstractmethod
    def __call__(self, v: Array, out: Array) -> None: ...

    def warm_start(self, x: Array) -> None:  # noqa: B027
        """The next output will be near x."""

    def from_working(self, x: Array) -> Array:
        """Working coordinates to theta."""
        return self.space.from_working(x, 1 / self.scale, self.rotation)

    def subgradient(self, v: Array, x: Array) -> Array:
        """v - x, the subgradient at the last call's output x, in theta's coordinates: (strata, *shape)."""
        return by_chunks(
            lambda run: self.space.from_working(v[run] - x[run], self.scale, self.rotation), len(v), self.space.shape
        )


class IterativeProx(Operator):
    last: Array | None = None  # the output from which the next call starts

    def warm_start(self, x: Array) -> None:
        self.last = x.astype(float)


class DataTerm(ABC):
    space: Space
    weights: Array  # (strata,)
    ridge: float = 0.0  # the strength of `sum_squares` that it leaves to the consensus step
    single_precision: ClassVar[bool] = False
    iterative_prox: ClassVar[bool] = False  # whether a prox costs about as much as the whole interior-point method
    suits_newton: ClassVar[bool] = False  # whether it is smooth, and its prox costs many products with the Hessian
    never_negative: bool = False  # once `floor` is taken off
    floor: float = 0.0  # a constant in this shard's `value`
    scalable: bool = True  # whether its minorants hold for t < 1

    @abstractmethod
    def value(self, theta: Array) -> float:
        """sum_k l_k(theta_k) over this shard, with the folded terms but not `ridge`. Infinite outside its domain."""

    @abstractmethod
    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        """An estimate of the best single theta for all strata, of shape (1, *shape).

        It is given the summed Lipschitz constants of the regularizers that act on all entries, and on only some.
        """

    def smoothed_start(
        self, theta0: Array, everywhere: Components, smooth: Callable[[Array], Array]
    ) -> tuple[Array, Array] | None:
        """A kernel estimate of each stratum's theta, and the loss's gradient there, if the loss has a cheap one.

        `smooth` averages a (strata, columns) array over the graph, with nonnegative weights.
        """
        return None

    def sparse_starts(self, theta0: Array, strengths: Array) -> Iterator[Array]:
        """Points from which to seek the optimum under an l1 norm of these (1, *shape) strengths, the best first."""
        yield np.repeat(theta0 * (strengths == 0), len(self.weights), axis=0)

    @abstractmethod
    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Typical:
        """Choose coordinates from the mean Hessian of the loss when every stratum has the parameter `theta0`."""

    @abstractmethod
    def operator(self, rotation: Array | None, scale: Array) -> Operator: ...

    @abstractmethod
    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """The measure of relative error per stratum."""

    def proven_errors(self, gap: float) -> Array:
        """Bound each stratum's relative error by a duality gap alone."""
        return np.full(len(self.weights), np.inf)

    @abstractmethod
    def minorant(self, tangent: Tangent, constraint: DualConstraint) -> Minorant:
        """An affine lower bound on the loss, near `tangent`, whose gradient meets `constraint`."""

    @abstractmethod
    def as_atoms(self) -> list[Atom]:
        """Write the loss as atoms, with the folded terms but without `ridge`."""

    def gradient(self, theta: Array) -> Array:
        """Return the packed (strata, size) gradient of the atoms, or raise `NotSmooth`."""
        return derivatives.gradient(self.space, theta, self.as_atoms())

    def curvature(self, theta: Array) -> Curvature:
        """Return the Hessian of the atoms, where they have a `gradient`."""
        return Blocks(self.space, derivatives.hessians(self.space, theta, self.as_atoms()))

    def expansion(self, theta: Array) -> tuple[Array, Curvature]:
        """Return the `gradient` and the `curvature`, which may share their work."""
        return self.gradient(theta), self.curvature(theta)

    def inactive(self, components: Components) -> Array:
        """Mark the strata in components where the only feasible dual variable of the loss is zero."""
        return np.broadcast_to(components.spread(components.total(self.weights) == 0), self.weights.shape)

    def project(self, theta: Array, on_boundary: Array | None, theta0: Array) -> Array:
        """A nearby point of the loss's domain with the same zeros. It may overwrite theta."""
        return theta

    def compensate(self, theta: Array, wanted: Array, held: Array, stiffness: float) -> Array:
        """`wanted` on the entries `held`, and elsewhere `theta`, adjusted so that the loss rises least.

        `stiffness` is the other terms' curvature. It may overwrite `wanted`.
        """
        return wanted

    def equivalents(self, theta: Array, components: Components) -> Iterator[Array]:
        """Other points with the same loss, such as centred logits, in order of preference."""
        return iter(())


class ConjugateTerm(DataTerm):
    """A loss whose conjugate has a closed form."""

    dual_shares: Array  # (strata,) how a correction to the dual variables is divided within a component
    fallback_shares: Array  # (strata,) the same, in a component whose `dual_shares` are all zero

    @abstractmethod
    def conjugate(self, y: Array) -> float:
        """sum_k sup_theta <y_k, theta> - l_k(theta), over this shard. Infinite outside its domain."""

    def adjustable(self, y: Array) -> Array:
        """Mark the strata that can change their dual variable a little and stay in the conjugate's domain."""
        return self.dual_shares > 0

    def project_dual(self, y: Array, alone: Array) -> Array:
        """A point of the conjugate's domain near y that equals y on the entries `alone`. It may overwrite y."""
        return y

    def nearest_dual(self, y: Array) -> Array:
        """A copy of y, projected onto the conjugate's domain in the strata whose `dual_shares` are zero."""
        return y.copy()

    def inactive(self, components: Components) -> Array:
        totals = components.total(self.dual_shares + self.fallback_shares)
        return np.broadcast_to(components.spread(totals == 0), self.weights.shape)

    def minorant(self, tangent: Tangent, constraint: DualConstraint) -> Minorant:
        coupling_gradient = constraint.coupling_gradient() if constraint.coupling_gradient else None
        components, y = constraint.components, tangent.subgradient()
        if constraint.alone.any():
            y = np.where(constraint.alone, -constraint.rest, y)
        if coupling_gradient is not None:
            adjustable = self.adjustable(y).reshape(-1, *[1] * len(self.space.shape))
            for run in chunks(len(y), y[0].size):
                wanted = -constraint.rest[run] - coupling_gradient[run]
                np.copyto(y[run], wanted, where=adjustable[run] & constraint.shared)
        del coupling_gradient
        y = self.project_dual(y, constraint.alone)
        if constraint.shared.any():
            inactive = self.inactive(components)
            y[inactive] *= ~constraint.shared
            has_shares = components.spread(components.total(self.dual_shares)) > 0
            dual_shares = np.where(has_shares, self.dual_shares, self.fallback_shares)
            # Each stratum's dual variables are added first, since large ones may cancel exactly.
            has_rest = constraint.rest.strides[0] or constraint.rest[0].any()  # or else it is one zero, broadcast
            correction = constraint.null_space.fitted(y + constraint.rest if has_rest else y, dual_shares)
            np.subtract(y, correction, out=y, where=constraint.shared)
        return Minorant(y, lambda t: -self.conjugate(y if t == 1 else t * y))


class ScalarTerm(ConjugateTerm):
    upper: float  # theta lies in [0, upper]

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array: ...

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return ScalarProx(self, scale)

    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """The error is relative to the distance from the nearer end of the domain."""
        floor = SMALLEST_SHARE * np.minimum(theta0, self.upper - theta0)
        return lambda theta, others: (
            np.abs(np.subtract(others, theta)).max(axis=0) / (np.minimum(theta, self.upper - theta) + floor)
        )

    def project(self, theta: Array, on_boundary: Array | None, theta0: Array) -> Array:
        return np.clip(theta, 0, self.upper)


class ScalarProx(Operator):
    def __init__(self, term: ScalarTerm, scale: Array) -> None:
        super().__init__(term.space, None, scale)
        self._prox = term.prox

    def __call__(self, v: Array, out: Array) -> None:
        out[:, 0] = self._prox(v[:, 0] / self.scale, self.scale**-2.0) * self.scale


def weighted_log(weights: Array, values: Array) -> Array:
    """weights log(values), and zero where the weight is."""
    with np.errstate(divide="ignore"):
        return weights * np.log(np.where(weights > 0, values, 1))
