"""The gradient of a trial's validation score in the penalty weights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.compiler.machine import Local, merged
from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.data.recipe import Recipe
from stratdsl.fit import scoring
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.sensitivity import sensitivity
from stratdsl.terms.losses.summary import Summary

_PROBE = 1e-5  # times the adjoint: a step over which the score is linear


class Validation:
    """One fold's validation rows, summarized as the training rows are, so that the loss on them has derivatives."""

    @staticmethod
    def has_gradient(compiled: Compiled) -> bool:
        """A basis of limited rank jumps as the weights change. A trial that spans a cluster is not gathered.

        The statistics of a loss that is not convex move with theta, which the Hessian here leaves out.
        """
        return isinstance(compiled.machine, Local) and compiled.problem.basis is None and compiled.problem.loss.convex

    def __init__(self, compiled: Compiled, rows: Dataset) -> None:
        self.recipe, self._rows = compiled.recipe, rows
        unclipped = replace(self.recipe, preparation=replace(self.recipe.preparation, clips=()))
        self._summary = merged(own for own in rows.table.scan(partial(_summarize, unclipped)) if own is not None)
        self._unit = math.nan  # the score's loss for a unit of the solver's, such as 1/2 for a Gaussian

    def linearized(
        self, compiled: Compiled, others: Sequence[Compiled], theta: Array, loss: float
    ) -> tuple[float, tuple[float, ...] | None]:
        """From the `loss` at theta: that at the exact optimum, and its change at each of the others' optima."""
        machine, problems = compiled.machine, [other.problem for other in others]
        assert isinstance(machine, Local)
        if any(other.recipe is not self.recipe for other in others):
            return loss, None
        differentiate = partial(
            sensitivity, compiled.problem, problems, theta, held_out=self._summary, threads=machine.threads
        )
        if (found := compiled.statistics.apply(differentiate)) is None:
            return loss, None
        if not 0 < self._unit < math.inf and found.slope > 0:
            moved = scoring.tally(self.recipe, [compiled.publish(theta - _PROBE * found.adjoint)], self._rows)
            self._unit = (loss - float(moved.losses.sum())) / (_PROBE * found.slope)
        if not 0 < self._unit < math.inf or not np.isfinite([found.remainder, *found.changes]).all():
            return loss, None
        return loss + self._unit * found.remainder, tuple(self._unit * found.changes)


def _summarize(recipe: Recipe, block: Block) -> Summary | None:
    block = block.select((recipe.locate(block, True)[0] >= 0) & (block.weights(recipe.loss.weights) > 0))
    return recipe.loss.datafit.summarize(recipe.training_batch(block)) if len(block) else None
