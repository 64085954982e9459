"""The iteration. It names no loss and no penalty, and runs unchanged on every member of a team."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from stratdsl.solvers.admm.acceleration import Anderson
from stratdsl.solvers.admm.finish import Finish
from stratdsl.solvers.admm.penalty import first_metric, rebalanced
from stratdsl.solvers.admm.splitting import Metric, Point, Splitting
from stratdsl.solvers.admm.termination import Termination
from stratdsl.solvers.problem import Checkpoint, Solution
from stratdsl.solvers.shard import Shard

Watcher: TypeAlias = Callable[[Checkpoint], None]

# Iterations between reviews of the penalties: short at first, and longer as restarts come to cost more.
_FIRST_REVIEW, _LONG_REVIEW = 12, 40
# Penalties are left alone while the squared residual falls by this factor an iteration.
_FAST = 0.45
# After this iteration they are rebalanced for single entries too. Any sooner, that follows noise.
_FINE = 230
# Single precision serves until this iteration, or until the squared residual is this fraction of the state's.
_SINGLE_ITERATIONS, _SINGLE_RESIDUAL = 80, 1e-9
_SINGLE_ENTRIES = 1000  # below which it saves nothing


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iterations: int = 5000
    restartable: bool = False
    polish: bool = False  # whether to go on a little past the tolerance


@dataclass(frozen=True)
class Restart(Point):
    metric: Metric


def run(shard: Shard, settings: Settings, restart: Restart | None = None, watcher: Watcher | None = None) -> Solution:
    """This member's part of the solution."""
    comm = shard.comm
    theta0 = shard.theta0()
    if restart and len(restart.slopes) != 1 + len(shard.chains) + bool(shard.edge_norm):
        restart = None
    termination = Termination(shard, theta0, settings.tol, settings.max_iterations, settings.polish)
    splitting = Splitting(shard, restart.metric if restart else first_metric(shard, theta0))
    single = shard.term.single_precision and shard.graph.count * shard.space.size >= _SINGLE_ENTRIES
    v = splitting.state(restart or Point(theta0, []), np.float32 if single else np.float64)
    x, anderson = np.empty_like(v), Anderson(v, comm)
    reviews, before, earlier = _reviews(), (v, x), 0.0
    snapshot, review = next(reviews)
    finish, tell = Finish(shard, theta0, termination), watcher or (lambda _: None)
    for iteration in itertools.count(1):
        splitting.step(v, x, anderson.residual)
        residual = anderson.record()
        measured = termination.observe(residual, splitting, v, x)
        tell(termination.history[-1])
        if measured and finish.due():
            for _ in finish.steps():
                tell(termination.history[-1])
        if termination.over:
            break
        metric = None
        if iteration == snapshot:
            before, earlier = (v.copy(), x.copy()), residual
        elif iteration == review:
            if residual > earlier * _FAST ** (review - snapshot):
                metric = comm.broadcast(rebalanced(splitting, before, v, x, finely=iteration > _FINE))
            before, (snapshot, review) = (v, x), next(reviews)
        coarse = v.dtype == np.float32 and (
            iteration >= _SINGLE_ITERATIONS or residual < _SINGLE_RESIDUAL * comm.sum(float(np.vdot(v, v)))
        )
        if metric is None and not coarse:
            anderson.advance(v)
            continue
        moved = splitting if metric is None else Splitting(shard, metric)
        v, splitting = moved.state(splitting.point(v, x), np.float64 if coarse else v.dtype), moved
        x = np.empty_like(v)
        anderson.restart(v)
    solution = termination.solution()
    if settings.restartable:
        point = splitting.point(v, x)
        solution.restart = Restart(point.theta, point.slopes, splitting.metric)
    return solution


def _reviews() -> Iterator[tuple[int, int]]:
    """The iterations at which to note the state, and then to see how it has moved."""
    last = 0
    while True:
        span = max(_FIRST_REVIEW, min(last // 2, _LONG_REVIEW), last // 12)
        last += span
        yield last - span * 3 // 5, last
