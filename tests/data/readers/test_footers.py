import csv
import gzip

import pytest

from stratdsl.data.readers import delimited, open_files, read_cells
from stratdsl.errors import StratError
from tests.support import all_pairs

COUNT = 130
DATED = ",x,y\n" + "".join(f"{20200101 + i % 28},{i},0.5\n" for i in range(COUNT))
NAMED = "g,x,y\n" + "".join(f"{'ab'[i % 2]},{i},0.5\n" for i in range(COUNT))
ANNUAL = "".join(f"{1900 + i},7,7\n" for i in range(80))
FORMS = ["plain", "gzip", "pieces", "xlsx"]


@pytest.fixture(params=FORMS)
def saved(request, opened, tmp_path, monkeypatch):
    def saved(text):
        if request.param == "pieces":
            request.getfixturevalue("small_pieces")
            monkeypatch.setattr(delimited, "SCAN_BYTES", 700)
        if request.param != "xlsx":
            data = text.replace("\n", "\r\n").encode()
            return opened(gzip.compress(data) if request.param == "gzip" else data, ["x"])
        book = pytest.importorskip("openpyxl").Workbook()
        for row in csv.reader(text.splitlines()):
            book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in row])
        book.save(tmp_path / "d.xlsx")
        return open_files(tmp_path / "d.xlsx", expected=["x"])

    return saved


FOOTERS = {
    "copyright": "\nCopyright 2024 A. Person\n",
    "no gap": "Source: made up\n1 Provisional\n",
    "padded": ",,\nAll figures rounded,,\n",
    "titled table": f"\n Annual Factors: January-December \n,x,y\n{ANNUAL}\nCopyright\n",
    "untitled table": f"\nyear,mean,spread\n{ANNUAL}",
    "legend": "\nCodes\ncode,meaning\nA,estimated\n",
    "long": "Source: made up\n---\n" + "A remark that runs on to\n2020.\nPM\n" * 200,
}


@pytest.mark.parametrize(
    ("saved", "table", "footer"), all_pairs(FORMS, ["dated", "named"], FOOTERS), indirect=["saved"]
)
def test_the_first_table_is_read_with_a_note(saved, collect, table, footer):
    table, footer = DATED if table == "dated" else NAMED, FOOTERS[footer]
    source = saved(table + footer)
    assert collect(source, x="number")["x"] == list(range(COUNT))
    assert sum(map(len, read_cells(source))) == COUNT
    (note,) = source.notes
    assert f"{COUNT + 2 + (footer[0] != 'S')} and on, below the table" in note


@pytest.mark.parametrize("more", ["\nc,1,1\n", "\nc,,\n", "c,,\n", "\na,NA,NA\nb,1,1\n", "New York City,,\n"])
def test_rows_under_a_blank_line_or_with_gaps_are_rows(saved, collect, more):
    source = saved(NAMED + more)
    assert (len(collect(source, x="number")["x"]), source.notes) == (COUNT + len(more.strip().splitlines()), [])


@pytest.mark.parametrize(
    "text",
    [
        NAMED + "a\n",
        NAMED + "c,1\n",
        NAMED + "c,oops,\n",
        DATED + "2020\n",
        DATED + "\n20200101,1\n",
        NAMED + "\ng,x,y\na,1,1\n",
        NAMED + "\nc,ERR,ERR\na,1,1\n",
        NAMED + "# the logger restarted\na,1,1\n",
        NAMED + "\nThe logger restarted\na,1,1\n",
        NAMED + "c,1\n" + "A remark that runs on\n" * 80,
        NAMED + "A remark that runs on\n" * 80 + "a,1,1\n",
        NAMED + '"Source: a,1,1\na,1,1\n',
    ],
    ids=range(12),
)
def test_a_damaged_row_or_one_under_a_remark_is_an_error(opened, collect, text):
    with pytest.raises(StratError, match=r"line 13[23]"):
        collect(opened(text, ["x"]), x="number")


def test_a_footer_may_hold_values(opened, collect):
    source = opened(DATED + "\nGenerated,2024-01-01\nRows,130\n", ["x"])
    assert (len(collect(source, x="number")["x"]), len(source.notes)) == (COUNT, 1)


def test_a_footer_that_tells_of_hidden_rows_gets_a_second_note(saved):
    source = saved(NAMED + "---\nMessages:\n1. Rows with suppressed Deaths are hidden. Use the options.\n")
    assert "biases rates upwards" in source.notes[1]


def test_a_blank_line_inside_quotes_ends_nothing(opened, collect):
    source = opened(NAMED + '"one\n\nSource: two",1,1\n', ["x"])
    assert (len(collect(source, x="number")["x"]), source.notes) == (COUNT + 1, [])


def test_each_file_of_a_glob_has_its_own_footer(tmp_path, collect):
    for name in "ab":
        (tmp_path / f"{name}.txt").write_text("t  x\n1  2\n3  4\n5  6\n\nCopyright 2024 A. Person\n")
    source = open_files(tmp_path / "*.txt", expected=["x"])
    assert collect(source, x="number")["x"] == [2, 4, 6] * 2
    [note] = source.notes
    assert "a.txt: skipped line 6" in note and note.endswith("b.txt)")


@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_credit_that_is_as_wide_as_the_table_is_a_footer(saved, collect, gap):
    source = saved("x,y\n" + "".join(f"{i},0.5\n" for i in range(COUNT)) + f"{gap}Source: a survey, 2020\n")
    assert collect(source, x="number")["x"] == list(range(COUNT))
    assert "below the table" in source.notes[0]
