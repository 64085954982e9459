"""The Hessian L of the quadratic coupling, as an operator on one shard's packed (strata, size) arrays."""

import math
from typing import Any

import numpy as np

from stratdsl.graphs.factors import IrregularFactor
from stratdsl.graphs.parts import JointSolver, Part
from stratdsl.graphs.product import Graph, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Layout
from stratdsl.terms.space import Space


class QuadraticCoupling:
    """The sum of the `parts` on the entries marked `coupled`. Methods are collective.

    `graph` has every factor of any part, and `layout` shares out the strata and their entries.
    """

    def __init__(self, space: Space, graph: Graph, parts: tuple[Part, ...], coupled: Array, layout: Layout) -> None:
        self.space, self.graph, self.coupled, self.layout = space, graph, coupled, layout
        count = layout.strata.stop - layout.strata.start
        self.parts = [(part, Layout(layout.comm, count, part.width) if part.is_scale else layout) for part in parts]
        self.has_basis = parts[0].basis is not None

    def times(self, x: Array) -> Array:
        """L x."""
        x = x if self.coupled.all() else x * self.coupled
        products = [
            part.embed(layout.to_shard(part.graph.apply(layout.to_pencil(part.coordinates(x)))))
            for part, layout in self.parts
        ]
        return sum(products[1:], products[0])

    def energy(self, x: Array) -> float:
        """This shard's share of x' L x."""
        x = x if self.coupled.all() else x * self.coupled
        return sum(part.graph.energy(layout.to_pencil(part.coordinates(x))) for part, layout in self.parts)

    def solver(self, shift: Array, scale: Array, dtype: Any, rotation: Array | None) -> Solve:
        """The inverse of diag(shift) + W^½ L W^½ on a pencil, where W = diag(scale), within any basis.

        Theta is rotated by `rotation`. `shift` and `scale` are for this pencil's entries, and `shift` is positive.
        """
        parts = tuple(part for part, _ in self.parts)
        if len(parts) == 1:
            return parts[0].solver(shift, scale, dtype)
        return JointSolver(self.graph, parts, self.directions(rotation), self.layout, shift, scale).solver(dtype)

    def directions(self, rotation: Array | None) -> Array:
        """(size, r) the directions of the scale, if it is weighted apart, after a rotation of theta."""
        directions = self.parts[0][0].directions
        if not directions.size:
            return directions
        return self.space.to_working(self.space.unpack(directions.T), 1.0, rotation).T

    @property
    def bandwidth(self) -> float:
        """About that of L plus a dense block for each stratum. It is infinite where `matrix` is not to be had.

        With one factor outermost, the band spans all levels of the others, for each later level that a level is joined
        to.
        """
        factors = [factor for factor, _ in self.graph.links.values()]
        fill_is_unknown = any(isinstance(factor, IrregularFactor) and not factor.spectral for factor in factors)
        if fill_is_unknown or self.has_basis or self.layout.comm.size > 1:
            return math.inf
        if self.graph.interactions != 1:
            return self.space.size * self.graph.count
        spans = (max(self.graph.order, factor.edge_count / factor.size) / factor.size for factor in factors)
        return self.space.size * math.prod(factor.size for factor in factors) * min(spans, default=1)

    def matrix(self) -> Any:
        """L as a sparse matrix, with each stratum's entries side by side."""
        import scipy.sparse as sparse

        total = sparse.csr_array((self.graph.count * self.space.size,) * 2)
        for part, _ in self.parts:
            entries = sparse.csr_array(part.embed(part.coordinates(np.diag(self.coupled))) * self.coupled)
            total = total + sparse.kron(part.graph.matrix(), entries)
        return total
