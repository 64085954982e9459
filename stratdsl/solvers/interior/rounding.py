"""From a point inside the cones to an answer, with exact zeros, limits met exactly, and exactly equal neighbours."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals, not_definite
from stratdsl.solvers.feasible import fuse, fused_groups, restore
from stratdsl.solvers.interior.cones import Orthant, SecondOrderCone
from stratdsl.solvers.interior.formulation import Formulation
from stratdsl.solvers.interior.terms import Iterate
from stratdsl.solvers.shard import Shard


def rounded(
    shard: Shard, formulation: Formulation, theta0: Array, iterate: Iterate, within: float
) -> tuple[Array, float]:
    """A feasible theta and its objective, where whatever is `within` this share of its size of a kink is put on it."""
    space = shard.space
    theta, on_boundary = space.unpack(iterate.x), None
    if within and shard.problem.basis is None:
        nearness = within * (iterate.sizes + np.sqrt(within) * np.median(iterate.sizes, axis=0))
        if isinstance(formulation.edges, SecondOrderCone):
            fused = np.zeros((len(formulation.edges.s), space.size), bool)
            fused[:, shard.coupled > 0] = formulation.edges.kinks(iterate.x, nearness)
            theta = fuse(shard, theta, fused_groups(shard, fused))
        entries = space.entries(theta)
        for term in formulation.local:
            if isinstance(term, SecondOrderCone | Orthant):
                strata, rows = np.nonzero(term.kinks(iterate.x, nearness))
                places = np.abs(term.image.matrix).argmax(axis=1)[rows]
                # Beyond a limit rather than on it, so that a projection that moves the other entries leaves it there.
                beyond = (
                    entries[strata, places]
                    - 4 * np.sign(term.image.matrix[rows, places]) * iterate.sizes[strata, places]
                )
                entries[strata, places] = 0 if isinstance(term, SecondOrderCone) else beyond
        theta = space.expand(entries)
        if space.symmetric:
            lowered = space.unpack(iterate.x)
            diagonals(lowered)[...] -= np.minimum(within * diagonals(theta0), diagonals(space.unpack(nearness)))
            on_boundary = not_definite(space.matrices(space.penalized(lowered)))
    return restore(shard, theta, theta0, on_boundary)


def undetermined(shard: Shard) -> list[Array]:
    """(strata, size) masks of what may have no unique optimum: components without rows, and the uncoupled entries of
    any stratum without them. A regularizer that holds every entry leaves none.
    """
    empty = (shard.term.weights == 0) & (not any(term.confines.all() for term in shard.problem.regularizers))
    stranded = shard.components.spread(shard.components.total(shard.term.weights) == 0) & empty
    return [stranded[:, None] | np.zeros(shard.space.size, bool), empty[:, None] & (shard.coupled == 0)]


def reset_undetermined(
    shard: Shard, theta: Array, objective: float, rough: Array, theta0: Array, limit: float
) -> tuple[Array, float]:
    """Put undetermined entries, which a barrier pushes far out, back at their `rough` values if within `limit`."""
    for marks in undetermined(shard):
        if marks.any():
            other, value = restore(shard, np.where(shard.space.expand(marks), rough, theta), theta0)
            if value <= limit:
                theta, objective = other, value
    return theta, objective
