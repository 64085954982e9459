"""Linear algebra on stacks of small matrices. Where they are complex, a prime is the conjugate transpose."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stratdsl.numerics import small
from stratdsl.numerics.arrays import Array

CACHED = 1 << 16  # numbers in a work array


def diagonals(stack: Array) -> Array:
    """Return a writable (..., n) view of the diagonals of (..., n, n)."""
    return np.einsum("...ii->...i", stack)


def adjoint(stack: Array) -> Array:
    """Return the conjugate transposes of (..., n, m) matrices. Of real ones, it is a view."""
    return stack.conj().swapaxes(-1, -2)


def chunks(count: int, item_size: int, chunk_size: int = CACHED) -> Iterator[slice]:
    """Cut `count` items into even runs that each hold about `chunk_size` numbers."""
    pieces = min(count, math.ceil(count * max(item_size, 1) / chunk_size))
    for piece in range(pieces):
        yield slice(count * piece // pieces, count * (piece + 1) // pieces)


def matrix_chunks(count: int, size: int, chunk_size: int = CACHED) -> Iterator[slice]:
    """Cut `count` matrices of `size` columns into runs, longer for small ones, as `small` makes many calls."""
    return chunks(count, size**2, chunk_size * (4 if size <= small.WIDEST else 1))


def by_chunks(function: Callable[[slice], Array], count: int, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Make (count, *shape) a run at a time, so that temporaries stay in cache and need no fresh pages."""
    if count * math.prod(shape) <= CACHED:
        return function(slice(None))
    result = np.empty((count, *shape), dtype)
    for run in chunks(count, math.prod(shape)):
        result[run] = function(run)
    return result


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and zero at zero."""
    if values.all():
        return np.divide(1.0, values, dtype=float)
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0, dtype=float)


def cholesky(stack: Array) -> Array | None:
    """Return the lower Cholesky factors, or None if any matrix is not positive definite."""
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return None


def inverse_cholesky(stack: Array) -> Array:
    """Return inv(R) for the lower Cholesky factors R of (K, n, n) matrices, or raise `LinAlgError`."""
    return _lower_inverse(np.linalg.cholesky(stack))


def _lower_inverse(lower: Array) -> Array:
    """Invert by halves, since NumPy's `inv` would not exploit the triangle, and calls LAPACK once for each matrix."""
    if (size := lower.shape[1]) == 1:
        return 1 / lower
    if len(lower) * 2 < size <= 64:
        return np.linalg.inv(lower)
    first, second, result = slice(size // 2), slice(size // 2, size), np.zeros_like(lower)
    result[:, first, first] = before = _lower_inverse(lower[:, first, first])
    result[:, second, second] = after = _lower_inverse(lower[:, second, second])
    result[:, second, first] = after @ (-lower[:, second, first] @ before)
    return result


def cholesky_diagonals(stack: Array) -> Array:
    """Return the factors' (K, n) diagonals. If a matrix is not positive definite, its last is NaN, or all are."""
    if small.suits(stack):
        return diagonals(small.cholesky(stack))
    return np.full(stack.shape[:2], np.nan) if (factors := cholesky(stack)) is None else diagonals(factors).real


def surely_definite(stack: Array) -> Array:
    """Mark each matrix that is shown to be positive definite. If one is not, the others may not be shown so."""
    return np.asarray((cholesky_diagonals(stack)[:, -1:] > 0).all(axis=1))


def log_determinants(stack: Array) -> Array | None:
    """Return the (K,) log determinants of (K, n, n) matrices, or None if any is not positive definite."""
    logs = np.empty(len(stack))
    for run in matrix_chunks(len(stack), stack.shape[-1]):
        if not ((roots := cholesky_diagonals(stack[run])) > 0).all():
            return None
        logs[run] = 2 * np.log(roots).sum(axis=1)
    return logs if np.isfinite(logs).all() else None


def not_definite(stack: Array) -> Array:
    """Mark the matrices that are not positive definite. It is quick when, as nearly always, there are none."""
    flags = np.zeros(len(stack), bool)
    for run in matrix_chunks(len(stack), stack.shape[-1]):
        doubtful = run.start + np.flatnonzero(~surely_definite(stack[run]))
        if len(doubtful := doubtful[np.isfinite(stack[doubtful]).all(axis=(1, 2))]):
            flags[doubtful] = np.linalg.eigvalsh(unit_diagonal(stack[doubtful])[0])[:, 0] <= 0
    return flags


def unit_diagonal(stack: Array) -> tuple[Array, Array]:
    """Return inv(D) A inv(D) and the (..., n) diagonal of D = sqrt(diag A), for (..., n, n) A. Zeros in D become 1."""
    scales = np.sqrt(np.abs(diagonals(stack)))
    scales = np.where(scales > 0, scales, 1)
    return stack / scales[..., :, None] / scales[..., None, :], scales


def border_solve(stack: Array) -> tuple[Array, Array]:
    """Return x = inv(P) b and b* x for each of the matrices [[P, b], [b*, c]], however their rows are scaled."""
    scaled, scales = unit_diagonal(stack[:, :-1, :-1])
    border = stack[:, :-1, -1] / scales
    solved = np.linalg.solve(scaled, border[:, :, None])[:, :, 0]
    return solved / scales, (border.conj() * solved).real.sum(axis=1)


def definite_inverse(stack: Array) -> Array:
    """Return inv(A) for (K, n, n) matrices that ought to be positive definite, or raise `LinAlgError`."""
    if small.suits(stack) and np.isfinite(inverses := small.resolvent_sum(stack, np.zeros(1), np.ones(1))).all():
        return inverses
    return np.linalg.inv(stack)


def product(a: Array, b: Array) -> Array:
    """Return a @ b for (K, n, n) matrices."""
    return small.product(a, b) if small.suits(a) else a @ b


def singular_below(spectra: Array) -> Array:
    """Return 8 eps sqrt(n) λ_max, for ascending (..., n) spectra: an eigenvalue that rounding alone could explain."""
    return 8 * np.finfo(float).eps * math.sqrt(spectra.shape[-1]) * spectra[..., -1]


def inverse(stack: Array) -> Array:
    """Return inv(A) for positive definite (..., n, n) matrices, accurate however their rows are scaled."""
    scaled, scales = unit_diagonal(stack)
    result = np.linalg.inv(scaled) / scales[..., :, None] / scales[..., None, :]
    return (result + adjoint(result)) / 2


def solve_semidefinite(stack: Array, right: Array) -> Array:
    """Return a least-squares solution of A x = b for (K, n, n) and (K, n), by the pseudo-inverse at unit diagonal."""
    scaled, scales = unit_diagonal(stack)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 1e-13 * values[:, -1:]
    coordinates = np.einsum("kij,ki->kj", vectors, right / scales) * kept / np.where(kept, values, 1)
    return np.einsum("kij,kj->ki", vectors, coordinates) / scales


def graded_eigh(matrix: Array, floor: float = 1e-14) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of a semidefinite matrix whose rows may differ hugely in scale.

    `eigh` loses eigenvalues below 1e-16 of the largest; the SVD of a square root reaches 1e-32. Eigenvalues of the
    matrix scaled to a unit diagonal are first raised to `floor`.
    """
    scaled, scales = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    order = np.argsort(-scales)
    root = adjoint(vectors * np.sqrt(np.maximum(values, floor))) * scales
    _, singular, right = np.linalg.svd(root[:, order])
    return singular**2, adjoint(right)[np.argsort(order)]


def recompose(values: Array, vectors: Array) -> Array:
    """Return V diag(values) V', for values of shape (..., n) and vectors (..., n, n)."""
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def semidefinite_part(stack: Array) -> Array:
    """Return V max(Λ, 0) V', the projection of (..., n, n) matrices onto the positive semidefinite cone."""
    values, vectors = np.linalg.eigh(stack)
    return recompose(np.maximum(values, 0), vectors)


def positive_root(b: Array, c: Array | float) -> Array:
    """Return the larger root of x² - b x - c for c >= 0, without cancellation."""
    larger = np.abs(b) / 2 + np.sqrt(b * b / 4 + c)
    return np.where(b > 0, larger, c / np.where(larger > 0, larger, 1))


def square_root(stack: Array, largest: float, accuracy: float) -> Array:
    """Return the square roots of symmetric matrices with eigenvalues in [1, largest], with no eigendecomposition.

    Unless they are small, it is a coupled Newton-Schulz iteration, each step the best cubic for the interval that is
    left. `root` times `inverse_root` is `factor` times a matrix with eigenvalues in [low^2, 1]. Scalars are carried
    beside the matrices so that a step touches only their diagonals outside the products.
    """
    if small.suits(stack) and (stack.dtype == np.float32 or stack.shape[1] < 9):  # else it needs too many poles
        return small.square_root(stack, largest, accuracy)
    stack = np.ascontiguousarray(stack)
    low, factor, multiple = largest**-0.5, largest, largest**-0.5
    root, inverse_root = stack, None
    while True:
        span = 1 + low + low * low
        gain = 1.5 * math.sqrt(3) / span**1.5
        step = stack.copy() if inverse_root is None else inverse_root @ root
        diagonals(step)[...] -= span * factor
        ratio = -gain / factor
        if not 1e-2 < factor < 1e2:
            step *= 1 / factor
            ratio = -gain
        root = root @ step
        low = gain * low * (span - low * low)
        multiple *= ratio
        if 1 - low <= 2 * accuracy:
            root *= multiple * 2 / (1 + low)
            return root
        inverse_root = step if inverse_root is None else step @ inverse_root
        factor /= ratio * ratio
