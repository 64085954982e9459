"""The smoothest eigenvectors of a product's Laplacian, built from the factors' own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratdsl.graphs.product import Graph, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import reciprocal


@dataclass(frozen=True)
class Basis:
    values: Array  # (m,)
    vectors: Array  # (K, m)

    def solver(self, shift: Array, scale: Array, dtype: Any = np.float64) -> Solve:
        """As `Graph.solver`, within the basis. Entries that are not coupled (scale 0) are not confined."""
        gain = reciprocal(shift + self.values[:, None] * scale).astype(dtype)
        vectors = self.vectors.astype(dtype, copy=False)
        free = np.flatnonzero(scale == 0)

        def solve(x: Array) -> Array:
            solved = vectors @ (gain * (vectors.T @ x))
            solved[:, free] = x[:, free] * reciprocal(shift[free])
            return solved

        return solve


def smoothest(graph: Graph, rank: int) -> Basis:
    """The `rank` lowest eigenvectors, and as many more as complete the last one's eigenspace."""
    rank = min(rank, graph.count)
    depth = rank + 8
    while True:
        spectra = [_factor_spectrum(graph, axis, depth) for axis in range(len(graph.shape))]
        sums = np.zeros(())
        for values, _ in spectra:
            sums = np.add.outer(sums, values)
        cut = np.sort(sums, axis=None)[rank - 1] * (1 + 1e-9)
        if all(len(values) == size or values[-1] > cut for (values, _), size in zip(spectra, graph.shape, strict=True)):
            break
        depth *= 2
    order = np.argsort(sums, axis=None, kind="stable")[: np.count_nonzero(sums <= cut)]
    vectors = np.ones((1, len(order)))
    for (_, own), picks in zip(spectra, np.unravel_index(order, sums.shape) if spectra else (), strict=True):
        vectors = (vectors[:, None, :] * own[:, picks]).reshape(-1, len(order))
    return Basis(sums.ravel()[order], vectors)


def _factor_spectrum(graph: Graph, axis: int, depth: int) -> tuple[Array, Array]:
    size = graph.shape[axis]
    if axis not in graph.links:
        return np.zeros(size), np.eye(size)
    factor, weight = graph.links[axis]
    values, vectors = factor.smoothest(min(depth, size))
    return weight * values, vectors
