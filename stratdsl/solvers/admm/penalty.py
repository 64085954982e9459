"""Choosing the penalties, and rebalancing them a column at a time while the iteration is slow.

Under weak coupling, or with columns in very different units, the curvature at the optimum is many orders of
magnitude from the common model's, and differs as much between columns. No single penalty then serves.
"""

from dataclasses import replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.splitting import Metric, Splitting
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Rotation

# The first penalties of the loss and of a chain, as multiples of the loss's mean curvature: under a Laplacian term,
# under a norm on the edges, and with no edges. Then that of the edges themselves.
_SMOOTHED, _FUSED, _APART, _EDGE = (2.5, 1.5), (1.1, 0.8), (0.6, 0.5), 3.0
# A rebalancing is worth its restart if it changes some penalty by the first factor, and it changes none by more
# than the second.
_WORTHWHILE, _FURTHEST = 3.0, 100.0
# A block that never moves would raise its penalty for ever, until rounding swamped its slope.
_OVER_LOSS = 1e8
_RANGE = 1e26
_WORTH_TRIMMING, _TRIM_RANGE = 2.0, 1e6


def first_metric(shard: Shard, theta0: Array) -> Metric:
    rotation_cost = Rotation.BARRED if shard.edge_norm else Rotation.COSTLY if shard.chains else Rotation.FREE
    preconditioner = shard.comm.broadcast(shard.term.preconditioner(theta0, shard.everywhere, rotation_cost))
    loss, chain = _FUSED if shard.edge_norm else _SMOOTHED if shard.graph.links else _APART
    if not (shard.graph.links or shard.chains or shard.term.ridge):
        loss = 1e-9  # with nothing to agree with, the prox can all but minimize the loss
    multiples = [loss] + [chain] * len(shard.chains) + ([_EDGE / shard.graph.mean_degree] if shard.edge_norm else [])
    entrywise = [True] + [
        preconditioner.rotation is None and all(term.entrywise for term in terms) for terms in shard.chains
    ]
    entrywise += [shard.edge_norm.entrywise] if shard.edge_norm else []
    uniform = np.full(len(preconditioner.curvature), np.exp(np.log(preconditioner.curvature).mean()))
    penalties = np.array(
        [m * (preconditioner.curvature if own else uniform) for m, own in zip(multiples, entrywise, strict=True)]
    )
    growth = np.ones((len(penalties), shard.space.rows))
    return Metric(preconditioner.rotation, penalties, np.array(entrywise), growth, np.ones(penalties.shape))


def rebalanced(splitting: Splitting, before: tuple[Array, Array], v: Array, x: Array, finely: bool) -> Metric | None:
    """Penalties under which each block's primal and dual points would have moved equally far since `before`.

    That is row by row, and if `finely` then entry by entry too.
    """
    shard, metric = splitting.shard, splitting.metric
    space = shard.space
    primal = x - before[1]
    moves = shard.comm.sum(np.array([splitting.squares(primal), splitting.squares(v - before[0] - primal)]))
    rows = space.row_sums(moves)
    # A block whose prox takes one step moves all its rows together.
    rows = np.where(metric.entrywise[:, None], rows, rows.sum(axis=2, keepdims=True))
    growth = metric.growth * _imbalance(rows)
    growth[1:] = np.minimum(growth[1:], _OVER_LOSS * np.where(metric.entrywise[1:, None], growth[0], growth[0].max()))
    growth = np.clip(growth, 1 / _RANGE, _RANGE)
    if not (regrown := _differ(growth, metric.growth, _WORTHWHILE)):
        growth = metric.growth
    trim = metric.trim.copy()
    if finely:
        free = np.flatnonzero(metric.entrywise)[1:]
        trim[free] *= (_imbalance(moves) / space.from_rows(growth / metric.growth))[free]
        trim = np.clip(trim, 1 / _TRIM_RANGE, _TRIM_RANGE)
    return replace(metric, growth=growth, trim=trim) if regrown or _differ(trim, metric.trim, _WORTH_TRIMMING) else None


def _imbalance(moves: Array) -> Array:
    """From squared primal and dual moves. Those that have all but stopped say nothing about their penalties."""
    moves = moves + (1e-5 * moves.mean() + 1e-200)
    return np.clip(np.sqrt(moves[1] / moves[0]), 1 / _FURTHEST, _FURTHEST)


def _differ(new: Array, old: Array, factor: float) -> bool:
    return bool(np.abs(np.log(new / old)).max() > np.log(factor))
