"""Recession directions of a Gaussian problem: some direction has no variance, and no term bounds its precision."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stratdsl.errors import plural, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals, reciprocal, semidefinite_part, singular_below, unit_diagonal
from stratdsl.terms.losses.base import Recession
from stratdsl.terms.regularizers import Regularizer


def _trace_advice(moments: Array, rows: float, size: int) -> str:
    """A `trace` that bounds the precision and barely moves it: a tenth of what a row adds to the smallest variance."""
    total = moments.sum(axis=0)
    squares = np.diag(total)[:size].real
    spreads = squares - np.abs(total[:size, -1]) ** 2 / total[-1, -1].real if len(total) > size else squares
    varying = spreads > 1e-13 * squares
    sizes = spreads[varying] if varying.any() else squares[squares > 0]
    if varying.all() and sizes.max() > 1e6 * sizes.min():
        return "add `prepare standardize(...)`, as the columns differ in scale, and `regularize trace(0.1)`"
    strength = 0.1 * sizes.min() / rows if len(sizes) else 0.1
    return f"add `regularize trace({float(f'{strength:.0e}'):g})`"


def bounded_entries(size: int, terms: Sequence[Regularizer]) -> Array:
    """The entries of a precision that some term keeps from growing."""
    held = np.zeros((size, size), bool)
    for term in terms:
        if not term.sees_border:
            held |= term.confines | (term.limits[1] < math.inf)
    return held


def _free_growth(nulls: Array, zeros: Array, signed: bool) -> Array:
    """The diagonal of a semidefinite D = N Z N' with these `zeros`, and no negative entry if it is `signed`.

    Only D = 0 will do if and only if N' A N is positive definite for some A that is free on the zeros, and elsewhere
    zero, or at most zero if `signed`. So this minimizes ‖(I - N' A N)₊‖² / 2 over A, for orthonormal N: the minimum is
    zero, or else the matrix inside the norm is a Z.
    """
    from scipy.optimize import Bounds, minimize, nnls

    if np.iscomplexobj(nulls):
        real = np.block([[nulls.real, -nulls.imag], [nulls.imag, nulls.real]])
        return _free_growth(real, np.tile(zeros, (2, 2)), signed).reshape(2, -1).sum(axis=0)
    if not zeros.any():  # then D = v v' will do, for a null vector with no negative entry, which is far quicker to find
        equations = np.r_[np.eye(len(nulls)) - nulls @ nulls.T, np.ones((1, len(nulls)))]
        vector, miss = nnls(equations, np.eye(len(equations))[-1], maxiter=100 * len(nulls))
        return vector * (miss < 1e-9)
    moves = zeros | signed

    def misfit(entries: Array) -> tuple[float, Array, Array]:
        a = np.zeros(zeros.shape)
        a[moves] = entries
        part = semidefinite_part(np.eye(nulls.shape[1]) - nulls.T @ (a + a.T) @ nulls / 2)
        direction = nulls @ part @ nulls.T
        return float(np.square(part).sum()) / 2, -direction[moves], direction

    def stop_if_definite(intermediate_result: Any) -> None:
        if intermediate_result.fun < 0.4:
            raise StopIteration

    bounds, options = Bounds(ub=np.where(zeros[moves], np.inf, 0)), {"gtol": 1e-9, "ftol": 0, "maxiter": 2000}
    result = minimize(
        lambda a: misfit(a)[:2],
        np.zeros(moves.sum()),
        jac=True,
        bounds=bounds,
        callback=stop_if_definite,
        options=options,
    )
    value, _, direction = misfit(result.x)
    worst = np.where(zeros, np.abs(direction), -direction)[moves].max()
    return np.diag(direction) * (value > 0.4 and worst < 1e-7)


def mean_recession(
    components: Array, moments: Array, rows: Array, names: Sequence[str], terms: Sequence[Regularizer]
) -> Recession | None:
    """Under a coupling that spares the diagonal, from each stratum's component and bordered moment.

    Precision times mean is coupled, but can grow as one where the means are of one sign, or one phase, and have no
    spread about them.
    """
    size = len(names)
    if np.diag(bounded_entries(size, terms)).all():
        return None
    squares, sums = diagonals(moments)[:, :size].real, moments[:, :size, -1]
    flat = squares - np.abs(sums) ** 2 / moments[:, -1:, -1].real <= 1e-13 * squares
    signs = sums * reciprocal(np.abs(sums)) * flat
    counts = np.bincount(components)
    for name, column in zip(names, signs.T, strict=True):
        agreement = np.hypot(np.bincount(components, column.real), np.bincount(components, column.imag))
        if len(failing := np.flatnonzero(agreement > counts * (1 - 1e-13))):
            cause = f"{quote(name)} varies within no stratum, and `diagonal = false` lets its variance fall to zero"
            advice = _trace_advice(moments, rows.sum(), size)
            return Recession(failing, cause, f"couple the diagonal too, or {advice} or `shrink(...)`")
    return None


def find_recession(
    groups: Array, moments: Array, rows: Array, names: Sequence[str], terms: Sequence[Regularizer], diagonal_only: bool
) -> Recession | None:
    """`moments` has one matrix for each of `groups`, bordered if it is larger than `names`."""
    size = len(names)
    held = bounded_entries(size, terms)
    if np.diag(held).all():
        return None
    covariances, with_mean = moments[:, :size, :size], moments.shape[1] > size
    if with_mean:
        covariances = covariances - moments[:, :size, -1:] * moments[:, -1:, :size] / moments[:, -1:, -1:]
    flat = diagonals(covariances).real <= 1e-13 * diagonals(moments)[:, :size].real
    has_flat, few = flat.any(axis=1), rows < size + with_mean
    advice = _trace_advice(moments, rows.sum(), size)
    if has_flat.any():
        single_rows = with_mean and few[has_flat].all() and flat[has_flat].all()  # every column is its own mean
        if not single_rows:
            columns = quoted(names[j] for j in np.flatnonzero(flat.any(axis=0)).tolist())
            cause = f"{columns} is {'constant' if with_mean else 'zero'} in every training row"
            return Recession(groups[has_flat], cause, f"leave it out, or {advice}")
        failing = has_flat
    elif diagonal_only or (held.any() and (held | np.eye(size, dtype=bool)).all()):
        return None
    else:
        nulls = _null_directions(moments, held, signed=any(term.limits[0] > -math.inf for term in terms))
        failing = np.asarray(nulls.any(axis=1))
        if (dependent := failing & ~few).any():
            involved = np.abs(nulls[dependent][0]) > 1e-6
            columns = quoted([names[j] for j in np.flatnonzero(involved).tolist()], 8)
            cause = f"the columns {columns} are linearly dependent in the training rows"
            return Recession(groups[dependent], cause, f"leave one of them out, or {advice}")
    if not failing.any():
        return None
    cause = f"there are too few training rows ({plural(int(rows[failing].max()), 'row')} at most) for {size} columns"
    return Recession(groups[failing], cause, f"couple the strata with a `graph`, or {advice} or `shrink(...)`")


def _null_directions(moments: Array, held: Array, signed: bool) -> Array:
    """(groups, n) each column's part in a direction along which the precision can grow for free, or else zeros.

    The direction is zero on the entries `held`, and has no negative entry if it is `signed`.
    """
    # The bordered matrix is singular when the covariance is, and its eigenvalues suffer no cancellation.
    size, (values, vectors) = len(held), np.linalg.eigh(unit_diagonal(moments)[0])
    is_null = values <= singular_below(values)[:, None]
    nulls = np.where(is_null[:, :1], vectors[:, :size, 0], 0)
    for group in np.flatnonzero(is_null[:, 0]) if signed or held.any() else ():
        nulls[group] = _free_growth(np.linalg.qr(vectors[group][:size, is_null[group]])[0], held, signed)
    return nulls
