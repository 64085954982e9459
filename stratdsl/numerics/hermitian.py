"""A Hermitian matrix H as the real square matrix T = Re H + Im H, which is how the solvers hold it.

Re H is the symmetric part of T, and Im H is the rest. The map is linear, and keeps inner products, the diagonal,
leading blocks and any scaling D H D by a real diagonal. So only eigenvalues and moduli need H itself. Arrays are
(..., n, n).
"""

import numpy as np

from stratdsl.numerics.arrays import Array, Expression


def real_form(matrices: Array) -> Array:
    """Return T from H. A real array is its own real form, and is returned as it is."""
    return matrices.real + matrices.imag if np.iscomplexobj(matrices) else matrices


def complex_form(forms: Array) -> Array:
    """Return H = (T + T') / 2 + i (T - T') / 2, in T's precision."""
    halves = forms / 2
    matrices = np.empty(forms.shape, np.result_type(halves.dtype, np.complex64))
    np.add(halves, halves.swapaxes(-1, -2), out=matrices.real)
    np.subtract(halves, halves.swapaxes(-1, -2), out=matrices.imag)
    return matrices


def moduli(forms: Array) -> Array:
    """Return |H_ij| = sqrt((T_ij² + T_ji²) / 2)."""
    return np.abs(complex_form(forms))


def embedded(form: Expression) -> Expression:
    """Write for cvxpy, from one T, the symmetric [[Re H, -Im H], [Im H, Re H]], which has H's eigenvalues twice."""
    import cvxpy as cp

    real, imaginary = (form + form.T) / 2, (form - form.T) / 2
    return cp.bmat([[real, -imaginary], [imaginary, real]])


def log_det_expression(matrix: Expression, hermitian: bool) -> Expression:
    """Write for cvxpy the log det of a symmetric matrix, or of H from its T."""
    import cvxpy as cp

    return cp.log_det(embedded(matrix)) / 2 if hermitian else cp.log_det(matrix)


def modulus_expression(forms: Expression, marked: Array, across: bool = False) -> Expression:
    """Write for cvxpy |H_ij| on and above the diagonal, counted twice above it, as (rows, pairs).

    `forms` is (rows, entries), with the entries of each T that the symmetric (n, n) mask `marked` has, row by row.
    With `across`, the result is each pair's Euclidean norm over the rows, as (pairs,).
    """
    import cvxpy as cp

    places = np.cumsum(marked).reshape(marked.shape) - 1
    i, j = np.nonzero(np.triu(marked))
    factors = np.where(i == j, 0.5**0.5, 2**0.5)[None]
    parts = [cp.multiply(forms[:, entries], factors) for entries in (places[i, j], places[j, i])]
    if across:
        return cp.norm(cp.vstack(parts), 2, axis=0)
    pairs = cp.vstack([cp.vec(part, order="C") for part in parts])
    return cp.reshape(cp.norm(pairs, 2, axis=0), (forms.shape[0], len(i)), order="C")
