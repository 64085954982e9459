"""argmin <B, X> - n log det X + ‖X - V‖² / 2 for each stratum.

With A = (V - B) / (2 sqrt n) it is sqrt(n) (A + sqrt(A² + I)), which takes matrix products alone while A is
moderate. With n = 0 it is the semidefinite part of V - B, which is nearly always V - B itself.
"""

import numpy as np

from stratdsl.numerics import linalg
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import chunks, diagonals, inverse, positive_root, reciprocal, recompose, square_root
from stratdsl.terms.losses.terms import Operator
from stratdsl.terms.space import Space

# A chunk's few work arrays should stay in a core's own cache.
_CHUNK_BYTES = 1 << 18
# The square root's best relative accuracy, by bytes per number, and the largest A² that it is tried on.
_ACCURACY = {4: 2e-6, 8: 1e-15}
_LARGEST = 3e3
# In single precision, if many strata have no rows and none needs projecting, they are tested once in this many calls.
_TEST_PERIOD = 5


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
        width, entries = v.dtype.itemsize, self.space.shape[0] ** 2
        if self._linear.dtype != v.dtype:
            self._prepare(v.dtype)
        projected_before, self._calls = self._projected[self._empty], self._calls + 1
        rarely = self.tolerance and width == 4 and 8 * len(self._empty) > len(v) and not projected_before.any()
        if rarely and self._calls > 3 and self._calls % _TEST_PERIOD:
            np.subtract(v, self._shift.astype(v.dtype), out=out)
        else:
            for group, test_first in ((self._empty[projected_before], False), (self._empty[~projected_before], True)):
                for run in chunks(len(group), entries, _CHUNK_BYTES // 8):
                    out[group[run]] = self._without_rows(v[group[run]], group[run], test_first)
        for run in chunks(len(self._occupied), entries, _CHUNK_BYTES // width):
            out[self._occupied[run]] = self._with_rows(v.take(self._occupied[run], axis=0), run)

    def _with_rows(self, v: Array, run: slice) -> Array:
        width, roots = v.dtype.itemsize, self._roots[run].astype(v.dtype)
        accuracy = max(_ACCURACY[width], self.tolerance * (width == 4))
        packed = (v - self._linear[run]) * (0.5 / roots)
        a = self.space.matrices(self.space.unpack(packed, v.dtype.type(1)))
        with np.errstate(over="ignore", invalid="ignore"):
            square = a @ a
            sizes = np.sqrt(_inner(square, square)[:, 0, 0])
        large = np.flatnonzero(~(sizes < _LARGEST))
        if len(large) < len(a):
            if len(large):
                square[large], sizes[large] = 0, 0
            diagonals(square)[...] += 1
            packed += self.space.pack(real_form(square_root(square, 1.0001 + float(sizes.max()), accuracy)))
        if len(large):
            linear = self._linear[run][large]
            if width == 4:
                moments = self._moments[self._order[run][large]]
                linear = self.space.to_working(moments, 1 / self.scale, self.rotation) + self._shift
            exact = self.space.unpack((v[large] - linear) / self._roots[run][large])
            values, vectors = np.linalg.eigh(self.space.matrices(exact))
            packed[large] = self.space.pack(real_form(recompose(positive_root(values, 1.0), vectors)))
        packed *= roots
        return packed

    def _without_rows(self, v: Array, strata: Array, test_first: bool) -> Array:
        packed = v - self._shift.astype(v.dtype)
        full = self.space.unpack(packed)
        precision = self.space.penalized(full)
        matrices = self.space.matrices(precision)
        if test_first and linalg.cholesky(matrices) is not None:
            return packed
        values, vectors = np.linalg.eigh(matrices)
        self._projected[strata] = outside = values[:, 0] < 0
        precision[outside] = real_form(recompose(np.maximum(values[outside], 0), vectors[outside]))
        packed[outside] = self.space.pack(full[outside])
        return packed

    def subgradient(self, v: Array, x: Array) -> Array:
        subgradient = super().subgradient(v, x)
        subgradient[self._empty[~self._projected[self._empty]]] = self._trace
        return subgradient


# Conjugate gradients stop after this many steps, or when every squared residual has fallen by this factor.
_CG_STEPS, _CG_TOLERANCE = 300, 1e-20


def compensated(theta: Array, wanted: Array, held: Array, stiffness: Array) -> Array:
    """theta + D, for the D that minimizes ‖M^(-1/2) D M^(-1/2)‖ and gives `wanted` on the entries marked `held`.

    All three are (strata, p, p). M⁻¹ = theta⁻¹ + sqrt(stiffness) I, where `stiffness` (strata,) is the other terms'
    curvature per row. D = M Λ M for a Λ that is zero off `held`, found by conjugate gradients.
    """
    hessian_root = inverse(theta)
    diagonals(hessian_root)[...] += np.sqrt(stiffness)[:, None]
    metric, scales = linalg.unit_diagonal(inverse(hessian_root))
    units = scales[:, :, None] * scales[:, None, :]
    change = _least_norm(metric, (wanted - theta) / units * held, held)
    return np.where(held, wanted, theta + change * units)


def _least_norm(metric: Array, residual: Array, held: Array) -> Array:
    change, direction = np.zeros_like(residual), residual.copy()
    size = first = _inner(residual, residual)
    for _ in range(_CG_STEPS):
        if (size <= _CG_TOLERANCE * first).all():
            break
        image = metric @ direction @ metric
        image = (image + linalg.adjoint(image)) / 2
        image *= size * reciprocal(_inner(direction, image)) * (size > _CG_TOLERANCE * first)
        change += image
        residual -= image * held
        size, before = _inner(residual, residual), size
        direction = residual + size * reciprocal(before) * direction
    return change


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("kij,kij->k", a, b.conj() if np.iscomplexobj(b) else b).real[:, None, None]
