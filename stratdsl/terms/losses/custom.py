"""A base for a user's own smooth loss, written for one row at a time."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.grouping import run_starts, run_sums
from stratdsl.terms.losses.base import Batch, Datafit, Distribution, Loss, Parameters, Rule
from stratdsl.terms.losses.smooth import SmoothTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import COEFFICIENTS

_RELEASED = {"metric", "row_losses", "score", "calibration", "predict", "sample"}


@dataclass(frozen=True)
class RowLoss(Loss):
    """A loss of one row that is convex and twice differentiable in a vector theta_k.

    Each method takes `theta`, which is (rows, size) and holds each row's own stratum's parameter, and `values`,
    which is (rows, columns).
    """

    kind = COEFFICIENTS
    datafit = cached_property(lambda self: _RowFit(self))
    predictive = cached_property(lambda self: _RowDistribution(self))
    never_negative: ClassVar[bool] = False  # saying so gives a lower bound under a norm on the edges too

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The numeric columns that it reads."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """A name for each entry of theta_k."""

    @abstractmethod
    def value(self, theta: Array, values: Array) -> Array:
        """Return each row's loss, as (rows,)."""

    @abstractmethod
    def gradient(self, theta: Array, values: Array) -> Array:
        """Return each row's gradient, as (rows, size)."""

    @abstractmethod
    def hessian(self, theta: Array, values: Array) -> Array:
        """Return each row's Hessian, as (rows, size, size)."""

    def row_expression(self, theta: Expression, values: Array) -> Expression:
        """`value` for cvxpy. Optional."""
        raise StratError(f"{quote(self.name)} has no cvxpy expression; solve with the admm backend")

    def invalid(self, numbers: Array) -> tuple[Array, str] | None:
        """Return the rows whose first column is outside the loss's support, and a description of it. Optional."""
        return None

    def row_rules(self, numbers: Array) -> Iterator[Rule]:
        if (outside := self.invalid(numbers)) is not None:
            yield Rule(self.numeric[0], *outside)

    @property
    def numeric(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"entry": tuple(self.names)}


class _RowFit(Datafit):
    loss: RowLoss
    keeps_rows = True

    def summarize(self, batch: Batch) -> Summary:
        return Summary.of(batch.strata, {"weight": batch.weights, "values": batch.numbers}, additive=False)

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return _RowTerm(self.loss, data, count, folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        return data.arrays["weight"] @ self.loss.row_expression(theta[data.strata], data.arrays["values"]), []

    def memory(self, count: int, rows: int) -> float:
        return 8.0 * 4 * (count + rows) * self.space.size**2


class _RowDistribution(Distribution):
    loss: RowLoss

    def __init__(self, loss: RowLoss) -> None:
        super().__init__(loss)
        # A subclass written for the first release may define any of these methods on the loss itself.
        defined = {name for kind in type(loss).__mro__ for name in vars(kind)} - {field.name for field in fields(loss)}
        vars(self).update({name: getattr(loss, name) for name in defined & _RELEASED})

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return self.loss.value(fitted["theta"][batch.strata], batch.numbers)


class _RowTerm(SmoothTerm):
    def __init__(self, loss: RowLoss, data: Summary, count: int, ridge: float) -> None:
        super().__init__(loss.space, data.weights(count), ridge)
        self.scalable = self.never_negative = loss.never_negative
        self._loss, self._data, self._starts = loss, data, run_starts(data.strata)

    def _sums(self, method: Callable[[Array, Array], Array], x: Array) -> Array:
        strata, arrays = self._data.strata, self._data.arrays
        rows = np.asarray(method(x[strata], arrays["values"]), float)
        sums = np.zeros((len(x), *rows.shape[1:]))
        sums[strata[self._starts]] = run_sums((rows.T * arrays["weight"]).T, self._starts)
        return sums

    def losses(self, x: Array) -> Array:
        return self._sums(self._loss.value, x)

    def gradients(self, x: Array) -> Array:
        return self._sums(self._loss.gradient, x)

    def hessians(self, x: Array) -> Array:
        return self._sums(self._loss.hessian, x)
