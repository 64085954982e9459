"""The pooled mean and covariance of rows with empty cells, or the location and scale of a t, by accelerated EM."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import inverse, unit_diagonal
from stratdsl.solvers.em.anderson import AndersonGuide
from stratdsl.solvers.em.loop import Descent, EmStep
from stratdsl.solvers.em.point import Point
from stratdsl.solvers.problem import Status
from stratdsl.terms.losses.base import Pooled
from stratdsl.terms.losses.gaussian import tails
from stratdsl.terms.losses.gaussian.holes import complete

_PASSES = 80
_ACCURACY = 1e-7  # of a step, relative to the estimate
_COLLAPSED = 1e-13  # the least eigenvalue of a correlation matrix
_FIRST_DF = 6.0


class IncompleteRows(NamedTuple):
    """The arguments of `complete`, for one block."""

    numbers: Array
    holes: Array | None
    matrix: Array | None
    weights: Array

    @staticmethod
    def of(getter: Callable[[Block], Array], weights: str | None, block: Block) -> "IncompleteRows":
        """From numbers that are NaN in the empty cells."""
        holes = np.isnan(numbers := getter(block))
        return IncompleteRows(np.where(holes, 0, numbers), holes, None, block.weights(weights))

    def sums(self, cells: Array | float) -> Array:
        """Sum (rows, n) cells by their rows' weights. Empty ones are left out, unless a matrix has mixed them."""
        seen = np.ones(self.numbers.shape, bool) if self.holes is None or self.matrix is not None else ~self.holes
        return (self.weights[:, None] * seen * cells).sum(axis=0)

    def squares(self, centre: Array) -> Array:
        return self.sums((self.numbers - centre) ** 2)


@dataclass(frozen=True)
class _Estimate(EmStep):
    """Its objective is that at its start, which the same pass over the rows gives."""

    mean: Array
    spread: Array  # about the mean if that is fitted, and else about zero


def pool(table: Table, getter: Callable[[Block], IncompleteRows], centred: bool, df: float | None) -> Pooled:
    """The maximum-likelihood fit of one distribution to all rows. It is Gaussian if df is infinite; None estimates it.

    Where there is no such fit, as with too few rows, one imaginary row of independent columns is added. A column
    that no row has is independent of the others, with a mean of zero and the geometric mean of their variances.
    """

    def totals(block: Block) -> tuple[Array, ...]:
        rows = getter(block)
        return rows.weights.sum(), np.array(len(block)), rows.sums(rows.numbers), rows.sums(1)

    weight, count, sums, seen = _total(table, totals)
    mean = sums / np.where(seen > 0, seen, 1)
    squares = sum(table.scan(lambda block: getter(block).squares(mean * centred))) / np.where(seen > 0, seen, 1)
    varying = squares > 1e-28 * mean**2
    squares[seen == 0] = np.exp(np.log(squares[varying]).mean()) if varying.any() else 1
    varying |= seen == 0
    variances = np.where(varying, squares, 1)
    start = Point(np.diag(1 / variances)[None], df or _FIRST_DF, mean if centred else np.zeros(0))
    em = _Pooling(table, getter, float(weight), df is None, variances)
    may_exist = varying.all() and count > len(mean)
    if not may_exist or em.run(start, _PASSES) is not Status.STATIONARY:
        em = _Pooling(table, getter, float(weight), df is None, variances, np.diag(variances * (seen > 0) / count))
        em.run(start, _PASSES)
    best = em.best
    covariance = best.spread if centred else best.spread - np.outer(best.mean, best.mean)
    covariance = covariance * np.outer(varying, varying)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    return Pooled(float(weight), np.where(varying, best.mean, mean), covariance, df=best.point.df)


def _total(table: Table, function: Callable[[Block], tuple[Array, ...]]) -> list[Array]:
    totals: list[Array] = []
    for sums in table.scan(function):
        totals = [total + part for total, part in zip(totals, sums, strict=True)] if totals else list(sums)
    return totals


def _sums(
    getter: Callable[[Block], IncompleteRows], centre: Array, precision: Array, search: tails.DfSearch, block: Block
) -> tuple[Array, ...]:
    numbers, holes, matrix, weights = getter(block)
    if matrix is None and holes is not None:
        numbers = np.where(holes, centre, numbers)
    rows = complete(precision[None], np.zeros(len(numbers), np.intp), numbers - centre, holes, matrix, weights)
    mixed = weights * tails.mixing_weights(rows.squares, rows.counts, search.df)
    scatter = (rows.residuals.T * mixed) @ rows.residuals + (0 if rows.scatter is None else rows.scatter[0])
    return mixed.sum(), mixed @ rows.residuals, scatter, search.losses(rows.squares, rows.counts, rows.logs, weights)


@dataclass
class _Pooling(Descent[_Estimate]):
    table: Table
    getter: Callable[[Block], IncompleteRows]
    weight: float
    df_is_free: bool
    variances: Array  # the columns' own
    prior: Array | float = 0.0  # what an imaginary row adds to the spread

    def __post_init__(self) -> None:
        super().__init__(AndersonGuide(1.0, self.df_is_free), len(self.variances))

    def step(self, start: Point) -> _Estimate:
        """Dividing by the mixed weights, and not the rows' own, is quicker for a t."""
        precision, search = start.theta[0], tails.DfSearch(start.df, self.df_is_free)
        centred = len(start.mean) > 0
        centre = start.mean if centred else np.zeros(len(precision))
        mixed, sums, scatter, losses = _total(self.table, partial(_sums, self.getter, centre, precision, search))
        (df, loss), shift = search.best(losses), sums / mixed
        mean, spread = centre + shift, (scatter + scatter.T) / 2 / mixed + self.prior
        if centred:
            spread -= np.outer(shift, shift)
        if self._has_collapsed(spread):
            return _Estimate(start, start, math.inf, 0.0, centre, inverse(precision))
        objective = loss / self.weight + float(np.sum(self.prior * precision))
        return _Estimate(start, Point(inverse(spread)[None], df, mean[: len(start.mean)]), objective, 0.0, mean, spread)

    def next_start(self, step: _Estimate) -> Point | Status:
        if self.change < _ACCURACY:
            return Status.STATIONARY
        return self.guide.propose(step, self.best, abs(self.fall)).start

    def _has_collapsed(self, spread: Array) -> bool:
        if not np.isfinite(spread).all() or (spread.diagonal() < 1e-100 * self.variances).any():
            return True
        return bool(np.linalg.eigvalsh(unit_diagonal(spread)[0])[0] <= _COLLAPSED)
