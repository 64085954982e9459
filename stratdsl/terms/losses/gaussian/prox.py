"""argmin <B, X> - n log det X + ‖X - V‖² / 2 for each stratum.

With A = (V - B) / (2 sqrt n) it is sqrt(n) (A + sqrt(A² + I)), which takes matrix products alone while A is
moderate. With n = 0 it is the semidefinite part of V - B, which is nearly always V - B itself.
"""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import cholesky, chunks, diagonals, positive_root, recompose, square_root
from stratdsl.terms.losses.terms import Operator
from stratdsl.terms.space import Space

# A chunk's few work arrays should stay in a core's own cache.
_CHUNK_BYTES = 1 << 18
# The square root's relative accuracy, by bytes a number, and the largest A² that it is tried on.
_ACCURACY = {4: 2e-5, 8: 1e-15}
_LARGEST = 3e3


class GaussianProx(Operator):
    def __init__(
        self, space: Space, rotation: Array | None, scale: Array, linear: Array, weights: Array, trace: Array
    ) -> None:
        """`linear` is B for the strata with weight, and `trace` is B for the rest."""
        super().__init__(space, rotation, scale)
        self._trace = trace
        self._shift = space.to_working(trace[None], 1 / scale, rotation)
        packed = space.to_working(linear, 1 / scale, rotation)
        occupied = np.flatnonzero(weights > 0)
        roots = np.sqrt(weights[occupied])
        # Like goes with like, since a chunk takes as many steps as its hardest matrix.
        order = np.argsort(np.einsum("kj,kj->k", packed, packed) / weights[occupied])
        self._occupied, self._roots = occupied[order], roots[order, None]
        self._linear = {8: packed[order]}
        self._empty = np.flatnonzero(weights == 0)
        self._projected = np.zeros(len(weights), bool)

    def __call__(self, v: Array, out: Array) -> None:
        width, entries = v.dtype.itemsize, self.space.shape[0] ** 2
        if width not in self._linear:
            self._linear[width] = self._linear[8].astype(v.dtype)
        for run in chunks(len(self._occupied), entries, _CHUNK_BYTES // width):
            out[self._occupied[run]] = self._with_rows(v[self._occupied[run]], run)
        suspects = self._projected[self._empty]
        for group, test_first in ((self._empty[suspects], False), (self._empty[~suspects], True)):
            for run in chunks(len(group), entries, _CHUNK_BYTES // 8):
                out[group[run]] = self._without_rows(v[group[run]], group[run], test_first)

    def _with_rows(self, v: Array, run: slice) -> Array:
        width, roots = v.dtype.itemsize, self._roots[run].astype(v.dtype)
        packed = (v - self._linear[width][run]) * (0.5 / roots)
        a = self.space.unpack(packed, v.dtype.type(1))
        with np.errstate(over="ignore", invalid="ignore"):
            square = a @ a
            sizes = np.sqrt(np.einsum("kij,kij->k", square, square))
        stiff = np.flatnonzero(~(sizes < _LARGEST))
        if len(stiff) < len(a):
            if len(stiff):
                square[stiff], sizes[stiff] = 0, 0
            diagonals(square)[...] += 1
            packed += self.space.pack(square_root(square, 1.0001 + float(sizes.max()), _ACCURACY[width]))
        if len(stiff):
            exact = self.space.unpack((v[stiff] - self._linear[8][run][stiff]) / self._roots[run][stiff])
            values, vectors = np.linalg.eigh(exact)
            packed[stiff] = self.space.pack(recompose(positive_root(values, 1.0), vectors))
        packed *= roots
        return packed

    def _without_rows(self, v: Array, strata: Array, test_first: bool) -> Array:
        packed = v - self._shift.astype(v.dtype)
        full = self.space.unpack(packed)
        precision = self.space.penalized(full)
        if test_first and cholesky(precision) is not None:
            return packed
        values, vectors = np.linalg.eigh(precision)
        self._projected[strata] = outside = values[:, 0] < 0
        precision[outside] = recompose(np.maximum(values[outside], 0), vectors[outside])
        packed[outside] = self.space.pack(full[outside])
        return packed

    def slope(self, v: Array, x: Array) -> Array:
        slope = super().slope(v, x)
        slope[self._empty[~self._projected[self._empty]]] = self._trace
        return slope

    @property
    def on_boundary(self) -> Array:
        return self._projected
