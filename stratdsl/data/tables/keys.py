"""Columns that identify rows, compared as times or as labels."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind, place_among
from stratdsl.data.levels.matching import ordered
from stratdsl.data.readers import Source, label_text
from stratdsl.data.readers.times import from_days
from stratdsl.data.time.zones import Zones, has_zone, instants
from stratdsl.errors import StratError, listing, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key
from stratdsl.parallel.resources import require_memory


class Gathered:
    """Some columns of a source, whole, in this machine's memory. The need is estimated as the blocks arrive."""

    def __init__(self, source: Source, columns: Sequence[Column], purpose: str, cure: str) -> None:
        self.blocks: list[Block] = []
        partitions, rows, started = source.partitions(), 0, 0
        total = sum(partition.size for partition in partitions)
        for partition in partitions:
            started += partition.size
            for block in partition.read(columns):
                self.blocks.append(block)
                rows += len(block)
                # The blocks, their concatenation, and a sort's work space.
                require_memory(rows * total / max(started, 1) * 32 * (len(columns) + 1), purpose, cure)
        if not rows:
            raise StratError(f"{source.name} has no rows")

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def values(self, column: Column) -> Array:
        parts = [block.values[column] for block in self.blocks]
        if column.kind is not Kind.LABEL:
            return np.concatenate(parts)
        return pd.api.types.union_categoricals(parts, ignore_order=any(part.dtype != parts[0].dtype for part in parts))

    def zones(self, column: Column) -> Zones:
        return Zones.among(Zones.of(block, column) for block in self.blocks if column.kind is Kind.TIME)

    def instants(self, column: Column) -> Array:
        """Give a column of times, in UTC where they have zones."""
        return from_days(np.concatenate([instants(block, column) for block in self.blocks]))

    def ranked(self, column: Column, as_instants: bool = False) -> tuple[Array, Array]:
        """Give each row's place among the column's distinct values, or -1; and those values, in order."""
        values = self.instants(column) if as_instants else self.values(column)
        if not isinstance(values, pd.Categorical):
            return pd.factorize(values, sort=True)
        values = values.remove_unused_categories()
        spellings = dict[str, str]()
        counts = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories))
        for label in values.categories[np.argsort(-counts, kind="stable")]:
            spellings.setdefault(label_key(label), label)
        labels = [spellings[label_key(label)] for label in values.categories]
        levels = list(dict.fromkeys(labels) if values.ordered else ordered(set(labels)))
        return np.append(pd.Index(levels).get_indexer(labels), -1)[values.codes], np.array(levels, object)

    def refuse_repeats(self, rows: Array, codes: Array, keys: Sequence[Column], cure: str) -> None:
        """`codes` is equal for those of `rows` that have the same keys."""
        if not (repeated := pd.Index(codes).duplicated()).any():
            return
        second = int(repeated.argmax())
        first, row = rows[np.argmax(codes == codes[second])], rows[second]
        named = listing([f"{quote(key.name)} = {shown(self.values(key)[row])}" for key in keys], len(keys))
        more = f" ({repeated.sum():,} rows repeat an earlier one)" if repeated.sum() > 1 else ""
        if any(len(set(self.instants(key)[[first, row]])) > 1 for key in keys if key.kind is Kind.TIME):
            cure = "their zones differ, but those count only if every time that they are compared with has one"
        later, earlier = place_among(self.blocks, row), place_among(self.blocks, first)
        raise StratError(f"{later} repeats {named}, from {earlier}{more}; {cure}")


class TimeKey:
    """How the data's key is compared with the joined file's: as instants, by day, or as it is written."""

    def __init__(self, source: Source, ours: Column, table: Gathered, theirs: Column) -> None:
        self._column, file, data = ours, table.zones(theirs), Zones()
        self.daily = ours.kind is Kind.TIME and file.daily
        if file.zoned or not file.daily:
            # The data streams, so it is judged by the first block of each of its files.
            firsts = {id(part.table): part for part in reversed(source.partitions())}
            blocks = (block for part in reversed(firsts.values()) for block in islice(part.read([ours]), 1))
            data = Zones.among(Zones.of(block, ours) for block in blocks)
        both = Zones.among([data, file])
        self.by_instant = not file.daily and not both.unzoned
        plain_dates = data.daily and not data.zoned
        compared = file if plain_dates else both
        self.notes = [] if file.daily else compared.doubts(ours.name)
        self._midnights = None  # the instants at which the file's days begin, and the same by its clock
        if file.daily and both.are_instants:
            starts, rows = np.unique(table.instants(theirs), return_index=True)
            starts, days = starts[~np.isnat(starts)], table.values(theirs)[rows][~np.isnat(starts)]
            in_one_zone = len(days) and np.ptp(days - starts) <= np.timedelta64(1, "h")
            self._midnights = (starts, days) if in_one_zone else None

    def of(self, block: Block) -> Array:
        """Give the data's keys. A row of a daily file stands for its whole day, in the file's zone."""
        values, column = block.values[self._column], self._column
        if self.by_instant or self._midnights:
            values = from_days(np.where(has_zone(block, column), instants(block, column), np.nan))
        if self._midnights:
            starts, days = self._midnights
            later = np.searchsorted(starts, values, "right")
            values = values + (days - starts)[np.maximum(later - 1, 0)]
            # A day of 25 hours ends only when the next begins.
            next_day = np.append(days, np.datetime64("9999-01-01"))[later]
            values = np.minimum(values, next_day - np.timedelta64(1, "us"))
        return values.astype("datetime64[D]").astype(values.dtype) if self.daily else values


def shown(value: object) -> str:
    return quote(label_text(value))


def combined(codes: Sequence[Array]) -> Array:
    """Give each row's rank from 0, in the order of several columns of codes that are not negative."""
    ranks = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        ranks = pd.factorize(ranks * (int(column.max(initial=0)) + 1) + column, sort=True)[0]
    return ranks
