"""Linear and quadratic terms."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.support.registry import FilePath
from stratdsl.terms.atoms import Atom, Squares
from stratdsl.terms.regularizers.base import REGULARIZERS, Weighted
from stratdsl.terms.space import PRECISION, VECTORS


@REGULARIZERS.register("trace")
@dataclass(frozen=True)
class Trace(Weighted):
    """g tr theta."""

    kinds = frozenset({PRECISION})
    rotation_invariant = True
    takes_complex = True
    folds_as = "trace"

    def value(self, theta: Array) -> float:
        return self.g * float(np.einsum("kii->", theta))

    def prox(self, v: Array, step: Array) -> Array:
        return v - step * self.g * np.eye(v.shape[1])

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        return self.g * cp.sum(theta @ np.eye(self.setting.shape[0]).ravel())


@REGULARIZERS.register("sum_squares")
@dataclass(frozen=True)
class SumSquares(Weighted):
    """(g/2) ‖theta‖²."""

    rotation_invariant = True
    takes_complex = True
    folds_as = "ridge"

    def value(self, theta: Array) -> float:
        return self.g / 2 * float(np.square(theta).sum())

    def prox(self, v: Array, step: Array) -> Array:
        return v / (1 + step * self.g)

    def conjugate(self, y: Array) -> tuple[Array, float]:
        return y, float(np.square(y).sum()) / (2 * self.g)

    def support_bound(self, y: Array, budget: float) -> float:
        return math.sqrt(2 * max(budget, 0) / self.g * float(np.square(y).sum())) if math.isfinite(budget) else math.inf

    def as_atoms(self) -> list[Atom]:
        return [Squares(self.g, np.eye(self.confines.size))]

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        return self.g / 2 * cp.sum_squares(theta)


@dataclass(frozen=True)
class QuadraticForm(Weighted):
    """(g/2) ‖A theta‖², with A acting down each column of theta."""

    kinds = VECTORS

    @property
    @abstractmethod
    def operator(self) -> Array:
        """A."""

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The positive eigenvalues of g A'A, and their eigenvectors as rows."""
        _, singular, vectors = np.linalg.svd(self.operator, full_matrices=False)
        kept = singular > 1e-13 * singular.max(initial=0)
        return self.g * singular[kept] ** 2, vectors[kept]

    def _coordinates(self, theta: Array) -> Array:
        return np.moveaxis(theta, 1, -1) @ self._spectrum[1].T

    def _from_coordinates(self, coordinates: Array) -> Array:
        return np.moveaxis(coordinates @ self._spectrum[1], -1, 1)

    def value(self, theta: Array) -> float:
        return self.g / 2 * float(np.square(np.moveaxis(theta, 1, -1) @ self.operator.T).sum())

    def prox(self, v: Array, step: Array) -> Array:
        damping = step * self._spectrum[0]
        return v - self._from_coordinates(self._coordinates(v) * (damping / (1 + damping)))

    def conjugate(self, y: Array) -> tuple[Array, float]:
        coordinates = self._coordinates(y)
        return self._from_coordinates(coordinates), float((coordinates**2 / self._spectrum[0]).sum()) / 2

    def as_atoms(self) -> list[Atom]:
        roots = np.repeat(np.sqrt(self._spectrum[0]), math.prod(self.setting.shape[1:]))
        return [Squares(1, roots[:, None] * self.recession_equations)] if len(roots) else []

    @property
    def recession_equations(self) -> Array:
        columns = math.prod(self.setting.shape[1:])
        return np.kron(self._spectrum[1], np.eye(columns))

    @property
    def confines(self) -> Array:
        return np.full(self.setting.shape, len(self._spectrum[0]) == self.setting.shape[0])

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        matrix = np.kron(self.operator, np.eye(math.prod(self.setting.shape[1:])))
        return self.g / 2 * cp.sum_squares(theta @ matrix.T) if len(matrix) else 0


@REGULARIZERS.register("differences")
@dataclass(frozen=True)
class SquaredDifferences(QuadraticForm):
    """(g/2) sum (theta_{i+1} - theta_i)², over neighbouring features or levels."""

    @property
    def operator(self) -> Array:
        return np.diff(np.eye(self.setting.shape[0]), axis=0)


@REGULARIZERS.register("quadratic")
@dataclass(frozen=True)
class Quadratic(QuadraticForm):
    """(g/2) ‖A theta‖², with A read from a file of numbers that has a column for each feature or level."""

    file: FilePath
    matrix: Array = field(init=False, compare=False, repr=False)

    def load(self, read_matrix: Callable[[str], Array]) -> None:
        object.__setattr__(self, "matrix", read_matrix(self.file))

    def check(self) -> None:
        if self.matrix.shape[1] != self.setting.shape[0]:
            raise StratError(
                f"{quote(self.file)} has {self.matrix.shape[1]} columns, but theta has {self.setting.shape[0]} "
                "regularized rows; give it one column for each feature (not the intercept) or level"
            )

    @property
    def operator(self) -> Array:
        return self.matrix
