"""A loss over one shard of the strata, as ADMM and its certificate use it. Arrays are (strata, *space.shape)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, TypeAlias

import numpy as np

from stratdsl.graphs.components import Components
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, unit_diagonal
from stratdsl.parallel.communicator import Communicator
from stratdsl.terms.atoms import Atom
from stratdsl.terms.space import Space

ErrorMetric: TypeAlias = Callable[[Array, Sequence[Array]], Array]
"""From theta and some other points, the furthest that any of them is from it in each stratum, where 0.01 is 1%."""

# A parameter that may lie on the edge of its domain is measured against at least this share of the common one.
SMALLEST_SHARE = 1e-3


class Rotation(Enum):
    """What the other terms make of a rotation. Under one, their proxes cannot have a step for each entry."""

    FREE = auto()
    COSTLY = auto()
    BARRED = auto()

    def pays(self, matrix: Array) -> bool:
        """Whether `matrix` is ill conditioned more by its correlations than by its units."""
        if self is not Rotation.COSTLY:
            return self is Rotation.FREE
        spectrum, sizes = np.linalg.eigvalsh(unit_diagonal(matrix)[0]), np.diag(matrix)
        return bool(spectrum[-1] * sizes.min() > 30 * spectrum[0] * sizes.max())


@dataclass(frozen=True)
class Preconditioner:
    """Coordinates in which the loss is well conditioned: theta rotated, with a curvature for each packed entry."""

    rotation: Array | None
    curvature: Array


@dataclass(frozen=True)
class DualConstraint:
    """What a dual point must meet: the loss's slope and `rest` sum to zero.

    That is over each component on the entries marked `shared`, and in each stratum on those marked `alone`.
    """

    components: Components
    rest: Array
    shared: Array
    alone: Array
    coupling_gradient: Array | None  # a slope of the coupling, which a stratum should cancel exactly if it can
    support_bound: Callable[
        [Array], float
    ]  # bounds |<slope, theta>| at an optimum, for a slope on the regularized entries
    scale: float


@dataclass(frozen=True)
class Tangent:
    """Where a minorant should touch the loss, and its slope there. A loss asks for only one, as a new array."""

    theta: Callable[[], Array]
    slope: Callable[[], Array]


@dataclass(frozen=True)
class Minorant:
    """loss(theta) >= t <slope, theta> + intercept(t) for 0 <= t <= 1, at the optimum at least."""

    slope: Array
    intercept: Callable[[float], float]


class Operator(ABC):
    """A prox with unit step, on rotated and packed entries that have been multiplied by `scale`."""

    def __init__(self, space: Space, rotation: Array | None, scale: Array) -> None:
        self.space, self.rotation, self.scale = space, rotation, scale

    @abstractmethod
    def __call__(self, v: Array, out: Array) -> None: ...

    def warm_start(self, x: Array) -> None:  # noqa: B027
        """The next output will be near x."""

    def from_working(self, x: Array) -> Array:
        """Working coordinates to theta."""
        return self.space.from_working(x, 1 / self.scale, self.rotation)

    def to_working(self, theta: Array) -> Array:
        return self.space.to_working(theta, self.scale, self.rotation)

    def slope(self, v: Array, x: Array) -> Array:
        """The subgradient that the last call found, with respect to theta."""
        return self.space.from_working(v - x, self.scale, self.rotation)

    @property
    def on_boundary(self) -> Array | None:
        """The strata that the last call put on the edge of the loss's domain."""
        return None


class Entrywise(Operator):
    """From a prox in theta's own coordinates that takes a step for each entry."""

    def __init__(self, space: Space, scale: Array, prox: Callable[[Array, Array], Array]) -> None:
        super().__init__(space, None, scale)
        self._prox, self._steps = prox, space.expand(scale[None] ** -2.0)[0]

    def __call__(self, v: Array, out: Array) -> None:
        out[...] = self.to_working(self._prox(self.from_working(v), self._steps))


class DataTerm(ABC):
    space: Space
    weights: Array  # (strata,)
    ridge: float = 0.0  # the strength of `sum_squares` that it leaves to the consensus step
    single_precision: ClassVar[bool] = False
    never_negative: bool = False

    @abstractmethod
    def value(self, theta: Array) -> float:
        """Over this shard, with the folded terms but without `ridge`. Infinite outside its domain."""

    @abstractmethod
    def start(self, everywhere: Components, firm: float, loose: float) -> Array:
        """(1, *shape) a guess at the best single theta for all strata.

        The other terms add a slope in each stratum: `firm` on every entry, and `loose` on only some.
        """

    @abstractmethod
    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Preconditioner:
        """Where every stratum has the parameter `anchor`."""

    @abstractmethod
    def operator(self, rotation: Array | None, scale: Array) -> Operator: ...

    @abstractmethod
    def metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """How each stratum's relative error is measured."""

    def proven_errors(self, gap: float) -> Array:
        """(strata,) the relative errors that a duality gap alone rules out exceeding."""
        return np.full(len(self.weights), np.inf)

    @abstractmethod
    def minorant(self, tangent: Tangent, constraint: DualConstraint) -> Minorant: ...

    @abstractmethod
    def as_atoms(self) -> list[Atom]:
        """With the folded terms but without `ridge`."""

    @property
    def scalable(self) -> bool:
        """Whether its minorants hold for t < 1."""
        return self.never_negative

    def inactive(self, components: Components) -> Array:
        """The strata in components where the loss can balance no slope but zero."""
        return np.broadcast_to(components.spread(components.total(self.weights) == 0), self.weights.shape)

    def project(self, theta: Array, on_boundary: Array | None, theta0: Array) -> Array:
        """A nearby point of the loss's domain with the same zeros. It may overwrite theta."""
        return theta

    def compensate(self, theta: Array, wanted: Array, held: Array, stiffness: float) -> Array:
        """`wanted` where `held`, and elsewhere `theta`, moved to make up for that. It may overwrite `wanted`.

        `stiffness` is the other terms' curvature.
        """
        return wanted

    def equivalents(self, theta: Array, components: Components) -> Iterator[Array]:
        """Tidier points with the same loss, the tidiest first."""
        return iter(())


class ConjugateTerm(DataTerm):
    """A loss whose conjugate has a closed form."""

    @abstractmethod
    def conjugate(self, y: Array) -> float:
        """Summed over this shard. Infinite outside its domain."""

    @property
    @abstractmethod
    def dual_shares(self) -> Array:
        """How much of a correction to the slope each stratum should take."""

    @property
    @abstractmethod
    def slack(self) -> Array:
        """Which strata could take one too, where a component has no takers."""

    @property
    def scalable(self) -> bool:
        return True

    def adjustable(self, y: Array) -> Array:
        """Which strata can change their slope a little and stay in the conjugate's domain."""
        return self.dual_shares > 0

    def project_dual(self, y: Array, alone: Array) -> Array:
        """A nearby slope inside the conjugate's domain that agrees on the entries `alone`. It may overwrite y."""
        return y

    def nearest_dual(self, y: Array) -> Array:
        """A new array, in which each stratum that takes no correction has the nearest slope that it can have."""
        return y.copy()

    def inactive(self, components: Components) -> Array:
        return np.broadcast_to(
            components.spread(components.total(self.dual_shares + self.slack) == 0), self.weights.shape
        )

    def minorant(self, tangent: Tangent, constraint: DualConstraint) -> Minorant:
        components, y = constraint.components, tangent.slope()
        if constraint.alone.any():
            y = np.where(constraint.alone, -constraint.rest, y)
        if constraint.coupling_gradient is not None:
            adjustable = self.adjustable(y).reshape(-1, *[1] * len(self.space.shape))
            y = np.where(adjustable & constraint.shared, -constraint.rest - constraint.coupling_gradient, y)
        y = self.project_dual(y, constraint.alone)
        if constraint.shared.any():
            inactive = self.inactive(components)
            y[inactive] *= ~constraint.shared
            dual_shares = np.where(
                components.spread(components.total(self.dual_shares)) > 0, self.dual_shares, self.slack
            )
            totals = components.spread(components.total(dual_shares))
            shares = (dual_shares / np.where(totals > 0, totals, 1)).reshape(-1, *[1] * len(self.space.shape))
            # Each stratum's slopes are added first, since large ones may cancel exactly.
            excess = components.total(y + constraint.rest) * constraint.shared
            excess = np.broadcast_to(components.spread(excess), y.shape)
            for run in chunks(len(y), y[0].size):
                y[run] -= shares[run] * excess[run]
        return Minorant(y, lambda t: -self.conjugate(y if t == 1 else t * y))


def global_mean(values: Array, comm: Communicator) -> Array:
    """The mean over all strata."""
    total, count = zip(*comm.gather((values.sum(axis=0), len(values))), strict=True)
    return np.sum(total, axis=0) / sum(count)


class ScalarTerm(ConjugateTerm):
    upper: float  # theta lies in [0, upper]

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array: ...

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return Entrywise(self.space, scale, self.prox)

    def metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """Relative to the distance from the nearer end of the domain."""
        floor = SMALLEST_SHARE * np.minimum(theta0, self.upper - theta0)
        return lambda theta, others: (
            np.abs(np.subtract(others, theta)).max(axis=0) / (np.minimum(theta, self.upper - theta) + floor)
        )

    def project(self, theta: Array, on_boundary: Array | None, theta0: Array) -> Array:
        return np.clip(theta, 0, self.upper)


def weighted_log(weights: Array, values: Array) -> Array:
    """weights log(values), and zero where the weight is."""
    with np.errstate(divide="ignore"):
        return weights * np.log(np.where(weights > 0, values, 1))
