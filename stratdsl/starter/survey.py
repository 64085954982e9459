"""What the columns of a file hold, as the readers type its first rows."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import Partition, Source, read_cells
from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.names import as_written
from stratdsl.data.readers.numbers import is_number, is_open_ended, is_withheld, split_flag
from stratdsl.data.readers.options import Only
from stratdsl.data.readers.times import dots_shown, is_time, is_time_of_day
from stratdsl.errors import StratError, listing, quote
from stratdsl.screening.columns import Profile


def words(pattern: str) -> re.Pattern[str]:
    """Match one of these as a whole word of a column's name, in snake case, camel case or prose."""
    return re.compile(rf"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z]))(?i:{pattern})(?:(?![^\W\d_])|(?<=[a-z])(?=[A-Z]))")


MOST_CELLS = 3_000_000
_PLAIN = re.compile(r"-?\d*\.?\d*")
_DATED = re.compile(r"(?i)date|datum|day|time|month|period|yyyy|epoch|^ts?$")
_IDENTIFIER = words("id$|key$|zip|zipcode|postcode|fips|^(fold|index|subject|patient|individual|rownames|permno)$")
CODE = words("bin|decile|regime|year|yr|quarter|month|week|weekday|day|hour|hr|period|age|grade|class|group|type|code")


class Field:
    """A field is a column of the file, or an `expression` of some. It is `loose` as a `Column` is."""

    def __init__(self, name: str, values: pd.Series, loose: bool = False, expression: str | None = None) -> None:
        self.name, self.values, self.loose, self.expression = name, values, loose, expression
        self.term = expression or as_written(name)
        self.kind = {"f": Kind.NUMBER, "c": Kind.NUMBER, "M": Kind.TIME}.get(values.dtype.kind, Kind.LABEL)
        self.present, self.distinct = values.notna(), int(values.nunique())
        self.is_real = values.dtype.kind == "f"
        self.is_whole = self.is_real and not (values % 1).any()
        # A counter numbers the rows, of the file or of each group. A code names a condition, and measures nothing.
        self.is_counter = self.is_whole and self.distinct > 5 and (values.diff() == 1).mean() > 0.7
        most_codes = min(366, values.count() / 2) if CODE.search(name) else min(12, values.count() / 5)
        self.is_code = self.is_whole and (loose or self.is_counter or self.distinct <= most_codes)
        is_row_number = self.is_counter and values.is_unique
        self.is_identifier = is_row_number or (self.is_whole and bool(_IDENTIFIER.search(name)))


Fields = list[Field]


class Survey:
    def __init__(self, source: Source) -> None:
        blocks, head = read_cells(source), list[pd.DataFrame]()
        while sum(block.size for block in head) < MOST_CELLS and (block := next(blocks, None)) is not None:
            head.append(block)
        frame, partition = pd.concat(head, ignore_index=True), source.partitions()[0]
        self.header, self.rows, self.is_complete = source.header, len(frame), next(blocks, None) is None
        self.fields, self.warnings = list[Field](), list[str]()
        self.left_out: dict[str, str] = {}  # why, by column
        self.training = np.ones(self.rows, bool)  # the rows by which to choose, once a draft has shown them
        self.missing: list[str | Only] = []  # what `na` should list
        for place, (name, cells) in enumerate(frame.items()):
            if "`" in name or not " ".join(name.split()).isprintable() or source.header.count(name) > 1:
                self.left_out[name] = "a name that is repeated or cannot be written"
                continue
            try:
                column = self._read(partition, Cells(cells.values, name), place)
            except StratError as error:
                self.refuse(name, error)
                continue
            if column.distinct < 2:
                self.left_out[name] = "constant" if column.distinct else "empty"
            else:
                self.fields.append(column)

    def refuse(self, name: str, error: StratError) -> None:
        self.fields = [column for column in self.fields if column.name != name]
        self.left_out[name] = "unusable in some rows"
        message = re.sub(r'`(dates|decimal) = "(.*?)"`', r"`--\1 \2`", str(error).splitlines()[0])
        self.warnings.append(f"left out {quote(name)}, since with it: {message.removesuffix(' in `data file(...)`')}")

    def hopeless(self) -> StratError:
        reasons = [f"{quote(name)} ({self.left_out.get(name, 'a condition')})" for name in self.header]
        return StratError(f"nothing to model: {listing(reasons)}; a model needs numbers that vary, or repeated labels")

    def _read(self, partition: Partition, cells: Cells, place: int) -> Field:
        """Read the column as the kind of most of its distinct cells, and note those that seem to mean missing."""
        name, distinct = cells.name, partition.conventions.blanked(partition.table, place, cells).distinct
        sample = [value for value in distinct[:30] if not is_missing(value)]
        texts, half = [x for x in distinct if isinstance(x, str) and not _PLAIN.fullmatch(x)], len(sample) / 2
        clocks = sum(is_time_of_day(value) for value in sample if not _PLAIN.fullmatch(str(value)))
        if clocks > half or dots_shown(sample) == "clock":
            return Field(name, pd.Series(partition.convert(cells, place, Kind.TIME, loose=True)), loose=True)
        if sum(is_number(split_flag(x)[0] if isinstance(x, str) else x) for x in sample) <= half:
            kind = Kind.TIME if sum(map(is_time, sample)) > half else Kind.LABEL
            return Field(name, pd.Series(partition.convert(cells, place, kind)))
        self.missing += filter(is_withheld, texts)
        loose = any(map(is_open_ended, texts))
        values = pd.Series(partition.convert(cells, place, Kind.NUMBER, loose, takes_complex=True))
        # 20240301 and Unix times are numbers too, so the column must be named for a time, or advance steadily.
        is_steady = len(values) > 12 and values.diff().value_counts(normalize=True).max() > 0.5
        if values.abs().min() > 1e5 and (is_steady or _DATED.search(name)):
            with suppress(StratError):
                return Field(name, pd.Series(partition.convert(cells, place, Kind.TIME)))
        key = Column(name, Kind.NUMBER)
        for code in Profile.of(Block({key: np.real(values)}, values.index.to_numpy(), ""), key).codes():
            if re.fullmatch(r"-.*|9{2,}(\.9+)?", text := f"{code:.12g}"):  # 99 or -9 may be real in another column
                self.missing.append(text if code <= -99 else Only(((name, name),), (text,)))
        return Field(name, values, loose)
