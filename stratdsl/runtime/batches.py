"""The training rows as batches on a machine, for a solver that passes over them again and again."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.runtime.machine import Machine
from stratdsl.solvers.em.steps import Batches
from stratdsl.solvers.statistics import Statistics
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")
_BATCH = "batch"


class TrainingBatches(Batches):
    """If `counts` has a single stratum, all the rows are in it, as for the common model."""

    def __init__(self, machine: Machine, recipe: Recipe, training: Table, counts: Array) -> None:
        self._machine, self.counts, self.occupied = machine, counts, np.flatnonzero(counts)
        self._table = training.map(partial(_with_batch, recipe, self.occupied if len(counts) > 1 else None))

    def scan(self, function: Callable[[Batch], T]) -> Iterable[T]:
        return self._table.scan(lambda block: function(block.values[_BATCH]))

    def summarize(self, function: Callable[[Batch], Summary]) -> Statistics:
        return self._machine.summarize(self._table, partial(_renumbered, function, self.occupied), self.counts)


def _with_batch(recipe: Recipe, occupied: Array | None, block: Block) -> Block:
    batch = recipe.training_batch(block)
    strata = np.zeros_like(batch.strata) if occupied is None else np.searchsorted(occupied, batch.strata)
    return replace(block, values={_BATCH: replace(batch, strata=strata)})


def _renumbered(function: Callable[[Batch], Summary], occupied: Array, block: Block) -> Summary:
    summary = function(block.values[_BATCH])
    return replace(summary, strata=occupied[summary.strata])
