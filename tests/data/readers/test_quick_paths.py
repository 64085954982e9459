"""Arrow, calamine, threads and decoded copies change nothing. The fixtures `both_...` compare the cells."""

import gzip
import pickle
import warnings
from datetime import date, datetime, time, timedelta

import numpy as np
import pytest

import stratdsl
from stratdsl.data.readers import arrow, calamine, decoded, delimited, open_files
from stratdsl.errors import StratError
from stratdsl.parallel.ahead import ahead
from stratdsl.runtime import machine

pytest.importorskip("pyarrow")


@pytest.fixture
def taken(monkeypatch):
    """The chunks that Arrow did read."""
    parse, found = arrow.parse, []

    def spied(*arguments):
        if cells := parse(*arguments):
            found.append(cells)
        return cells

    monkeypatch.setattr(arrow, "parse", spied)
    return found


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_arrow_gives_the_last_bit(opened, collect, taken, separator, mark):
    random = np.random.default_rng(0)
    values = (random.standard_normal(300) * 10.0 ** random.integers(-320, 14, 300)).tolist()
    rows = [f"{value:.{16 + i % 9}e}{separator}k{i % 3}\n".replace(".", mark) for i, value in enumerate(values)]
    found = collect(opened(f"x{separator}k\n" + "".join(rows)), x="number", k="label")
    assert found == {"x": values, "k": ["k0", "k1", "k2"] * 100, "lines": list(range(2, 302))}
    assert taken


ODD = ["-0", "+1", " 2", "2\t", "1.", ".5", "1e-400", "1e400", "0x1A", "1_0", "1d3", "NAN", "+nan", "nan(1)", " NA"]
ODD += ["inf", "true", "9007199254740993", "1e", "-", "", " ", "5%", "\u00a0", "1,2", "\n", "\n,\n", "\n1", "\x1a"]


@pytest.mark.parametrize("cell", ODD)
def test_an_odd_cell_in_a_later_chunk(opened, collect, small_pieces, taken, cell):
    text = "k,x\n" + " a,1\n" * 40 + f"b,{cell}\n" + "c,2\n" * 40
    try:
        found = collect(opened(text), k="label", x="number")
    except StratError as error:
        assert f"line {42 + (cell == chr(10) + '1')}" in str(error)
    else:
        assert (found["x"][-1], found["lines"][-1]) == (2, text.count("\n"))
    assert taken


def test_a_compressed_file_is_unpacked_once(opened, collect, monkeypatch, tmp_path):
    source = opened(gzip.compress(b"\xef\xbb\xbfx,y\n1,2\n3,4\n"))
    elsewhere, expected = pickle.loads(pickle.dumps(source)), {"x": [1, 3], "lines": [2, 3]}
    assert collect(elsewhere, x="number") == expected
    (tmp_path / "data.csv").unlink()
    assert collect(source, x="number") == expected


def test_without_room_a_file_is_unpacked_again(opened, collect, monkeypatch):
    monkeypatch.setattr(decoded, "MOST_BYTES", 5)
    assert collect(opened(gzip.compress(b"x,y\n1,2\n3,4\n")), x="number")["x"] == [1, 3]


def workbook(path, last, place="C65"):
    """A table at B3, whose last cell lies below the rows on which the reader itself compares the two libraries."""
    book = pytest.importorskip("openpyxl").Workbook()
    for row, cells in enumerate([["k", "x"], *[["a", 1.5]] * 61, ["b", 2]], 3):
        book.active[f"B{row}"], book.active[f"C{row}"] = cells
    book.active[place] = last
    book.active.merge_cells("B60:B61")
    book.save(path)
    return path


CELLS = [7, -0.1, 1e300, True, " a ", "", None, "=1+1", date(2020, 2, 29), time(23, 59, 59), timedelta(hours=30)]
CELLS += [datetime(2020, 1, 1, 1, 2, 3, 999000), datetime(1900, 2, 1), time(0), timedelta(1)]


@pytest.mark.parametrize(
    ("cell", "place", "plain"),
    [(cell, "C65", True) for cell in CELLS]
    + [(datetime(1899, 1, 1, hour), "C65", False) for hour in (0, 6)]
    + [("#DIV/0!", "C65", False), ("#N/A", "C65", False), (10**15 + 1, "C65", False), ("note", "XFD9999", False)],
)
def test_calamine_takes_only_plain_sheets(tmp_path, cell, place, plain):
    pytest.importorskip("python_calamine")
    path = workbook(tmp_path / "a.xlsx", cell, place)
    assert open_files(path).header == ["k", "x"]
    assert (calamine.read_rows(path, "Sheet", "xl/worksheets/sheet1.xml") is not None) == plain


def test_a_duration_that_calamine_cannot_hold(tmp_path, collect):
    book = pytest.importorskip("openpyxl").load_workbook(path := workbook(tmp_path / "a.xlsx", 1e10, "B65"))
    book.active["B65"].number_format = "[h]:mm"
    book.save(path)
    with warnings.catch_warnings(action="ignore"):  # openpyxl's, in `both_decoders`
        assert collect(open_files(path), x="number")["x"][-1] == 2


def test_a_workbook_is_decoded_once(tmp_path, collect):
    source = open_files(path := workbook(tmp_path / "a.xlsx", 7))
    expected = {"x": [1.5] * 61 + [7], "lines": list(range(4, 66))}
    assert collect(pickle.loads(pickle.dumps(source)), x="number") == expected
    path.unlink()
    assert collect(source, x="number") == expected


def test_threads_keep_the_order_of_results_and_errors():
    def items():
        yield from (1, 2, 0)
        raise KeyError

    results = ahead(lambda item: 2 / item, items(), 3)
    assert [next(results), next(results)] == [2, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)
    with pytest.raises(KeyError):
        list(ahead(abs, items(), 3))


def test_threads_give_the_same_fit(tmp_path, monkeypatch):
    monkeypatch.undo()  # `both_parsers` is for one thread
    monkeypatch.setattr(delimited, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(machine, "MEMORY_BYTES", 0)
    rows = np.c_[np.arange(400) % 3, np.random.default_rng(0).standard_normal((400, 2))]
    np.savetxt(tmp_path / "rows.csv", rows, "%.5f", ",", header="k,x,y", comments="")
    model = stratdsl.parse("strata k = integers(k, 0, 2)\nsplit random(train = 0.8, test = 0.2)\nloss gaussian([x, y])")
    one, two = (model.solve(tmp_path / "rows.csv", threads=threads) for threads in (1, 2))
    np.testing.assert_allclose(one.theta, two.theta, rtol=1e-12)
    assert one.scores["test"] == pytest.approx(two.scores["test"], rel=1e-12)
