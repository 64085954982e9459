"""The cells that `na` declares missing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from stratdsl.data.readers.cells import Cells
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.names import trim
from stratdsl.data.readers.numbers import parse_number


def blanked(cells: Cells, na: Sequence[str], mark: str) -> Cells:
    """`cells` with those emptied that `na` lists: text as written, and numbers by value. `mark` is the decimal mark."""
    if not na:
        return cells
    codes = [code for text in na if (code := _value(text, ".")) is not None]
    series = pd.Series(cells.values, dtype=cells.values.dtype)
    if series.dtype.kind == "f":
        # In a column of float32, -99.99 is the float32 nearest to it.
        values = series.to_numpy(getattr(series.dtype, "numpy_dtype", None), na_value=np.nan)
        with np.errstate(over="ignore"):
            rows = np.isin(values, np.array(codes).astype(values.dtype))
    elif series.dtype.kind in "iu":
        rows = series.isin(codes).to_numpy(bool)
    else:
        texts = (value if isinstance(value, str) else label_text(value) for value in cells.distinct)
        listed = [trim(text) in na or (bool(codes) and _value(text, mark) in codes) for text in texts]
        rows = cells.spread(np.array(listed, bool), False)
    if not rows.any():
        return cells
    if not isinstance(series.dtype, np.dtype):
        return replace(cells, values=series.mask(rows).array)
    # As floats, long identifiers would lose digits.
    whole = series.dtype.kind == "b" or (series.dtype.kind in "iu" and series.abs().max() > 2**53)
    return replace(cells, values=(series.astype(object) if whole else series).mask(rows).to_numpy())


def _value(text: str, mark: str) -> float | None:
    """By the other decimal mark if need be, since a code is often written the same way in every locale."""
    value = parse_number(text, mark)
    return parse_number(text, "," if mark == "." else ".") if value is None else value
