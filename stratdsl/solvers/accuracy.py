"""The test for each stratum: an estimate of its distance from the optimum, relative to its own parameter.

The duality gap is a total, so it cannot see a stratum whose curvature is far below the others'. See "The test for
each stratum" in docs/mathematics.md. Here the loss's Hessian H is modelled as diagonal, and the least curvature of
H + L is estimated from below. A Newton step on that model, and then the loss's own prox, lead to a point near the
optimum. The estimate is 1.5 times the distance to that point.

It shares the coupling's solver and conjugate gradients with `hessian.py`, but not the Hessian itself. That does not
exist at a kink or at a singular precision, where optima often lie. And a solve with it that is cut short understates
the step, so it would have to run to the end. The model here is defined everywhere, errs on the flat side, and is
solved in five consensus steps, in the precision of the iteration.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from stratdsl.graphs.null_space import undetermined
from stratdsl.graphs.parts import support
from stratdsl.graphs.product import Graph, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.numerics.linalg import by_chunks
from stratdsl.solvers.problem import ALLOWED_ERROR
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Rotation, Tangent
from stratdsl.terms.space import PROBABILITY, nearest_power_of_four

# A norm has no curvature. A subgradient error of this share of its weight counts as moving a stratum by its whole size.
_NORM_SHARE = 0.1
# Without a Laplacian or a norm, the share of a stratum's mean curvature that is assumed in its flattest direction.
_FLATTEST = 1e-3
_MARGIN = 1.5  # by which estimates are raised
_LANCZOS_STEPS = 24
_TINY = float(np.finfo(float).tiny)
_STEPS = 4  # of conjugate gradients


class Accuracy:
    """A model of the objective's curvature near `theta`, which errs on the flat side. Methods are collective.

    In rotated coordinates, entry j of stratum k has the curvature h_k c_j, where c is the loss's mean curvature. With
    the edges' help, none has less than `least` c_j. Moving a stratum by its whole size costs about its `energies`.
    """

    def __init__(self, shard: Shard, theta0: Array, theta: Array) -> None:
        self._shard, space, comm = shard, shard.space, shard.comm
        self._preconditioner = preconditioner = comm.broadcast(
            shard.term.preconditioner(theta0, shard.everywhere, Rotation.FREE)
        )
        self._metric = shard.term.error_metric(theta0, shard.everywhere, shard.problem.scale)
        scaled = [space.to_working(x, preconditioner.curvature**0.5, preconditioner.rotation) for x in (theta0, theta)]
        common, sizes = (np.einsum("kj,kj->k", x, x) for x in scaled)
        unit = shard.problem.scale / shard.graph.count if space.is_unconstrained else common[0] / space.rows
        self.unit = unit
        weights = shard.term.weights * (shard.graph.count / comm.sum(shard.term.weights.sum()))
        # Where theta is larger than the common model's, a likelihood is flatter.
        growth = np.maximum(sizes / max(common[0], unit), 1)
        self._h = np.concatenate(comm.gather(weights / growth))
        self._curvature = preconditioner.curvature
        if space.symmetric and shard.smooths:
            # One row can grow far more than the whole matrix, and is then flatter still.
            at = shard.sampled
            rows = space.row_sums(scaled[1][at] ** 2) / space.row_sums(scaled[0] ** 2) / growth[at, None]
            flattest = np.quantile(np.concatenate(comm.gather(rows)), 0.98, axis=0)
            self._curvature = self._curvature / space.from_rows(np.maximum(flattest, 1))
        del scaled
        strengths = [term.strength for term in shard.regularizers if term.sparsifies or term.rewards_growth]
        strengths += [float(shard.graph.edges[2].min())] if shard.edge_norm else []
        stiffest = max(preconditioner.curvature.max(), _TINY)
        self._norms = norms = _NORM_SHARE * min(strengths, default=math.inf) / math.sqrt(max(unit * stiffest, _TINY))
        self.least = comm.broadcast(self._least_curvature(norms, stiffest) if comm.rank == 0 else 0.0)
        # A barrier on one side moves a stratum as it weakens, but one on both sides can hold it still. So can any
        # barrier beside second differences, which are far flatter along a run of empty strata than at its ends.
        two_sided = space.kind == PROBABILITY or any(term.constraint for term in shard.regularizers)
        held = two_sided or not shard.graph.averages
        self.energies = unit * np.where(weights > 0, weights, self.least if held else norms)
        if space.is_unconstrained:
            self.energies[:] = unit * self.least

    @property
    def _most(self) -> float:
        """In a direction that a stratum's few rows do not see, only its neighbours and a ridge hold it."""
        shard = self._shard
        if shard.space.is_unconstrained:
            return shard.problem.parts[0].graph.mean_degree / shard.space.rows + shard.term.ridge
        return shard.graph.mean_degree + shard.term.ridge

    @cached_property
    def _least_by_entry(self) -> Array:
        return np.array([self._least_curvature(self._norms, c) for c in self._preconditioner.curvature])

    def _least_curvature(self, norms: float, stiffest: float) -> float:
        """The other terms count as on an entry of this curvature. They matter least on the stiffest."""
        shard, graph = self._shard, self._shard.graph
        h = self._h + shard.term.ridge / stiffest
        if shard.edge_norm or not graph.links or not self._most:
            return min(norms, float(h[h > 0].min()) * (1 if norms < math.inf else _FLATTEST))

        def least(graph: Graph) -> float:
            """Strata that the rows do not determine are held by a norm, if by anything."""
            free = (np.bincount(graph.components, h) == 0)[graph.components]
            if graph.trends or len(graph.null_graphs) > 1:
                free = undetermined(graph, h > 0)
            return _coupled_curvature(graph, np.where(free, min(norms, h.max()), h) * stiffest, self._most)

        return min(least(part.graph) for part in shard.problem.parts) / stiffest

    def newton_point(self, tangent: Tangent, others: Array | None, dtype: Any) -> Array:
        """Where the optimum would be, from theta, the loss's subgradient there, and the other nonsmooth terms' sum.

        A Newton step on the model leads to z. The loss's own prox at z + gradient / D, with the step 1/D, then allows
        for its domain and for any curvature above the model's. D is 1.5 times the diagonal of the flattest model.
        """
        shard, space, rotation = self._shard, self._shard.space, self._preconditioner.rotation
        least, coupled = self.least * self._curvature, shard.coupled * (shard.edge_norm is None)
        least = nearest_power_of_four(least) if shard.graph.factorizes else least  # so that few entries differ
        # Everything is multiplied by the root of D, so that single precision has the range for it.
        scale = space.from_rows(np.sqrt(1.5 * space.to_rows(least + shard.ridge + shard.graph.mean_degree * coupled)))
        x = space.to_working(tangent.theta(), scale, rotation, dtype)
        gradient = space.to_working(tangent.subgradient(), 1 / scale, rotation, dtype)
        right = (least / scale**2).astype(dtype) * x
        right -= gradient
        if others is not None:
            right -= space.to_working(others, 1 / scale, rotation, dtype)
        model = (shard.in_pencil(values / scale**2) for values in (least, shard.ridge, coupled, self._curvature))
        x, right = shard.layout.to_pencil(x), shard.layout.to_pencil(right)
        x = shard.layout.to_shard(self._solve(x, right, *model))
        del right
        z = np.add(x, gradient, out=gradient)
        del gradient
        prox = shard.term.operator(rotation, scale)
        prox.tolerance = min(ALLOWED_ERROR, shard.problem.accuracy) / 500
        prox.warm_start(x)
        with np.errstate(all="ignore"):
            prox(z, x)
            del z
            return prox.from_working(x)

    def _solve(self, x: Array, right: Array, least: Array, ridge: Array, coupled: Array, c: Array) -> Array:
        """z in (A + E)(z - x) = right - A x, for A = least + ridge + L, and E the model's curvature above the least.

        A few steps of conjugate gradients preconditioned by A, and then A⁻¹ times the residual, which overstates what
        is left. L x is never formed, since under stiff edges it is mostly rounding. Arrays are (K, entries), and
        are overwritten.
        """
        shard, rotation = self._shard, self._preconditioner.rotation
        solve, most = shard.coupling.solver(least + ridge, coupled, x.dtype, rotation), self._most * coupled
        left, mixed = solve(right), support(shard.coupling.directions(rotation))
        left -= x
        strong = float((most >= c / 100).any())
        if not (shard.comm.max(strong) if mixed.any() else strong):  # the edges are so weak that the prox will decide
            return x + left

        def joined(products: Array) -> Array:
            """Each entry is a system of its own, except that those which the scale mixes are one."""
            if mixed.any():
                products[shard.in_pencil(mixed)] = shard.comm.sum(products[shard.in_pencil(mixed)].sum())
            return products

        extra = by_chunks(
            lambda run: np.maximum(np.minimum(self._h[run, None] * c, most) - least, 0).astype(x.dtype),
            len(x),
            c.shape,
            x.dtype,
        )

        # (I + A⁻¹ E) is self-adjoint in the inner product of E, so the steps need no product with A either.
        def times(direction: Array) -> Array:
            image = solve(extra * direction)
            image += direction
            return image

        def inner(a: Array, b: Array) -> Array:
            return joined(np.einsum("kj,kj,kj->j", a, extra, b))

        solved = conjugate_gradients(times, np.copy, inner, left, 0.0, _STEPS)
        x += solved.x
        x += solved.residual
        return x

    def barrier_errors(self, mu: float, stiffness: Array | None) -> Array:
        """(strata,) how far barriers of weight mu may move each. R = `stiffness` holds a move d to ‖R d‖² <= mu."""
        energies, scale, rotation = self.energies, self._preconditioner.curvature**-0.5, self._preconditioner.rotation
        if stiffness is not None:
            roots = (stiffness if rotation is None else stiffness @ rotation) * scale
            others = np.broadcast_to(np.diag(self._least_by_entry**0.5), roots.shape)
            values = np.linalg.svd(np.hstack([roots, others]), compute_uv=False)
            energies = np.maximum(energies, self.unit * np.maximum(values[:, -1] - 1e-14 * values[:, 0], 0) ** 2)
        errors, shard = np.sqrt(mu / energies), self._shard
        plain = shard.graph.averages and not (shard.regularizers or shard.edge_norm or shard.problem.basis)
        if plain and shard.space.is_unconstrained:
            # A stratum without rows then has no barrier, and each part of it is a mean of its neighbours'.
            occupied = shard.term.weights > 0
            errors = np.where(occupied, errors, np.minimum(errors, len(shard.coupling.parts) * errors[occupied].max()))
        return errors

    def errors(self, theta: Array, others: Sequence[Array]) -> Array:
        """(strata,) the furthest that any of `others` is from theta, and infinite where that cannot be computed."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(_MARGIN * self._metric(theta, others), nan=math.inf)


def _coupled_curvature(graph: Graph, h: Array, most: float) -> float:
    """About 1 / max((diag(h) + L)⁻¹ 1), or `most` if that is less.

    For any s > 0, it is at least half the least entry of s (s I + L)⁻¹ min(h, s), which the graph's solver gives.
    Under second differences or `interactions` that inverse has negative entries, so the least eigenvalue is estimated,
    which is at most the mean of h.
    """
    best, shift = 0.0, min(most, float(h.max() if graph.averages else h.mean()))
    while shift > 2 * best:
        solve, held = graph.solver(np.array([shift]), np.ones(1)), np.minimum(h, shift)[:, None]
        share = float(solve(held).min()) if graph.averages else _least_share(solve, shift - held)
        best, shift = max(best, shift * (share - 1e-13)), shift / 8
        if not graph.averages and shift < 1e-40 * most:
            break
    return best or _TINY


def _least_share(solve: Solve, lacking: Array) -> float:
    """About the largest e with H + L ⪰ e (s I + L), from `solve` = (s I + L)⁻¹ and `lacking` = s - H, as (K, 1).

    1 - e is the largest eigenvalue of lacking^½ solve lacking^½. Lanczos's method finds it, and its residual is added.
    """
    roots = np.sqrt(lacking[:, 0])
    basis, images = np.zeros((2, _LANCZOS_STEPS, len(roots)))
    new = np.random.default_rng(0).standard_normal(len(roots))
    for step in range(_LANCZOS_STEPS):
        if (length := np.linalg.norm(new)) < 1e-13:
            basis, images = basis[:step], images[:step]
            break
        basis[step] = new / length
        images[step] = new = roots * solve((roots * basis[step])[:, None])[:, 0]
        for _ in range(2):
            new = new - basis[: step + 1] @ new @ basis[: step + 1]
    values, vectors = np.linalg.eigh(basis @ images.T)
    return float(1 - values[-1] - np.linalg.norm(vectors[:, -1] @ images - values[-1] * vectors[:, -1] @ basis))
