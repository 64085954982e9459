"""A file's bytes: what format they are in, and a stream of them with any compression undone."""

import importlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from stratdsl.errors import StratError, printable, quoted

_FORMATS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "lzma": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1(?![ -~\t\r\n])",
}
_TABLES = ".csv", ".tsv", ".dta", ".xpt", ".sas7bdat"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as .xlsx or CSV, with no password",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or compress it with gzip, bzip2, xz or zip",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"ARROW1\0": "an Arrow (Feather) file; save it as Parquet or CSV",
    b"%PDF-": "a PDF document; save the table as CSV, Parquet or xlsx",
}


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in opening or unpacking a file into a message about it."""
    try:
        yield
    except FileNotFoundError as error:
        raise StratError(f"{name} does not exist") from error
    except IsADirectoryError as error:
        raise StratError(f"{name} is a folder, not a file") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno:
            raise StratError(f"cannot read {name}: {error.strerror}") from error
        raise damaged(name, error) from error
    except ValueError as error:
        if isinstance(error, StratError):
            raise
        raise StratError(f"cannot read {name}: {printable(error)}") from error


def damaged(name: str, error: Exception) -> StratError:
    return StratError(f"{name} is damaged or cut short ({printable(str(error).strip()[:200])}); save or copy it again")


def file_format(path: Path, name: str) -> str:
    """Give 'parquet', 'xlsx', 'plain', or the compression of another file. Content decides, since extensions lie."""
    with reading(name):
        with path.open("rb") as stream:
            head = stream.read(16)
        for magic, what in _UNSUPPORTED.items():
            if head.startswith(magic):
                raise StratError(f"{name} is {what}")
        known = next((kind for kind, magic in _FORMATS.items() if re.match(magic, head)), "plain")
        return _zip_format(path, name) if known == "zip" else known


def _zip_format(path: Path, name: str) -> str:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= set(members):
        raise StratError(f"{name} is an OpenDocument or binary workbook; save it as .xlsx or CSV")
    return "xlsx" if "[Content_Types].xml" in members else "zip"


@contextmanager
def open_bytes(path: Path, compression: str, name: str) -> Iterator[IO[bytes]]:
    with reading(name):
        if compression == "zip":
            with zipfile.ZipFile(path) as archive, _open_member(archive, name) as stream:
                yield stream
        else:
            opener = open if compression == "plain" else importlib.import_module(compression).open
            with opener(path, "rb") as stream:
                yield stream


def _open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Give the archive's one table, whatever notes and desktop litter were packed with it."""
    files = [m for m in archive.namelist() if not m.endswith("/") and not PurePosixPath(m).name.startswith(".")]
    tables = [member for member in files if member.lower().endswith(_TABLES)] or files
    if len(tables) != 1:
        held = quoted(tables) or "no file"
        raise StratError(f"{name} holds {held}, where one table is needed; unpack it and name the files to read")
    try:
        return archive.open(tables[0])
    except RuntimeError as error:
        raise StratError(f"{name} needs a password or an unusual method to unpack; unpack it first") from error
