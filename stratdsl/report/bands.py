"""For a fit with intervals: the band of each number that the report draws, and where neighbouring strata differ."""

from collections.abc import Callable, Sequence

import numpy as np

from stratdsl.fit.parameters import intervals
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.report.quantities import Quantity

LEVEL = 0.9
ELSEWHERE = 7  # the bit for a neighbour that is not next to the stratum in a picture


def band(record: Record, quantity: Quantity, strata: Array, pick: Callable[[Array], Array]) -> Array:
    """Return the (2, strata, entries) ends of what `pick` takes, which are `export`'s for the quantity's entries."""
    kind, parts = intervals.range_of(record, quantity.name), list[Sequence[Array]]()
    for run in chunks(len(strata), record.fitted["theta"][0].size, 1 << 20):
        if quantity.name == "theta" and "theta" in record.recipe.loss.predictive.views:
            parts.append([pick(end) for end in intervals.view_band(record, "theta", LEVEL, strata[run])])
        else:
            parts.append(intervals.band(record, lambda at: pick(quantity.compute(at)), LEVEL, strata[run], kind))
    return np.concatenate(parts, axis=1)


def differing(
    record: Record, quantity: Quantity, strata: Array, steps: Sequence[int], pick: Callable[[Array], Array], width: int
) -> Array:
    """Return (strata, width) masks, with bit f set where an entry differs from that at factor f's next level."""
    shape, shown = record.recipe.shape, np.full(record.recipe.count, -1)
    shown[strata] = np.arange(len(strata))
    masks, whole = np.zeros((len(strata), width), np.uint8), np.arange(len(shown)).reshape(shape)
    for place, axis in enumerate(record.recipe.axes):
        i, j = np.sort(np.array(record.neighbours.get(axis.name, ()), np.intp).reshape(-1, 2)).T
        along = np.moveaxis(whole, place, -1).reshape(-1, shape[place])
        a, b = along[:, i].ravel(), along[:, j].ravel()
        beside = np.tile((j == i + 1) & (steps[place] == 1) & (place < ELSEWHERE), len(along))
        either_shown = (shown[a] >= 0) | (shown[b] >= 0)
        a, b, beside = a[either_shown], b[either_shown], beside[either_shown]
        for run in chunks(len(a), record.fitted["theta"][0].size, 1 << 20):
            ends = intervals.difference(record, lambda fitted: pick(quantity.compute(fitted)), a[run], b[run], LEVEL)
            differs = ((ends[1] > 0) | (ends[2] < 0)).astype(np.uint8)
            for side, pairs, bit in ((a, beside, place), (a, ~beside, ELSEWHERE), (b, ~beside, ELSEWHERE)):
                rows = pairs[run] & (shown[side[run]] >= 0)
                np.bitwise_or.at(masks, shown[side[run]][rows], differs[rows] << min(bit, ELSEWHERE))
    return masks
