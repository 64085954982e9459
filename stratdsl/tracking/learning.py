"""Learning `prepare track` from the training rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.prepare.steps import Preparation, Track
from stratdsl.data.table import Table
from stratdsl.data.time.doubts import doubt_repeats
from stratdsl.data.time.order import Order
from stratdsl.errors import StratError, listing, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.tracking.experts import LONG_SILENCE, STALE, without_stale
from stratdsl.tracking.forecasts import TRACK, Forecasts, Rows, Tracking
from stratdsl.tracking.weights import learn


def learn_tracking(
    step: Track, earlier: Preparation, training: Table, order: Order, weights: str | None, notes: list[str]
) -> tuple[Tracking[Preparation], Table]:
    """The step, and the training rows with their forecasts. These come from earlier training rows, and no others."""
    rows, chosen = Rows.gather(training, order, earlier.training), step.chosen(earlier)
    notes += doubt_repeats(rows.timeline.steps, order, TRACK)
    weight = training.gather(lambda block: block.weights(weights))
    series = [without_stale({}, rows.values[run][:, chosen]) for run in rows.runs.values()]
    names, live = np.array(earlier.columns)[chosen], (~np.isnan(np.vstack(series))).sum(axis=0)
    present = (~np.isnan(rows.values[:, chosen])).sum(axis=0)
    # A column that starts after the training rows is a typical one, if there is any other.
    if (flat := (live == 0) & ((present > 0) | ~live.any())).any():
        problem = "has no value but zero in the training rows, so it cannot be tracked"
        raise StratError(f"{quoted(names[flat])} {problem}; leave it out")
    repeats = sum((values[1:] == values[:-1]).sum(axis=0) for values in series)
    notes += _stale_note(names, present - live, np.maximum(repeats, 10))
    ones = np.ones((2, len(chosen)))
    if earlier.matrix is not None:
        ones = np.array([np.linalg.solve(earlier.matrix, ones[0]), ones[1] @ earlier.matrix])
    tracker = learn(series, [weight[run] for run in rows.runs.values()], ones[:, chosen])
    tracking = Tracking(earlier, chosen, tracker, np.eye(len(chosen)), rows.values[0], step.stale or np.inf)
    holed = _left_to_em(rows, chosen, tracker.is_spectral)
    forecasts = tracking.walk(rows, holed, {}, random=np.random.default_rng(0))[0]
    forecasts = replace(forecasts, whitened=np.where(holed[:, None], np.nan, forecasts.scenarios))
    return tracking, training.map(partial(_filled, earlier), rows.by_block(forecasts))


def _filled(earlier: Preparation, block: Block, forecasts: Forecasts) -> Block:
    """Return the training rows with their forecasts, and with the draws in their holes, except in those left to EM."""
    numbers = block.numbers(earlier.columns)
    drawn = np.isnan(numbers) & ~np.isnan(forecasts.whitened)
    numbers = np.where(drawn, forecasts.draws + earlier.shift(block), numbers)
    columns = {Column(earlier.columns[j], Kind.NUMBER): numbers[:, j] for j in np.flatnonzero(drawn.any(axis=0))}
    return block.adding(columns).adding({TRACK: forecasts})


def _left_to_em(rows: Rows, chosen: Array, is_spectral: bool) -> Array:
    """Return the rows that keep their holes. In the others, seeded draws from the forecast fill them.

    Draws serve in a wide panel, where EM would cost too much. They also serve long before a column's first value and
    after its last, where they keep a few values from having a correction to themselves.
    """
    holes = np.isnan(rows.values)
    drawn = np.full(holes.shape, is_spectral)
    for run in rows.runs.values():
        for ordered in (run, run[::-1]):
            absent = np.logical_and.accumulate(holes[ordered])
            drawn[ordered] |= absent & (absent.sum(axis=0) >= LONG_SILENCE)
    return (holes & ~(drawn & chosen)).any(axis=1) | holes.all(axis=1)


def _stale_note(names: Array, counts: Array, fewest: Array) -> Iterator[str]:
    """Rounded readings repeat by chance. They then have more short repeats than stale cells, which `fewest` allows."""
    if many := [f"{counts[j]:,} of {quote(names[j])}" for j in np.flatnonzero(counts >= fewest)]:
        yield (
            f"`track` learns nothing from training cells that are leading zeros, or repeat the {STALE} before them: "
            f"{listing(many)}. They are still scored; if they mean that there was no value, leave them empty"
        )
