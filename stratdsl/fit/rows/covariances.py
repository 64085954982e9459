"""Each row's covariance, in the data's units."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.readers import Source
from stratdsl.data.recipe import Recipe
from stratdsl.errors import StratError, quote
from stratdsl.fit.parameters.tables import free_name
from stratdsl.fit.record import Record
from stratdsl.fit.rows.kept_columns import Kept
from stratdsl.fit.rows.new_rows import placed
from stratdsl.fit.rows.replay import Replay
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.terms.losses.base import Batch, Parameters
from stratdsl.tracking.forecasts import TRACK


def of_rows(recipe: Recipe, fitted: Parameters, block: Block, batch: Batch) -> Iterator[Array]:
    """Yield (rows, n, n) for one run of the block's rows after another, with NaN in a singular stratum."""
    for parameters, part in recipe.by_row(fitted, block, batch):
        for run in chunks(len(part.strata), fitted["theta"][0].size, 1 << 20):
            distinct, which = np.unique(part.strata[run], return_inverse=True)
            of_run = {name: values[distinct] for name, values in parameters.items()}
            yield recipe.loss.predictive.view(of_run, "covariance")[which]


def _by_block(
    record: Record, source: Source, derived: Sequence[str] = ()
) -> Iterator[tuple[pd.DataFrame, Block, Array]]:
    """Yield each block's own cells, the block, and its rows' covariances, which are NaN in a row that has none."""
    recipe, theta = record.recipe, record.fitted["theta"]
    if "covariance" not in recipe.loss.predictive.views:
        raise StratError(f"a {quote(recipe.loss.name)} fit has no covariance; a `gaussian` or `student` one has")
    for cells, kept, block, batch in placed(record, source, [], derived):
        if recipe.preparation.tracking and len(kept):
            # Each row's root is read once, so its covariance can take its place in memory.
            covariances = block.values[TRACK].kept[block.values[TRACK].places[0] :][: len(kept)]
        else:
            covariances = np.empty((len(kept), *theta.shape[1:]), theta.dtype)
        covariances[~kept], rows = np.nan, np.flatnonzero(kept)
        for matrices in of_rows(recipe, record.fitted, block.select(kept), batch):
            covariances[rows[: len(matrices)]], rows = matrices, rows[len(matrices) :]
        yield cells, block, covariances


def array(record: Record, source: Source) -> Array:
    """Return (rows, n, n). A tracked fit's blocks are already views of one such array."""
    parts = [matrices for *_, matrices in _by_block(record, source)]
    return np.concatenate(parts) if parts[0].base is None else parts[0].base


def table(record: Record, source: Source, keep: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """Yield a line for each entry of each row's covariance: the row's number from 1, what placed it, and the entry."""
    recipe, done = record.recipe, 0
    names = np.array(recipe.labelled(recipe.loss.axes)["row"])
    placing = Replay(recipe, source).copied([*recipe.order.columns, *recipe.conditions])
    kept = Kept(recipe, source, keep, placing)
    for cells, block, matrices in _by_block(record, source, kept.derived):
        copied = kept.frame(cells, block, ())
        for run in chunks(len(cells), len(names) ** 2, 1 << 18):
            rows, i, j = np.indices(matrices[run].shape).reshape(3, -1)
            rows += run.start
            numbers = {
                "observation": done + rows + 1,
                "row": names[i],
                "column": names[j],
                "value": matrices[run].ravel(),
            }
            entries = pd.DataFrame({free_name(name, set(copied)): values for name, values in numbers.items()})
            where = copied.iloc[rows].reset_index(drop=True)
            yield pd.concat([entries.iloc[:, :1], where, entries.iloc[:, 1:]], axis=1)
        done += len(cells)
