"""argmin <B, X> - n log det X + ‖X - V‖² / 2 for each stratum.

With A = (V - B) / (2 sqrt n) it is sqrt(n) (A + sqrt(A² + I)), which takes no eigendecomposition while A is
moderate. With n = 0 it is the semidefinite part of V - B, which is nearly always V - B itself.
"""

import math

import numpy as np

from stratdsl.numerics import linalg, small
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import (
    diagonals,
    inverse,
    matrix_chunks,
    positive_root,
    product,
    recompose,
    square_root,
    surely_definite,
)
from stratdsl.terms.losses.terms import Operator
from stratdsl.terms.space import Space

# A chunk's few work arrays should stay in a core's own cache.
_CHUNK_BYTES = 1 << 18
# The square root's best relative accuracy in each precision, and the largest A² that it is tried on.
_SINGLE_ACCURACY, _DOUBLE_ACCURACY, _LARGEST = 2e-6, 1e-15, 3e3
_FEW_ENTRIES = 400  # in a chunk, up to which eigenvalues are quicker than the square root in double precision
# In single precision, if many strata have no rows and few need projecting, the rest are tested in the first few calls,
# and then once in so many.
_FIRST_TESTS, _TEST_PERIOD = 3, 5


class GaussianProx(Operator):
    def __init__(
        self, space: Space, rotation: Array | None, scale: Array, moments: Array, weights: Array, trace: Array
    ) -> None:
        """B is `trace`, plus `moments` for the strata with weight."""
        super().__init__(space, rotation, scale)
        self._moments, self._trace, self._weights = moments, trace, weights
        self._shift = space.to_working(trace[None], 1 / scale, rotation)
        self._linear, self._calls = np.empty(0, bool), 0
        self._empty = np.flatnonzero(weights == 0)
        self._projected = self.on_boundary = np.zeros(len(weights), bool)

    def _prepare(self, dtype: np.dtype) -> None:
        """The moments in working coordinates, sorted by size: a chunk takes as many steps as its hardest matrix."""
        occupied = np.flatnonzero(self._weights > 0)
        with np.errstate(over="ignore"):
            packed = self.space.to_working(self._moments, 1 / self.scale, self.rotation, dtype)
            packed += self._shift.astype(dtype)
            self._order = np.argsort(np.einsum("kj,kj->k", packed, packed) / self._weights[occupied])
        self._occupied, self._linear = occupied[self._order], packed[self._order]
        self._roots = np.sqrt(self._weights[self._occupied, None])

    def __call__(self, v: Array, out: Array) -> None:
        width, size = v.dtype.itemsize, self.space.shape[0]
        if self._linear.dtype != v.dtype:
            self._prepare(v.dtype)
        self._calls += 1
        if len(self._empty):
            self._without_rows(v, out)
        for run in matrix_chunks(len(self._occupied), size, _CHUNK_BYTES // width):
            out[self._occupied[run]] = self._with_rows(v.take(self._occupied[run], axis=0), run)

    def _without_rows(self, v: Array, out: Array) -> None:
        """Strata that needed projecting last time are projected, and the others are first tested more cheaply."""
        np.subtract(v, self._shift.astype(v.dtype), out=out)
        projected_before = self._projected[self._empty]
        outside, inside = self._empty[projected_before], self._empty[~projected_before]
        for run in matrix_chunks(len(outside), self.space.shape[0], _CHUNK_BYTES // 8):
            self._project(out, outside[run], test_first=False)
        rough = self.tolerance > 0 and v.dtype == np.float32
        many_empty, few_outside = 8 * len(self._empty) > len(v), 1000 * len(outside) < len(v)
        test_is_due = self._calls <= _FIRST_TESTS or self._calls % _TEST_PERIOD == 0
        if rough and many_empty and few_outside and not test_is_due:
            return
        for run in matrix_chunks(len(inside), self.space.shape[0], _CHUNK_BYTES // 8):
            self._project(out, inside[run], test_first=True)

    def _with_rows(self, v: Array, run: slice) -> Array:
        single, roots = v.dtype == np.float32, self._roots[run].astype(v.dtype)
        packed, large = (v - self._linear[run]) * (0.5 / roots), np.arange(len(v))
        if single or v.size > _FEW_ENTRIES:
            accuracy = max(_SINGLE_ACCURACY, self.tolerance) if single else _DOUBLE_ACCURACY
            hypotenuses, large = _hypotenuses(self.space.matrices(self.space.unpack(packed, v.dtype.type(1))), accuracy)
            if hypotenuses is not None:
                packed += self.space.pack(real_form(hypotenuses))
        if len(large):
            linear = self._linear[run][large]
            if single:
                moments = self._moments[self._order[run][large]]
                linear = self.space.to_working(moments, 1 / self.scale, self.rotation) + self._shift
            exact = self.space.unpack((v[large] - linear) / self._roots[run][large])
            values, vectors = np.linalg.eigh(self.space.matrices(exact))
            packed[large] = self.space.pack(real_form(recompose(positive_root(values, 1.0), vectors)))
        packed *= roots
        return packed

    def _project(self, out: Array, strata: Array, test_first: bool) -> None:
        """Replace these strata, which have no rows, by their semidefinite parts."""
        full = self.space.unpack(out.take(strata, axis=0))
        if test_first:
            if not (doubtful := ~surely_definite(self.space.matrices(self.space.penalized(full)))).any():
                return
            full, strata = full[doubtful], strata[doubtful]
        precision = self.space.penalized(full)
        values, vectors = np.linalg.eigh(self.space.matrices(precision))
        self._projected[strata] = outside = values[:, 0] < 0
        precision[outside] = real_form(recompose(np.maximum(values[outside], 0), vectors[outside]))
        out[strata[outside]] = self.space.pack(full[outside])

    def subgradient(self, v: Array, x: Array) -> Array:
        subgradient = super().subgradient(v, x)
        subgradient[self._empty[~self._projected[self._empty]]] = self._trace
        return subgradient


def _hypotenuses(a: Array, accuracy: float) -> tuple[Array | None, Array]:
    """sqrt(A² + I) for (K, n, n) matrices, and the places of those for which rounding would spoil it.

    The eigenvalues of A² + I may span a factor of `_LARGEST`. If A ⪰ t I, the least of them is 1 + t² rather than 1.
    """
    a = small.arranged(a) if small.suits(a) else a
    with np.errstate(over="ignore", invalid="ignore"):
        square = product(a, a)
        sizes = np.sqrt(_inner(square, square)[:, 0, 0])
    diagonals(square)[...] += 1
    if (largest := float(sizes.max())) < _LARGEST:
        return square_root(square, 1.0001 + largest, accuracy), np.zeros(0, np.intp)
    large, floors = ~(sizes < _LARGEST), sizes / _LARGEST
    if math.isfinite(largest) and (raised := large & (diagonals(a).real.min(axis=1) > np.sqrt(floors))).any():
        lowered = a[raised]
        diagonals(lowered)[...] -= np.sqrt(floors[raised, None])
        raised[raised] = surely_definite(lowered)
        least = (1 + floors * raised)[:, None, None]
        square /= least
        large, sizes = large & ~raised, sizes / least[:, 0, 0]
    else:
        least = None
    if large.all():
        return None, np.flatnonzero(large)
    square[large], sizes[large] = np.eye(a.shape[1]), 0
    roots = square_root(square, 1.0001 + float(sizes.max()), accuracy)
    return roots if least is None else roots * np.sqrt(least), np.flatnonzero(large)


# Conjugate gradients stop after this many steps, or when every residual has fallen by this factor.
_CG_STEPS, _CG_TOLERANCE = 300, 1e-10


def compensated(theta: Array, wanted: Array, held: Array, stiffness: Array) -> Array:
    """theta + D, for the D that minimizes ‖M^(-1/2) D M^(-1/2)‖ and gives `wanted` on the entries marked `held`.

    All three are (strata, p, p). M⁻¹ = theta⁻¹ + sqrt(stiffness) I, where `stiffness` (strata,) is the other terms'
    curvature per row. D = M Λ M for a Λ that is zero off `held`, found by conjugate gradients.
    """
    hessian_root = inverse(theta)
    diagonals(hessian_root)[...] += np.sqrt(stiffness)[:, None]
    metric, scales = linalg.unit_diagonal(inverse(hessian_root))
    units = scales[:, :, None] * scales[:, None, :]

    def change(multipliers: Array) -> Array:
        image = metric @ multipliers @ metric
        return (image + linalg.adjoint(image)) / 2

    right = (wanted - theta) / units * held
    solved = conjugate_gradients(lambda m: change(m) * held, np.copy, _inner, right, _CG_TOLERANCE, _CG_STEPS)
    return np.where(held, wanted, theta + change(solved.x) * units)


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("kij,kij->k", a, b.conj() if np.iscomplexobj(b) else b).real[:, None, None]
