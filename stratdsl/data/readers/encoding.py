"""From bytes to text: byte-order marks, UTF-16 and UTF-32, and Windows code pages."""

import codecs
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from stratdsl.data.readers.names import fold
from stratdsl.data.readers.options import check_encoding
from stratdsl.data.readers.streams import reading
from stratdsl.errors import StratError, printable, quote
from stratdsl.support.files import note_input

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
_OTHER_PAGES = ("cp932", "cp936", "cp949", "cp950", "cp850", "mac-roman")
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\v\f\r\x1a\x1b\x1c\x1d\x1e\x1f"))


def choose_encoding(head: bytes, stated: str | None) -> str | None:
    """Give the codec that a file's first bytes or the user give. None stands for UTF-8 or else a code page."""
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec
    codec_stated = codecs.lookup(stated).name if stated else None
    if codec_stated in (None, "utf-16", "utf-32"):
        return _unmarked_wide(head[:4096]) or (codec_stated and codec_stated + "-le")
    return codec_stated


def _unmarked_wide(head: bytes) -> str | None:
    """Digits, separators and line ends leave zero bytes at fixed offsets in UTF-16 and UTF-32."""
    if b"\0" not in head:
        return None
    for codec in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = head[: len(head) // 4 * 4].decode(codec, "replace")
        plain = sum(" " <= c <= "~" or c in "\t\r\n" for c in text)
        if plain > 0.3 * len(text) and "\0" not in text:
            return codec
    return None


def is_wide(codec: str | None) -> bool:
    """Tell whether line ends and quotes cannot be found without decoding first."""
    return codec is not None and b'\n",'.decode(codec, "replace") != '\n",'


def is_binary(data: bytes) -> bool:
    """Tell whether bytes in an encoding that extends ASCII hold what no text file would."""
    return len(data) - len(data.translate(None, _CONTROLS)) > max(2, len(data) // 50)


def decodes(data: bytes, codec: str) -> bool:
    try:
        data.decode(codec)
    except UnicodeError:
        return False
    return True


def code_page(data: bytes, expected: Sequence[str] = ()) -> str:
    """Choose the code page in which `data` spells the most of the expected names, by default Windows-1252."""
    names = [fold(name) for name in expected if not name.isascii()]

    def names_spelled(codec: str) -> int:
        text = fold(data.decode(codec, "replace"))
        return sum(name in text for name in names)

    best = max(_CODE_PAGES + _OTHER_PAGES, key=names_spelled) if names else "cp1252"
    # Windows-1252 leaves five bytes unassigned, and Latin-1 none.
    return best if best != "cp1252" or decodes(data, best) else "latin-1"


def to_utf8(data: bytes) -> bytes:
    """Convert unlabelled bytes to UTF-8. Each run outside ASCII is judged alone, since joined files may differ."""
    if data.isascii() or decodes(data, "utf-8"):
        return data
    return re.sub(rb"[\x80-\xff]+", lambda run: _run_to_utf8(run[0]), data)


@lru_cache(maxsize=1024)
def _run_to_utf8(run: bytes) -> bytes:
    return run if decodes(run, "utf-8") else run.decode(code_page(run)).encode()


def read_text(
    path: str | Path, encoding: str | None = None, limit: int | None = None, wanted: str = "a plain text file"
) -> tuple[str, str]:
    """Give a small file's text with its line ends as they are, and the codec that writes it back."""
    name = printable(path)
    if encoding is not None:
        check_encoding(encoding)
    note_input(path)
    with reading(name), open(path, "rb") as stream:
        data = stream.read(-1 if limit is None else limit + 1)
    if limit is not None and len(data) > limit:
        raise StratError(f"{name} is larger than the limit of {limit:,} bytes; give {wanted}")
    codec = choose_encoding(data, encoding) or ("utf-8" if decodes(data, "utf-8") else code_page(data))
    try:
        text = data.decode(codec)
    except UnicodeError as error:
        raise StratError(f"{name} is not valid {quote(codec)} text; save it as UTF-8") from error
    if "\0" in text or is_binary(text.encode(errors="replace")):
        raise StratError(f"{name} is not a text file; give {wanted}")
    return text, codec
