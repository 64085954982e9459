"""Each script, at the tuned values in its files: known numbers, and the tables in its README."""

import functools
import importlib
import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import stratdsl
from models.sectors import rows as sectors
from models.shared.comparison import COMMON, LEDOIT_WOLF, OURS, PAPER
from models.shared.study import run
from models.weather import rows as weather

NAMES = ["sectors", "radar", "weather", "houses", "cardio", "senate", "temperatures"]


@pytest.fixture(scope="module")
def out(request, tmp_path_factory):
    @functools.cache
    def folder(name):
        script, path = importlib.import_module(f"models.{name}.run"), tmp_path_factory.mktemp(name)
        data = [] if name == "radar" else ["--data-dir", str(request.getfixturevalue("shared") / "data" / "raw")]
        run(script.__file__, script.main, [*data, "--out", str(path), "--threads", "1"])
        return path

    return folder


@pytest.fixture
def table(out):
    return lambda name, file="results": pd.read_csv(out(name) / f"{file}.csv", index_col="model")


@pytest.mark.parametrize("name", NAMES)
def test_the_readme_shows_what_the_script_gives(out, examples, name):
    text = (examples / name / "README.md").read_text(encoding="utf-8")
    shown = {}
    for block in re.findall(r"^\| model \|.*\n(?:\|.*\n)+", text, re.MULTILINE):
        header, _, *lines = (line[2:-2].replace(" | ", "|") for line in block.splitlines())
        own = pd.read_csv(io.StringIO("\n".join([header, *lines])), sep="|", index_col="model")
        shown[tuple(own.columns)] = own
    written = [pd.read_csv(path, index_col=0) for path in out(name).glob("*.csv")]
    written = {tuple(own.columns): own for own in written if own.index.name == "model"}
    assert shown and shown.keys() == written.keys()
    for columns, own in written.items():
        assert list(own.index) == list(shown[columns].index)
        for column in columns:
            rtol = 0.1 if "kB" in column else 2e-4
            np.testing.assert_allclose(own[column], shown[columns][column], rtol, 0.003, err_msg=column)
    drawn = {path.name for path in out(name).glob("*.png")}
    assert drawn == set(re.findall(r"\(figures/(.*?)\)", text))
    assert drawn == {path.name for path in (examples / name).glob("figures/*")}


def test_sectors(table):
    loss = table("sectors", "loss")
    assert loss["test nll"][[PAPER, COMMON]].tolist() == pytest.approx([10.0096, 10.0277], abs=1e-3)
    assert loss["test nll"][OURS] <= 9.16
    assert loss["holdout nll"][COMMON] == pytest.approx(9.595, abs=1e-3)
    year = table("sectors", "chronological")["holdout nll"]
    assert year["tracked and stratified"] <= 9.20 < year["EWMA"] < year["pooled covariance"]
    assert table("sectors", "ranges")["most leverage"].max() == pytest.approx(2, abs=1e-6)
    assert table("sectors", "policy")["annualized risk"]["SPY, bought and held"] == pytest.approx(0.170, abs=1e-3)


def test_radar(table):
    results = table("radar")
    for scores in (results["test nll"], results["D"], -results["area under ROC"]):
        assert scores["true covariances"] < scores[OURS] < scores[[COMMON, LEDOIT_WOLF]].min() < scores[PAPER]
    results = table("radar", "complex")
    for scores in (results["test nll"], -results["area under ROC"]):
        assert scores["true covariances"] < scores["complex, stratified"] < scores["real, stratified"]


def test_weather(table):
    results = table("weather")
    assert results["test nll"][PAPER] == np.inf
    assert results["test nll"][OURS] <= 49.46
    assert results["forecast RMSE"].idxmin() == OURS


@pytest.mark.parametrize("name", ["houses", "cardio", "senate", "temperatures"])
def test_stratifying_beats_every_common_model(table, name):
    scores = table(name).filter(like="test").squeeze()
    assert scores.filter(like="stratified").max() < scores.filter(like="common").min()


@pytest.mark.parametrize(
    ("name", "module", "columns"), [("sectors", sectors, sectors.FUNDS), ("weather", weather, weather.HOURS)]
)
def test_prepared_rows_match_the_reference_files(shared, name, module, columns):
    ours, theirs = module.frame(shared / "data" / "raw"), pd.read_csv(shared / "data" / f"{name}.csv")
    assert ours.fold.tolist() == theirs.fold.tolist()
    np.testing.assert_allclose(ours[columns], theirs[columns], atol=6e-4)


def test_a_model_file_runs_on_what_its_script_wrote(shared, examples, tmp_path):
    command = [sys.executable, "-m", "models.senate.run", "--data-dir", shared / "data" / "raw", "--threads", "1"]
    subprocess.run([*command, "--out", tmp_path / "out"], cwd=examples.parent, check=True, capture_output=True)
    (tmp_path / "senate.strat").write_text((examples / "senate" / "senate.strat").read_text())
    fit = stratdsl.load(tmp_path / "senate.strat").solve(threads=1)
    assert fit.theta.shape == (50, 21)
    assert fit.scores["test"]["nll"] == pytest.approx(0.500, abs=2e-3)
