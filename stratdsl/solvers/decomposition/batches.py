"""Blocks of a Gaussian problem's columns as problems of their own, with like blocks side by side as further strata."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.blocks import principal
from stratdsl.parallel.communicator import Communicator
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.base import Pooled
from stratdsl.terms.losses.gaussian.datafit import GaussianFit
from stratdsl.terms.losses.gaussian.family import Gaussian
from stratdsl.terms.losses.summary import Summary

_CUBIC = 300  # columns, at which the matrix products cost as much as the work on single entries
_LIKE = 4.0  # the ratio within which the variances of blocks that share ADMM's penalties lie


def cost(solves: Sequence[Array], strata: int, set_up: float) -> float:
    """The cost of solves on these (blocks, size) columns, as a number of entries of theta."""
    return sum(set_up + strata * stack.size * stack.shape[1] * (1 + stack.shape[1] / _CUBIC) for stack in solves)


def batches(blocks: Sequence[Array], variances: Array, strata: int, set_up: float, side_by_side: bool) -> list[Array]:
    """The (blocks, size) columns of each solve. Blocks that are not worth a solve of their own are joined."""
    if not side_by_side:
        return _joined(blocks, strata, set_up)
    logs = np.log(np.maximum(variances, 1e-300)) / math.log(_LIKE)
    grades, alike = np.round(logs - np.median(logs)), dict[tuple[float, ...], list[Array]]()
    for block in blocks:
        block = block[np.argsort(logs[block], kind="stable")]
        alike.setdefault((len(block), *grades[block[[0, len(block) // 2, -1]]]), []).append(block)
    stacks = [np.array(stack) for stack in alike.values()]
    few = [block for stack in stacks if strata * stack.size**2 < set_up for block in stack]
    return [stack for stack in stacks if strata * stack.size**2 >= set_up] + _joined(few, strata, set_up)


def _joined(blocks: Sequence[Array], strata: int, set_up: float) -> list[Array]:
    """Unions of blocks, up to the size at which the cost per column is least."""
    joined: list[Array] = []
    for block in sorted(blocks, key=len):
        if joined and strata * (len(joined[-1]) + len(block)) ** 2 <= set_up:
            block = np.r_[joined.pop(), block]
        joined.append(block)
    return [block[None] for block in joined]


def with_border(problem: Problem, columns: Array) -> Array:
    """(blocks, size) columns, each row followed by the border's if there is one."""
    space = problem.loss.space
    return np.c_[columns, np.full(len(columns), space.shape[0] - 1)] if space.bordered else columns


def restricted(problem: Problem, data: Summary, count: int, comm: Communicator, columns: Array) -> Shard:
    """The problem on (blocks, size) columns, where block b of stratum k is stratum k × blocks + b.

    `data` includes the imaginary rows of `shrink`.
    """
    whole, (copies, size), graph = problem.loss, columns.shape, problem.graph
    assert isinstance(whole, GaussianFit)
    places = with_border(problem, columns)
    pooled = principal(whole.moment[None], places)[0].mean(axis=0)
    loss = Gaussian(("",) * size, whole.space.bordered).learn(
        Pooled(whole.loss.pooled.weight * copies, np.zeros(size), pooled[:size, :size])
    )
    datafit = GaussianFit(loss)
    datafit.moment = pooled  # with the whole problem's corner
    terms = [term.bind(datafit.setting(term)) for term in problem.regularizers if term.folds_as != "rows"]
    if copies > 1:
        graph = Graph((*graph.shape, copies), [graph.links.get(axis) for axis in range(len(graph.shape) + 1)])
    scale = problem.scale * columns.size / len(whole.loss.numeric)
    on_blocks = replace(
        problem, loss=datafit, regularizers=tuple(t for t in terms if t.confines.any()), graph=graph, scale=scale
    )
    moments = principal(data.arrays["moment"], places).reshape(-1, *pooled.shape)
    arrays = {"weight": np.repeat(data.arrays["weight"], copies), "moment": np.ascontiguousarray(moments)}
    strata = (data.strata[:, None] * copies + np.arange(copies)).ravel()
    return Shard(on_blocks, Summary(strata, arrays, additive=True), count * copies, comm)
