"""`prepare track` on a table: the rows are gathered in their order, and each is given its forecast.

A row y is shift + A z, where the root A comes from earlier rows. The loss and any later steps see z.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.data.time.doubts import doubt_repeats
from stratdsl.data.time.order import Group, Order, States, Timeline
from stratdsl.errors import StratError, listing, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import recompose, unit_diagonal
from stratdsl.tracking import tracker
from stratdsl.tracking.experts import STALE, State, without_stale
from stratdsl.tracking.tracker import Tracker

if TYPE_CHECKING:
    from stratdsl.data.prepare.steps import Preparation

TRACK = "track"  # a block's key for its `Forecasts`, and the name of the saved states


@dataclass(frozen=True)
class Forecasts:
    """What rows need of their roots A. The roots themselves are large, and are kept only for rows that ask."""

    whitened: Array  # (rows, n): z, or NaN in a row with a hole
    log_det: Array  # (rows,): log det A
    loadings: Array  # (rows, n): A' 1 / n, by which z gives the mean of the columns
    places: Array  # (rows,): in `kept`, or -1
    kept: Array  # (some rows, n, n)

    @staticmethod
    def blank(rooted: Array, size: int) -> "Forecasts":
        whitened, loadings = np.full((2, len(rooted), size), np.nan)
        places, kept = np.where(rooted, np.cumsum(rooted) - 1, -1), np.empty((int(rooted.sum()), size, size))
        return Forecasts(whitened, np.full(len(rooted), np.nan), loadings, places, kept)

    def __getitem__(self, rows: Array | slice) -> "Forecasts":
        return Forecasts(self.whitened[rows], self.log_det[rows], self.loadings[rows], self.places[rows], self.kept)

    @property
    def roots(self) -> Array:
        """A, as (rows, n, n)."""
        assert (self.places >= 0).all()
        return self.kept[self.places]


@dataclass(frozen=True)
class Rows:
    """Some numbers for each row of a table, in one array, and each group's places in it from first to last."""

    values: Array
    runs: dict[Group, Array]
    ends: Array  # of the table's blocks

    @staticmethod
    def gather(table: Table, timeline: Timeline, getter: Callable[[Block], Array]) -> "Rows":
        parts = list(table.scan(getter))
        ends, found = np.cumsum([len(part) for part in parts]), dict[Group, list[Array]]()
        if timeline.runs is None:
            for end, part, groups in zip(ends, parts, table.scan(partial(_groups, timeline.order)), strict=True):
                for group, rows in groups.items():
                    found.setdefault(group, []).append(rows + end - len(part))
        runs = timeline.runs or {group: np.concatenate(rows) for group, rows in found.items()}
        return Rows(np.concatenate(parts), runs, ends)

    def by_block(self, forecasts: Forecasts) -> list[Forecasts]:
        return [forecasts[start:end] for start, end in zip([0, *self.ends], self.ends, strict=False)]


def _groups(order: Order, block: Block) -> dict[Group, Array]:
    return order.groups(block, order.stated)


def with_forecasts(block: Block, forecasts: Forecasts) -> Block:
    return block.adding({TRACK: forecasts})


@dataclass(frozen=True, eq=False)
class Tracking:
    """A learned `prepare track`."""

    earlier: "Preparation"  # the steps before it
    chosen: Array  # (n,): which of the loss's columns it tracks
    tracker: Tracker
    # The root of the row after the last fitted one. A stratum's parameters are published as of that row.
    reference: Array
    opening: Array  # (n,): the first fitted row, by which rows without times are known to begin with the fitted ones

    def rows(self, table: Table, timeline: Timeline) -> Rows:
        return Rows.gather(table, timeline, partial(_inputs, self.earlier))

    def walk(self, rows: Rows, rooted: Array, start: States) -> tuple[Forecasts, States]:
        """Every row's forecast, with its root where `rooted`, and each group's last state."""
        forecasts, states = Forecasts.blank(rooted, len(self.chosen)), States()
        forecasts.whitened[:] = rows.values
        for group, run in rows.runs.items():
            state = self.tracker.unpack(start[group]) if group in start else State()
            for part, roots, whitened, log_det in self.tracker.forecast(state, rows.values[run][:, self.chosen]):
                own, roots = run[part], self._in_units(roots)
                forecasts.whitened[np.ix_(own, self.chosen)], forecasts.log_det[own] = whitened, log_det
                forecasts.loadings[own] = roots.mean(axis=1)
                forecasts.kept[forecasts.places[own[rooted[own]]]] = roots[rooted[own]]
            states[group] = self.tracker.pack(state)
        if self.earlier.matrix is not None:
            forecasts.log_det[:] -= np.linalg.slogdet(self.earlier.matrix)[1]
        return forecasts, states

    def _in_units(self, roots: Array) -> Array:
        """The tracker's roots over all of the loss's columns, with the earlier steps undone."""
        if not self.chosen.all():
            own, roots = roots, np.tile(np.eye(len(self.chosen)), (len(roots), 1, 1))
            roots[:, np.outer(self.chosen, self.chosen)] = own.reshape(len(own), -1)
        return roots if self.earlier.matrix is None else np.linalg.inv(self.earlier.matrix).T @ roots

    def after(self, rows: Rows, states: States) -> "Tracking":
        """As of the end of these rows. Several groups have as their reference the mean of their forecasts."""
        roots = np.array([self.tracker.next_root(self.tracker.unpack(state)) for state in states.values()])
        if len(roots) > 1:
            correlation, scales = unit_diagonal((roots @ roots.mT).mean(axis=0))
            values, vectors = np.linalg.eigh(correlation)
            roots = (scales[:, None] * recompose(np.sqrt(values), vectors))[None]
        return replace(self, reference=self._in_units(roots)[0], opening=rows.values[0])

    def arrays(self) -> dict[str, Array]:
        """For a saved fit, apart from `earlier`."""
        return {"chosen": self.chosen, "reference": self.reference, "opening": self.opening} | vars(self.tracker)

    @staticmethod
    def restore(earlier: "Preparation", arrays: dict[str, Array]) -> "Tracking":
        chosen, reference, opening = (arrays.pop(name) for name in ("chosen", "reference", "opening"))
        return Tracking(earlier, chosen, Tracker(**arrays), reference, opening)


def _inputs(earlier: "Preparation", block: Block) -> Array:
    """The rows after the earlier steps. A hole spoils only the columns that those steps mix with it."""
    numbers = block.numbers(earlier.columns) - earlier.shift(block)
    if earlier.matrix is None:
        return numbers
    return np.where(np.isnan(numbers) @ (earlier.matrix != 0), np.nan, np.nan_to_num(numbers) @ earlier.matrix)


def learn(
    earlier: "Preparation", chosen: Array, training: Table, order: Order, weights: str | None, notes: list[str]
) -> tuple[Tracking, Table]:
    """The step, and the training rows with their forecasts. These come from earlier training rows, and no others."""
    getter = earlier.training if earlier.clips else partial(_inputs, earlier)
    timeline = Timeline.of(training, order)
    rows = Rows.gather(training, timeline, getter)
    notes += doubt_repeats(timeline.steps, order, TRACK)
    weight = np.concatenate(list(training.scan(partial(Block.weights, name=weights))))
    series = [without_stale({}, rows.values[run][:, chosen]) for run in rows.runs.values()]
    names, live = np.array(earlier.columns)[chosen], (~np.isnan(np.vstack(series))).sum(axis=0)
    if not live.all():
        flat = listing([quote(name) for name in names[live == 0]])
        raise StratError(f"{flat} has no value but zero in the training rows, so it cannot be tracked; leave it out")
    repeats = sum((own[1:] == own[:-1]).sum(axis=0) for own in series)
    notes += _stale_note(names, (~np.isnan(rows.values[:, chosen])).sum(axis=0) - live, np.maximum(repeats, 10))
    learned, whitened = tracker.learn(series, [weight[run] for run in rows.runs.values()])
    size, holed = len(chosen), np.isnan(rows.values).sum(axis=1) > 0
    tracking = Tracking(earlier, chosen, learned, np.eye(size), rows.values[0])
    forecasts = tracking.walk(rows, holed, {})[0] if holed.any() else Forecasts.blank(holed, size)
    forecasts.whitened[:, ~chosen] = rows.values[:, ~chosen]
    for run, own, live_cells in zip(rows.runs.values(), whitened, series, strict=True):
        # The draws that filled the holes have moved later rows' forecasts. The walk has the ones that are scored.
        drawn = np.isnan(live_cells).any(axis=1) | ~holed.any()
        forecasts.whitened[np.ix_(run[drawn], chosen)] = own[drawn]
    forecasts.whitened[holed] = np.nan
    return tracking, training.map(with_forecasts, rows.by_block(forecasts))


def _stale_note(names: Array, counts: Array, fewest: Array) -> Iterator[str]:
    """Rounded readings repeat by chance. They then have more short repeats than stale cells, which `fewest` allows."""
    if many := [f"{counts[j]:,} of {quote(names[j])}" for j in np.flatnonzero(counts >= fewest)]:
        yield (
            f"`track` learns nothing from training cells that are leading zeros, or repeat the {STALE} before them: "
            f"{listing(many)}. They are still scored; if they mean that there was no value, leave them empty"
        )
