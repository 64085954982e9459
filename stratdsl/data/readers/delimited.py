"""CSV and its relatives, plain or compressed."""

import codecs
import io
import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, pairwise, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from stratdsl.data.readers import arrow, decoded, encoding
from stratdsl.data.readers.body import Row
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.conventions import doubts
from stratdsl.data.readers.footer import find_footer
from stratdsl.data.readers.header import no_header
from stratdsl.data.readers.layout import TextLayout, find_layout, quotes_labels, split_rows
from stratdsl.data.readers.names import fold
from stratdsl.data.readers.numbers import agreed, decimal_shown, is_number, is_withheld
from stratdsl.data.readers.options import FileOptions, setting
from stratdsl.data.readers.records import (
    RowRules,
    chunks,
    count_lines,
    has_na,
    may_have_blank_line,
    single_spaced,
    unix_lines,
    without_bare_na,
)
from stratdsl.data.readers.streams import damaged, open_bytes
from stratdsl.data.readers.table import THREADS, RawRows, RawTable, RowSpan
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.ahead import ahead
from stratdsl.support.tables import unguarded

CHUNK_BYTES = 4 << 20
SPAN_BYTES = 32 << 20
GLANCE_BYTES = 128 << 10
HEAD_BYTES = 32 << 10
KEPT_BYTES = 1 << 20  # of a file that is parsed only once
_GUARD = re.compile(rb"'\s*[-+=@]")
_HEAD_LINES = 30
SCAN_BYTES = 1 << 20  # read at a time by a pass over the whole file
_COMMON_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A", "?"]
# Before 3.1, the default parser of pandas drops the last digits of a long number.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class DelimitedTable(RawTable):
    unit = "line"
    separator: str

    def __init__(self, path: Path, name: str, compression: str, options: FileOptions, expected: Sequence[str]) -> None:
        self.name, self.size = name, path.stat().st_size
        self._path, self._compression, self._stated_decimal = path, compression, options.decimal
        self._decoded = decoded.Decoded()
        self._cuts = [(0, 1)]  # the byte and the line at which each span starts
        with open_bytes(path, compression, name) as stream:
            self._codec = encoding.choose_encoding(stream.read(HEAD_BYTES), options.encoding)
        text = self._first_lines(options, expected)
        layout = find_layout(text, options, expected)
        if layout is None:
            raise no_header(self.name, self.unit, options)
        header, self.separator = layout.header, layout.separator
        self.header = list(map(unguarded, header.names))
        self._fields, self.first_rows = header.fields, layout.rows[header.row :][:20]
        self.has_rows = bool("".join(text.split("\n")[header.last_line :]).strip(self.separator + ' \t"'))
        self._bare_na = quotes_labels(text, layout)
        # A parser would leave no trace of these cells, and codes and withheld numbers need one.
        self._na = [cell for cell in options.na_everywhere if not is_number(cell) and not is_withheld(cell)]
        width, separator = self._fields[-1] + 1, self.separator.encode()
        self._rules = RowRules(name, separator, width, layout.length, header.last_line, has_header=not header.absent)
        if compression != "plain" and self.size >= decoded.SMALLEST_BYTES:
            self._decoded.keep(self._unpacked())
        footer = self._footer(layout, options)
        self._rules = replace(self._rules, footer_line=footer and footer[0])
        self.note_skipped(header, layout.rows, layout.lines, footer)
        rows = layout.body[: bisect_left(layout.lines[-len(layout.body) :], footer[0])] if footer else layout.body
        self._study([[row[field] for row in rows if field < len(row)] for field in self._fields], options, expected)

    def _study(self, columns: list[list[str]], options: FileOptions, expected: Sequence[str]) -> None:
        """Learn the decimal marks from the columns' first cells, and note any doubt about the model's columns."""
        na = options.na_anywhere
        columns = [[cell for cell in cells if cell not in na] for cells in columns]
        self._marks = list(map(decimal_shown, columns))
        self._mark = agreed(self._marks)
        # To ask a parser for these as numbers would only make it fail, and start again.
        firsts = (next((cell for cell in cells if not is_missing(cell)), "0") for cells in columns)
        self._worded = {column for column, first in enumerate(firsts) if not is_number(first)}
        named, dot_assumed = set(map(fold, expected)), self.separator not in ",;" and not any(self._marks)
        for column, cells in zip(self.header, columns, strict=True):
            if fold(column) in named:
                place = f"{self.name}, column {quote(column)}"
                self.notes = [*self.notes, *(f"{place}: {doubt}" for doubt in doubts(cells, options, dot_assumed))]

    def _first_lines(self, options: FileOptions, expected: Sequence[str]) -> str:
        head = self._head(_HEAD_LINES + (options.header or 0) + (options.skip or 0))
        if encoding.is_binary(head):
            raise StratError(f"{self.name} is not a table: it is neither text nor a Parquet or xlsx file")
        if self._codec is None and not encoding.decodes(head, "utf-8"):
            if (page := encoding.code_page(head, expected)) in ("cp1252", "latin-1"):
                advice = f"if its text looks wrong, {setting('`encoding`')}"
                self.notes = [f"{self.name} is not UTF-8 and was read as Windows-1252; {advice}"]
            else:
                self._codec = page
        return self._clean(head, 1).decode()

    def _footer(self, layout: TextLayout, options: FileOptions) -> tuple[int, Sequence[Row]] | None:
        def split(data: bytes) -> list[Row]:
            try:
                text = self._clean(data, 1).decode()
            except StratError:
                return []  # reading the rows tells of it, with the right line
            return [row for row, _ in split_rows(text, self.separator, strict=True)]

        body = layout.header.body(layout.rows, layout.lines, options)
        pieces = self._scan()
        return find_footer(pieces, self._rules.separator, layout.header.last_line, body, split) if body.rows else None

    def _unpacked(self) -> Iterator[bytes]:
        with self._open(RowSpan(self.size)) as read:
            yield from iter(partial(read, GLANCE_BYTES), b"")

    def _head(self, lines: int) -> bytes:
        """Give the first whole lines, enough of them to show the layout."""
        with self._open(RowSpan(self.size)) as read:
            head = read(HEAD_BYTES)
            while more := read(len(head)):
                if count_lines(head.strip()) > lines or len(head) > SPAN_BYTES:
                    return head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1 or None]
                head += more
        return head

    @contextmanager
    def _open(self, span: RowSpan) -> Iterator[Callable[[int], bytes]]:
        """Give a function that reads the span's next bytes, in an encoding that extends ASCII."""
        if pieces := self._decoded.pieces():
            yield lambda size: b"".join(islice(pieces, max(size // GLANCE_BYTES, 1)))
            return
        with open_bytes(self._path, self._compression, self.name) as stream:
            if encoding.is_wide(self._codec):
                with io.TextIOWrapper(stream, self._codec, newline="") as text:
                    try:
                        yield lambda size: text.read(size).encode()
                    except UnicodeError as error:
                        raise self._undecodable(self.name) from error
                return
            if span.start:
                stream.seek(span.start)
            elif stream.read(3) != codecs.BOM_UTF8:
                stream.seek(0)
            stop = span.stop
            yield stream.read if stop is None else lambda size: stream.read(min(size, stop - stream.tell()))

    def _clean(self, data: bytes, line: int) -> bytes:
        """Give a chunk as UTF-8 with Unix line ends."""
        if (zero := data.find(b"\0")) >= 0:
            raise damaged(self.name, ValueError(f"line {line + count_lines(data[:zero])} holds a zero byte"))
        if self._codec is None:
            data = encoding.to_utf8(data)
        elif not encoding.is_wide(self._codec):
            try:
                data = data.decode(self._codec.removesuffix("-sig")).encode()
            except UnicodeError as error:
                line += count_lines(data[: getattr(error, "start", 0)])
                raise self._undecodable(f"{self.name}, line {line}") from error
        if not data.isascii():
            data = data.replace(codecs.BOM_UTF8, b"")  # left inside a file that was joined from several
        return unix_lines(data.removesuffix(b"\x1a"))  # the end-of-file mark of DOS

    def _undecodable(self, place: str) -> StratError:
        way_out = setting("the right `encoding`")
        return StratError(f"{place}: the text is not valid {quote(self._codec)}; save the file as UTF-8, or {way_out}")

    def decimal(self, column: int | None = None) -> str | None:
        stated = super().decimal(column) or self._stated_decimal
        return stated or (None if column is None else self._marks[column]) or self._mark

    def spans(self) -> list[RowSpan]:
        if self._compression != "plain" or encoding.is_wide(self._codec):
            return [RowSpan(self.size)]
        ends = pairwise([*self._cuts, (self.size, 0)])
        return [RowSpan(stop - start, start, stop, line) for (start, line), (stop, _) in ends]

    def _scan(self) -> Iterator[tuple[bytes, int]]:
        """Read the file in chunks, and note on the way where it can be cut in spans."""
        offset = len(codecs.BOM_UTF8) if self._codec == "utf-8-sig" else 0
        for data, line in self._chunks(RowSpan(self.size), SCAN_BYTES):
            if offset - self._cuts[-1][0] >= SPAN_BYTES:
                self._cuts.append((offset, line))
            offset += len(data)
            yield data, line

    def _chunks(self, span: RowSpan, size: int) -> Iterator[tuple[bytes, int]]:
        with self._open(span) as read:
            yield from chunks(read, size, self._rules.separator, self.name, span.line)

    def _read(self, span: RowSpan, columns: list[int], numbers: Collection[int], glance: bool) -> Iterator[RawRows]:
        if self._compression != "plain" or self.size > min(KEPT_BYTES, CHUNK_BYTES // 2, SPAN_BYTES):
            yield from self._parsed(span, columns, numbers, glance)
            return
        for batch in self._kept:
            # A column that was kept as numbers is parsed again if its text is wanted.
            again = [column for column in columns if column not in numbers and batch.cells[column].dtype != object]
            texts = next(self._parsed(span, again, (), False)).cells if again else {}
            rows = slice(self.batch_rows(glance) if glance else None)
            yield RawRows({c: texts.get(c, batch.cells[c])[rows] for c in columns}, batch.lines[rows])

    @cached_property
    def _kept(self) -> list[RawRows]:
        """Give a small file's one batch. The model and the screening ask for it several times."""
        columns = range(len(self._fields))
        return list(self._parsed(RowSpan(self.size), columns, columns, False))

    def _parsed(
        self, span: RowSpan, columns: Sequence[int], numbers: Collection[int], glance: bool
    ) -> Iterator[RawRows]:
        pieces, footer = self._chunks(span, GLANCE_BYTES if glance else CHUNK_BYTES), self._rules.footer_line
        above = takewhile(lambda piece: not footer or piece[1] < footer, pieces)
        threads = 1 if glance or self.size < CHUNK_BYTES else THREADS.get()
        yield from filter(None, ahead(lambda piece: self._unguarded(*piece, columns, numbers), above, threads))

    def _unguarded(self, chunk: bytes, line: int, columns: Sequence[int], numbers: Collection[int]) -> RawRows | None:
        """Give the batch, without the apostrophes that keep a spreadsheet from taking text for formulas."""
        batch = self.parse_chunk(chunk, line, columns, numbers)
        if batch and b"'" in chunk and _GUARD.search(chunk):
            for column, cells in batch.cells.items():
                if cells.dtype.kind not in "biuf":
                    batch.cells[column] = np.fromiter(map(unguarded, cells), object, len(cells))
        return batch

    def parse_chunk(self, chunk: bytes, line: int, columns: Sequence[int], numbers: Collection[int]) -> RawRows | None:
        """Give numbers straight from a parser where it reads them all, and text for every other column."""
        mark = "," if self.decimal() == "," and self.separator != "," else "."
        numbers = {column for column in set(numbers) - self._worded if self.decimal(column) in (mark, None)}
        data = self._clean(chunk, line)
        data = single_spaced(data) if self.separator == " " else data
        plain = partial(self._plain, columns=columns, numbers=numbers, mark=mark)
        if self._rules.is_inside(data, line) and (cells := plain(data)):
            has_full_column = any(values.dtype.kind == "f" and not np.isnan(values).any() for values in cells.values())
            if has_full_column or not may_have_blank_line(data, self._rules.separator):
                return RawRows(cells, line + np.arange(len(cells[columns[0]])))
        whole, (data, lines) = data, self._rules.rows(data, line)
        if not len(lines):
            return None
        if data is not whole and (cells := plain(data)):
            return RawRows(cells, lines)
        data = without_bare_na(data, self._rules.separator) if self._bare_na else data
        cells = self._parse(data, len(lines), columns, numbers, mark)
        doubtful = [column for column in sorted(numbers) if not self._trusted(cells[column], column)]
        return RawRows(cells | self._parse(data, len(lines), doubtful, (), mark), lines)

    def _plain(self, data: bytes, columns: Sequence[int], numbers: Collection[int], mark: str) -> dict[int, Array]:
        """Give the cells by Arrow's parser, or none where that will not do."""
        mark_in_doubt = not all(map(self._has_mark, numbers)) and mark.encode() in data
        if mark_in_doubt or (self._bare_na and has_na(data)):
            return {}
        fields, numeric = [self._fields[column] for column in columns], {self._fields[column] for column in numbers}
        cells = arrow.parse(data, self.separator, self._rules.length, fields, numeric, mark, _COMMON_MISSING + self._na)
        return {column: cells[field] for column, field in zip(columns, fields, strict=True)} if cells else {}

    def _has_mark(self, column: int) -> bool:
        """With no sign yet of the decimal mark, 1.234 may be a whole number."""
        return self.separator == "," or self.decimal(column) is not None

    def _trusted(self, values: Array, column: int) -> bool:
        if values.dtype.kind != "f":
            return values.dtype.kind in "iub"
        return self._has_mark(column) and not np.isinf(values).any()

    def _parse(
        self, data: bytes, rows: int, columns: Sequence[int], numbers: Collection[int], mark: str
    ) -> dict[int, Array]:
        if not columns:
            return {}
        fields = {column: self._fields[column] for column in columns}
        try:
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=self.separator,
                header=None,
                usecols=list(fields.values()),
                dtype={field: object for column, field in fields.items() if column not in numbers},
                na_values={fields[column]: _COMMON_MISSING + self._na for column in numbers},
                keep_default_na=False,
                decimal=mark,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT,
            )
        except (ValueError, OverflowError) as error:
            if numbers:
                return self._parse(data, rows, columns, (), mark)
            raise damaged(self.name, error) from error
        if len(frame) != rows:
            raise StratError(f"{self.name} has quotes that do not pair up; save it again as CSV")
        return {column: frame[field].to_numpy() for column, field in fields.items()}
