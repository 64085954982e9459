"""The smoothest eigenvectors of a factor that is too large for a dense eigendecomposition."""

from collections.abc import Callable

import numpy as np

from stratdsl.numerics.arrays import Array

_TIE = 1e-10  # eigenvalues that differ by less, relatively, are equal


def largest_eigenpairs(operator: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of a semidefinite operator on (size, 1), descending, and their eigenvectors.

    Lanczos's method is sure to find only one copy of a repeated eigenvalue. So it is run again, from a new start and
    orthogonally to all that it has found, until it finds nothing larger than the least that is kept.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    values, vectors, random = np.zeros(0), np.zeros((size, 0)), np.random.default_rng(0)

    def deflated(x: Array) -> Array:
        image = operator((x - vectors @ (vectors.T @ x))[:, None])[:, 0]
        return image - vectors @ (vectors.T @ image)

    asked = count
    while asked:
        try:
            more, theirs = eigsh(
                LinearOperator((size, size), deflated, dtype=float), asked, v0=random.normal(size=size)
            )
        except ArpackError as error:  # it can break down among many equal eigenvalues
            if asked == 1:
                raise np.linalg.LinAlgError("the graph's eigenvectors were not found") from error
            asked //= 2
            continue
        was_full = len(values) == count
        if was_full and more.max() <= values[-1] * (1 + _TIE):
            break
        kept = np.argsort(-np.r_[values, more], kind="stable")[:count]
        values, vectors = np.r_[values, more][kept], np.c_[vectors, theirs][:, kept]
        asked = min(2 * asked, count) if was_full else max(count - len(values), 1)
    return values, vectors
