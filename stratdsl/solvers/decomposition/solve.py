"""Finding the blocks of a wide Gaussian problem, and joining their solutions. Every function is collective.

See "Wide problems" in docs/mathematics.md.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.blocks import connected_components
from stratdsl.numerics.linalg import diagonals, inverse, reciprocal
from stratdsl.parallel.communicator import Communicator
from stratdsl.solvers.certificate import resolution
from stratdsl.solvers.decomposition.batches import batches, cost, restricted, with_border
from stratdsl.solvers.decomposition.rules import can_screen, unscreened
from stratdsl.solvers.problem import ConvergenceCheck, Problem, Solution, Status
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.gaussian.datafit import GaussianFit
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import fold

_MOST_WORK = 0.7  # the share of the whole problem's cost above which it is not split

Part = tuple[Array, Solution]  # (blocks, size) columns, and the solution on them


def solve_by_blocks(
    problem: Problem,
    data: Summary,
    count: int,
    comm: Communicator,
    settings: Settings,
    run: Callable[[Shard, bool], Solution],
) -> Solution | None:
    """This shard's part of the solution, or None if the problem does not split. `run` solves, and may polish."""
    space, loss = problem.loss.space, problem.loss
    if not can_screen(problem) or (size := space.shape[0] - space.bordered) < settings.fewest_screened_columns:
        return None
    assert isinstance(loss, GaussianFit)
    if rows := fold(problem.regularizers, loss.absorbs)[0].rows:
        arrays = {"weight": data.weights(count) + rows, "moment": data.dense("moment", count) + rows * loss.moment}
        data = Summary(np.arange(count), arrays, additive=True)
    weights, corner = data.weights(count), float(loss.moment[-1, -1])
    moments = data.arrays["moment"] if len(data.strata) == count else data.dense("moment", count)
    gradients = space.penalized(moments)
    if space.bordered:
        gradients = gradients - _outer(moments[:, :-1, -1] * reciprocal(weights)[:, None] / corner**0.5, weights)
    linked = unscreened(problem, gradients, None, comm)
    # Strata that no rows reach keep the starting point, which blocks side by side would share.
    reached = np.bincount(problem.graph.components, np.concatenate(comm.gather(weights))).all()
    side_by_side = reached and problem.is_local
    means_coupled, blocks = space.bordered and bool(problem.graph.links), connected_components(linked)
    variances, strata, set_up = np.diag(loss.moment)[:size], problem.graph.count, settings.set_up_cost
    most = _MOST_WORK * cost([np.arange(size)[None]], strata, set_up)
    while cost(solves := batches(blocks, variances, strata, set_up, bool(side_by_side)), strata, set_up) <= most:
        parts = [(columns, run(restricted(problem, data, count, comm, columns), means_coupled)) for columns in solves]
        if not means_coupled:
            return _joined(problem, parts, weights, corner)
        if any(solution.lower_bound is None for _, solution in parts):
            return None
        means, errors = _means(problem, parts, weights, corner)
        margins = _outer(np.abs(means) + errors, weights) - _outer(np.abs(means), weights)
        linked |= unscreened(problem, space.penalized(moments) - _outer(means, weights), margins, comm)
        if len(fewer := connected_components(linked)) == len(blocks):
            return _joined(problem, parts, weights, corner)
        blocks = fewer
    return None


def _outer(vectors: Array, weights: Array) -> Array:
    return (weights[:, None] * vectors)[:, :, None] * vectors[:, None, :]


def _means(problem: Problem, parts: Sequence[Part], weights: Array, corner: float) -> tuple[Array, Array]:
    """(strata, p) the fitted means of the strata with rows, and bounds on their distance from the blocks' optimum.

    W = inv(theta) has the border c × mean, and the gap proves (1 - e) W <= W* <= (1 + e) W.
    """
    occupied = np.flatnonzero(weights)
    means, errors = np.zeros((2, len(weights), problem.loss.space.shape[0] - 1))
    for columns, solution in parts:
        assert solution.lower_bound is not None
        gap = solution.objective - solution.lower_bound + resolution(solution.objective, problem.scale)
        share = 2 * gap / weights[occupied, None, None]
        second = inverse(solution.theta.reshape(len(weights), len(columns), *solution.theta.shape[1:])[occupied])
        squares, places = np.einsum("kbii->kbi", second), (occupied[:, None, None], columns)
        means[places] = second[..., :-1, -1] / corner**0.5
        errors[places] = (np.sqrt(share) + share) * np.sqrt(squares[..., :-1] * squares[..., -1:] / corner)
    return means, errors


def _joined(problem: Problem, parts: Sequence[Part], weights: Array, corner: float) -> Solution:
    """Objectives and bounds add up, and a stratum's error is its worst block's."""
    space, count, solutions = problem.loss.space, len(weights), [solution for _, solution in parts]
    theta, corners = np.zeros((count, *space.shape)), np.full(count, 1 / corner)
    for columns, solution in parts:
        places = with_border(problem, columns)
        blocks = solution.theta.reshape(count, len(columns), *solution.theta.shape[1:])
        theta[:, places[:, :, None], places[:, None, :]] = blocks
        if space.bordered:  # a corner is 1 / c² plus a quadratic form in the border, and those forms add up
            corners += (blocks[:, :, -1, -1] - 1 / corner).sum(axis=1)
    if space.bordered:
        diagonals(theta)[:, -1] = np.where(weights > 0, corners, 1 / corner)
    bounds = [solution.lower_bound for solution in solutions if solution.lower_bound is not None]
    errors = [solution.errors.reshape(count, -1).max(axis=1) for solution in solutions if solution.errors is not None]
    statuses, history = {solution.status for solution in solutions}, _history(parts)
    return Solution(
        "admm",
        max((solution.solvers for solution in solutions), key=len),
        next(status for status in (Status.MAX_ITERATIONS, Status.INACCURATE, Status.OPTIMAL) if status in statuses),
        theta,
        math.fsum(solution.objective for solution in solutions),
        math.fsum(bounds) if len(bounds) == len(parts) else None,
        len(history),
        history,
        np.max(errors, axis=0) if len(errors) == len(parts) else None,
    )


def _history(parts: Sequence[Part]) -> list[ConvergenceCheck]:
    """As if the solves had run in step, each standing at its latest figures."""
    steps = np.arange(max(len(solution.history) for _, solution in parts))
    size = sum(columns.size for columns, _ in parts)
    squares, gaps, checked = np.zeros(len(steps)), np.zeros((len(steps), 2)), np.zeros(len(steps), bool)
    for columns, solution in parts:
        figures = np.array(solution.history)[np.minimum(steps, len(solution.history) - 1)]
        measured = ~np.isnan(figures[:, 2])
        squares += figures[:, 1] ** 2 * columns.size / size
        gaps += figures[np.maximum.accumulate(steps * measured), 2:]
        checked |= measured & (steps < len(solution.history))
    gaps[~checked] = np.nan
    return [ConvergenceCheck(step + 1, *row) for step, row in enumerate(np.c_[np.sqrt(squares), gaps].tolist())]
