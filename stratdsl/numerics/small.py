"""Linear algebra on many small symmetric matrices, with the arithmetic running along the stack.

BLAS and LAPACK take one matrix at a time, and OpenBLAS takes a lock for each. At 9 × 9, two threads then get less done
than one. Here each step is one NumPy call on an entry of every matrix. Stacks have the shape (K, n, n), as elsewhere,
but in memory K is the last axis.
"""

import functools
import math

import numpy as np

from stratdsl.numerics.arrays import Array

WIDEST = 11  # columns
_FEWEST = 256  # matrices


def suits(stack: Array, count: int | None = None) -> bool:
    """Say whether these matrices, or `count` like them, are real and small, and enough to repay the many calls."""
    narrow = stack.ndim == 3 and 0 < stack.shape[1] <= WIDEST and stack.dtype.kind == "f"
    return narrow and (len(stack) if count is None else count) >= _FEWEST


def arranged(stack: Array) -> Array:
    """Return the same stack, with K last in memory. It is copied unless it already is so."""
    return _entries(stack).transpose(2, 0, 1)


def _entries(stack: Array) -> Array:
    return np.ascontiguousarray(stack.transpose(1, 2, 0))


def product(a: Array, b: Array) -> Array:
    return np.einsum("ijk,jlk->ilk", _entries(a), _entries(b)).transpose(2, 0, 1)


@np.errstate(all="ignore")
def cholesky(stack: Array) -> Array:
    """Return the Cholesky factors, in the lower triangles alone. Of a matrix that has none, the last entry is NaN."""
    factors = stack.transpose(1, 2, 0).copy()
    for j in range(len(factors)):
        column = factors[j:, j]
        if j:
            column -= np.einsum("irk,rk->ik", factors[j:, :j], factors[j, :j])
        column /= np.sqrt(column[0])
    return factors.transpose(2, 0, 1)


@np.errstate(all="ignore")
def quadratic_forms(stack: Array, which: Array, rows: Array) -> tuple[Array, Array]:
    """Return r' A r as a sum of squares, and log det A / 2, for each of the (rows, n) and its A = stack[which]."""
    if len(stack) > len(rows):
        stack, which = stack[which], np.arange(len(rows))
    factors, columns = _entries(cholesky(stack)), np.ascontiguousarray(rows.T)
    squares = np.zeros(len(rows))
    for j in range(len(factors)):
        if len(stack) == 1:
            whitened = factors[j:, j, 0] @ columns[j:]
        else:
            whitened = np.einsum("ir,ir->r", factors[j:, j].take(which, axis=1, mode="clip"), columns[j:])
        squares += np.square(whitened, out=whitened)
    return squares, np.log(np.einsum("iik->ik", factors)).sum(axis=0)[which]


@np.errstate(all="ignore")
def resolvent_sum(stack: Array, shifts: Array, weights: Array) -> Array:
    """Return sum_p weights_p inv(A + shifts_p I). It is not finite where one of those is not positive definite.

    Each inverse is M'M, where M is the inverse of the Cholesky factor, and is built a row at a time.
    """
    a, size = _entries(stack), stack.shape[1]
    shifts, weights = shifts.astype(a.dtype)[:, None], weights.astype(a.dtype)[:, None, None]
    m = np.zeros((len(shifts), *a.shape), a.dtype)
    for j in range(size):
        row = np.einsum("pirk,rk->pik", m[:, :j, :j], a[j, :j])
        m[:, j, j] = pivot = 1 / np.sqrt(a[j, j] + shifts - np.einsum("pik,pik->pk", row, row))
        row *= -pivot[:, None]
        np.einsum("pik,pirk->prk", row, m[:, :j, :j], out=m[:, j, :j])
    total = np.empty_like(a)
    for i in range(size):
        np.einsum("prk,prjk->jk", m[:, i:, i] * weights, m[:, i:, : i + 1], out=total[i, : i + 1])
        total[:i, i] = total[i, :i]
    return total.transpose(2, 0, 1)


def square_root(stack: Array, largest: float, accuracy: float) -> Array:
    """Return the square roots of matrices with eigenvalues in [1, largest], by Zolotarev's rational approximation."""
    largest = 2.0 ** math.ceil(math.log2(max(largest, 2)))
    poles = max(1, math.ceil(math.log(4 / accuracy) * math.log(16 * largest) / (2 * math.pi**2)) - 1)
    slope, constant, shifts, weights = _zolotarev(largest, poles)
    roots = resolvent_sum(stack, shifts, weights)
    roots += slope * stack
    np.einsum("kii->ki", roots)[...] += constant
    return roots


@functools.cache
def _zolotarev(largest: float, poles: int) -> tuple[float, float, Array, Array]:
    """Return the a, b, p and w for which a s + b + sum w / (s + p) has the least relative error as √s, on [1, largest].

    Its zeros and poles alternate at -sc²(j K' / n), for n = 2 poles + 2 and the complementary modulus largest^-½. The
    error is about 4 exp(-π² n / log(16 largest)). Theta series give sc, since importing SciPy's would slow start-up.
    """
    modulus, degree = largest**-0.5, 2 * poles + 2
    log_nome = -math.pi * _agm(math.sqrt(1 - modulus**2)) / _agm(modulus)
    y, terms = -log_nome / 2 * np.arange(1, degree)[:, None] / degree, np.arange(-6, 7)
    odd, even = (((-1.0) ** terms * np.exp(log_nome * j**2 + 2 * j * y)).sum(axis=1) for j in (terms + 0.5, terms))
    points = (odd / even) ** 2 / modulus
    zeros, shifts = points[::2], points[1::2]
    # The error has its extremes with opposite signs at s = 1 and at s = 1 / dn²(K' / n).
    s = np.array([[1.0], [(1 + points[0]) / (1 + points[0] / largest)]])
    slope = float(2 / (np.prod(s + zeros, axis=1) / np.prod(s + shifts, axis=1) / np.sqrt(s[:, 0])).sum())
    apart = shifts - shifts[:, None] + np.eye(poles)
    weights = slope * np.prod(zeros - shifts[:, None], axis=1) / np.prod(apart, axis=1)
    return slope, slope * float(zeros.sum() - shifts.sum()), shifts, weights


def _agm(b: float) -> float:
    """Return the arithmetic-geometric mean of 1 and b."""
    a = 1.0
    for _ in range(10):
        a, b = (a + b) / 2, math.sqrt(a * b)
    return a
