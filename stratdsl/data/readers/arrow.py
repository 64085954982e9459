"""Plain rows of delimited text through Arrow's parser, which also counts each row's fields.

It reports no errors. Whatever it cannot read exactly as the general path would, it leaves to that path.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array

SMALLEST_BYTES = 512 << 10  # less text would not repay the import


def parse(
    data: bytes,
    separator: str,
    length: int,
    fields: Collection[int],
    numbers: Collection[int],
    mark: str,
    missing: Sequence[str],
) -> dict[int, Array] | None:
    """Give these `fields` of rows that have `length` fields and no quotes: floats for `numbers`, and else text."""
    if len(data) < SMALLEST_BYTES or not fields or b'"' in data:
        return None
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    types = {str(field): pyarrow.float64() if field in numbers else text for field in fields}
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(data),
            csv.ReadOptions(column_names=list(map(str, range(length))), use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=missing, decimal_point=mark
            ),
        )
    except (pyarrow.ArrowException, OverflowError):
        return None
    cells = {}
    for field, column in zip(fields, table.columns, strict=True):
        if (values := _numbers(column) if field in numbers else _texts(column.combine_chunks())) is None:
            return None
        cells[field] = values
    return cells


def _numbers(column: Any) -> Array | None:
    values = column.to_numpy()
    # Arrow takes more spellings of NaN, and a long whole number or the integer -0 would not stay one.
    plain = values[~np.isnan(values)] if column.null_count else values
    if len(plain) + column.null_count < len(values) or not max(plain.max(initial=0), -plain.min(initial=0)) < 2.0**53:
        return None
    minus_zero = values.view(np.int64).min() == np.iinfo(np.int64).min
    return None if minus_zero and np.array_equal(plain, np.floor(plain)) else values


def _texts(column: Any) -> Array:
    return np.array([text.lstrip(" ") for text in column.dictionary.to_pylist()], object)[column.indices.to_numpy()]
