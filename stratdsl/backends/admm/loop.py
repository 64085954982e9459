"""The iteration. It names no loss and no penalty, and runs unchanged on every member of a team."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.admm.acceleration import Anderson
from stratdsl.backends.admm.penalty import Penalties
from stratdsl.backends.admm.splitting import Point, Splitting
from stratdsl.backends.admm.termination import Termination
from stratdsl.backends.shard import Shard
from stratdsl.problem import Checkpoint, Solution

Watcher: TypeAlias = Callable[[Checkpoint], None]

FIRST = 12
GROW = 1.5


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iterations: int = 5000
    restartable: bool = False


@dataclass(frozen=True)
class Restart(Point):
    multiples: Array


def run(shard: Shard, settings: Settings, restart: Restart | None = None, watcher: Watcher | None = None) -> Solution:
    """This member's part of the solution."""
    team = shard.team
    anchor = team.agree(shard.term.start(shard.everywhere, sum(term.steepness for term in shard.regularizers)))
    if restart and len(restart.slopes) != 1 + len(shard.chains) + bool(shard.edge_norm):
        restart = None
    point = restart or Point(anchor, [])
    penalties = Penalties(shard, point.theta, restart.multiples if restart else None)
    termination = Termination(shard, anchor, settings.tol, settings.max_iterations)
    splitting = Splitting(shard, penalties.metric())
    v = splitting.state(point, np.float32 if shard.term.single_precision else np.float64)
    x, anderson = np.empty_like(v), Anderson(v, team)
    review, before = FIRST, (v, x)
    for iteration in range(1, settings.max_iterations + 1):
        splitting.step(v, x, anderson.residual)
        residual = anderson.record()
        finished = termination.reached(iteration, residual, splitting, v, x)
        if watcher:
            watcher(termination.history[-1])
        if finished:
            break
        if iteration == review - FIRST // 2:
            before = v.copy(), x.copy()
        rounded = v.dtype == np.float32 and (iteration >= 80 or residual < 1e-11 * team.sum(float(np.vdot(v, v))))
        changed = iteration == review and penalties.adapt(splitting, before, v, x)
        if iteration == review:
            review = max(math.ceil(review * GROW), review + FIRST)
        if changed or rounded:
            point = splitting.point(v, x)
            if changed:
                splitting = Splitting(shard, penalties.metric())
            v = splitting.state(point, np.float64 if rounded else v.dtype)
            x, anderson = np.empty_like(v), Anderson(v, team)
        else:
            anderson.advance(v)
    solution = termination.solution()
    if settings.restartable:
        point = splitting.point(v, x)
        solution.restart = Restart(point.theta, point.slopes, penalties.multiples)
    return solution
