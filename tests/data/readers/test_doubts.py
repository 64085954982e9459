import pytest

from stratdsl.errors import StratError

GROUPED, SHORT_DATES = "x\ty\n950\t1\n1.200\t2\n-1.577\t3\n", "x,y\n24-01-05,1\n24-01-06,2\n24-02-20,3\n"


def test_dots_that_look_like_thousands(opened, collect):
    assert "`1.200` is read as 1.2, not as 1200" in opened(GROUPED, ["x"]).notes[0]
    source = opened(GROUPED, ["x"], decimal=",")
    assert (source.notes, collect(source, x="number")["x"]) == ([], [950, 1200, -1577])


def test_a_year_that_seems_to_come_first(opened, collect):
    assert '`dates = "year_first"`' in opened(SHORT_DATES, ["x"]).notes[0]
    source = opened(SHORT_DATES, ["x"], dates="year_first")
    assert (source.notes, collect(source, x="time")["x"]) == ([], ["2024-01-05", "2024-01-06", "2024-02-20"])


@pytest.mark.parametrize(
    "text",
    [
        GROUPED.replace("950", "950.000"),
        GROUPED.replace("950", "0.5"),
        GROUPED.replace("\t", ","),
        GROUPED.replace("x", "unused"),
        "x,y\n24-01-05,1\n25-01-05,2\n",
        "x,y\n24-01-2005,1\n24-01-2006,2\n",
    ],
)
def test_usual_columns_raise_no_doubt(opened, text):
    assert opened(text, ["x", "y"]).notes == []


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y\n1,2\nx,y\n3,4\n", "line 3, column `x`: `x` repeats the header"), ("x,y\nr,1,2\ns,3,4\n", "row names")],
)
def test_joined_files_and_row_names_are_named(opened, collect, text, message):
    with pytest.raises(StratError, match=message):
        collect(opened(text, ["x", "y"]), x="number")
