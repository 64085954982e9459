"""Where ADMM starts under a Laplacian. See "The start" in docs/mathematics.md."""

from dataclasses import replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Layout
from stratdsl.solvers.admm.splitting import Penalties, WarmStart
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard


def smoothed_start(shard: Shard, theta0: Array, penalties: Penalties, settings: Settings) -> WarmStart:
    """The loss's estimate with the kernel s (s I + L)⁻¹, and penalties to suit it; or, if it has none, `theta0`.

    s is the loss's typical curvature, so this has about the optimum's smoothness. It plays the part of a coarse grid:
    the smoothest errors, which ADMM removes slowest, start small.
    """
    graph = shard.problem.parts[0].graph
    shift = settings.start_shift * float(np.exp(np.log(penalties.initial.sum(axis=0)).mean()))

    def smooth(values: Array) -> Array:
        layout = Layout(shard.comm, shard.count, values.shape[1])
        pencil = layout.to_pencil(values)
        ones = np.ones(pencil.shape[1])
        return layout.to_shard(graph.solver(ones, ones / shift)(pencil))

    estimate = shard.term.smoothed_start(theta0, shard.everywhere, smooth)
    if estimate is None:
        return WarmStart(theta0, [], penalties)
    theta, gradient = estimate
    return WarmStart(theta, [gradient], _centred(shard, penalties, theta0, theta, settings.middle))


def _centred(shard: Shard, penalties: Penalties, theta0: Array, theta: Array, place: float) -> Penalties:
    """Each row's penalty moved from the curvature at `theta0` to about the geometric middle of its range at `theta`.

    The curvature of a row is taken to vary as the inverse square of its diagonal entry.
    """
    space, sample = shard.space, np.concatenate([theta0, theta[shard.sampled]])
    sizes = np.abs(space.to_rows(space.to_working(sample, 1.0, penalties.rotation)))
    low, high = np.quantile(np.concatenate(shard.comm.gather(-2 * np.log(sizes[1:] / sizes[0]))), [0.02, 0.98], axis=0)
    middle = low + place * (high - low)
    factors = np.exp(np.where(penalties.entrywise[:, None], middle, middle.mean()))
    return replace(penalties, row_factors=shard.comm.broadcast(factors))
