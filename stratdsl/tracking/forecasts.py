"""`prepare track` on a table: the rows are gathered in their order, and each is given its forecast.

A row y is shift + A z, where the root A comes from earlier rows. The loss and any later steps see z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.data.time.order import Group, Order, States, Timeline
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import recompose, unit_diagonal
from stratdsl.tracking.experts import State
from stratdsl.tracking.tracker import Tracker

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
        ends, places = np.cumsum([len(part) for part in parts]), dict[Group, list[Array]]()
        if timeline.runs is None:
            for end, part, groups in zip(ends, parts, table.scan(partial(_groups, timeline.order)), strict=True):
                for group, rows in groups.items():
                    places.setdefault(group, []).append(rows + end - len(part))
        runs = timeline.runs or {group: np.concatenate(rows) for group, rows in places.items()}
        return Rows(np.concatenate(parts), runs, ends)

    def by_block(self, forecasts: Forecasts) -> list[Forecasts]:
        return [forecasts[start:end] for start, end in zip([0, *self.ends], self.ends, strict=False)]


def _groups(order: Order, block: Block) -> dict[Group, Array]:
    return order.groups(block, order.stated)


def with_forecasts(block: Block, forecasts: Forecasts) -> Block:
    return block.adding({TRACK: forecasts})


class EarlierSteps(Protocol):
    """Tracking needs this much of the `Preparation` before it. The `Preparation` after it holds the `Tracking`."""

    @property
    def matrix(self) -> Array | None: ...

    def unclipped(self, block: Block) -> Array: ...


Steps = TypeVar("Steps", bound=EarlierSteps)


@dataclass(frozen=True, eq=False)
class Tracking(Generic[Steps]):
    """A learned `prepare track`."""

    earlier: Steps
    chosen: Array  # (n,): which of the loss's columns it tracks
    tracker: Tracker
    # The root of the row after the last fitted one. A stratum's parameters are published as of that row.
    reference: Array
    opening: Array  # (n,): the first fitted row, by which rows without times are known to begin with the fitted ones

    def rows(self, table: Table, timeline: Timeline) -> Rows:
        return Rows.gather(table, timeline, self.earlier.unclipped)

    def walk(self, rows: Rows, rooted: Array, start: States) -> tuple[Forecasts, States]:
        """Every row's forecast, with its root where `rooted`, and each group's last state."""
        forecasts, states = Forecasts.blank(rooted, len(self.chosen)), States()
        forecasts.whitened[:] = rows.values
        for group, run in rows.runs.items():
            state = self.tracker.unpack(start[group]) if group in start else State()
            for part, roots, whitened, log_det in self.tracker.forecast(state, rows.values[run][:, self.chosen]):
                places, roots = run[part], self._in_units(roots)
                forecasts.whitened[np.ix_(places, self.chosen)], forecasts.log_det[places] = whitened, log_det
                forecasts.loadings[places] = roots.mean(axis=1)
                forecasts.kept[forecasts.places[places[rooted[places]]]] = roots[rooted[places]]
            states[group] = self.tracker.pack(state)
        if self.earlier.matrix is not None:
            forecasts.log_det[:] -= np.linalg.slogdet(self.earlier.matrix)[1]
        return forecasts, states

    def _in_units(self, roots: Array) -> Array:
        """The tracker's roots over all of the loss's columns, with the earlier steps undone."""
        if not self.chosen.all():
            tracked, roots = roots, np.tile(np.eye(len(self.chosen)), (len(roots), 1, 1))
            roots[:, np.outer(self.chosen, self.chosen)] = tracked.reshape(len(tracked), -1)
        return roots if self.earlier.matrix is None else np.linalg.inv(self.earlier.matrix).T @ roots

    def after(self, rows: Rows, states: States) -> "Tracking[Steps]":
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
    def restore(earlier: Steps, arrays: dict[str, Array]) -> "Tracking[Steps]":
        chosen, reference, opening = (arrays.pop(name) for name in ("chosen", "reference", "opening"))
        return Tracking(earlier, chosen, Tracker(**arrays), reference, opening)
