"""The penalty parameters, and their update by residual balancing.

Under weak coupling, or with columns in very different units, the curvature at the optimum is many orders of
magnitude from the common model's, and differs as much between columns. So each row of theta has its own penalty.
"""

import math
from dataclasses import replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.splitting import Penalties, Splitting
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Rotation


def initial_penalties(shard: Shard, theta0: Array, settings: Settings) -> Penalties:
    """Multiples of the loss's curvature where every stratum has the parameter `theta0`."""
    rotation_cost = Rotation.COSTLY if shard.chains else Rotation.FREE
    if shard.edge_norm:
        rotation_cost = Rotation.BARRED
    preconditioner = shard.comm.broadcast(shard.term.preconditioner(theta0, shard.everywhere, rotation_cost))
    curvature, rotation = preconditioner.curvature, preconditioner.rotation
    loss_multiple, chain_multiple = _multiples(shard, settings)
    multiples, entrywise = [loss_multiple], [True]
    for terms in shard.chains:
        multiples.append(chain_multiple)
        entrywise.append(rotation is None and all(term.entrywise for term in terms))
    if shard.edge_norm:
        multiples.append(settings.edge_penalty / shard.graph.mean_degree)
        entrywise.append(shard.edge_norm.entrywise)
    curvatures = np.where(np.array(entrywise)[:, None], curvature, np.exp(np.log(curvature).mean()))
    rho = np.array(multiples)[:, None] * curvatures
    return Penalties(rotation, rho, np.array(entrywise), np.ones((len(rho), shard.space.rows)))


def _multiples(shard: Shard, settings: Settings) -> tuple[float, float]:
    """The multiple for the loss, and the one for each chain."""
    if shard.edge_norm:
        return settings.edge_norm_penalties
    if shard.graph.links:
        unchained = shard.space.cone_order and not shard.chains
        return (settings.unchained_penalty, 0.0) if unchained else settings.laplacian_penalties
    return settings.uncoupled_penalties if shard.chains or shard.term.ridge else (settings.lone_loss_penalty, 0.0)


def penalty_ratio(shard: Shard, penalties: Penalties, settings: Settings) -> float:
    """Of the proxes' penalties to the consensus step's: a low power of how much firmer the graph is than the loss.

    The edges hold a single stratum with the stiffness 1 / (rho I + L)⁻¹_kk - rho, which its prox should anticipate.
    """
    if len(shard.coupling.parts) > 1 or not shard.coupled.all():
        return 1.0
    graph, rho = shard.graph, penalties.initial * shard.space.from_rows(penalties.row_factors)
    loss, total = (math.exp(np.log(values).mean()) for values in (rho[0], rho.sum(axis=0) + shard.ridge))
    held = total + graph.mean_degree / 2 if graph.factorizes else 1 / np.mean(1 / (total + graph.eigenvalues()))
    return shard.comm.broadcast(min(max(float(held) / loss - 1, 1) ** settings.ratio_power, settings.max_ratio))


class Balancing:
    """Now and then the state is noted, and a few iterations later the penalties are reviewed. It is collective."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._noted: tuple[list[Array], list[Array], float] | None = None  # v, x and the residual
        self._note_at = self._review_at = 0
        self.postpone(0)

    def postpone(self, iteration: int) -> None:
        """Skip any review whose span began by this iteration."""
        settings = self._settings
        while self._note_at <= iteration:
            last = self._review_at
            span = max(settings.first_review, min(last // 2, settings.long_review), int(last * settings.review_share))
            self._noted, self._review_at = None, last + span
            self._note_at = self._review_at - int(span * settings.compared_share)

    def review(self, iteration: int, residual: float, splitting: Splitting, v: Array, x: Array) -> Penalties | None:
        """The penalties with which to start afresh after this iteration, or None to go on as it is."""
        if iteration == self._note_at:
            v_sample, x_sample = ([block.copy() for block in splitting.sample(flat)] for flat in (v, x))
            self._noted = v_sample, x_sample, residual
        if iteration != self._review_at or self._noted is None:
            return None
        (earlier_v, earlier_x, earlier_residual), elapsed = self._noted, iteration - self._note_at
        self.postpone(iteration)
        asymmetric = splitting.ratio > 1
        fast_rate = self._settings.asymmetric_rate if asymmetric else self._settings.fast_rate
        if residual <= earlier_residual * fast_rate**elapsed:
            return None
        primal = [now - then for now, then in zip(splitting.sample(x), earlier_x, strict=True)]
        dual = [now - then - move for now, then, move in zip(splitting.sample(v), earlier_v, primal, strict=True)]
        penalties = splitting.penalties
        row_factors = splitting.shard.comm.broadcast(self._balanced(splitting, primal, dual))
        if np.abs(np.log(row_factors / penalties.row_factors)).max() > np.log(self._settings.min_update):
            return replace(penalties, row_factors=row_factors)
        return penalties if asymmetric else None  # starting afresh ends the asymmetric steps

    def _balanced(self, splitting: Splitting, primal: list[Array], dual: list[Array]) -> Array:
        """The row factors for rho <- rho ‖change of the dual‖ / ‖change of the primal‖."""
        settings, space, entrywise = self._settings, splitting.shard.space, splitting.penalties.entrywise[:, None]
        moves = splitting.shard.comm.sum(np.array([splitting.squares(primal), splitting.squares(dual)]))
        moves = space.row_sums(space.tied(moves))  # the prox of a modulus takes one step for both its parts
        moves = np.where(entrywise, moves, moves.sum(axis=2, keepdims=True))  # any other prox moves its rows together
        moves += 1e-5 * moves.mean() + 1e-200  # so that changes near zero give a ratio near one
        updates = np.clip(np.sqrt(moves[1] / moves[0]), 1 / settings.max_update, settings.max_update)
        factors = splitting.penalties.row_factors * updates
        limits = settings.max_over_loss * np.where(entrywise[1:], factors[0], factors[0].max())
        factors[1:] = np.minimum(factors[1:], limits)
        return np.clip(factors, 1 / settings.row_range, settings.row_range)
