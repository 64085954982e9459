"""The forecasts by which the rows of a tracked model are scored."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from stratdsl.data.dataset import Dataset
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence
from stratdsl.tracking.forecasts import TRACK, Rows
from stratdsl.tracking.spectral import renewal

_MOST_NUMBERS = 16e6  # in the sample's roots


def forecast(recipe: Recipe, dataset: Dataset, whole: Table | None, rooted: str | None) -> tuple[Recipe, Dataset]:
    """Return the recipe as of the last row, and the dataset with each row's forecast from all earlier rows.

    Held-out rows count among the earlier ones, and so do the cells of rows that were dropped, if `whole` has
    the blocks as they were before. Rows with holes keep their matrices, and so do those of the split `rooted`, or
    else a sample for the summary.
    """
    if (tracking := recipe.preparation.tracking) is None:
        return recipe, dataset
    is_fold, whole = whole is None, dataset.table if whole is None else whole
    rows = Rows.gather(whole, recipe.order, tracking.earlier.unclipped)
    usable = _among(whole, dataset.table)
    needy = np.concatenate(usable) & np.isnan(rows.values).any(axis=1)
    if rooted is not None:
        needy |= np.concatenate(_among(whole, dataset.only(rooted)))
    elif not is_fold:
        size = len(tracking.chosen)
        numbers = size**2 / (renewal(size) if tracking.tracker.is_spectral else 1)
        strata = dataset.table.gather(lambda block: np.where(block.values[SPLIT], -1, recipe.locate(block, True)[0]))
        needy[np.concatenate(usable)] |= sample(strata, _MOST_NUMBERS / max(numbers, 200), 3 * renewal(size))
    forecasts, states = tracking.walk(rows, needy, {})
    parts = [part[kept] for part, kept in zip(rows.by_block(forecasts), usable, strict=True)]
    preparation = replace(recipe.preparation, tracking=replace(tracking.after(states), opening=rows.values[0]))
    recipe = replace(recipe, preparation=preparation, history=recipe.history.adding(TRACK, rows.timeline, states))
    notes = dataset.notes + tracking.doubt_silence(recipe.loss.numeric, states)
    return recipe, replace(dataset, table=dataset.table.adding(TRACK, parts), notes=notes)


def sample(strata: Array, most: float, length: int) -> Array:
    """Say which rows are in an even sample of about `most`, in runs of `length`, or are the first of their stratum."""
    sampled = golden_sequence(np.arange(len(strata)) // length) < most / len(strata)
    sampled[np.unique(strata, return_index=True)[1]] = True
    return sampled


def doubts(recipe: Recipe, rows: int, regularized: bool) -> list[str]:
    """Return any warning about a tracked fit to this many training rows."""
    size = len(recipe.loss.numeric)
    # Each of n (n - 1) / 2 free entries costs a new row about 1 / (2 (rows - n)), and together they may cost a half.
    if not recipe.preparation.tracking or regularized or size * (size - 1) <= 2 * (rows - size):
        return []
    return [
        f"after `track`, a dense correction of {size:,} columns from {rows:,} rows mostly fits noise, and makes "
        f"the forecasts worse; add `regularize offdiag_l1({4 * rows**0.5:.0f})`"
    ]


def _among(whole: Table, part: Table) -> list[Array]:
    """For each block, which of its rows are in the same block of `part`."""
    lines = attrgetter("lines")
    return [np.isin(*pair) for pair in zip(list(whole.scan(lines)), part.scan(lines), strict=True)]
