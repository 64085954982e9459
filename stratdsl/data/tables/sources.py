"""The `data` statement, and the matrix files that a model names."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np

from stratdsl.data.readers import FileOptions, Source, open_files, open_frame, read_text
from stratdsl.data.readers.options import DATE_ORDERS, Only
from stratdsl.errors import StratError, printable
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Argument, Count, Registry

SOURCES: "Registry[DataFile | Matrices]" = Registry("source")
Lines: TypeAlias = Annotated[int, Argument("number", lo=0, whole=True)]
# Names that the checker does not look for in the table that `data`, `reshape` and `join` make together.
Name: TypeAlias = Annotated[str, Argument("name")]
Names: TypeAlias = Annotated[tuple[str, ...], Argument("names")]


@dataclass(frozen=True)
class File:
    """A path or glob, and how to read it."""

    name: ClassVar[str]
    path: Annotated[str, Argument("pattern")]
    _: KW_ONLY
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: Annotated[Any, Argument("sheet", lo=1, whole=True)] = None
    dates: Annotated[str, Argument("text", choices=DATE_ORDERS)] | None = None
    missing: Annotated[str, Argument("text", choices=("drop", "error"))] = "drop"
    na: Annotated[tuple[str | Only, ...], Argument("na")] = ()
    header: Lines | None = None
    skip: Lines | None = None

    def __post_init__(self) -> None:
        self.options  # noqa: B018

    @property
    def options(self) -> FileOptions:
        return FileOptions(
            self.separator, self.decimal, self.encoding, self.sheet, self.dates, self.na, self.header, self.skip
        )


@SOURCES.register("file")
@dataclass(frozen=True, kw_only=True)
class DataFile(File):
    """A path or glob, relative to the model file. `data "returns.csv"` is short for `data file("returns.csv")`.
    `source` names a new column of labels: each row's file, without folder or ending."""

    source: Name | None = None


@SOURCES.register("matrices")
@dataclass(frozen=True)
class Matrices(File):
    """Each file is a labelled covariance or correlation matrix, which stands for that many `rows` of a Gaussian."""

    rows: Count
    source: Name | None = None


def open_data(data: Any, options: FileOptions, expected: Sequence[str], base: Path | None = None) -> Source:
    """Open a path, a glob or a data frame as a source of rows."""
    if isinstance(data, str | os.PathLike):
        return open_files(os.fspath(data), options, expected, base)
    return open_frame(data, options, expected)


def read_matrix(path: str) -> Array:
    """Read a small table of numbers, with or without a header."""
    lines = [(number, line) for number, line in enumerate(read_text(path)[0].splitlines(), 1) if line.strip(" \t,;")]
    separator = next((mark for mark in ";\t," if any(mark in line for _, line in lines)), None)
    rows: list[list[float]] = []
    for number, line in lines:
        cells = [cell.strip(' "').replace(",", ".") for cell in line.split(separator)]
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            if number == lines[0][0] and not any(cell[:1].isdigit() for cell in cells):
                continue
            rows.append([np.nan])
        if not np.isfinite(rows[-1]).all() or len(rows[-1]) != len(rows[0]):
            raise StratError(f"{printable(path)}, line {number}: every row of a matrix needs the same count of numbers")
    if not rows:
        raise StratError(f"{printable(path)} holds no numbers")
    return np.array(rows)
