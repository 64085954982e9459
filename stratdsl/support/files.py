"""Writing files whole or not at all, and tables in which text stays text."""

import contextlib
import glob
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TextIO, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, printable, quote, require

AnyPath: TypeAlias = str | os.PathLike[str]

_PART = r"[0-9.,]+([eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"[-+]?{_PART}(%|( ?[-+] ?{_PART})?(i|j|im))?")


def _scratch(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


def remove_scratch(path: AnyPath) -> None:
    """Remove what a process left behind if it was killed while `replacing` this path."""
    target = Path(os.path.realpath(path))
    with contextlib.suppress(OSError):
        for scratch in target.parent.glob(f".{glob.escape(target.name[:100])}.{'[0-9a-f]' * 8}.part"):
            scratch.unlink()


def _refusal(path: AnyPath, error: Exception) -> StratError:
    reason = getattr(error, "strerror", None) or error
    return StratError(f"cannot write {printable(os.fspath(path))}: {reason}; nothing was changed")


def check_writable(path: AnyPath, inputs: Iterable[AnyPath | None] = ()) -> None:
    """Refuse a path that cannot be written, before the work rather than after it."""
    name = printable(os.fspath(path))
    if os.path.isdir(path) or not os.fspath(path) or os.fspath(path).endswith(os.sep):
        raise StratError(f"cannot write {name}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        return
    if any(
        other and os.path.exists(other) and os.path.exists(path) and os.path.samefile(path, other) for other in inputs
    ):
        raise StratError(f"cannot write {name}: it is one of the inputs; name another file")
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise StratError(f"cannot write {name}: there is no folder {printable(target.parent)}")
    if target.exists() and not os.access(target, os.W_OK):
        raise StratError(f"cannot write {name}: it is read-only")
    try:
        (scratch := _scratch(target)).touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise _refusal(path, error) from None


@contextlib.contextmanager
def replacing(path: AnyPath) -> Iterator[IO[bytes]]:
    """A file that takes the path's place only once it is complete."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = _scratch(target)
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as device:
                yield device
            return
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def is_parquet(path: AnyPath | None) -> bool:
    return path is not None and Path(path).suffix.lower() in (".parquet", ".pq")


def check_table_path(path: AnyPath, inputs: Iterable[AnyPath | None]) -> None:
    check_writable(path, inputs)
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".npz", ".json", ".gz", ".zip"):
        raise StratError(f"cannot write {printable(os.fspath(path))}: a table is written as .csv, .tsv or .parquet")
    if is_parquet(path):
        require("pyarrow", "parquet", "Writing Parquet")


def write_table(frames: Iterable[pd.DataFrame], out: AnyPath | TextIO) -> None:
    """Parquet or TSV by the path's ending, and else CSV. A stream gets nothing unless all of the table can be made."""
    if not isinstance(out, str | os.PathLike):
        out.writelines(list(_text(frames, ",")))
    elif is_parquet(out):
        with replacing(out) as file:
            _storable(pd.concat(frames, ignore_index=True), out).to_parquet(file, index=False)
    else:
        with replacing(out) as file:
            file.writelines(
                text.encode() for text in _text(frames, "\t" if Path(out).suffix.lower() == ".tsv" else ",")
            )


def _storable(frame: pd.DataFrame, path: AnyPath) -> pd.DataFrame:
    """With text for each column of mixed types, such as a sheet's 101 and A7: Parquet has one type per column.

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


def _text(frames: Iterable[pd.DataFrame], separator: str) -> Iterator[str]:
    for place, frame in enumerate(frames):
        safe = frame.set_axis([_inert(str(name)) for name in frame.columns], axis=1)
        for column, dtype in enumerate(frame.dtypes):
            if dtype.kind not in "biufcmM":
                cells = frame.iloc[:, column]
                if pd.api.types.infer_dtype(cells) in ("string", "categorical"):
                    safe.isetitem(column, cells.map({cell: _inert(cell) for cell in cells.dropna().unique()}))
                else:  # lists cannot be hashed, and True would be merged with 1
                    safe.isetitem(column, pd.Series(list(map(_inert, cells)), cells.index, dtype=object))
        yield safe.to_csv(index=False, header=not place, sep=separator, lineterminator="\n")


def _inert(cell: Any) -> Any:
    """A leading apostrophe is how spreadsheets are told that a cell is text."""
    if not isinstance(cell, str):
        return cell.tolist() if isinstance(cell, np.ndarray) else cell  # NumPy would wrap a long one, or cut it short
    text = printable(cell)
    return (
        "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text.strip()) else text
    )


def strict_json(value: Any) -> Any:
    """With null for each number that is not finite."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
