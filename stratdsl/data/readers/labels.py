"""Labels: one canonical text for a level, however a file or a frame holds it."""

import datetime
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.readers.cells import Cells, is_null
from stratdsl.data.readers.encoding import to_utf8
from stratdsl.data.readers.names import trim

DURATIONS = "durations"  # the name of categories that spell them
# No leading zeros: `007` and `01.0` are codes, not numbers.
_NUMERALS = {mark: re.compile(rf"([-\u2212]?)(0|[1-9][0-9]*)(?:[{mark}]([0-9]+))?") for mark in ".,"}
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")


def label_text(value: object, decimal: str = ".") -> str:
    """Give the text of one label: trimmed, with `3.0` as `3`, and empty for a missing value."""
    if isinstance(value, bytes):
        value = to_utf8(value).decode()
    if isinstance(value, str):
        return _from_text(trim(value), decimal)
    if is_null(value):
        return ""
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    if isinstance(value, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.timedelta64 | pd.Timedelta):
        return str(pd.Timedelta(value)).removesuffix(" 00:00:00")
    return _from_text(format(value, "f") if isinstance(value, Decimal) else trim(str(value)), ".")


def _from_text(text: str, decimal: str) -> str:
    if decimal == "," and _THOUSANDS.fullmatch(text):
        return text.replace(".", "")
    match = _NUMERALS[decimal].fullmatch(text) or _NUMERALS["."].fullmatch(text)
    if match is None:
        return str(text)
    sign, whole, part = match.groups("")
    digits = f"{whole}.{part}" if part.strip("0") else whole
    return "-" + digits if sign and digits != "0" else digits


def to_labels(cells: Cells, decimal: str) -> pd.Categorical:
    """Give categories in order of appearance, or in an ordered categorical's own, with code -1 for an empty cell."""
    declared = [label_text(value, decimal) for value in _ordered_categories(cells.values)]
    levels = {text: code for code, text in enumerate(dict.fromkeys(filter(None, declared)))}
    texts = (label_text(value, decimal) for value in cells.distinct)
    codes = np.array([levels.setdefault(text, len(levels)) if text else -1 for text in texts], dtype=np.int32)
    categories = pd.Index(list(levels), dtype=object, name=DURATIONS if cells.values.dtype.kind == "m" else None)
    return pd.Categorical.from_codes(cells.spread(codes, -1), categories, ordered=bool(declared), validate=False)


def _ordered_categories(values: Any) -> list[Any]:
    if getattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered", False):
        values = values.__arrow_array__().to_pandas().array
    return list(values.categories) if isinstance(values, pd.Categorical) and values.ordered else []
