"""Parquet files, streamed so that even one huge row group needs little memory."""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.readers.frames import array_of, column_names
from stratdsl.data.readers.names import trim
from stratdsl.data.readers.streams import damaged, reading
from stratdsl.data.readers.table import RawRows, RawTable, RowSpan
from stratdsl.errors import require
from stratdsl.numerics.arrays import Array

SPAN_ROWS = 500_000


class ParquetTable(RawTable):
    def __init__(self, path: Path, name: str, expected: Sequence[str] = ()) -> None:
        self.name, self.size, self._path = name, path.stat().st_size, path
        with self._open() as file:
            # pandas stores an index that has no name under a made-up one.
            stored = [field for field in file.schema_arrow.names if not field.startswith("__index_level_")]
            self._group_rows = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            metadata = _pandas_metadata(file.schema_arrow)
        # Of an index that counts, pandas keeps only the range.
        ranges = {key: steps for key, steps in _ranges(metadata, sum(self._group_rows)).items() if key not in stored}
        self.implied = {place: partial(_counted, steps) for place, steps in enumerate(ranges.values())}
        levels = len(metadata.get("column_indexes") or ()) > 1
        names = column_names([_levels(field) if levels else field for field in stored], expected)
        # pandas stores an index after the columns, but it comes first in a frame and in a CSV file.
        index = [str(i.get("name")) if isinstance(i, dict) else i for i in metadata.get("index_columns") or ()]
        places = sorted(range(len(stored)), key=lambda place: stored[place] not in index)
        self.header = [*map(trim, ranges), *(names[place] for place in places)]
        self._fields = [*ranges, *(stored[place] for place in places)]
        self.has_rows = any(self._group_rows)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = require("pyarrow.parquet", "parquet", f"reading {self.name}")
        arrow = require("pyarrow", "parquet", f"reading {self.name}")
        _register_pandas_types(arrow)
        with reading(self.name):
            try:
                # Without a buffer size, a column of a row group is read whole.
                # In nanoseconds, Spark's times would wrap round beyond the year 2262.
                options = {"buffer_size": 1 << 18, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
                with parquet.ParquetFile(self._path, **options) as file:
                    yield file
            except arrow.ArrowException as error:
                raise damaged(self.name, error) from error

    def spans(self) -> list[RowSpan]:
        spans, start, line, rows = [], 0, 1, 0
        total = max(sum(self._group_rows), 1)
        for stop, count in enumerate(self._group_rows, 1):
            rows += count
            if stop == len(self._group_rows) or rows + self._group_rows[stop] > SPAN_ROWS:
                spans.append(RowSpan(max(self.size * rows // total, 1), start, stop, line))
                start, line, rows = stop, line + rows, 0
        return spans

    def _read(self, span: RowSpan, columns: list[int], numbers: Collection[int], glance: bool) -> Iterator[RawRows]:
        if not self.has_rows:
            return
        groups = range(len(self._group_rows))[span.start : span.stop]
        # With no column at all there would be nothing to count rows by.
        names = [self._fields[column] for column in columns] or self._fields[-1:]
        line = span.line
        with self._open() as file:
            for batch in file.iter_batches(self.batch_rows(glance), groups, list(dict.fromkeys(names))):
                if batch.num_rows:
                    cells = {c: self._cells(batch, c, c in numbers) for c in columns}
                    yield RawRows(cells, np.arange(line, line + batch.num_rows))
                    line += batch.num_rows

    def _cells(self, batch: Any, column: int, is_number: bool) -> Any:
        name = self._fields[column]
        values = batch.column(batch.schema.get_all_field_indices(name)[self._fields[:column].count(name)])
        # As floats, long identifiers with gaps among them would lose digits.
        return array_of(values.to_pandas(date_as_object=False, integer_object_nulls=not is_number))


@cache
def _register_pandas_types(arrow: Any) -> None:
    """Until pandas has given Arrow a period or an interval, Arrow reads them as the numbers that store them."""
    arrow.array(pd.array([], dtype="period[M]"))


def _pandas_metadata(schema: Any) -> dict[str, Any]:
    try:
        metadata = schema.pandas_metadata
    except ValueError:
        return {}
    return metadata if isinstance(metadata, dict) else {}


def _ranges(metadata: Mapping[str, Any], rows: int) -> dict[str, range]:
    """Give the named range indexes. One of another length is left over from before the table was filtered."""
    indexes = (index for index in metadata.get("index_columns") or () if isinstance(index, dict) and index.get("name"))
    ranges = {str(i["name"]): range(i["start"], i["stop"], i["step"]) for i in indexes if i.get("kind") == "range"}
    return {name: values for name, values in ranges.items() if len(values) == rows}


def _counted(steps: range, lines: Array) -> Array:
    return steps.start + steps.step * (lines - 1)


def _levels(field: str) -> Any:
    """pandas stores a name of several levels as the text of a tuple."""
    try:
        label = ast.literal_eval(field) if field.startswith("(") else field
    except (ValueError, SyntaxError):
        return field
    return label if isinstance(label, tuple) else field
