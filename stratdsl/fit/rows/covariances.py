"""Each row's covariance, in the data's units."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.readers import Source
from stratdsl.data.recipe import Recipe
from stratdsl.errors import StratError, quote, warn
from stratdsl.fit.parameters.tables import free_name
from stratdsl.fit.record import Record
from stratdsl.fit.rows.kept_columns import Kept
from stratdsl.fit.rows.new_rows import placed
from stratdsl.fit.rows.replay import Replay
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, inverse
from stratdsl.terms.losses.base import Parameters
from stratdsl.tracking.forecasts import TRACK
from stratdsl.uncertainty.draws import of_strata


def over_horizon(record: Record, horizon: int) -> Parameters:
    """Return the parameters for the sum of `horizon` rows, of which the first is in the stratum.

    After `track` the later rows have the common model's correction, as their strata are not known. Otherwise they are
    taken to stay in the first one's.
    """
    recipe, fitted = record.recipe, record.fitted
    if not recipe.loss.predictive.has_covariance:
        raise StratError(f"a {quote(recipe.loss.name)} fit has no covariance; a `gaussian` or `student` one has")
    require_count(horizon, "horizon")
    if horizon == 1 or (tracking := recipe.preparation.tracking) is None:
        return fitted if horizon == 1 else fitted | {"theta": fitted["theta"] / horizon}
    if tracking.tracker.ones is None:
        warn(["this fit is from an earlier release, and repeats its next forecast over a horizon; fit it again"])
    first, later = (recipe.loss.predictive.view(model, "covariance") for model in (fitted, record.common))
    singular = fitted["singular"] | record.common["singular"]
    total = np.where(singular[:, None, None], np.eye(first.shape[1]), first + (horizon - 1) * later)
    return {"theta": inverse(total), "singular": singular}


def require_count(rows: int, name: str) -> None:
    if not isinstance(rows, int | np.integer) or rows < 1:
        raise StratError(f"{name} must be a whole number of rows, 1 or more, not {quote(rows)}")


def _of_rows(
    recipe: Recipe, fitted: Parameters, kept: Array, block: Block, strata: Array
) -> Iterator[tuple[slice, Array]]:
    """One run of the block's rows after another, with their (rows, n, n) covariances. `strata` are of those `kept`."""
    theta, tracking, places = fitted["theta"], recipe.preparation.tracking, np.append(0, np.cumsum(kept))
    corrected = recipe.corrected(fitted, block.select(kept), strata) if tracking and kept.any() else None
    for run in chunks(len(kept), theta[0].size, 1 << 18):
        matrices = np.full((len(kept[run]), *theta.shape[1:]), np.nan, theta.dtype)
        rows = slice(places[run.start], places[run.stop])
        if corrected:
            matrices[kept[run]] = corrected.matrices(rows)
        else:
            distinct, which = np.unique(strata[rows], return_inverse=True)
            matrices[kept[run]] = recipe.loss.predictive.view(of_strata(fitted, distinct), "covariance")[which]
        if tracking and tracking.retires:
            active = block.values[TRACK].active[run]
            matrices[~(active[:, :, None] & active[:, None])] = np.nan
        yield run, matrices


def array(record: Record, source: Source, horizon: int = 1) -> Array:
    """Return the covariances as (rows, n, n), which are NaN in a row that has none."""
    fitted, done = over_horizon(record, horizon), 0
    blocks = [parts[1:] for parts in placed(record, source, [], [], horizon)]
    result = np.empty((sum(len(kept) for kept, *_ in blocks), *fitted["theta"].shape[1:]), fitted["theta"].dtype)
    for kept, block, batch in blocks:
        for run, matrices in _of_rows(record.recipe, fitted, kept, block, batch.strata):
            result[done:][run] = matrices
        done += len(kept)
    return result


def table(record: Record, source: Source, keep: Sequence[str] = (), horizon: int = 1) -> Iterator[pd.DataFrame]:
    """Yield a line for each entry of each row's covariance: the row's number from 1, what placed it, and the entry."""
    recipe, fitted, done = record.recipe, over_horizon(record, horizon), 0
    names = np.array(recipe.labelled(recipe.loss.axes)["row"])
    placing = Replay(recipe, source).copied([*recipe.order.columns, *recipe.conditions])
    kept = Kept(recipe, source, keep, placing)
    for cells, usable, block, batch in placed(record, source, [], kept.derived, horizon):
        copied = kept.frame(cells, block, ())
        for run, matrices in _of_rows(recipe, fitted, usable, block, batch.strata):
            rows, i, j = np.indices(matrices.shape).reshape(3, -1)
            rows += run.start
            columns = {"observation": done + rows + 1, "row": names[i], "column": names[j], "value": matrices.ravel()}
            entries = pd.DataFrame({free_name(name, set(copied)): values for name, values in columns.items()})
            where = copied.iloc[rows].reset_index(drop=True)
            yield pd.concat([entries.iloc[:, :1], where, entries.iloc[:, 1:]], axis=1)
        done += len(cells)
