"""A factor with any graph."""

from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from stratdsl.graphs.factors import Factor
from stratdsl.numerics.arrays import Array

# Up to here a dense product with the eigenvectors is faster than sparse factorizations.
DENSE_IRREGULAR = 2000


class IrregularFactor(Factor):
    """Dense eigenvectors when it is small, else sparse factorizations (see `sparse`)."""

    def __init__(self, network: nx.Graph) -> None:
        super().__init__(network.number_of_nodes())
        self._network = network
        self.spectral = self.size <= DENSE_IRREGULAR

    def network(self) -> nx.Graph:
        return self._network

    def apply(self, x: Array) -> Array:
        nodes_first = x.transpose(1, 0, 2)
        return (
            (self.laplacian @ nodes_first.reshape(self.size, len(x) * x.shape[2]))
            .reshape(nodes_first.shape)
            .transpose(1, 0, 2)
        )

    @cached_property
    def laplacian(self) -> Any:
        """As a scipy sparse array."""
        import scipy.sparse
        from scipy.sparse import csgraph

        heads, tails, weights = self.edges
        upper = scipy.sparse.coo_array((weights, (heads, tails)), shape=(self.size, self.size))
        return scipy.sparse.csc_array(csgraph.laplacian(upper + upper.T))

    @cached_property
    def components(self) -> Array:
        from scipy.sparse import csgraph

        return csgraph.connected_components(self.laplacian, directed=False)[1].astype(np.intp)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return self._with_exact_null_space(*np.linalg.eigh(self.laplacian.toarray()))

    def _with_exact_null_space(self, values: Array, vectors: Array) -> tuple[Array, Array]:
        sizes = np.bincount(self.components)
        nulls = min(len(sizes), len(values))
        vectors[:, :nulls] = (self.components[:, None] == np.arange(nulls)) / np.sqrt(sizes[:nulls])
        values = np.maximum(values, 1e-16 * self.laplacian.diagonal().max())
        values[:nulls] = 0
        return values, vectors

    @property
    def eigenvalues(self) -> Array:
        return self._spectrum[0]

    @property
    def eigenvectors(self) -> Array:
        return self._spectrum[1]

    def smoothest(self, count: int) -> tuple[Array, Array]:
        if self.spectral or 2 * count >= self.size:
            return super().smoothest(count)
        from scipy.sparse.linalg import eigsh

        start = np.random.default_rng(0).standard_normal(self.size)
        values, vectors = eigsh(self.laplacian, count, sigma=-1e-9 * self.laplacian.diagonal().max(), v0=start)
        order = np.argsort(values)
        return self._with_exact_null_space(values[order], vectors[:, order])
