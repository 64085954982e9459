import numpy as np
import pandas as pd
import pytest

from stratdsl.data.readers import FileOptions, open_frame


@pytest.mark.parametrize(
    ("cells", "kind", "sep", "values"),
    [
        (["-999", "-999.00", "-9.99e2", "-", "?", "999"], "number", ",", [None] * 5 + [999]),
        (["-999,0", "-99.99", "-99,990", "1,5", "2,5"], "number", ";", [None, None, None, 1.5, 2.5]),
        (["-999.0", " - ", "?", "a"], "label", ",", [None, None, "?", "a"]),
        (["-999", "-", "2020-01-02"], "time", ",", [None, None, "2020-01-02"]),
        (["-999", "1970-01-03"], "order", ",", [None, 2]),
    ],
)
def test_listed_cells_are_missing(column, cells, kind, sep, values):
    assert column(cells, kind, sep, na=["-999", "-99.99", "-"]) == values


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32", "float32[pyarrow]", "object", "category", "string"])
def test_a_frames_numbers_match_by_value(collect, dtype):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"x": pd.Series([-99.99, 2]).astype(dtype)})
    before = frame.copy()
    assert collect(open_frame(frame, FileOptions(na=("-99.990",))), x="number")["x"] == [None, 2]
    pd.testing.assert_frame_equal(frame, before)


def test_long_identifiers_keep_their_digits(collect):
    source = open_frame({"x": np.array([-1, 2**60 + 1])}, FileOptions(na=("-1",)))
    assert collect(source, x="label")["x"] == [None, str(2**60 + 1)]


@pytest.mark.parametrize("sep", [",", ";", " "])
@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        (["NA,1", '"NA",2', '"EU",NA', "NA,NA"], [None, "NA", "EU", None]),
        (["NA,1", "EU,2"], ["NA", "EU"]),
    ],
)
def test_a_bare_na_is_missing_only_among_quoted_labels(opened, collect, sep, rows, labels):
    text = "\n".join(['"g","x"', *rows]).replace(",", sep)
    assert collect(opened(text, ["g"]), g="label")["g"] == labels
