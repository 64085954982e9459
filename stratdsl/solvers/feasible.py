"""From a nearly feasible theta to a feasible one, with its objective."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.shard import Shard


def restore(shard: Shard, theta: Array, theta0: Array, on_boundary: Array | None = None) -> tuple[Array, float]:
    """A feasible point near (strata, *shape) theta, which may be overwritten. `theta0` is inside the loss's domain."""
    if shard.problem.basis is not None:
        return _within_basis(shard, theta, theta0)
    theta = shard.term.project(_constrain(shard, theta), on_boundary, theta0)
    value = shard.objective(theta)
    if math.isfinite(value) or not any(term.constraint for term in shard.regularizers):
        return theta, value
    # The loss's domain and a constraint pull against each other.
    return _towards(shard, _constrain(shard, theta), _constrain(shard, theta0.copy()), 1e-3)


def tidy(shard: Shard, theta: Array, objective: float, limit: float = math.inf) -> tuple[Array, float]:
    """The loss's canonical point among those with the same objective, to rounding and within `limit`."""
    for other in shard.term.equivalents(theta, shard.components):
        if (value := shard.objective(other)) <= min(objective + 1e-12 * abs(objective), limit):
            return other, value
    return theta, objective


def fused_groups(shard: Shard, fused: Array) -> Array:
    """For each of the pencil's (K, entries), its connected component under the (edges, entries) marked `fused`."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    heads, tails, _ = shard.graph.edges
    edges, entries = np.nonzero(fused & (shard.in_pencil(shard.coupled) > 0))
    width = fused.shape[1]
    nodes = shard.graph.count * width
    if not len(edges):
        return np.arange(nodes)
    ends = heads[edges] * width + entries, tails[edges] * width + entries
    links = scipy.sparse.coo_array((np.ones(len(edges), bool), ends), shape=(nodes, nodes))
    return connected_components(links, directed=False)[1]


def fuse(shard: Shard, theta: Array, groups: Array) -> Array:
    """Theta with each group of entries replaced by its mean."""
    pencil = shard.layout.to_pencil(shard.space.entries(theta))
    means = np.bincount(groups, pencil.ravel()) / np.bincount(groups)
    return shard.space.expand(shard.layout.to_shard(means[groups].reshape(pencil.shape)))


def _constrain(shard: Shard, theta: Array) -> Array:
    penalized = shard.space.penalized(theta)
    for term in shard.regularizers:
        if term.constraint:
            penalized[...] = term.prox(penalized, np.ones(()))
    return theta


def _within_basis(shard: Shard, theta: Array, theta0: Array) -> tuple[Array, float]:
    """Only steps that treat all strata alike keep theta in the basis."""
    theta0 = theta0.copy()
    for term in shard.regularizers:
        penalized = shard.space.penalized(theta0)
        penalized[...] = term.interior(penalized)
        penalized = shard.space.penalized(theta)
        penalized[...] = term.project_affine(penalized)
    value = shard.objective(theta)
    return (theta, value) if math.isfinite(value) else _towards(shard, theta, theta0, 0.5)


def _towards(shard: Shard, theta: Array, theta0: Array, furthest: float) -> tuple[Array, float]:
    """The first feasible theta + t (theta0 - theta), with t found to a factor of two by bisection on log t."""
    low, high = 1e-15, furthest
    best = theta + high * (theta0 - theta)
    value = shard.objective(best)
    while math.isfinite(value) and high > 2 * low:
        middle = math.sqrt(low * high)
        mixed = theta + middle * (theta0 - theta)
        if math.isfinite(mixed_value := shard.objective(mixed)):
            high, best, value = middle, mixed, mixed_value
        else:
            low = middle
    return best, value
