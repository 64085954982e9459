"""Complex cells, as each program writes them."""

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.data.readers import delimited
from stratdsl.data.readers.imaginary import parse_complex
from tests.support import SHARED, needs_shared, refusal, solve

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")

Y = np.random.default_rng(0).standard_normal((40, 2, 2)).round(3) @ [1, 1j]
MODEL = "loss gaussian([x, y])"


def assert_fits(data, y=Y, text=MODEL):
    fit = solve(text, data)
    assert fit.rows == len(y)
    np.testing.assert_allclose(fit.covariance(), y.T @ y.conj() / len(y), atol=1e-6)
    return fit


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(1+2j)", 1 + 2j),
        ("-2.5j", -2.5j),
        (" (1.500e+00-2.000e-01j)", 1.5 - 0.2j),
        ("(1.5e+00+-2e-01j)", 1.5 - 0.2j),
        ("-1 - 2i", -1 - 2j),
        ("1E-3+2E+3I", 0.001 + 2000j),
        ("1.0 + 2.0im", 1 + 2j),
        ("1.5f0 - 2.0f-1im", 1.5 - 0.2j),
        ("1,5-2,25i", 1.5 - 2.25j),
        ("3-i", 3 - 1j),
        ("i", 1j),
        ("1e+5j", 100000j),
        ("(2)", None),
        ("1+2", None),
        ("1 2j", None),
        ("1+2ij", None),
        ("(1+2j", None),
        ("Jim", None),
    ],
)
def test_spellings(text, value):
    assert parse_complex(text) == value


WRITERS = {
    "pandas": (",", str),
    "numpy": (" ", lambda z: f" ({z.real:.18e}{z.imag:+.18e}j)"),
    "R": (",", lambda z: f"{z.real:g}{z.imag:+g}i"),
    "R with commas": (";", lambda z: f"{z.real:g}{z.imag:+g}i".replace(".", ",")),
    "Julia": ("\t", lambda z: f"{z.real} {'-' if z.imag < 0 else '+'} {abs(z.imag)}im"),
    "MATLAB": (",", lambda z: f"{z.real:g} {'-' if z.imag < 0 else '+'} {abs(z.imag):g}i"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("header", [True, False])
def test_text_files(writer, header, tmp_path):
    separator, write = WRITERS[writer]
    lines = [separator.join("xy")] * header + [separator.join(write(complex(z)) for z in row) for row in Y]
    (path := tmp_path / "z.csv").write_text("\n".join(lines) + "\n")
    fit = assert_fits(path, text=MODEL if header else "loss gaussian([column_1, column_2])")
    assert not (header and fit.warnings)


def test_real_and_missing_cells_among_complex_ones(tmp_path):
    gaps = ["NA", "", "(nan+nanj)", "NaN+NaNi", "NaN + NaN*im", "-999", "(-999+0j)"]
    lines = ["x,y", "1.5,(2)", *(f"{gap},1+2i" for gap in gaps), *(f"{x},{y}" for x, y in Y)]
    (path := tmp_path / "z.csv").write_text("\n".join(lines))
    assert_fits(None, np.r_[[[1.5, -2]], Y], f'data file("{path.as_posix()}", na = [-999])\n{MODEL}')


def test_a_block_without_complex_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK_BYTES", 200)
    lines = ["x,y", *(f"{x},{y}" for x, y in Y.real), *(f"{x},{y}" for x, y in Y)]
    (path := tmp_path / "z.csv").write_text("\n".join(lines))
    assert_fits(path, np.r_[Y.real, Y])


def test_frames_arrays_and_workbooks(tmp_path):
    frame = pd.DataFrame(Y, columns=["x", "y"])
    for data in (frame, frame.astype(np.complex64), frame.astype(object), frame.to_records(), frame.to_dict("list")):
        assert_fits(data)
    pytest.importorskip("openpyxl")
    frame.map(WRITERS["R"][1]).to_excel(tmp_path / "z.xlsx", index=False)
    assert_fits(tmp_path / "z.xlsx")


@pytest.mark.parametrize(("cell", "problem"), [("1+Infi", "is infinite"), ("1+2k", "is not a number")])
def test_a_bad_cell_is_named(cell, problem, tmp_path):
    (path := tmp_path / "z.csv").write_text(f"x,y\n1+2i,2+1i\n{cell},1-1i\n3i,1+4i\n")
    assert f"line 3, column `x`: `{cell}` {problem}" in refusal(MODEL, path)


def test_a_lone_letter_does_not_make_a_column_complex():
    assert "`i` is not a number" in refusal(MODEL, {"x": ["1.5", "i", "2"], "y": [1, 2, 4]})


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_what_is_written_can_be_read(ending, tmp_path):
    pytest.importorskip("pyarrow")
    frame, saved, out = pd.DataFrame(Y, columns=["x", "y"]), str(tmp_path / "fit.npz"), str(tmp_path / f"o.{ending}")
    frame.to_csv(rows := tmp_path / "z.csv", index=False)
    (fit := assert_fits(frame)).save(saved)
    assert main(["sample", saved, str(rows), "--seed", "1", "--out", out]) == 0
    assert_fits(out, fit.sample(frame, seed=1).to_numpy())
    assert main(["export", saved, "--out", out]) == 0
    values = (pd.read_csv if ending == "csv" else pd.read_parquet)(out).value
    np.testing.assert_allclose(list(map(complex, values)), fit.covariance().ravel())


@needs_shared
def test_the_shared_case():
    covariance = stratdsl.load(SHARED / "cases" / "complex" / "m.strat").solve().covariance()
    np.testing.assert_allclose(
        [*np.diag(covariance), covariance[0, 1]], [2.177, 2.168, 2.096, -0.011 - 1.996j], atol=6e-4
    )
