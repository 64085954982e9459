"""The few kinds of function that the built-in terms are sums of, which are all that the interior-point solver sees.

Each is summed over strata. A regularizer's atoms see its own entries of theta_k, and a loss's see all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, TypeAlias

from stratdsl.numerics.arrays import Array

if TYPE_CHECKING:
    from stratdsl.numerics.design import Design


@dataclass(frozen=True)
class Linear:
    """<coefficients, theta>, for coefficients of shape (strata, *shape)."""

    coefficients: Array


@dataclass(frozen=True)
class Logarithm:
    """-weight log(sign (theta - edge)), summed over entries. With no weight, only its domain is left."""

    sign: float
    edge: float
    weight: Array | float = 0.0  # one for all, or (strata,)


@dataclass(frozen=True)
class LogDeterminant:
    """-weight log det of the leading `size` rows and columns, in some strata. With no weight they are semidefinite."""

    strata: Array
    size: int
    weights: Array


class Over(Enum):
    """A member says which entries share one Euclidean norm."""

    NONE = auto()
    STRATUM = auto()
    STRATA = auto()  # one entry, in all strata


@dataclass(frozen=True)
class Norms:
    """g times a sum of Euclidean norms of the marked entries."""

    g: float
    entries: Array
    over: Over


@dataclass(frozen=True)
class Squares:
    """(g/2) ‖matrix theta - target‖², over the flattened entries. An infinite g makes it an equation."""

    g: float
    matrix: Array
    target: float = 0.0


@dataclass(frozen=True)
class Smooth:
    """A twice differentiable function of packed (strata, size) parameters."""

    values: Callable[[Array], Array]
    gradients: Callable[[Array], Array]
    hessians: Callable[[Array], Array]


@dataclass(frozen=True)
class Residuals:
    """The sum over rows of max u r - c u² / 2 for lo <= u <= hi, at r = targets - design theta. Arrays are (rows,)."""

    design: "Design"
    targets: Array
    lo: Array
    hi: Array
    c: Array


Atom: TypeAlias = Residuals | Linear | Logarithm | LogDeterminant | Norms | Squares | Smooth
