"""The quadratic coupling as a sum of Kronecker products, each a graph's operator times a projection on theta's entries.

Without `scale` there is one part, L ⊗ I. With it there are two, L ⊗ (I - U U') + S ⊗ U U', where the orthonormal
columns of U span the scale, and L and S differ only in the factors' weights. See "The coupling" in docs/mathematics.md.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stratdsl.graphs.interactions import AdditiveBasis
from stratdsl.graphs.product import Basis, Graph, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.linalg import reciprocal
from stratdsl.parallel.communicator import Layout

_ROUNDING = 1e-13  # an entry of U below this is left over from a rotation
_MOST_STEPS = 300  # of conjugate gradients


@dataclass(frozen=True)
class Part:
    """`graph` acts on the span of `directions` if this `is_scale`, and otherwise on all that is orthogonal to them."""

    graph: Graph
    directions: Array  # (size, r) in packed coordinates, orthonormal and with no entry in common
    is_scale: bool = False
    basis: Basis | None = None  # with this graph's eigenvalues

    @property
    def argument(self) -> str:
        """The argument of a graph's call that weights this part."""
        return "scale" if self.is_scale else "weight"

    @property
    def width(self) -> int:
        size, directions = self.directions.shape
        return directions if self.is_scale else size

    def coordinates(self, packed: Array) -> Array:
        """(strata, size) -> (strata, width), this part of each. It may be the argument itself."""
        if self.is_scale:
            return packed @ self.directions
        return packed - packed @ self.directions @ self.directions.T if self.directions.size else packed

    def embed(self, coordinates: Array) -> Array:
        """(strata, width) -> (strata, size), so that `embed(coordinates(x))` is the projection of x on this part."""
        return coordinates @ self.directions.T if self.is_scale else coordinates

    def diagonal(self, per_entry: Array) -> Array:
        """(size,) -> (width,), a diagonal matrix that is constant along each direction, in this part's coordinates."""
        return per_entry @ self.directions**2 if self.is_scale else per_entry

    def solver(self, shift: Array, scale: Array, dtype: Any = np.float64) -> Solve:
        return (self.basis or self.graph).solver(shift, scale, dtype)


def support(directions: Array) -> Array:
    """(size,) the entries that the scale's directions mix."""
    return np.abs(directions).max(axis=1, initial=0) > _ROUNDING


class JointSolver:
    """The inverse of diag(shift) + W^½ (L ⊗ (I - U U') + S ⊗ U U') W^½, for W = diag(scale), on a (K, entries) pencil.

    That is G⁻¹ + (S - L) ⊗ V V', where V = W^½ U, and G = (shift + L W)⁻¹ acts on each entry alone. By the formula of
    Sherman and Morrison, the solution is z = G (right - (S - L) t V'), where t = z V solves, for each direction u,

        H t = (G right) v,    H = sum_j u_j² (shift_j + scale_j L)⁻¹ (shift_j + scale_j S).

    H is a sum of positive terms, so nothing cancels however far apart the weights are. `shift`, which is positive, and
    `scale` are for this pencil's entries, and `graph` has every factor of either part. Methods are collective.
    """

    def __init__(
        self, graph: Graph, parts: tuple[Part, ...], directions: Array, layout: Layout, shift: Array, scale: Array
    ) -> None:
        self._graph, (self._shape, self._scale) = graph, parts
        self._total, self._shift, self._weights = layout.comm.sum, shift, scale
        mixed = support(directions)
        shifts, scales = (np.concatenate(layout.comm.gather(values))[mixed] for values in (shift, scale))
        self._ratios, self._squares = shifts / scales, directions[mixed] ** 2
        self._mixed = np.flatnonzero(mixed[layout.entries])
        self._v = (np.sqrt(scale)[:, None] * directions[layout.entries])[self._mixed]

    def solver(self, dtype: Any) -> Solve:
        """The map from `right` to z, which may overwrite its input."""
        graph, basis, scale_basis = self._graph, self._shape.basis, self._scale.basis
        if isinstance(basis, AdditiveBasis):
            return basis.graph.by_main_effects(partial(self._on_margin, dtype), self._shift, self._weights)
        if basis is not None and scale_basis is not None:
            return basis.solver(self._shift, self._weights, dtype, self._by_mode(basis.values, scale_basis.values))
        if graph.factorizes:
            return self._by_iteration(dtype)
        values = [part.graph.eigenvalues()[:, 0] for part in (self._shape, self._scale)]
        gain = graph.gains(values[0][:, None], self._shift, self._weights, dtype)
        correct = self._by_mode(*values)
        return graph.in_eigenvectors(lambda x: correct(np.multiply(x, gain, out=x)))

    def _on_margin(self, dtype: Any, axis: int) -> Solve:
        margin = copy.copy(self)
        margin._graph = self._graph.margin(axis)
        margin._shape, margin._scale = (
            replace(part, graph=part.graph.margin(axis), basis=None) for part in (self._shape, self._scale)
        )
        return margin.solver(dtype)

    def _by_mode(self, shape: Array, scale: Array) -> Solve:
        """The map from G right to z, in place. Each row is one eigenvector's, with these eigenvalues of L and of S."""
        mixed, v, shape, scale = self._mixed, self._v, shape[:, None], scale[:, None]
        lengths = (scale - shape) * reciprocal((self._ratios + scale) / (self._ratios + shape) @ self._squares)
        gain = reciprocal(self._shift[mixed] + shape * self._weights[mixed])

        def correct(x: Array) -> Array:
            first = x[:, mixed]
            x[:, mixed] = first - (lengths * self._total(first @ v)) @ v.T * gain
            return x

        return correct

    def _by_iteration(self, dtype: Any) -> Solve:
        """The solve without eigenvectors. Mixed entries stay in double precision, as H⁻¹ amplifies their rounding."""
        mixed, v, shape, scale = self._mixed, self._v, self._shape.graph, self._scale.graph
        others = np.setdiff1d(np.arange(len(self._shift)), mixed)
        solve_mixed = shape.solver(self._shift[mixed], self._weights[mixed])
        solve_others = shape.solver(self._shift[others], self._weights[others], dtype)
        inverses = [self._inverse(squares) for squares in self._squares.T]

        def solve(x: Array) -> Array:
            first = solve_mixed(x[:, mixed].astype(float))
            sums = self._total(first @ v)
            t = np.column_stack([inverse(sums[:, [c]]) for c, inverse in enumerate(inverses)])
            x[:, mixed] = first - solve_mixed((scale.apply(t) - shape.apply(t)) @ v.T)
            x[:, others] = solve_others(x[:, others])
            return x

        return solve

    def _inverse(self, squares: Array) -> Solve:
        """H⁻¹ on (K, 1), by conjugate gradients. The preconditioner is exact if all entries have one shift / scale.

        If those ratios are too far apart for it, a costlier one takes its place.
        """
        shape, scale = self._shape.graph, self._scale.graph
        seen = squares > _ROUNDING**2
        ratios, groups = np.unique(self._ratios[seen], return_inverse=True)
        shares = np.bincount(groups, squares[seen])
        typical = ratios[[np.searchsorted(np.cumsum(shares), 0.5)]]
        each, once = shape.solver(ratios, np.ones(len(ratios))), scale.solver(typical, np.ones(1))

        def product(t: Array) -> Array:
            return each(ratios * t[:, None] + scale.apply(t[:, None])) @ shares

        def by_median(r: Array) -> Array:
            return once(typical * r[:, None] + shape.apply(r[:, None]))[:, 0]

        if len(ratios) == 1:
            return lambda right: by_median(right[:, 0])
        precondition: Solve = by_median

        def solve(right: Array) -> Array:
            nonlocal precondition
            solved = conjugate_gradients(product, precondition, np.vdot, right[:, 0], 1e-14, _MOST_STEPS)
            if solved.converged:
                return solved.x
            if precondition is not by_median:
                raise np.linalg.LinAlgError("conjugate gradients did not solve for the scale")
            precondition = _by_decade(shape, scale, ratios, shares)
            return solve(right)

        return solve


def _by_decade(shape: Graph, scale: Graph, ratios: Array, shares: Array) -> Solve:
    """H⁻¹ on (K,), with each ratio r rounded to a power of ten, which leaves a condition number of at most ten.

    For u = √shares, H⁻¹ b = z u, where (I ⊗ diag(r) + L ⊗ (I - u u') + S ⊗ u u') z = (r + L) b u'.
    """
    import scipy.sparse as sparse
    from scipy.sparse.linalg import splu

    decades, groups = np.unique(np.round(np.log10(ratios)), return_inverse=True)
    r, u = 10**decades, np.sqrt(np.bincount(groups, shares) / shares.sum())
    matrix = sparse.diags_array(np.tile(r, shape.count))
    for graph, projection in ((shape, np.eye(len(u)) - np.outer(u, u)), (scale, np.outer(u, u))):
        matrix = matrix + sparse.kron(graph.matrix(), projection)
    matrix = matrix + sparse.diags_array(1e-15 * matrix.diagonal())  # in case r is lost in rounding
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def solve(b: Array) -> Array:
        right = (r * b[:, None] + shape.apply(b[:, None])) * u
        return factors.solve(right.ravel()).reshape(right.shape) @ u

    return solve
