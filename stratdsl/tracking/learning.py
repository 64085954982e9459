"""Learning `prepare track` from the training rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.prepare.steps import Preparation
from stratdsl.data.table import Table
from stratdsl.data.time.doubts import doubt_repeats
from stratdsl.data.time.order import Order, Timeline
from stratdsl.errors import StratError, listing, quote
from stratdsl.numerics.arrays import Array
from stratdsl.tracking import tracker
from stratdsl.tracking.experts import STALE, without_stale
from stratdsl.tracking.forecasts import TRACK, Forecasts, Rows, Tracking, with_forecasts


def learn_tracking(
    earlier: Preparation, chosen: Array, training: Table, order: Order, weights: str | None, notes: list[str]
) -> tuple[Tracking[Preparation], Table]:
    """The step, and the training rows with their forecasts. These come from earlier training rows, and no others."""
    timeline = Timeline.of(training, order)
    rows = Rows.gather(training, timeline, earlier.training)
    notes += doubt_repeats(timeline.steps, order, TRACK)
    weight = np.concatenate(list(training.scan(partial(Block.weights, name=weights))))
    series = [without_stale({}, rows.values[run][:, chosen]) for run in rows.runs.values()]
    names, live = np.array(earlier.columns)[chosen], (~np.isnan(np.vstack(series))).sum(axis=0)
    if not live.all():
        flat = listing([quote(name) for name in names[live == 0]])
        raise StratError(f"{flat} has no value but zero in the training rows, so it cannot be tracked; leave it out")
    repeats = sum((values[1:] == values[:-1]).sum(axis=0) for values in series)
    notes += _stale_note(names, (~np.isnan(rows.values[:, chosen])).sum(axis=0) - live, np.maximum(repeats, 10))
    learned, whitened = tracker.learn(series, [weight[run] for run in rows.runs.values()])
    size, holed = len(chosen), np.isnan(rows.values).sum(axis=1) > 0
    tracking = Tracking(earlier, chosen, learned, np.eye(size), rows.values[0])
    forecasts = tracking.walk(rows, holed, {})[0] if holed.any() else Forecasts.blank(holed, size)
    forecasts.whitened[:, ~chosen] = rows.values[:, ~chosen]
    for run, values, live_cells in zip(rows.runs.values(), whitened, series, strict=True):
        # The draws that filled the holes have moved later rows' forecasts. The walk has the ones that are scored.
        drawn = np.isnan(live_cells).any(axis=1) | ~holed.any()
        forecasts.whitened[np.ix_(run[drawn], chosen)] = values[drawn]
    forecasts.whitened[holed] = np.nan
    return tracking, training.map(with_forecasts, rows.by_block(forecasts))


def _stale_note(names: Array, counts: Array, fewest: Array) -> Iterator[str]:
    """Rounded readings repeat by chance. They then have more short repeats than stale cells, which `fewest` allows."""
    if many := [f"{counts[j]:,} of {quote(names[j])}" for j in np.flatnonzero(counts >= fewest)]:
        yield (
            f"`track` learns nothing from training cells that are leading zeros, or repeat the {STALE} before them: "
            f"{listing(many)}. They are still scored; if they mean that there was no value, leave them empty"
        )
