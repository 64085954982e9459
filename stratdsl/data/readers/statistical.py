"""Stata and SAS files, which pandas reads whole, and which are then treated as frames."""

import codecs
import io
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.readers.encoding import to_utf8
from stratdsl.data.readers.frames import FrameTable
from stratdsl.data.readers.names import fold
from stratdsl.data.readers.streams import damaged, open_bytes
from stratdsl.errors import StratError, quoted

SIGNATURE = re.compile(
    rb"(?P<stata><stata_dta>|[\x66-\x73][\x01\x02]\x01)"
    rb"|(?P<xport>HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*)"
    rb"|(?P<sas7bdat>\0{12}\xc2\xea\x81\x60)"
)
_CARD = 80  # bytes, to a multiple of which a transport file is padded with spaces


class StatisticalTable(FrameTable):
    def __init__(self, path: Path, name: str, compression: str, encoding: str | None, expected: Sequence[str]) -> None:
        self.name, self._path, self._compression, self._encoding = name, path, compression, encoding
        frame, coded = self._load(expected)
        super().__init__(frame, expected)
        self.has_rows = len(frame) > 0
        if coded:
            self.notes = [f"{name}: special missing values, `.a` to `.z`, are read as missing in {quoted(coded, 3)}"]

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._load(())[0]

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's worker reads the file for itself."""
        return {key: value for key, value in vars(self).items() if key != "_frame"} | {"_arrays": {}}

    def _load(self, expected: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
        """Give the rows, and those of the model's columns that have special missing values."""
        with open_bytes(self._path, self._compression, self.name) as stream:
            data = stream.read()
        try:
            with warnings.catch_warnings(action="ignore"):
                if (kind := SIGNATURE.match(data)) and kind["stata"]:
                    return _stata(data, expected)
                if kind and kind["xport"]:
                    return _xport(data, expected, self._encoding, self.name)
                return _sas7bdat(data, expected, self._encoding)
        except StratError:
            raise
        except Exception as error:  # what pandas raises depends on which bytes are wrong
            raise damaged(self.name, error) from error


def _with_holes(frame: pd.DataFrame, expected: Sequence[str]) -> list[str]:
    """List the columns that have missing cells, from the first that the model names to the last, as a range may."""
    wanted = set(map(fold, expected))
    places = [place for place, name in enumerate(frame.columns) if fold(name) in wanted]
    return [name for name in frame.columns[places[0] : places[-1] + 1] if frame[name].hasnans] if places else []


def _stata(data: bytes, expected: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        frame, value_labels = reader.read(), reader.value_labels()
        # pandas would refuse the whole file if two codes of any column had one label.
        for name, labels in zip(frame.columns, map(value_labels.get, reader._lbllist), strict=True):
            if labels:
                texts = {code: labels.get(code, code) for code in np.unique(frame[name].dropna()).tolist()}
                frame[name] = pd.Categorical(frame[name].map(texts), list(dict.fromkeys(texts.values())), ordered=True)
    if not (holed := _with_holes(frame, expected)):
        return frame, []
    raw = {"convert_missing": True, "convert_dates": False, "convert_categoricals": False}
    codes = pd.read_stata(io.BytesIO(data), columns=holed, **raw)
    return frame, [name for name in holed if any(str(code) != "." for code in codes[name][frame[name].isna()])]


def _xport(data: bytes, expected: Sequence[str], encoding: str | None, name: str) -> tuple[pd.DataFrame, list[str]]:
    from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

    if b"LIBRARY HEADER" not in data[:_CARD] or data.count(b"HEADER RECORD*******MEMBER") > 1:
        raise StratError(f"{name} is not one table in SAS's transport format of version 5; save it so, or as CSV")
    with pd.read_sas(io.BytesIO(data), format="xport", encoding=None, iterator=True) as reader:
        # pandas takes any blank text in the last rows for padding, and so would lose those rows.
        body, length = data[reader.record_start :], reader.record_length
        reader.nobs = -(-max(len(body.rstrip(b" ")), len(body) - _CARD + 1) // length)
        if len(data) % _CARD or reader.nobs * length > len(body):
            raise ValueError("its last row is incomplete")
        frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    rows = np.frombuffer(body, np.uint8, reader.nobs * length).reshape(-1, length)
    holed, coded, start = _with_holes(frame, expected), [], 0
    for column, field in zip(frame.columns, reader.fields, strict=True):
        if column in holed and (rows[frame[column].isna(), start] != ord(".")).any():
            coded.append(column)
        start += field["field_length"]
        if field["ntype"] == "numeric":
            values = frame[column].mask(frame[column].abs() < 1e-78, 0.0)  # pandas gives 5.4e-79 for a zero
            if (form := field["nform"].decode().upper()) in (*sas_date_formats, *sas_datetime_formats):
                microseconds = (values * (86_400e6 if form in sas_date_formats else 1e6)).round()
                values = np.datetime64("1960-01-01") + microseconds.to_numpy().astype("timedelta64[us]")
            frame[column] = values
    return _decoded(frame, encoding), coded


def _sas7bdat(data: bytes, expected: Sequence[str], encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    with pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=None, iterator=True) as reader:
        frame = reader.read()
    if len(frame) != reader.row_count:
        raise ValueError(f"it has {len(frame):,} of {reader.row_count:,} rows")
    if "" in frame.columns:
        raise ValueError("some of its columns have no name")
    with suppress(LookupError):
        encoding = encoding or codecs.lookup(reader.inferred_encoding).name
    coded = []
    for name in (name for name in _with_holes(frame, expected) if frame[name].dtype == float):
        # A missing number is a NaN whose third byte is the complement of its code: 1 or "." for a plain one.
        codes = ~(frame[name][frame[name].isna()].to_numpy().view(np.uint64) >> 40).astype(np.uint8)
        if not np.isin(codes, [1, ord("."), 0xFF]).all():
            coded.append(name)
    return _decoded(frame, encoding), coded


def _decoded(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    def text(cell: bytes) -> str:
        # SAS cuts text to a width in bytes, even within a character.
        return cell.decode(encoding, "replace") if encoding else to_utf8(cell).decode()

    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        frame[name] = frame[name].map({cell: text(cell) for cell in frame[name].dropna().unique()})
    return frame
