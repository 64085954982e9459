"""`prepare track` on new rows, which continue from the saved state or start afresh."""

from collections.abc import Callable

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import Table
from stratdsl.data.time.doubts import doubt_repeats
from stratdsl.data.time.history import History
from stratdsl.data.time.order import Order, Timeline
from stratdsl.errors import quoted, warn
from stratdsl.numerics.arrays import Array
from stratdsl.tracking.forecasts import TRACK


def track(
    recipe: Recipe, table: Table, order: Order, rooted: Callable[[Block], Array], horizon: int = 1
) -> tuple[Table, History]:
    """The table with each row's forecast, and the states after them. `rooted` marks the rows that need its root."""
    if (tracking := recipe.preparation.tracking) is None:
        return table, History()
    timeline = Timeline.of(table, order)
    rows, start = tracking.rows(table, timeline), recipe.history.start(TRACK, timeline)
    notes = recipe.history.doubts(timeline, endless=True) + doubt_repeats(timeline.steps, order, TRACK)
    if not order.time and not np.allclose(rows.values[0], tracking.opening, 1e-6, 0, equal_nan=True):
        notes.append(
            "these rows have no times and do not begin with the fitted ones, so `track` starts afresh on them; pass "
            "all rows from the first, or fit with `order time(...)` so that later rows continue from the fit"
        )
    elif order.time and (unknown := [", ".join(group) for group in rows.runs if group not in recipe.history.periods]):
        notes.append(f"no fitted row is of {quoted(unknown)}, so `track` starts afresh there")
    forecasts, states = tracking.walk(rows, table.gather(rooted), start, horizon)
    empty = np.isnan(rows.values).all(axis=0) & tracking.chosen
    if len(rows.values) > len(rows.runs) and empty.any() and (empty.all() or not tracking.retires):
        names = quoted(np.array(recipe.loss.numeric)[empty])
        notes.append(f"these rows have no value of {names}, so `track` has nothing to update their forecasts by")
    elif rows.runs:
        last = [run[-1] for run in rows.runs.values()]
        silent = (forecasts.active[last] | ~np.isnan(rows.values[last])).sum(axis=0) == 0
        notes += tracking.doubt_silence(recipe.loss.numeric, silent)
    warn(notes)
    return table.adding(TRACK, rows.by_block(forecasts)), History().adding(TRACK, timeline, states)
