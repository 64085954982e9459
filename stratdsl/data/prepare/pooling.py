"""The pooled mean and covariance of rows with empty cells, or the location and scale of a t, by accelerated EM."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.extrapolation import Extrapolation
from stratdsl.numerics.linalg import inverse, unit_diagonal
from stratdsl.terms.losses.base import Pooled
from stratdsl.terms.losses.gaussian import tails
from stratdsl.terms.losses.gaussian.holes import complete

_PASSES = 80
_ACCURACY = 1e-7  # of a step, relative to the estimate
_COLLAPSED = 1e-13  # the least eigenvalue of a correlation matrix
_FIRST_DF = 6.0


class Rows(NamedTuple):
    """The arguments of `complete`, for one block."""

    numbers: Array
    holes: Array | None
    matrix: Array | None
    weights: Array

    @staticmethod
    def of(getter: Callable[[Block], Array], weights: str | None, block: Block) -> "Rows":
        """From numbers that are NaN in the empty cells."""
        holes = np.isnan(numbers := getter(block))
        return Rows(np.where(holes, 0, numbers), holes, None, block.weights(weights))


@dataclass(frozen=True)
class _Estimate:
    mean: Array
    spread: Array  # about the mean if that is fitted, and else about zero
    df: float


def pool(table: Table, getter: Callable[[Block], Rows], centred: bool, df: float | None) -> Pooled:
    """The maximum-likelihood fit of one distribution to all rows. It is Gaussian if df is infinite; None estimates it.

    Where there is no such fit, as with too few rows, one imaginary row of independent columns is added. A column
    that no row has is independent of the others, with a mean of zero and the geometric mean of their variances.
    """
    weight, count, sums, seen = _total(table, partial(_first_sums, getter))
    mean = sums / np.where(seen > 0, seen, 1)
    squares = _total(table, partial(_first_squares, getter, mean * centred))[0] / np.where(seen > 0, seen, 1)
    varying = squares > 1e-28 * mean**2
    squares[seen == 0] = np.exp(np.log(squares[varying]).mean()) if varying.any() else 1
    varying |= seen == 0
    start = _Estimate(mean, np.diag(np.where(varying, squares, 1)), df or _FIRST_DF)
    step = partial(_step, table, getter, centred, df is None, weight)
    found, converged = _iterate(partial(step, 0.0), start) if varying.all() and count > len(mean) else (start, False)
    if not converged:
        found = _iterate(partial(step, start.spread * (seen > 0) / count), start)[0]
    covariance = found.spread if centred else found.spread - np.outer(found.mean, found.mean)
    covariance = covariance * np.outer(varying, varying)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    return Pooled(float(weight), np.where(varying, found.mean, mean), covariance, df=found.df)


def _total(table: Table, function: Callable[[Block], tuple[Array, ...]]) -> list[Array]:
    totals: list[Array] = []
    for own in table.scan(function):
        totals = [total + part for total, part in zip(totals, own, strict=True)] if totals else list(own)
    return totals


def _seen(rows: Rows) -> Array:
    """Each number's weight, which is zero in an empty cell unless a matrix has mixed the cells."""
    if rows.holes is None or rows.matrix is not None:
        return np.broadcast_to(rows.weights[:, None], rows.numbers.shape)
    return rows.weights[:, None] * ~rows.holes


def _first_sums(getter: Callable[[Block], Rows], block: Block) -> tuple[Array, ...]:
    seen = _seen(rows := getter(block))
    return rows.weights.sum(), np.array(len(block)), (seen * rows.numbers).sum(axis=0), seen.sum(axis=0)


def _first_squares(getter: Callable[[Block], Rows], centre: Array, block: Block) -> tuple[Array, ...]:
    return ((_seen(rows := getter(block)) * (rows.numbers - centre) ** 2).sum(axis=0),)


def _sums(
    getter: Callable[[Block], Rows], centre: Array, precision: Array, search: tails.DfSearch, block: Block
) -> tuple[Array, ...]:
    numbers, holes, matrix, weights = getter(block)
    if matrix is None and holes is not None:
        numbers = np.where(holes, centre, numbers)
    rows = complete(precision[None], np.zeros(len(numbers), np.intp), numbers - centre, holes, matrix, weights)
    mixed = weights * tails.mixing_weights(rows.squares, rows.counts, search.df)
    scatter = (rows.residuals.T * mixed) @ rows.residuals + (0 if rows.scatter is None else rows.scatter[0])
    return mixed.sum(), mixed @ rows.residuals, scatter, search.losses(rows.squares, rows.counts, rows.logs, weights)


def _step(
    table: Table,
    getter: Callable[[Block], Rows],
    centred: bool,
    free: bool,
    weight: Array,
    prior: Array | float,
    at: _Estimate,
) -> tuple[_Estimate, float]:
    """The next estimate, and the loss of this one. Dividing by the mixed weights, not the rows', is quicker for a t."""
    centre, search, precision = at.mean * centred, tails.DfSearch(at.df, free), inverse(at.spread)
    mixed, sums, scatter, losses = _total(table, partial(_sums, getter, centre, precision, search))
    (df, loss), shift = search.best(losses), sums / mixed
    spread = (scatter + scatter.T) / 2 / mixed - centred * np.outer(shift, shift) + prior
    return _Estimate(centre + shift, spread, df), loss / float(weight) + float(np.sum(prior * precision))


def _iterate(step: Callable[[_Estimate], tuple[_Estimate, float]], start: _Estimate) -> tuple[_Estimate, bool]:
    """The last estimate, and whether the steps converged."""
    at, plain, best, extrapolation = start, start, math.inf, Extrapolation()
    size, finite, root = len(start.mean), math.isfinite(start.df), np.sqrt(start.spread)
    for count in range(_PASSES):
        image, loss = step(at)
        if at is not plain:
            extrapolation.judge(fell := loss <= best + 1e-12 * abs(best))
            if not fell:
                at = plain
                continue
        if not _regular(image.spread) or (image.spread.diagonal() < 1e-100 * start.spread.diagonal()).any():
            break
        plain, best = image, loss
        if np.abs(_flat(image, own := np.linalg.cholesky(image.spread)) - _flat(at, own)).max() < _ACCURACY:
            return image, True
        # Steps are measured against a recent estimate, since an outlier can put the first ones far out.
        if count < 3 or np.abs(np.log(own.diagonal() / root.diagonal())).max() > 1:
            at, root, extrapolation = image, own, Extrapolation()
            continue
        extrapolation.record(_flat(at, root), _flat(image, root))
        move = extrapolation.move()
        spread = image.spread + root @ move[size:-1].reshape(size, size) @ root.T
        at = replace(image, mean=image.mean + root @ move[:size], spread=(spread + spread.T) / 2)
        if finite and move[-1]:
            at = replace(at, df=tails.limited(image.df * math.exp(np.clip(move[-1], -1, 1))))
        if not _regular(at.spread - image.spread / 10):
            at = image
    return plain, False


def _flat(estimate: _Estimate, root: Array) -> Array:
    whitener = np.linalg.inv(root)
    tail = math.log(estimate.df) if math.isfinite(estimate.df) else 0.0
    return np.r_[whitener @ estimate.mean, (whitener @ estimate.spread @ whitener.T).ravel(), tail]


def _regular(spread: Array) -> bool:
    return bool(np.isfinite(spread).all() and np.linalg.eigvalsh(unit_diagonal(spread)[0])[0] > _COLLAPSED)
