"""The penalty parameters, and their update by residual balancing.

Under weak coupling, or with columns in very different units, the curvature at the optimum is many orders of
magnitude from the common model's, and differs as much between columns. So each row of theta has its own penalty.
"""

import math
from dataclasses import replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm import settings
from stratdsl.solvers.admm.splitting import Penalties, Splitting
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Rotation


def initial_penalties(shard: Shard, theta0: Array) -> Penalties:
    """Multiples of the loss's curvature where every stratum has the parameter `theta0`."""
    rotation_cost = Rotation.BARRED if shard.edge_norm else Rotation.COSTLY if shard.chains else Rotation.FREE
    preconditioner = shard.comm.broadcast(shard.term.preconditioner(theta0, shard.everywhere, rotation_cost))
    loss, chain = (
        settings.EDGE_NORM_PENALTIES
        if shard.edge_norm
        else settings.LAPLACIAN_PENALTIES
        if shard.graph.links
        else settings.UNCOUPLED_PENALTIES
    )
    if shard.graph.links and not (shard.chains or shard.edge_norm) and shard.space.symmetric:
        loss = settings.UNCHAINED_PENALTY
    if not (shard.graph.links or shard.chains or shard.term.ridge):
        loss = settings.LONE_LOSS_PENALTY
    multiples = (
        [loss]
        + [chain] * len(shard.chains)
        + ([settings.EDGE_PENALTY / shard.graph.mean_degree] if shard.edge_norm else [])
    )
    entrywise = [True] + [
        preconditioner.rotation is None and all(term.entrywise for term in terms) for terms in shard.chains
    ]
    entrywise += [shard.edge_norm.entrywise] if shard.edge_norm else []
    uniform = np.full(len(preconditioner.curvature), np.exp(np.log(preconditioner.curvature).mean()))
    rho = np.array(
        [m * (preconditioner.curvature if own else uniform) for m, own in zip(multiples, entrywise, strict=True)]
    )
    row_factors = np.ones((len(rho), shard.space.rows))
    return Penalties(preconditioner.rotation, rho, np.array(entrywise), row_factors, np.ones(rho.shape))


def penalty_ratio(shard: Shard, penalties: Penalties) -> float:
    """Of the proxes' penalties to the consensus step's: a low power of how much firmer the graph is than the loss.

    The edges hold a single stratum with the stiffness 1 / (rho I + L)⁻¹_kk - rho, which its prox should anticipate.
    """
    if len(shard.coupling.parts) > 1 or not shard.coupled.all():
        return 1.0
    graph, rho = shard.graph, penalties.initial * shard.space.from_rows(penalties.row_factors)
    own, total = (math.exp(np.log(values).mean()) for values in (rho[0], rho.sum(axis=0) + shard.ridge))
    held = total + graph.mean_degree / 2 if graph.factorizes else 1 / np.mean(1 / (total + graph.eigenvalues()))
    return shard.comm.broadcast(min(max(float(held) / own - 1, 1) ** settings.RATIO_POWER, settings.MAX_RATIO))


def rebalanced(
    splitting: Splitting, before: tuple[list[Array], list[Array]], v: Array, x: Array, by_entry: bool
) -> Penalties | None:
    """rho <- rho ‖change of the dual‖ / ‖change of the primal‖ since `before`, for each block and row of theta.

    With `by_entry`, single entries are balanced too. Returns None if no penalty would change enough.
    """
    shard, penalties = splitting.shard, splitting.penalties
    space = shard.space
    primal = [now - then for now, then in zip(splitting.sample(x), before[1], strict=True)]
    dual = [now - then - own for now, then, own in zip(splitting.sample(v), before[0], primal, strict=True)]
    moves = shard.comm.sum(np.array([splitting.squares(primal), splitting.squares(dual)]))
    moves = space.tied(moves)  # the prox of a modulus takes one step for both its parts
    rows = space.row_sums(moves)
    # A block whose prox takes one step moves all its rows together.
    rows = np.where(penalties.entrywise[:, None], rows, rows.sum(axis=2, keepdims=True))
    row_factors = penalties.row_factors * _imbalance(rows)
    row_factors[1:] = np.minimum(
        row_factors[1:],
        settings.MAX_OVER_LOSS * np.where(penalties.entrywise[1:, None], row_factors[0], row_factors[0].max()),
    )
    row_factors = np.clip(row_factors, 1 / settings.ROW_RANGE, settings.ROW_RANGE)
    if not (updated := _differ(row_factors, penalties.row_factors, settings.MIN_UPDATE)):
        row_factors = penalties.row_factors
    entry_factors = penalties.entry_factors.copy()
    if by_entry:
        free = np.flatnonzero(penalties.entrywise)[1:]
        entry_factors[free] *= (_imbalance(moves) / space.from_rows(row_factors / penalties.row_factors))[free]
        entry_factors = np.clip(entry_factors, 1 / settings.ENTRY_RANGE, settings.ENTRY_RANGE)
    return (
        replace(penalties, row_factors=row_factors, entry_factors=entry_factors)
        if updated or _differ(entry_factors, penalties.entry_factors, settings.MIN_ENTRY_UPDATE)
        else None
    )


def _imbalance(moves: Array) -> Array:
    """sqrt(moves[1] / moves[0]), for squared primal and dual changes. Changes near zero give a ratio near one."""
    moves = moves + (1e-5 * moves.mean() + 1e-200)
    return np.clip(np.sqrt(moves[1] / moves[0]), 1 / settings.MAX_UPDATE, settings.MAX_UPDATE)


def _differ(new: Array, old: Array, factor: float) -> bool:
    return bool(np.abs(np.log(new / old)).max() > np.log(factor))
