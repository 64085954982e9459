"""The gradient of a trial's validation score in the penalty weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.data.recipe import Recipe
from stratdsl.fit.scores import scoring
from stratdsl.numerics.arrays import Array
from stratdsl.runtime.machine import Local, merged
from stratdsl.solvers.problem import Solution
from stratdsl.solvers.sensitivity import sensitivity
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.summary import Summary

_PROBE = 1e-5  # times the adjoint: a step over which the score is linear


class Validation:
    """One fold's validation rows, summarized as the training rows are, so that the loss on them has derivatives."""

    @staticmethod
    def has_gradient(compiled: Compiled) -> bool:
        """A basis of limited rank jumps as the weights change. A trial that spans a cluster is not gathered."""
        return isinstance(compiled.machine, Local) and not compiled.problem.has_limited_rank

    def __init__(self, compiled: Compiled, rows: Dataset) -> None:
        self.recipe, self._rows = compiled.recipe, rows
        self._unclipped = replace(self.recipe, preparation=replace(self.recipe.preparation, clips=()))
        self._summary: Summary | None = None
        self._adjoint: Array | None = None  # of the latest trial
        self._unit = math.nan  # the score's loss for a unit of the solver's, such as 1/2 for a Gaussian

    def _summarized(self, compiled: Compiled, solution: Solution) -> Summary:
        """For a loss that is not convex, the statistics of the Gaussian one that has the same gradient there."""
        datafit = compiled.problem.loss
        if datafit.convex and self._summary is not None:
            return self._summary
        summarize = partial(datafit.expected, solution.theta, solution.df or math.inf)
        parts = self._rows.table.scan(partial(_summarize, self._unclipped, summarize))
        self._summary = merged(part for part in parts if part is not None)
        return self._summary

    def linearized(
        self, compiled: Compiled, others: Sequence[Compiled], solution: Solution, loss: float
    ) -> tuple[float, tuple[float, ...] | None]:
        """From the `loss` at theta: that at the exact optimum, and its change at each of the others' optima.

        For a loss that is not convex, the Hessian is that of EM's last convex problem. It overstates the curvature, so
        the changes come out a little small, but they vanish at nearly the same weights.
        """
        machine, problems = compiled.machine, [other.problem for other in others]
        assert isinstance(machine, Local)
        if any(other.recipe is not self.recipe for other in others):
            return loss, None
        statistics, convex = solution.last_convex or (compiled.statistics, solution)
        theta, held_out, threads = convex.theta, self._summarized(compiled, solution), machine.threads
        differentiate = partial(
            sensitivity, compiled.problem, problems, theta, held_out=held_out, threads=threads, near=self._adjoint
        )
        if (first_order := statistics.apply(differentiate)) is None:
            return loss, None
        self._adjoint = first_order.adjoint
        if not 0 < self._unit < math.inf and first_order.slope > 0:
            moved = scoring.tally(
                self.recipe, [compiled.publish(solution.theta - _PROBE * first_order.adjoint, solution.df)], self._rows
            )
            self._unit = (loss - float(moved.losses.sum())) / (_PROBE * first_order.slope)
        if not 0 < self._unit < math.inf or not np.isfinite([first_order.remainder, *first_order.changes]).all():
            return loss, None
        return loss + self._unit * first_order.remainder, tuple(self._unit * first_order.changes)


def _summarize(recipe: Recipe, summarize: Callable[[Batch], Summary], block: Block) -> Summary | None:
    block = scoring.scorable(recipe, block)
    return summarize(recipe.training_batch(block)) if len(block) else None
