"""Data already in memory."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Column
from stratdsl.data.readers.cells import Cells
from stratdsl.data.readers.header import best_names, joined_levels
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.names import trim
from stratdsl.data.readers.options import DETECT, FileOptions
from stratdsl.data.readers.source import Source
from stratdsl.data.readers.table import RawRows, RawTable, RowSpan
from stratdsl.errors import StratError, printable, require
from stratdsl.numerics.arrays import Array

_SHORT = 10_000  # rows


class FrameTable(RawTable):
    name = "the data frame"

    def __init__(self, frame: pd.DataFrame, expected: Sequence[str]) -> None:
        names = column_names(list(frame.columns), expected)
        # `set_index(drop=False)` leaves a level and a column of one name; the column is enough.
        levels = {i: trim(str(name)) for i, name in enumerate(frame.index.names) if name is not None}
        self._levels = [i for i, name in levels.items() if name not in names]
        self._frame, self._arrays = frame, dict[int, Any]()
        self.header = [levels[i] for i in self._levels] + names
        self.size, self._types = len(frame), frame.dtypes.tolist()
        self.may_hold_text = bool(self._levels) or any(dtype.kind not in "biufcmM" for dtype in self._types)

    @property
    def unnamed_times(self) -> pd.Index | None:
        """Give an index of times that has no name, and so is no column."""
        index = self._frame.index
        return index if index.name is None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else None

    def _read(self, span: RowSpan, columns: list[int], numbers: Collection[int], glance: bool) -> Iterator[RawRows]:
        # Taking a column from a frame is slow beside a few hundred cells, so the doubles are taken together.
        # They are kept for the next reading.
        is_short, first = self.size <= _SHORT, len(self._levels)
        arrays = self._arrays if is_short else {}
        doubles = [i for i in columns if i not in arrays and i >= first and self._types[i - first] == np.float64]
        if doubles and is_short:
            arrays |= zip(doubles, self._frame.take(np.array(doubles) - first, axis=1).to_numpy().T, strict=True)
        arrays |= {column: self._array(column) for column in columns if column not in arrays}
        step = self.batch_rows(glance)
        for start in range(0, self.size, step):
            stop = min(start + step, self.size)
            yield RawRows({i: arrays[i][start:stop] for i in columns}, np.arange(start + 1, stop + 1))

    def _array(self, column: int) -> Any:
        if column < len(self._levels):
            return array_of(self._frame.index.get_level_values(self._levels[column]))
        return array_of(self._frame.iloc[:, column - len(self._levels)])


def column_names(labels: Sequence[Any], expected: Sequence[str]) -> list[str]:
    """Give the names of a frame's columns. Several levels are read as the rows of a file's header are."""
    plain = [trim(str(label)) for label in labels]
    depth = max((len(label) for label in labels if isinstance(label, tuple)), default=0)
    if depth < 2:
        return plain
    padded = [(*(label if isinstance(label, tuple) else [label]), *[""] * depth)[:depth] for label in labels]
    levels = [[label_text(part) for part in level] for level in zip(*padded, strict=True)]
    # `reset_index` gives a column a name in the top level only.
    singles = [[part or top for part, top in zip(level, levels[0], strict=True)] for level in levels]
    return best_names([*joined_levels(levels), *singles, plain], expected)


def array_of(series: pd.Series | pd.Index) -> Any:
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def open_frame(frame: Any, options: FileOptions = DETECT, expected: Sequence[str] = ()) -> Source:
    """Open a pandas DataFrame, a dict of arrays, a structured array, or anything with `to_pandas()`."""
    table = FrameTable(as_frame(frame), expected)
    source = Source(table.name, [table], options)
    source.in_memory = True
    return source


def as_frame(data: Any) -> pd.DataFrame:
    """Convert any table with named columns, and keep every digit of its whole numbers."""
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        converted = data.to_pandas()
        is_arrow = hasattr(data, "__arrow_c_stream__") and isinstance(converted, pd.DataFrame)
        data = _with_exact_integers(converted, data) if is_arrow else converted
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (ValueError, TypeError) as error:
            raise StratError(
                f"the data's columns must be one-dimensional and of one length: {printable(error)}"
            ) from error
    raise StratError(
        f"the data must have named columns, and a {type(data).__name__} has none; "
        "pass a pandas DataFrame, a dict of arrays or a structured array"
    )


def _with_exact_integers(frame: pd.DataFrame, table: Any) -> pd.DataFrame:
    """Arrow and polars convert whole numbers with gaps among them to floats, in which long identifiers merge."""
    for place, (name, values) in enumerate(frame.items()):
        if values.dtype == float and values.abs().max() >= 2**53:
            arrow = require("pyarrow", "parquet", "reading an Arrow table").table(table)
            column = arrow.column(str(name) if frame.columns.is_unique else place)
            frame.isetitem(place, column.to_pandas(integer_object_nulls=True).to_numpy())
    return frame


def convert_values(values: Sequence[object], column: Column, options: FileOptions = DETECT) -> Array:
    """Give a few Python values as the typed array that a column of them would give."""
    array = np.fromiter(values, dtype=object, count=len(values))
    (partition,) = open_frame(pd.DataFrame({column.name: pd.Series(array, dtype=object)}), options).partitions()
    return partition.convert(Cells(array, column.name), 0, column.kind, column.loose)
