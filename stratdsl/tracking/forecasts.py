"""`prepare track` on a table: the rows are gathered in their order, and each is given its forecast.

A row y is shift + A z, where the root A comes from earlier rows. The loss and any later steps see z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.data.time.order import Group, Order, States, Timeline, through_blocks
from stratdsl.errors import quoted
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import recompose, unit_diagonal
from stratdsl.tracking.experts import LONG_SILENCE, State
from stratdsl.tracking.roots import Roots
from stratdsl.tracking.tracker import Tracker

TRACK = "track"  # a block's key for its `Forecasts`, and the name of the saved states
SCENARIOS = 2000  # the latest whitened rows that a state keeps, for a portfolio's quantiles


@dataclass(frozen=True)
class Forecasts:
    """What rows need of their roots A. The roots themselves are large, and are kept only for rows that ask."""

    whitened: Array  # (rows, n): z, or NaN in a row with a hole
    scenarios: Array  # (rows, n): z with wild cells clipped and holes filled, or NaN in an empty row
    log_det: Array  # (rows,): log det A
    draws: Array  # (rows, n), if they were asked for: A times the scenarios, in the holes
    loadings: Array  # (rows, n): A' w, by which z gives the mean of the cells that the row has
    active: Array  # (rows, n): the columns that had a value in the `stale` rows before, or else in 21
    rooted: Array  # (rows,): those that are in `kept`
    kept: Roots

    def __getitem__(self, rows: Array | slice) -> "Forecasts":
        by_row = {name: values[rows] for name, values in vars(self).items() if name != "kept"}
        return Forecasts(**by_row, kept=self.kept[(np.cumsum(self.rooted) - 1)[rows][self.rooted[rows]]])

    @property
    def roots(self) -> Roots:
        assert self.rooted.all()
        return self.kept


@dataclass(frozen=True)
class Rows:
    """Some numbers for each row of a table, in one array, and each group's places in it from first to last."""

    values: Array
    runs: dict[Group, Array]
    ends: Array  # of the table's blocks
    timeline: Timeline

    @staticmethod
    def gather(table: Table, order: Order, getter: Callable[[Block], Array]) -> "Rows":
        parts, timeline = list(table.scan(getter)), Timeline.of(table, order)
        lengths = [len(part) for part in parts]
        runs = timeline.runs or through_blocks(table.scan(lambda block: order.groups(block, order.stated)), lengths)
        return Rows(np.concatenate(parts), runs, np.cumsum(lengths), timeline)

    def by_block(self, forecasts: Forecasts) -> list[Forecasts]:
        return [forecasts[start:end] for start, end in zip([0, *self.ends], self.ends, strict=False)]


class EarlierSteps(Protocol):
    """Tracking needs this much of the `Preparation` before it. The `Preparation` after it holds the `Tracking`."""

    @property
    def matrix(self) -> Array | None: ...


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
    stale: float = np.inf  # the rows without a value after which a column is inactive

    def walk(
        self, rows: Rows, rooted: Array, start: States, horizon: int = 1, random: np.random.Generator | None = None
    ) -> tuple[Forecasts, States]:
        """Return every row's forecast, with its root where `rooted`, and each group's last state.

        `horizon` and `random` are as for `Tracker.forecast`. A row in no group has no forecast.
        """
        size, seen, states = len(self.chosen), ~np.isnan(rows.values), States()
        whitened, scenarios, silences = rows.values.copy(), np.nan_to_num(rows.values), np.zeros(seen.shape)
        loadings, log_det = seen / np.maximum(seen.sum(axis=1, keepdims=True), 1), np.full(len(seen), np.nan)
        draws = np.zeros((len(seen), 0 if random is None else size))
        kept, kept_places = [self._in_units(self.tracker.following(State()).roots)[:0]], [np.zeros(0, np.intp)]
        for group, run in rows.runs.items():
            state, before = self.tracker.unpack(start[group]) if group in start else (State(), np.zeros(0))
            for chunk in self.tracker.forecast(state, rows.values[run][:, self.chosen], horizon, random):
                places, roots = run[chunk.run], self._in_units(chunk.roots)
                cells = np.ix_(places, self.chosen)
                whitened[cells], scenarios[cells], silences[cells] = chunk.whitened, chunk.scenarios, chunk.silences
                log_det[places] = roots.log_det
                loadings[places] = roots.times(loadings[places, None], transposed=True)[:, 0]
                if random is not None and not seen[places].all():
                    draws[places] = roots.times(scenarios[places, None])[:, 0]
                kept.append(roots[rooted[places]])
                kept_places.append(places[rooted[places]])
            so_far = np.vstack([before.reshape(-1, size), scenarios[run]])
            states[group] = np.append(self.tracker.pack(state), so_far[~np.isnan(so_far).any(axis=1)][-SCENARIOS:])
        roots = Roots.joined(kept)[np.argsort(np.concatenate(kept_places))]
        active = silences < (self.stale if self.retires else LONG_SILENCE)
        rooted = rooted & ~np.isnan(log_det)
        return Forecasts(whitened, scenarios, log_det, draws, loadings, active, rooted, roots), states

    @property
    def retires(self) -> bool:
        return self.stale < np.inf

    def scenarios(self, state: Array) -> Array:
        """Return the (rows, n) whitened rows that a saved state keeps. One of format 2 has none."""
        return self.tracker.unpack(state)[1].reshape(-1, len(self.chosen))

    @cached_property
    def _earlier_matrices(self) -> tuple[Array, Array] | None:
        matrix = self.earlier.matrix
        return None if matrix is None or (matrix == np.eye(len(matrix))).all() else (matrix, np.linalg.inv(matrix))

    def _in_units(self, roots: Roots) -> Roots:
        """Return the tracker's roots over all of the loss's columns, with the earlier steps undone."""
        return replace(roots, chosen=None if self.chosen.all() else self.chosen, earlier=self._earlier_matrices)

    def after(self, states: States) -> "Tracking[Steps]":
        """As of these states. Several groups have as their reference the mean of their forecasts."""
        chunks = [self.tracker.following(self.tracker.unpack(state)[0]) for state in states.values()]
        roots = Roots.joined([chunk.roots for chunk in chunks]).matrices()
        if len(roots) > 1:
            correlation, scales = unit_diagonal((roots @ roots.mT).mean(axis=0))
            values, vectors = np.linalg.eigh(correlation)
            roots = (scales[:, None] * recompose(np.sqrt(values), vectors))[None]
        reference = np.eye(len(self.chosen))
        reference[np.ix_(self.chosen, self.chosen)] = roots[0]
        if self._earlier_matrices is not None:
            reference = self._earlier_matrices[1].T @ reference
        return replace(self, reference=reference, tracker=replace(self.tracker, eigh=np.linalg.eigh))

    def doubt_silence(self, names: Sequence[str], states: States, held: Array | bool = True) -> list[str]:
        """Warn of the `held` columns that have long been silent in every group, unless `stale` retires them."""
        if self.retires or not states:
            return []
        silent = self.chosen.copy()
        for state, _ in map(self.tracker.unpack, states.values()):
            silent[self.chosen] &= state.get("silence", 0) >= LONG_SILENCE
        if not (silent := silent & held).any() or silent.all():
            return []
        return [
            f"the last {LONG_SILENCE} rows or more have no new value of {quoted(compress(names, silent))}, which "
            "`track` goes on forecasting; to retire such a column, write `prepare track(..., stale = 10)`"
        ]

    def arrays(self) -> dict[str, Array]:
        """For a saved fit, apart from `earlier`."""
        fields = {name: getattr(self, name) for name in _SAVED} | vars(self.tracker)
        return {name: values for name, values in fields.items() if values is not None and name != "eigh"}

    @staticmethod
    def restore(earlier: Steps, arrays: dict[str, Any]) -> "Tracking[Steps]":
        fields = {name: arrays.pop(name) for name in _SAVED if name in arrays}
        arrays |= {name: np.atleast_2d(arrays[name]) for name in ("variances", "correlations", "residuals")}
        return Tracking(earlier, tracker=Tracker(**arrays), **fields)


_SAVED = "chosen", "reference", "opening", "stale"
