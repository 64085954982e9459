"""Frames, Parquet and xlsx hold typed cells, and must give what the CSV would."""

import datetime as dt
import sys

import numpy as np
import pandas as pd
import pytest

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import FileOptions, open_files, open_frame, parquet, read_cells
from stratdsl.errors import StratError

KINDS = {"x": "number", "code": "label", "level": "label", "flag": "label", "t": "time", "day": "label"}
WANT = {
    "x": [1.5, None],
    "code": ["007", "NA"],
    "level": ["3", None],
    "flag": ["True", "False"],
    "t": ["2020-01-03 09:30:00", None],
    "day": ["2020-01-03", "2020-01-04"],
}


@pytest.fixture
def frame():
    times = {"t": pd.to_datetime(["2020-01-03 09:30", None]), "day": [dt.date(2020, 1, 3), dt.date(2020, 1, 4)]}
    return pd.DataFrame({"x": [1.5, None], "code": ["007", "NA"], "level": [3, None], "flag": [True, False]} | times)


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = pytest.importorskip("openpyxl").Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.mark.parametrize(("form", "needs"), [("csv", "pandas"), ("parquet", "pyarrow"), ("xlsx", "openpyxl")])
def test_formats_agree_whatever_the_extension(frame, collect, tmp_path, form, needs):
    pytest.importorskip(needs)
    path = tmp_path / f"data.{form}"
    {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[form](path, index=False)
    source = open_files(path.rename(tmp_path / "data.txt"))
    assert collect(source, **KINDS) == WANT | {"lines": [1, 2] if form == "parquet" else [2, 3]}
    assert next(read_cells(source)).shape == (2, 6)


@pytest.mark.parametrize("types", ["plain", "nullable", "pyarrow", "object", "category"])
def test_frames_of_every_type(frame, collect, types):
    if types == "pyarrow":
        frame = pytest.importorskip("pyarrow").table(frame).to_pandas(types_mapper=pd.ArrowDtype)
    elif types != "plain":
        frame = frame.convert_dtypes() if types == "nullable" else frame.astype(types)
    assert collect(open_frame(frame), **KINDS) == WANT | {"lines": [1, 2]}
    assert collect(open_frame(frame), flag="number", level="order", day="order") == {
        "flag": [1, 0],
        "level": [3, None],
        "day": [18264, 18265],
        "lines": [1, 2],
    }


def test_zones_keep_the_clock_time(collect):
    utc = pd.Timestamp("2020-01-03 09:00", tz="UTC")
    east = utc.tz_convert(dt.timezone(dt.timedelta(hours=2)))
    found = collect(open_frame({"one": [east, east], "mixed": [utc, east]}), one="time", mixed="time")
    assert found["one"] == ["2020-01-03 11:00:00"] * 2
    assert found["mixed"] == ["2020-01-03 09:00:00", "2020-01-03 11:00:00"]


def test_what_counts_as_a_frame(collect):
    assert open_frame(pd.DataFrame({0: [1], " a ": [2]}, index=pd.Index([5], name="i"))).header == ["i", "0", "a"]
    assert collect(open_frame(np.array([(1, 2.5)], dtype="i4,f8")), f1="number")["f1"] == [2.5]
    with pytest.raises(StratError, match="named columns"):
        open_frame(np.zeros((2, 2)))
    with pytest.raises(StratError, match="of one length"):
        open_frame({"a": [1], "b": [1, 2]})


def test_a_block_does_not_share_the_frames_memory(frame):
    (block,) = open_frame(frame).partitions()[0].read([x := Column("x", Kind.NUMBER)])
    block.values[x][:] = 0
    assert frame["x"][0] == 1.5


def test_a_frames_error_names_the_position(collect, small_pieces):
    with pytest.raises(StratError, match="the data frame, row 5, column `x`: `inf` is infinite"):
        collect(open_frame({"x": [0, 0, 0, 0, np.inf]}), x="number")


def test_row_groups_become_partitions(tmp_path, collect, small_pieces, monkeypatch):
    arrow, writer = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    monkeypatch.setattr(parquet, "SPAN_ROWS", 8)
    ids = [2**60 + i for i in range(19)]
    writer.write_table(arrow.table({"id": [*ids, None]}), tmp_path / "a.parquet", row_group_size=4)
    source = open_files(tmp_path / "a.parquet")
    assert len(source.partitions()) == 3
    assert collect(source, id="label") == {"id": [*map(str, ids), None], "lines": list(range(1, 21))}


def test_a_folder_of_parts(tmp_path, collect):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"x": [1, 2], "region": ["a b", "c"]}).to_parquet(tmp_path, partition_cols=["region"])
    (tmp_path / "_SUCCESS").touch()
    assert collect(open_files(tmp_path), x="number", region="label") == {
        "x": [1, 2],
        "region": ["a b", "c"],
        "lines": [1, 1],
    }


def test_bad_parquet(opened, frame, monkeypatch):
    pytest.importorskip("pyarrow")
    content = frame.to_parquet()
    with pytest.raises(StratError, match="damaged or cut short"):
        opened(content[:-20])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(StratError, match=r"needs the package pyarrow.*\[parquet\]"):
        opened(content)


def test_a_sheet_with_a_title_a_margin_and_typed_in_text(workbook, collect):
    rows = [["Report"], [], [None, " X ", 2020], [None, 1.234, "a"], [None, " "], [None, "2,5", "b"], [None, "#N/A", 1]]
    source = open_files(workbook(data=rows))
    assert source.header == ["X", "2020"]
    assert collect(source, x="number") == {"x": [1.234, 2.5, None], "lines": [4, 6, 7]}


def test_choosing_a_sheet(workbook, collect):
    path = workbook(notes=[["about"], ["this"]], one=[["x"], [1]], two=[["x", "y"], [2, 3]], blank=[])
    for sheet, expected, x in [(None, ["x", "y"], 2), ("ONE", [], 1), (3, [], 2)]:
        assert collect(open_files(path, FileOptions(sheet=sheet), expected), x="number")["x"] == [x]
    assert "the first was read" in open_files(path).notes[0]
    problems = {None: "`one` and `two`; set `sheet`", "twoo": "did you mean `two`", 0: "from 1 to 4", "blank": "empty"}
    for sheet, message in problems.items():
        with pytest.raises(StratError, match=message):
            open_files(path, FileOptions(sheet=sheet), ["x"])


def test_long_identifiers_with_a_gap_stay_apart_in_an_arrow_table(collect):
    table = pytest.importorskip("pyarrow").table({"id": [10**18 + 1, None, 10**18 + 2], "x": [1e300, None, 1]})
    read = collect(open_frame(table), id="label", x="number")
    assert (read["id"], read["x"]) == ([str(10**18 + 1), None, str(10**18 + 2)], [1e300, None, 1])


@pytest.mark.parametrize("index", [["day", "code"], "position"])
def test_an_index_comes_first_in_parquet_as_in_the_frame(frame, tmp_path, collect, index):
    frame = frame.rename_axis(index) if index == "position" else frame.set_index(index)
    frame.to_parquet(tmp_path / "rows.parquet")
    source = open_files(tmp_path / "rows.parquet")
    assert source.header == open_frame(frame).header
    assert collect(source, **KINDS) == collect(open_frame(frame), **KINDS)


@pytest.mark.parametrize("code", [27, 31, 36, 55, 58])
def test_east_asian_formats_show_dates(workbook, collect, code):
    book = pytest.importorskip("openpyxl").load_workbook(path := workbook(a=[["day", "x"], [43833, 1], [43834, 2]]))
    for cell in book.active["A"][1:]:
        cell.number_format = "0.0"
        cell._style.numFmtId = code
    book.save(path)
    assert collect(open_files(path), day="time")["day"] == ["2020-01-03", "2020-01-04"]


def test_escaped_characters_in_a_workbook(workbook, collect):
    path = workbook(a=[["the_x000D_\nsite", "x"], ["North_x000D_\n", 1], ["a_x_b", 2]])
    assert collect(open_files(path), **{"the site": "label"})["the site"] == ["North", "a_x_b"]
