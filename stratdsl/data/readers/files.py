"""From a path, a glob or a folder to a source."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote

from stratdsl.data.readers.delimited import DelimitedTable
from stratdsl.data.readers.excel import SheetTable
from stratdsl.data.readers.names import fold, trim
from stratdsl.data.readers.options import DETECT, FileOptions
from stratdsl.data.readers.parquet import ParquetTable
from stratdsl.data.readers.source import Source
from stratdsl.data.readers.statistical import SIGNATURE, StatisticalTable
from stratdsl.data.readers.streams import file_format, open_bytes, reading
from stratdsl.data.readers.table import RawTable
from stratdsl.errors import StratError, listing, nearest, printable, quote, require
from stratdsl.support.files import note_input

_LITTER = (".", "_", "~$")  # checksums, Spark's _SUCCESS, and the lock file of an open workbook
_SPARK_LITTER = ("_temporary", "_delta_log", "_started_", "_committed_", "_spark_metadata")


def open_files(
    pattern: str | Path, options: FileOptions = DETECT, expected: Sequence[str] = (), base: Path | None = None
) -> Source:
    """Open a file, the files of a glob in natural order, or a folder of Parquet parts.

    A relative `pattern` starts from `base`. `expected` holds names that may be columns, to tell a header from a title.
    """
    base = base or Path()
    name = printable(base / pattern)
    tables: list[RawTable] = []
    with reading(name):
        for path, constants in _find(os.path.expanduser(pattern), base, name):
            hints = [*expected, *tables[0].header] if tables else expected
            tables.append(_open(path, constants, options, hints))
    if not any(table.has_rows for table in tables):
        raise StratError(f"{name} has a header but no rows under it")
    return Source(name, tables, options)


def file_labels(source: Source) -> tuple[list[str], list[str]]:
    """Give each file's name without folder or ending, and a warning if that leaves two alike."""
    names = [table.name for table in source.tables]
    labels = [Path(re.sub(r"(?i)\.(gz|bz2|xz|zst|zip)$", "", name)).stem for name in names]
    if not (shared := [label for label, count in Counter(labels).items() if count > 1]):
        return labels, []
    alike = listing([name for name, label in zip(names, labels, strict=True) if label == shared[0]], 3)
    return labels, [f"{alike} share the label {quote(shared[0])}; to tell them apart, give them different names"]


def _open(path: Path, constants: dict[str, str], options: FileOptions, expected: Sequence[str]) -> RawTable:
    name, path = printable(path), path.absolute()
    if not path.is_file():
        raise StratError(f"{name} is a pipe or a device, which cannot be read twice; save the data to a file")
    note_input(path)
    kind = file_format(path, name)
    if kind == "parquet":
        table = ParquetTable(path, name, expected)
        for column, label in constants.items():
            if column not in table.header:
                table.add_label(trim(column), label)
        return table
    if kind == "xlsx":
        return SheetTable(path, name, options, expected)
    with open_bytes(path, kind, name) as stream:
        first_line = stream.readline(1 << 20)
    if SIGNATURE.match(first_line):
        return StatisticalTable(path, name, kind, options.encoding, expected)
    return _open_text(partial(DelimitedTable, path, name, kind, expected=expected), first_line, options, expected)


def _open_text(
    read: Callable[[FileOptions], RawTable], first_line: bytes, options: FileOptions, expected: Sequence[str]
) -> RawTable:
    """An output has its own separator, and names on its first line, whatever the model states of its data's layout."""
    if options.separator is None and options.header is None:
        return read(options)
    cells = re.split("[,;\t]", first_line.decode("utf-8-sig", "replace").partition("\r")[0])
    named = {fold(cell.strip('"\n')) for cell in cells} & set(map(fold, expected))
    as_output = replace(options, separator=None, header=1)
    if options.header == 0:
        has_names = any(re.fullmatch(r"column_\d+", name) for name in named)
        return read(replace(as_output, skip=None) if has_names else options)
    if not named:
        return read(options)
    with suppress(StratError):
        if named & set(map(fold, (table := read(options)).header)):
            return table
    return read(as_output)


def _find(pattern: str, base: Path, name: str) -> list[tuple[Path, dict[str, str]]]:
    """Give each file, with the columns that its folders' names give."""
    # A model written on Windows should find its data elsewhere too.
    spellings = dict.fromkeys([pattern, pattern.replace("\\", "/")])
    for spelling in spellings:
        if (path := base / spelling).is_dir():
            return _parts(path, name)
        if path.exists():
            return [(path, {})]
    for spelling in spellings:
        if files := _matches(spelling, base):
            return files
    raise _not_found(pattern, base / pattern, name)


def _matches(pattern: str, base: Path) -> list[tuple[Path, dict[str, str]]]:
    """Give the files of a glob. Below its fixed part, Parquet parts are treated as those of a folder are."""
    spelled = Path(pattern).parts
    fixed = next((i for i, part in enumerate(spelled) if re.search(r"[*?[]", part)), len(spelled))
    asked = any(part.startswith(_LITTER) for part in spelled[fixed:])
    files = []
    for match in sorted(set(map(Path, glob.glob(pattern, root_dir=base, recursive=True))), key=_natural):
        path, inner = base / match, Path(*match.parts[fixed:])
        if not path.is_file() or path.name.startswith(("~$", "_SUCCESS")):
            continue
        parquet = _is_parquet(path)
        unwanted = _is_litter(inner) if parquet else any(part.startswith(_SPARK_LITTER) for part in inner.parts)
        if asked or not unwanted:
            files.append((path, _folder_columns(inner) if parquet else {}))
    return files


def _is_litter(path: Path) -> bool:
    return any(part.startswith(_LITTER) for part in path.parts)


def _not_found(pattern: str, path: Path, name: str) -> StratError:
    if "://" in pattern:
        return StratError(f"{printable(pattern)} is an address, and only files are read; download it first")
    if re.search(r"[*?[]", pattern):
        return StratError(f"no file matches {name}")
    match = nearest(path.name, sorted(other.name for other in path.parent.glob("*")), 0.7)
    return StratError(f"{name} does not exist" + (f"; did you mean {quote(match[0])}?" if match else ""))


def _parts(folder: Path, name: str) -> list[tuple[Path, dict[str, str]]]:
    inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = [path for path in inside if not _is_litter(path)]
    parts = [path for path in files if _is_parquet(folder / path)]
    if not parts:
        raise StratError(f"{name} is a folder with no Parquet files; name a file, or a pattern such as {name}/*.csv")
    return [(folder / part, _folder_columns(part)) for part in sorted(parts, key=_natural)]


def _is_parquet(path: Path) -> bool:
    # A part that is named as one but damaged must be reported, not left out.
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _folder_columns(part: Path) -> dict[str, str]:
    """Give the columns in a path such as `year=2024/region=north/part-0.parquet`."""
    keys = dict.fromkeys(unquote(folder.partition("=")[0]) for folder in part.parent.parts if "=" in folder)
    if not keys:
        return {}
    arrow, dataset = (require(module, "parquet", "reading Parquet") for module in ("pyarrow", "pyarrow.dataset"))
    # As text, since the reader types every column itself, and 007 is a label.
    hive = dataset.HivePartitioning(arrow.schema([(key, arrow.string()) for key in keys]))
    values = dataset.get_partition_keys(hive.parse(part.as_posix()))
    return {key: values.get(key) or "" for key in keys}


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Give a key that puts part2 before part10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if i % 2 else piece.casefold() for i, piece in enumerate(pieces)], str(path)
