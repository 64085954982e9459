"""From a path, a glob or a folder to a source."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from stratdsl.data.readers.delimited import DelimitedTable
from stratdsl.data.readers.excel import SheetTable
from stratdsl.data.readers.options import DETECT, FileOptions
from stratdsl.data.readers.parquet import ParquetTable
from stratdsl.data.readers.source import Source
from stratdsl.data.readers.streams import file_format, reading
from stratdsl.data.readers.table import Table
from stratdsl.errors import StratError, nearest, printable, quote

_LITTER = (".", "_", "~$")  # checksums, Spark's _SUCCESS, and the lock file of an open workbook


def open_files(
    pattern: str | Path, options: FileOptions = DETECT, expected: Sequence[str] = (), base: Path | None = None
) -> Source:
    """A file, the files of a glob in natural order, or a folder of Parquet parts.

    A relative `pattern` starts from `base`. `expected` holds names that may be columns, to tell a header from a title.
    """
    base = base or Path()
    name = printable(base / pattern)
    tables: list[Table] = []
    with reading(name):
        for path, constants in _find(os.path.expanduser(pattern), base, name):
            hints = [*expected, *tables[0].header] if tables else expected
            tables.append(_open(path, constants, options, hints))
    if not any(table.has_rows for table in tables):
        raise StratError(f"{name} has a header but no rows under it")
    return Source(name, tables, options)


def _open(path: Path, constants: dict[str, str], options: FileOptions, expected: Sequence[str]) -> Table:
    name, path = printable(path), path.absolute()
    if not path.is_file():
        raise StratError(f"{name} is a pipe or a device, which cannot be read twice; save the data to a file")
    kind = file_format(path, name)
    if kind == "parquet":
        return ParquetTable(path, name, constants)
    if kind == "xlsx":
        return SheetTable(path, name, options, expected)
    return DelimitedTable(path, name, kind, options, expected)


def _find(pattern: str, base: Path, name: str) -> list[tuple[Path, dict[str, str]]]:
    """Each file, with the columns that its folders' names give."""
    # A model written on Windows should find its data elsewhere too.
    spellings = dict.fromkeys([pattern, pattern.replace("\\", "/")])
    for spelling in spellings:
        if (path := base / spelling).is_dir():
            return _parts(path, name)
        if path.exists():
            return [(path, {})]
    for spelling in spellings:
        paths = [base / match for match in glob.glob(spelling, root_dir=base, recursive=True)]
        if files := [path for path in paths if path.is_file() and not path.name.startswith(("~$", "_SUCCESS"))]:
            return [(path, {}) for path in sorted(set(files), key=_natural)]
    raise _not_found(pattern, base / pattern, name)


def _not_found(pattern: str, path: Path, name: str) -> StratError:
    if "://" in pattern:
        return StratError(f"{printable(pattern)} is an address, and only files are read; download it first")
    if re.search(r"[*?[]", pattern):
        return StratError(f"no file matches {name}")
    match = nearest(path.name, sorted(other.name for other in path.parent.glob("*")), 0.7)
    return StratError(f"{name} does not exist" + (f"; did you mean {quote(match[0])}?" if match else ""))


def _parts(folder: Path, name: str) -> list[tuple[Path, dict[str, str]]]:
    inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = [path for path in inside if not any(part.startswith(_LITTER) for part in path.parts)]
    # A part that is named as one but damaged must be reported, not left out.
    parts = [
        path for path in files if path.suffix.lower() in (".parquet", ".parq", ".pq") or _is_parquet(folder / path)
    ]
    if not parts:
        raise StratError(f"{name} is a folder with no Parquet files; name a file, or a pattern such as {name}/*.csv")
    return [(folder / part, _folder_columns(part)) for part in sorted(parts, key=_natural)]


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _folder_columns(part: Path) -> dict[str, str]:
    """The columns in a path such as `year=2024/region=north/part-0.parquet`."""
    pairs = (folder.split("=", 1) for folder in part.parent.parts if "=" in folder)
    return {unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def _natural(path: Path) -> tuple[list[int | str], str]:
    """A key that puts part2 before part10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if i % 2 else piece.casefold() for i, piece in enumerate(pieces)], str(path)
