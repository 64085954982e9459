"""The forecasts by which the rows of a tracked model are scored."""

from dataclasses import replace

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.dataset import Dataset
from stratdsl.data.readers import Source
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import Table
from stratdsl.data.time.order import Timeline
from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.tracking.forecasts import TRACK, with_forecasts


def forecast(recipe: Recipe, dataset: Dataset, whole: Table | None, rooted: str | None) -> tuple[Recipe, Dataset]:
    """The recipe as of the last row, and the dataset with each row's forecast from all earlier rows.

    Held-out rows count among the earlier ones, and so do the cells of rows that were dropped, if `whole` has
    the blocks as they were before. Rows with holes keep their matrices, and so do those of the split `rooted`.
    """
    if (tracking := recipe.preparation.tracking) is None:
        return recipe, dataset
    whole = dataset.table if whole is None else whole
    timeline = Timeline.of(whole, recipe.order)
    rows = tracking.rows(whole, timeline)
    usable = _among(whole, dataset.table)
    needy = np.concatenate(usable) & np.isnan(rows.values).any(axis=1)
    if rooted is not None:
        needy |= np.concatenate(_among(whole, dataset.only(rooted)))
    forecasts, states = tracking.walk(rows, needy, {})
    parts = [part[kept] for part, kept in zip(rows.by_block(forecasts), usable, strict=True)]
    preparation = replace(recipe.preparation, tracking=tracking.after(rows, states))
    recipe = replace(recipe, preparation=preparation, history=recipe.history.adding(TRACK, timeline, states))
    return recipe, replace(dataset, table=dataset.table.map(with_forecasts, parts))


def _among(whole: Table, part: Table) -> list[Array]:
    """For each block, which of its rows are in the same block of `part`."""
    return [np.isin(*pair) for pair in zip(list(whole.scan(_lines)), part.scan(_lines), strict=True)]


def _lines(block: Block) -> Array:
    return block.lines


def holds_times(source: Source, name: str) -> bool:
    """Whether a column that orders the rows has times in it. As read, they are days that look like any numbers."""
    try:
        next(iter(source.partitions()[0].read([Column(name, Kind.NUMBER)])), None)
    except StratError:
        return True
    return False
