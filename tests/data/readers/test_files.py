import pytest

from stratdsl.data.readers import match_column, open_files, read_cells, read_text
from stratdsl.errors import StratError


def test_a_glob_is_in_natural_order_and_matches_columns_by_name(tmp_path, collect):
    base = tmp_path / "[a]"
    base.mkdir()
    (base / "p10.csv").write_text("T;X;extra\n13/04/2020;2,5;0\n")
    (base / "p2.csv").write_text("x,t\n1.5,03/04/2020\n")
    (base / "p3.csv").write_text("x,t\n")
    source = open_files("p*.csv", base=base)
    assert collect(source, x="number", t="time") == {
        "x": [1.5, 2.5],
        "t": ["2020-04-03", "2020-04-13"],
        "lines": [2, 2],
    }
    assert [frame["x"].tolist() for frame in read_cells(source)] == [["1.5"], ["2,5"]]


def test_a_file_that_lacks_a_column_is_named(tmp_path, collect):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    (tmp_path / "b.csv").write_text("x,z\n1,2\n")
    with pytest.raises(StratError, match=r"b\.csv has no column `y`"):
        collect(open_files(tmp_path / "*.csv"), y="number")


def test_a_literal_path_wins_over_a_glob(tmp_path):
    (tmp_path / "a[1].csv").write_text("literal\n1\n")
    (tmp_path / "a1.csv").write_text("glob\n1\n")
    assert open_files("a[1].csv", base=tmp_path).header == ["literal"]


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("retruns.csv", "does not exist; did you mean `returns.csv`"),
        ("*.tsv", "no file matches"),
        (".", "a folder with no Parquet files"),
        ("a\0b", "does not exist|cannot read"),
        ("a" * 5000, "does not exist|cannot read"),
    ],
    ids=["typo", "glob", "folder", "zero byte", "too long"],
)
def test_a_bad_path(tmp_path, pattern, message):
    (tmp_path / "returns.csv").write_text("x\n1\n")
    with pytest.raises(StratError, match=message):
        open_files(pattern, base=tmp_path)


def test_match_column():
    header = ["VIX  close", "ab", "AB", "c", "c"]
    assert [match_column(name, header) for name in (" vix close", "AB", "z")] == ["VIX  close", "AB", None]
    with pytest.raises(StratError, match="`ab` and `AB` differ only in letter case"):
        match_column("Ab", header)
    with pytest.raises(StratError, match="as columns 4 and 5"):
        match_column("c", header)


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_can_be_written_back(tmp_path, codec):
    text = "# Zürich €\r\nloss gaussian(x)\n"
    (path := tmp_path / "m.strat").write_bytes(text.encode(codec))
    assert read_text(path) == (text, codec)


@pytest.mark.parametrize(
    ("name", "message"), [("none", "does not exist"), (".", "folder|cannot read"), ("bin", "not a text"), ("big", "99")]
)
def test_unreadable_text(tmp_path, name, message):
    (tmp_path / "bin").write_bytes(bytes(range(64)))
    (tmp_path / "big").write_text("x" * 100)
    with pytest.raises(StratError, match=message):
        read_text(tmp_path / name, limit=99)
