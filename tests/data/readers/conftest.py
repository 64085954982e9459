import math

import numpy as np
import pytest

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import FileOptions, arrow, calamine, decoded, delimited, excel, open_files, table
from stratdsl.data.readers.cells import Cells
from stratdsl.data.readers.numbers import to_numbers
from stratdsl.errors import StratError


def _plain(values):
    """A typed array as a list that == can compare, with None for a missing cell."""
    if not isinstance(values, np.ndarray):
        return [None if code < 0 else values.categories[code] for code in values.codes]
    if values.dtype.kind == "M":
        assert values.dtype == "datetime64[us]"
        return [None if time is None else str(time).removesuffix(" 00:00:00") for time in values.tolist()]
    assert values.dtype == np.float64
    return [None if np.isnan(number) else number for number in values.tolist()]


@pytest.fixture(autouse=True)
def both_parsers(monkeypatch):
    """Every test here reads each chunk without Arrow and with it, which must agree, and keeps what it decodes."""
    read = delimited.DelimitedTable.parse_chunk

    def attempt(smallest, *arguments):
        monkeypatch.setattr(arrow, "SMALLEST_BYTES", smallest)
        try:
            return read(*arguments)
        except StratError as error:
            return error

    def compared(self, *arguments):
        general, quick = (attempt(smallest, self, *arguments) for smallest in (math.inf, 0))
        assert type(general) is type(quick)
        if isinstance(general, StratError):
            assert str(general) == str(quick)
            raise quick
        if general:
            assert general.lines.tolist() == quick.lines.tolist()
            for place, cells in general.cells.items():
                own = quick.cells[place]
                if own.dtype.kind == "f":
                    cells = to_numbers(Cells(cells, "x"), lambda place=place: self.decimal(place), True)
                    assert list(map(float.hex, cells)) == list(map(float.hex, own))
                else:
                    assert list(map(repr, cells)) == list(map(repr, own))
        return quick

    monkeypatch.setattr(delimited.DelimitedTable, "parse_chunk", compared)
    monkeypatch.setattr(decoded, "SMALLEST_BYTES", 0)


@pytest.fixture(autouse=True)
def both_decoders(monkeypatch):
    """Wherever calamine takes a sheet in a test here, it must give openpyxl's cells."""
    decode = excel.SheetTable.decode

    def compared(self, book):
        quick, general = list(decode(self, book)), list(excel._rows(book[self._sheet]))
        assert excel._filled(quick) == excel._filled(general)
        return iter(quick)

    monkeypatch.setattr(excel.SheetTable, "decode", compared)
    monkeypatch.setattr(calamine, "SMALLEST_BYTES", 0)


@pytest.fixture
def collect():
    """collect(source, x="number") is {"x": [...], "lines": [...]} over all partitions."""

    def collect(source, **kinds):
        columns = [Column(name, Kind(kind)) for name, kind in kinds.items()]
        blocks = [block for partition in source.partitions() for block in partition.read(columns)]
        found = {column.name: [v for block in blocks for v in _plain(block.values[column])] for column in columns}
        return found | {"lines": [line for block in blocks for line in block.lines.tolist()]}

    return collect


@pytest.fixture
def opened(tmp_path):
    """The source of a file with this content."""

    def opened(content, expected=(), name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_files(name, FileOptions(**options), expected, base=tmp_path)

    return opened


@pytest.fixture
def column(opened, collect):
    """These cells, read as one kind from a file."""

    def column(cells, kind, sep=",", **options):
        text = f"x{sep}id\n" + "".join(f'"{cell}"{sep}1\n' for cell in cells)
        return collect(opened(text, **options), x=kind)["x"]

    return column


@pytest.fixture
def small_pieces(monkeypatch):
    """Cut a file of a few lines as a huge one would be cut."""
    for name, size in {"CHUNK_BYTES": 61, "SPAN_BYTES": 150, "GLANCE_BYTES": 61, "HEAD_BYTES": 64}.items():
        monkeypatch.setattr(delimited, name, size)
    monkeypatch.setattr(delimited, "SCAN_BYTES", 61)
    monkeypatch.setattr(table, "BATCH_ROWS", 3)
    monkeypatch.setattr(table, "GLANCE_ROWS", 2)
