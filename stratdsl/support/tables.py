"""Writing tables in which text stays text, and which the readers read back alike."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, printable, quote, require
from stratdsl.support.files import AnyPath, check_writable, replacing

_PART = r"[0-9.,]+([eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"[-+]?{_PART}(%|( ?[-+] ?{_PART})?(i|j|im))?")
_FORMULA = re.compile(r"'*\s*[-+=@]")
# What a terminal would obey, and what UTF-8 cannot spell. Tabs and line breaks are quoted instead.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Dialect:
    """How to write text for a model whose `data` statement has reading options."""

    decimal: str = "."
    byte_order_mark: bool = False  # which overrides a stated encoding
    skip: int = 0  # blank lines under the header


PLAIN = Dialect()


def _is_parquet(path: AnyPath) -> bool:
    return Path(path).suffix.lower() in (".parquet", ".pq")


def check_table_path(path: AnyPath) -> None:
    check_writable(path)
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".npz", ".json", ".gz", ".zip", ".dta", ".xpt", ".sas7bdat"):
        raise StratError(f"cannot write {printable(os.fspath(path))}: a table is written as .csv, .tsv or .parquet")
    if _is_parquet(path):
        require("pyarrow", "parquet", "Writing Parquet")


def write_table(frames: Iterable[pd.DataFrame], out: AnyPath | TextIO, dialect: Dialect = PLAIN) -> None:
    """Write Parquet or TSV by the path's ending, and else CSV. A stream gets all of the table or nothing."""
    separator = ";" if dialect.decimal == "," else ","
    if not isinstance(out, str | os.PathLike):
        out.writelines(list(_text(frames, separator, dialect)))
    elif _is_parquet(out):
        with replacing(out) as file:
            _storable(pd.concat(frames, ignore_index=True), out).to_parquet(file, index=False)
    else:
        separator = "\t" if Path(out).suffix.lower() == ".tsv" else separator
        with replacing(out) as file:
            file.writelines(text.encode() for text in _text(frames, separator, dialect))


def _storable(frame: pd.DataFrame, path: AnyPath) -> pd.DataFrame:
    """Make text of each column of mixed types, such as a sheet's 101 and A7: Parquet has one type per column.

    It has none for complex numbers, so they are text too.
    """
    arrow = require("pyarrow", "parquet", "Writing Parquet")
    if repeated := list(frame.columns[frame.columns.duplicated()]):
        raise StratError(
            f"cannot write {printable(os.fspath(path))}: Parquet needs distinct names, and {quote(repeated[0])} "
            "is repeated; rename one in the data, or write CSV"
        )
    for name in frame.columns[[isinstance(dtype, np.dtype) and dtype.kind in "Oc" for dtype in frame.dtypes]]:
        try:
            arrow.array(frame[name], from_pandas=True)
        except (arrow.ArrowException, OverflowError, TypeError, ValueError):
            frame[name] = frame[name].map(str, na_action="ignore")
    return frame


def _text(frames: Iterable[pd.DataFrame], separator: str, dialect: Dialect) -> Iterator[str]:
    style = {"index": False, "sep": separator, "decimal": dialect.decimal, "lineterminator": "\n"}
    for place, frame in enumerate(frames):
        safe = frame.set_axis([_guarded(str(name)) for name in frame.columns], axis=1)
        for column, dtype in enumerate(frame.dtypes):
            if dtype.kind not in "biufcmM":
                cells = frame.iloc[:, column]
                if pd.api.types.infer_dtype(cells) in ("string", "categorical"):
                    safe.isetitem(column, cells.map({cell: _cell(cell, dialect) for cell in cells.dropna().unique()}))
                else:  # lists cannot be hashed, and True would be merged with 1
                    safe.isetitem(column, pd.Series([_cell(cell, dialect) for cell in cells], cells.index, object))
        if not place:
            mark = "\ufeff" if dialect.byte_order_mark else ""
            yield mark + safe[:0].to_csv(**style) + "\n" * dialect.skip
        yield safe.to_csv(header=False, **style)


def _cell(cell: Any, dialect: Dialect) -> Any:
    if isinstance(cell, str):
        return _guarded(cell)
    if isinstance(cell, float | Decimal) and not pd.isna(cell):  # pandas changes the mark only in a column of floats
        return str(cell).replace(".", dialect.decimal)
    return cell.tolist() if isinstance(cell, np.ndarray) else cell  # NumPy would wrap a long one, or cut it short


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text.strip())


def _guarded(text: str) -> str:
    """A leading apostrophe is how spreadsheets are told that a cell is text."""
    text = _CONTROL.sub(lambda match: printable(match[0]), re.sub("\r\n?", "\n", text))
    return "'" + text if _is_formula(text) else text


def unguarded(cell: Any) -> Any:
    """Remove the apostrophe that was put before a cell when it was written."""
    return cell[1:] if isinstance(cell, str) and cell.startswith("'") and _is_formula(cell[1:]) else cell
