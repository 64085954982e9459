"""Where the rows of delimited text begin and end, and how many fields each has.

The parser of pandas pads short rows in silence and tells no line numbers, so the text is checked before it is parsed.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stratdsl.data.readers.options import setting
from stratdsl.errors import StratError, plural, quote
from stratdsl.numerics.arrays import Array

LONGEST_ROW = 64 << 20
_NEWLINE = ord("\n")
_PADDING = b' \t"\xc2\xa0\x1a'  # with a no-break space, and the end-of-file mark of DOS


def mask_quoted(data: bytes, separator: bytes) -> bytes:
    """Give `data` at the same length, with `_` for each separator and line end that is inside quotes."""
    if b'"' not in data:
        return data
    breaks = separator + b"\r\n"
    skeleton = data.translate(None, bytes(set(range(256)) - set(breaks + b'"')))
    if b'"' not in skeleton.replace(b'""', b""):
        return data
    hide = bytes.maketrans(breaks, b"___")

    def masked(field: re.Match[bytes]) -> bytes:
        return field[1] + field[2].translate(hide)

    # A quote opens a field only at its start: the one in `5" nail` is a letter like any other.
    quoted = b"([" + re.escape(breaks) + rb'] *)("[^"]*(?:""[^"]*)*(?:"|\Z))'
    return re.sub(quoted, masked, b"\n" + data)[1:]


def chunks(
    read: Callable[[int], bytes], size: int, separator: bytes, name: str, line: int
) -> Iterator[tuple[bytes, int]]:
    """Cut a stream at the ends of rows into pieces of about `size` bytes, each with the number of its first line."""
    data = read(size)
    while more := read(size):
        masked = mask_quoted(data, separator)
        # A carriage return at the very end may be the first half of a line end.
        if cut := masked.rfind(b"\n") + 1 or masked.rfind(b"\r", 0, -1) + 1:
            piece, data = data[:cut], data[cut:]
            del masked
            yield piece, line
            line += count_lines(piece)
        elif len(data) > LONGEST_ROW:
            raise _unclosed(name, line)
        data += more
    if data:
        yield data, line


def count_lines(data: bytes) -> int:
    count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == _NEWLINE))
    return count + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else count


def may_have_blank_line(data: bytes, separator: bytes) -> bool:
    """Tell whether any line begins as one of only padding and separators would. It is much quicker than a search."""
    codes = np.frombuffer(data, np.int8)  # in which the bytes beyond ASCII are negative
    filler = (codes <= ord('"')) | (codes == separator[0])
    return bool(filler[:1].any() or (filler[1:] & (codes[:-1] == _NEWLINE)).any())


def unix_lines(data: bytes) -> bytes:
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


def single_spaced(data: bytes) -> bytes:
    """Put one space between columns that are aligned with several."""
    return re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", data))


def has_na(data: bytes) -> bool:
    return b"N" in data and b"NA" in data  # a search for one byte is many times quicker


def without_bare_na(data: bytes, separator: bytes) -> bytes:
    """Give whole rows, with an empty cell for each NA that is not quoted."""
    if not has_na(data):
        return data
    codes, ends = np.frombuffer(b"\n" + mask_quoted(data, separator), np.uint8), [separator[0], _NEWLINE]
    at = np.flatnonzero((codes[1:-2] == ord("N")) & (codes[2:-1] == ord("A")))
    at = at[np.isin(codes[at], ends) & np.isin(codes[at + 3], ends)]
    cleaned = np.frombuffer(data, np.uint8).copy()
    cleaned[at] = cleaned[at + 1] = ord('"')
    return cleaned.tobytes()


def _unclosed(name: str, line: int) -> StratError:
    return StratError(f'{name}, line {line}: a quote (") opens here and is not closed; close it or remove it')


@dataclass(frozen=True)
class RowRules:
    name: str
    separator: bytes
    width: int  # the fields up to the header's last name
    length: int  # the header's fields, trailing empty ones included
    last_header_line: int
    footer_line: int | None = None
    has_header: bool = True

    def is_inside(self, data: bytes, line: int) -> bool:
        """Tell whether a chunk that starts at `line` lies under the header and above any footer."""
        return line > self.last_header_line and (not self.footer_line or line + count_lines(data) <= self.footer_line)

    def rows(self, data: bytes, line: int) -> tuple[bytes, Array]:
        """Give the rows of data in a chunk that starts at `line`, without any other line; and their lines."""
        if self.footer_line and self.footer_line - line < count_lines(data):
            data = data[: len(data) - len(data.split(b"\n", self.footer_line - line)[-1])]
        masked = mask_quoted(data, self.separator)
        codes = np.frombuffer(masked, np.uint8)
        ends = np.flatnonzero(codes == _NEWLINE)
        starts = np.append(0, ends + 1)
        lines = line + np.arange(len(starts))
        if masked is not data:
            lines = line + np.searchsorted(np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE), starts)
            self._check_quotes(data, starts, lines)
        starts, lines = starts[:-1], lines[:-1]
        keep = (lines > self.last_header_line) & ~self._blank(data, starts, ends)
        fields = np.diff(np.searchsorted(np.flatnonzero(codes == self.separator[0]), ends), prepend=0) + 1
        for row in np.flatnonzero(keep & (fields != self.length)).tolist():
            text = masked[starts[row] : ends[row]]
            if fields[row] < self.width or b"".join(text.split(self.separator)[self.width :]).strip(_PADDING):
                raise self._ragged(data[starts[row] : ends[row]], lines[row], fields[row])
        if not keep.all():
            data = np.frombuffer(data, np.uint8)[np.repeat(keep, ends - starts + 1)].tobytes()
        return data, lines[keep]

    def _blank(self, data: bytes, starts: Array, ends: Array) -> Array:
        filler = _PADDING + self.separator
        codes, is_filler = np.frombuffer(data, np.uint8), np.isin(np.arange(256), [*filler, _NEWLINE])
        blank = is_filler[codes[starts]] & is_filler[codes[ends - 1]]
        bounds = zip(starts[blank].tolist(), ends[blank].tolist(), strict=True)
        blank[blank.copy()] = [not data[start:end].strip(filler) for start, end in bounds]
        return blank

    def _check_quotes(self, data: bytes, starts: Array, lines: Array) -> None:
        """A stray quote would swallow every row up to the next one, or to the end of the file."""
        if starts[-1] < len(data):
            raise _unclosed(self.name, lines[-1])
        gap = re.escape(self.separator)
        field = rb' *"[^"]*(?:""[^"]*)*" *|(?! *")[^\n' + gap + b"]*"
        whole_row = re.compile(b"(?>" + field + b")(?:" + gap + b"(?>" + field + b"))*\n")
        for row in np.flatnonzero(np.diff(lines) > 1):
            if not whole_row.fullmatch(data, starts[row], starts[row + 1]):
                raise _unclosed(self.name, lines[row])

    def _ragged(self, text: bytes, line: int, fields: int) -> StratError:
        separator = quote(self.separator.decode())
        cure = (
            f"put quotes around a value that holds {separator}" if fields > self.width else "complete or delete the row"
        )
        model = f"the header (line {self.last_header_line})" if self.has_header else "the first row"
        if fields == self.width + 1 and line == self.last_header_line + 1:
            cure = f"if the rows begin with row names, add a name for them to the header; else {cure}"
        return StratError(
            f"{self.name}, line {line}: {quote(text.decode(errors='replace'))} has {plural(int(fields), 'field')} "
            f"where {model} has {self.width}; {cure}, "
            f"or {setting('`separator`')} if it is not {separator}"
        )
