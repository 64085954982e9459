"""No output replaces an input, and an output is read back as its data was."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

MODEL = """
data "part*.csv"
join file("other/*.csv", on = g)
split chronological(day, 0.6, 0.2, 0.2)
keep v > 0
param w = 1 in 1 .. 9
strata s = categories(g)
graph edges(s, "edges*.csv", weight = w)
loss gaussian([a, b, c])
regularize zeros("zeros.csv") + shrink(1)
"""


def rows(labels=("x", "y", "z")):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(60, 3)).round(3), columns=list("abc"))
    return frame.assign(g=np.resize(labels, 60), day=pd.date_range("2021-01-20", periods=60))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def inputs():
    """Every file's bytes, which must be the same after the test."""
    for name in ("other", "parts"):
        os.mkdir(name)
    rows()[:30].to_csv("part1.csv", index=False)
    rows()[30:].to_csv("part2.csv", index=False)
    rows().to_parquet("parts/0.parquet")
    texts = {"other/1.csv": "g,v\nx,1\ny,2\nz,3\n", "edges1.csv": "from,to\nx,y\ny,z\n", "zeros.csv": "a,c\n"}
    for name, text in (texts | {"m.strat": MODEL}).items():
        Path(name).write_text(text)
    os.symlink("part2.csv", "link.csv")
    os.link("part1.csv", "hard.csv")
    stratdsl.load("m.strat").solve().save("f.npz")
    os.symlink("f.npz", "fit.csv")

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    yield
    assert contents() == before


READ = ["part2.csv", "link.csv", "hard.csv", "other/1.csv", "edges1.csv", "zeros.csv", "m.strat"]


def test_no_command_replaces_a_file_that_it_reads(run, inputs):
    flags = ["solve m.strat --out", "tune m.strat --out", "tune m.strat --write", "backtest m.strat --out"]
    lines = [f"{flag} {name}" for flag in flags for name in READ]
    lines.remove("tune m.strat --write m.strat")  # which changes only the values that were to be chosen
    for command in ("predict", "sample", "impute"):
        lines += [f"{command} f.npz part*.csv --out {name}" for name in ("link.csv", "other/1.csv", "fit.csv")]
        lines += [f"{command} f.npz parts --out parts/0.parquet"]
    lines += ["export f.npz --out fit.csv", "compare f.npz s=x s=y --out fit.csv", "report f.npz --out f.npz"]
    lines += [f"export f.npz --out {name}" for name in ("part2.csv", "link.csv", "other/1.csv", "edges1.csv")]
    lines += ["report f.npz --out m.strat", "predict f.npz parts --out part1.csv"]
    lines += ["solve m.strat --data parts --out parts/0.parquet", "init part*.csv --force --out part1.csv"]
    for line in lines:
        ran = run(*line.split())
        assert (ran.status, ran.out) == (2, "") and "it is one of the inputs" in ran.err, line
    assert all(run("solve", "m.strat", "--checkpoint", name).status == 2 for name in READ)


def test_no_method_replaces_a_file_that_its_object_read(inputs):
    model = stratdsl.load("m.strat")
    fit, loaded = model.solve(), stratdsl.load_fit("f.npz")
    loaded.score("parts")
    writers = [fit.save, fit.report, model.tune(trials=2).save, model.backtest(refit=24).report]
    attempts = [(write, name) for write in writers for name in READ]
    for write, name in [*attempts, (loaded.report, "f.npz"), (loaded.save, "parts/0.parquet")]:
        with pytest.raises(stratdsl.StratError, match="it is one of the inputs"):
            write(name)


def test_an_earlier_output_is_replaced(run):
    rows().to_csv("d.csv")
    Path("m.strat").write_text('data "d.csv"\nloss gaussian([a, b])')
    for line in ["solve m.strat --out f.npz", "predict f.npz d.csv --out o.csv"] * 2:
        assert run(*line.split()).status == 0
    stratdsl.load_fit("f.npz").save("f.npz")


LABELS = ("-ve", "+ve", "=1+1", "@home", "Île\xa0de\u3000x", "two\nlines", "a;b,c", "-", "'tis", "-3")
# The options that the model states, and how its file is written.
LAYOUTS = {
    "plain": ("", {}),
    "stated commas": (', separator = ";", decimal = ","', {"sep": ";", "decimal": ","}),
    "detected commas": ("", {"sep": ";", "decimal": ","}),
    "tabs": (', separator = "tab"', {"sep": "\t"}),
    "bars": (', separator = "|"', {"sep": "|"}),
    "utf-16": (', encoding = "utf-16"', {"encoding": "utf-16"}),
    "gb18030": (', encoding = "gb18030"', {"encoding": "gb18030"}),
    "dates": (', dates = "day_first"', {"date_format": "%d/%m/%Y"}),
    "codes": (', na = [-999, "--"]', {"na_rep": "--"}),
    "header": (", header = 3, skip = 1", {}),
    "no header": (", header = 0, skip = 2", {"header": False}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_outputs_are_read_back_as_the_data_was(run, layout):
    options, style = LAYOUTS[layout]
    data = rows(LABELS).rename(columns={"b": "-b"}).assign(c=lambda frame: frame.c.where(frame.index % 7 > 0))
    data.loc[0, "a"] = 0.5
    data.to_csv("d.csv", index=False, **style)
    a, b, c, g, day = (f"column_{i}" for i in range(1, 6)) if layout == "no header" else ("a", "`-b`", "c", "g", "day")
    if "header" in layout:
        text = Path("d.csv").read_text()
        text = text.replace("\n", "\nm,m,m,,\n", 1) if layout == "header" else text
        Path("d.csv").write_text("Title\nNote\n" + text)
    Path("m.strat").write_text(
        f'data file("d.csv"{options})\nstrata s = categories({g})\nstrata m = month({day})\n'
        f'graph complete(s, 9) * cycle(m, 9)\nloss gaussian([{a}, {b}, {c}], missing = "keep")\nregularize shrink(3)'
    )
    assert run("solve", "m.strat", "--out", "f.npz", "--tol", 0.01, "--no-cross-check").status == 0
    fit = stratdsl.load_fit("f.npz")
    frame = data.set_axis([name.strip("`") for name in (a, b, c, g, day)], axis=1)
    outputs = {
        "impute": fit.impute(frame),
        "sample --seed 1": fit.sample(frame, seed=1),
        "predict --keep all": frame,
    }
    for (command, expected), out in zip(outputs.items(), ["o.csv", "o.csv", "o.tsv"], strict=True):
        nll = fit.score(expected)["nll"]
        for path in (out, "o.parquet"):
            assert run(*command.split()[:1], "f.npz", "d.csv", *command.split()[1:], "--out", path).status == 0
            scored = fit.score(path)
            assert (scored["rows"], scored["nll"]) == (60, pytest.approx(nll, rel=1e-12))
    again = stratdsl.load("m.strat").solve("o.tsv", tol=0.01)
    assert again.to_frame().equals(fit.to_frame())


def test_numbers_are_written_one_way_whichever_way_each_file_has_them(run):
    data = rows().assign(c=np.arange(60) * 50)
    data[:30].to_csv("part1.csv", index=False)
    grouped = data[30:].assign(c=[f"{c:,}".replace(",", ".") for c in data.c[30:]], a=data.a[30:] / 7)
    grouped.to_csv("part2.csv", index=False, sep=";", decimal=",")
    Path("other.csv").write_text("g;v\nx;1,125\ny;2,5\nz;-999\n")
    Path("m.strat").write_text(
        'data "part*.csv"\njoin file("other.csv", on = g, na = [-999])\nloss squared(b, features = [a, c, v])'
    )
    run("solve", "m.strat", "--out", "f.npz")
    fit = stratdsl.load_fit("f.npz")
    for out in ("o.csv", "o.parquet"):
        run("predict", "f.npz", "part*.csv", "--keep", "all", "--out", out)
        assert fit.score(out) == pytest.approx(fit.score("part*.csv")) and fit.score(out)["rows"] == 40


def test_a_label_that_has_its_own_apostrophe_keeps_its_level(run):
    data = rows(("'-ve", "x"))
    data.to_csv("d.csv")
    fit = stratdsl.parse("strata s = categories(g)\nloss squared(a)").solve(data)
    assert fit.score("d.csv") == fit.score(data)


@pytest.mark.parametrize("out", ["o.csv", "o.parquet"])
def test_labels_that_are_numbers_and_a_joined_file_with_its_own_conventions(run, out):
    data = rows((1.125, 2.5, 1000.0))
    data.to_csv("d.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    other = data[["day"]].assign(due=data.day + pd.Timedelta(days=9), kind=["u", "w", "unknown"] * 20)
    other.to_csv("other.csv", index=False, date_format="%m/%d/%Y")
    Path("m.strat").write_text(
        'data file("d.csv", dates = "day_first")\njoin file("other.csv", on = day, na = ["unknown"])\n'
        "strata m = month(due)\nstrata k = categories(kind)\nloss categorical(g)\nregularize sum_squares(9)"
    )
    run("solve", "m.strat", "--out", "f.npz")
    fit = stratdsl.load_fit("f.npz")
    run("sample", "f.npz", "d.csv", "--out", out)
    assert fit.score(out)["rows"] == 40
    pd.testing.assert_frame_equal(fit.predict(out).filter(like="p_"), fit.predict("d.csv").filter(like="p_"))
