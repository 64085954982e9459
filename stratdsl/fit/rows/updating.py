"""`update`: moving a fit's history and tracker on by later rows, without fitting again."""

from dataclasses import replace

import numpy as np

from stratdsl.data.readers import Source
from stratdsl.data.recipe import Recipe, number_columns
from stratdsl.data.time.gaps import has_calendar, with_latest_times
from stratdsl.errors import StratError, quoted
from stratdsl.fit.record import Record
from stratdsl.fit.rows.replay import Replay, track
from stratdsl.terms.losses.base import Parameters
from stratdsl.tracking.forecasts import TRACK
from stratdsl.uncertainty.draws import compact


def update(record: Record, source: Source) -> tuple[Record, int]:
    """Return the fit after those of the rows that it has not seen, and their number."""
    recipe, replay = record.recipe, Replay(record.recipe, source)
    if not recipe.history.periods:
        raise StratError(
            "the fit keeps no history to move on; that takes `order time(...)`, and `prepare track` or a function of "
            "earlier rows such as `lag`"
        )
    present = [name for name in recipe.loss.numeric if replay.has(name)]
    if not replay.has(recipe.order.time) or (recipe.preparation.tracking and not present):
        lacking = recipe.loss.numeric if replay.has(recipe.order.time) else [recipe.order.time]
        raise StratError(f"`update` needs {quoted(lacking)}, which {source.name} does not give")
    table, later, order = replay.derived(number_columns(recipe.loss, present), only_later=True)
    if not (count := sum(table.scan(len))):
        return record, 0
    tracked = track(recipe, table, order, lambda block: np.zeros(len(block), bool))[1]
    history = recipe.history.then(
        replace(tracked if tracked.periods else later, states={**later.states, **tracked.states})
    )
    moved = replace(
        recipe, history=with_latest_times(history, table, order, True) if has_calendar(history) else history
    )
    if (tracking := recipe.preparation.tracking) is None:
        return replace(record, recipe=moved), count
    moved = replace(moved, preparation=replace(moved.preparation, tracking=tracking.after(history.states[TRACK])))
    fitted, common, draws = _as_of(moved, recipe, record.fitted), _as_of(moved, recipe, record.common), record.draws
    if draws is not None:
        steps = ((_as_of(moved, recipe, near), step) for near, step in draws.perturbed(record.fitted))
        errors = [
            {name: (near[name] - fitted[name]) / step for name in draws.errors if name in near} for near, step in steps
        ]
        draws = replace(draws, errors=compact(errors, fitted, draws.root_space))
    return replace(record, recipe=moved, fitted=fitted, common=common, draws=draws), count


def _as_of(moved: Recipe, recipe: Recipe, fitted: Parameters) -> Parameters:
    """Return the same correction of whitened rows, published at another recipe's root."""
    scaling = np.linalg.solve(recipe.affine.matrix.T, moved.affine.matrix.T).T
    theta = scaling @ fitted["theta"] @ scaling.T
    published = fitted | {"theta": (theta + theta.mT) / 2}
    if "mean" in fitted:
        published["mean"] = moved.affine.offset + (fitted["mean"] - recipe.affine.offset) @ np.linalg.inv(scaling)
    return published
