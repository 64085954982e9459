"""Reading new rows as the fitted ones were read: in their order, with the derived columns and any forecasts."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.deriving import derive
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers import Source, match_column
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import LocalTable, Table
from stratdsl.data.tables.join import match_notes
from stratdsl.data.time.doubts import doubt_file_order, doubt_repeats
from stratdsl.data.time.gaps import doubt_gaps
from stratdsl.data.time.history import History
from stratdsl.data.time.order import Order
from stratdsl.data.time.zones import has_zone, settle_zones
from stratdsl.errors import StratError, listing, quote, quoted, suggest, warn
from stratdsl.numerics.arrays import Array
from stratdsl.screening.series import screen_series
from stratdsl.tracking.forecasts import TRACK, Rows


class Replay:
    """A derived column is read from the data instead if that has its name, and it is modelled or cannot be derived."""

    def __init__(self, recipe: Recipe, source: Source) -> None:
        self._recipe, self._source = recipe, source
        named = [name for name in source.header if name in recipe.formulas]
        derivable = [name for name in named if self._can_derive(recipe.formulas, name)]
        self._preferred = [name for name in derivable if name in recipe.loss.modelled_columns]
        self.formulas = recipe.formulas.without({*named} - {*derivable} | {*self._preferred})

    def _in_header(self, name: str) -> bool:
        return match_column(name, self._source.header) is not None

    def _can_derive(self, formulas: Formulas, name: str) -> bool:
        return all(self._in_header(column.name) for column in formulas.sources([Column(name, Kind.NUMBER)]))

    def has(self, name: str | None) -> bool:
        """Say whether the data has this column, or all that it is derived from."""
        return name is not None and self._can_derive(self.formulas, name)

    def copied(self, columns: Sequence[Column]) -> list[str]:
        """Return the data's names for these columns, or for those that each is derived from, unless they are many."""
        sources = [{source.name: None for source in self.formulas.sources([column])} for column in columns]
        names = (match_column(name, self._source.header) for group in sources if len(group) <= 2 for name in group)
        return list(dict.fromkeys(filter(None, names)))

    def read(self, columns: Sequence[Column], rooted: Callable[[Block], Array], horizon: int = 1) -> Table:
        """Read the recipe's conditions and these columns. `rooted` and `horizon` are for `track`."""
        table, _, order = self.derived(columns)
        return track(self._recipe, table, order, rooted, horizon)[0]

    def derived(self, columns: Sequence[Column], only_later: bool = False) -> tuple[Table, History, Order]:
        """Return that table before `track`, its history and its order. `only_later` skips rows that the fit has seen.

        The `keep` tests are evaluated in any case, but need their columns only if they are among those asked for.
        """
        recipe, formulas, source = self._recipe, self.formulas, self._source
        tracked = recipe.loss.numeric if recipe.preparation.tracking else ()
        needed = [*recipe.conditions, *columns, *(Column(name, Kind.NUMBER) for name in tracked if self.has(name))]
        series = formulas.example(wanted := [*needed, *formulas.tests])
        order = recipe.order if series or tracked else Order()
        if order.time and not order.stated and not self.has(order.time):
            warn([f"{source.name} has no column {quote(order.time)}, so earlier rows are those above in it"])
            order = Order()
        if preferred := [quote(name) for name in self._preferred if Column(name, Kind.NUMBER) in needed]:
            warn([f"{source.name} has a column {listing(preferred, 3)}, which is used as it is, and not derived again"])
        needed, wanted = [*needed, *order.columns], [*wanted, *order.columns]
        present = [column for column in formulas.sources(wanted) if self._in_header(column.name)]
        table = self._read([*formulas.sources(needed, through_earlier=False), *present] or formulas.sources(needed))
        table, _, notes = settle_zones(table, present, recipe.history.zoned)
        warn(notes + match_notes(source, table, fitting=False))
        if only_later:
            table = table.map(partial(_later_rows, recipe))
            if not sum(table.scan(len)):
                return table, History(), order
        derived = derive(table, formulas, wanted, order, recipe.history)
        # With one row in each group, such as tomorrow's, no row reads another of the data's.
        periods = derived.history.periods.values()
        if only_later or not periods or any(period.first < period.last for period in periods):
            self._require(formulas.sources(needed))
        warn(derived.notes + ([] if order.time else doubt_file_order(source, series, self._read)))
        warn(screen_series(derived, formulas, wanted, order, source))
        warn(doubt_gaps(recipe.history, derived.table, order))
        return derived.table, derived.history, order

    def _require(self, columns: Sequence[Column]) -> None:
        source = self._source
        for column in columns:
            if not self._in_header(column.name):
                hint = suggest(column.name, source.header, "columns")
                raise StratError(f"the fit needs the column {quote(column.name)}, which {source.name} lacks{hint}")

    def _read(self, columns: Sequence[Column]) -> Table:
        self._require(columns)
        source = self._source
        table = LocalTable.spool(block for partition in source.partitions() for block in partition.read(columns))
        if not len(table):
            raise StratError(f"{source.name} has no rows")
        return table


def _later_rows(recipe: Recipe, block: Block) -> Block:
    """Return the rows after the last fitted one of their group."""
    order, later = recipe.order, np.zeros(len(block), bool)
    timed = recipe.formulas.adding([column for column in order.columns if column.name in recipe.formulas], block)
    zoned = has_zone(timed, order.columns[0]).any()
    for group, rows in order.groups(timed, True).items():
        if (period := recipe.history.periods.get(group)) is None:
            later[rows] = True
        elif period.instants and zoned:
            later[rows] = order.times(timed)[rows] > period.instants[1]
        else:
            later[rows] = order.written(timed)[rows] > period.last
    return block.select(later)


def track(
    recipe: Recipe, table: Table, order: Order, rooted: Callable[[Block], Array], horizon: int = 1
) -> tuple[Table, History]:
    """The table with each row's forecast, and the states after them. `rooted` marks the rows that need its root.

    The rows continue from the saved state, or start afresh.
    """
    if (tracking := recipe.preparation.tracking) is None:
        return table, History()
    rows = Rows.gather(table, order, tracking.earlier.unclipped)
    notes = recipe.history.doubts(rows.timeline, endless=True) + doubt_repeats(rows.timeline.steps, order, TRACK)
    if not order.time and not np.allclose(rows.values[0], tracking.opening, 1e-6, 0, equal_nan=True):
        notes.append(
            "these rows have no times and do not begin with the fitted ones, so `track` starts afresh on them; pass "
            "all rows from the first, or fit with `order time(...)` so that later rows continue from the fit"
        )
    elif order.time and (unknown := [", ".join(group) for group in rows.runs if group not in recipe.history.periods]):
        notes.append(f"no fitted row is of {quoted(unknown)}, so `track` starts afresh there")
    forecasts, states = tracking.walk(rows, table.gather(rooted), recipe.history.start(TRACK, rows.timeline), horizon)
    empty = np.isnan(rows.values).all(axis=0) & tracking.chosen
    if len(rows.values) > len(rows.runs) and empty.any() and (empty.all() or not tracking.retires):
        names = quoted(np.array(recipe.loss.numeric)[empty])
        notes.append(f"these rows have no value of {names}, so `track` has nothing to update their forecasts by")
    else:
        notes += tracking.doubt_silence(recipe.loss.numeric, states)
    warn(notes)
    return table.adding(TRACK, rows.by_block(forecasts)), History().adding(TRACK, rows.timeline, states)
