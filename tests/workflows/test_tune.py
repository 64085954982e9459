import math
import warnings

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.data.splits import SPLIT
from stratdsl.language.params import Span
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning.search import Search
from stratdsl.workflows.tuning.trials import Trials
from tests.support import GRID, LOSS_CALLS, SHARED, needs_shared, solve, table

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

MODEL = """# Kept as it is.
data "rows.csv"   # beside the model
split column(fold)

param   w = 1e-2   in 1e-2 .. 1e6  # the weight
param fixed = 0.10
strata k = integers(k, 0, 39)
graph path(k, weight = w)
loss gaussian(a .. b)
regularize trace(fixed)
"""


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    k = random.integers(0, 40, 400)
    values = random.standard_normal((400, 2)) * np.exp(np.sin(k / 8))[:, None]
    return pd.DataFrame(values, columns=["a", "b"]).assign(
        k=k, t=range(400), fold=["train", "train", "validate", "test"] * 100
    )


def test_the_search_finds_a_minimum_past_bad_trials():
    tried = []

    def evaluate(settings):
        tried.extend(settings)
        return [
            math.inf if s["w"] < 30 else math.log(s["w"] / 700) ** 2 + (s["m"] - 7) ** 2 / 9 + (s["x"] + 0.3) ** 2
            for s in settings
        ]

    search = Search({"w": Span(1, 1e5), "m": Span(1, 30, whole=True), "x": Span(-1, 1)}, evaluate)
    search.run({"w": 1, "m": 20, "x": 1}, 80)
    assert search._best == (pytest.approx(700, rel=0.2), 7, pytest.approx(-0.3, abs=0.15))
    assert len(tried) <= 80
    assert all(setting["m"] == round(setting["m"]) for setting in tried)


def test_tune_beats_a_grid_reproducibly_and_ends_as_solve_would(rows):
    fit = stratdsl.parse(MODEL).tune(rows)
    grid = min(solve(MODEL, rows, params={"w": w}).scores["validate"]["nll"] for w in np.logspace(-2, 6, 17))
    assert fit.scores["validate"]["nll"] <= grid + 1e-3
    assert stratdsl.parse(MODEL).tune(rows).trials == fit.trials
    np.testing.assert_array_equal(solve(MODEL, rows, params=fit.params).theta, fit.theta)


@pytest.mark.parametrize("folds", [None, 3])
def test_other_rows_never_influence_a_choice(rows, folds):
    text = MODEL.replace("integers(k, 0, 39)", "quantiles(k, 10)") + "prepare whiten(a .. b)"
    changed = rows.copy()
    changed.loc[rows.fold == "test", ["a", "k"]] *= 50
    assert stratdsl.parse(text).tune(changed, folds=folds).trials == stratdsl.parse(text).tune(rows, folds=folds).trials


def test_chronological_folds_move_forward_and_relearn(rows):
    text = MODEL.replace("column(fold)", "chronological(t, 0.5, 0.25, 0.25)").replace(
        "integers(k, 0, 39)", "quantiles(t, 2)"
    )
    with read(stratdsl.parse(text)._program, Request(rows)) as (compiler, plan):
        for fold, end in enumerate([100, 200]):
            compiled = compiler.compile(plan, (fold, 2))
            (block,) = compiled.dataset.table.scan(lambda block: block)
            assert block.values[SPLIT].tolist() == [0] * end + [1] * 100
            assert compiled.recipe.axes[0].edges == (0, (end - 1) / 2, end - 1)


@pytest.mark.parametrize("loss", LOSS_CALLS)
def test_every_loss_tunes(loss):
    text = f"split random(0.6, 0.4)\nparam w = 0.1 in 0.1 .. 100\n{GRID.replace('= 2)', '= w)')}loss {loss}"
    fit = stratdsl.parse(text).tune(table(200), trials=6)
    best = min(fit.trials, key=lambda trial: trial["score"])
    assert len(fit.trials) <= 6
    assert best["params"] == fit.params
    assert list(fit.scores["validate"].values())[1] == pytest.approx(best["score"], rel=3e-3)


def test_counts_and_ranks_are_whole(rows):
    text = (
        MODEL.replace("integers(k, 0, 39)", "quantiles(k, n)")
        + "param n = 3 in 2 .. 20\nparam m = 2 in 1 .. 6\ncoupling laplacian(m)"
    )
    fit = stratdsl.parse(text).tune(rows, {"w": 1})
    assert fit.params["w"] == 1
    assert fit.theta.shape[0] == fit.params["n"] > 3
    assert fit.params["m"] in (3, 4, 5, 6)


def test_singular_trials_are_bad_and_an_end_of_the_range_is_reported(rows):
    text = MODEL.replace("0, 39", "0, 60").replace("1e-2 .. 1e6", "1e-2 .. 30")
    fit = stratdsl.parse(text).tune(rows)
    assert (fit.trials[0]["status"], fit.trials[0]["score"]) == ("singular", math.inf)
    assert fit.to_dict()["strata"]["singular"] == 0
    narrow = stratdsl.parse(MODEL.replace("1e6", "0.1")).tune(rows)
    assert "the best `w`, 0.1, is at the upper end of its range" in narrow.warnings[-1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (MODEL.replace("in 1e-2 .. 1e6", ""), {}, "nothing to tune"),
        (MODEL.replace("split column(fold)", ""), {}, "needs rows labelled `validate`"),
        (MODEL, {"folds": 1}, "folds must be"),
        (MODEL.replace("0, 39", "0, 9"), {}, "gave a usable fit.*not one of the whole numbers"),
    ],
)
def test_what_cannot_be_tuned(rows, text, options, message):
    with pytest.raises(stratdsl.StratError, match=message):
        stratdsl.parse(text).tune(rows, **options)


@pytest.fixture
def files(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)
    (tmp_path / "m.strat").write_bytes(MODEL.replace("\n", "\r\n").encode())
    (tmp_path / "out").mkdir()
    return tmp_path


@pytest.mark.parametrize(("target", "path"), [("m.strat", "rows.csv"), ("out/t.strat", "../rows.csv")])
def test_write_changes_only_values_and_paths(run, files, target, path):
    tuned = run("tune", "m.strat", "--write", target, "--json", "--no-cross-check", "--out", "fit.npz").json
    expected = MODEL.replace("w = 1e-2", f"w = {tuned['params']['w']:g}").replace("rows.csv", path)
    assert (files / target).read_bytes() == expected.replace("\n", "\r\n").encode()
    assert run("solve", target, "--json", "--no-cross-check").json["objective"] == tuned["objective"]
    assert stratdsl.load_fit("fit.npz").to_dict()["trials"] == tuned["trials"]


def test_ctrl_c_keeps_the_best_so_far(run, files, monkeypatch):
    attempt, calls = Trials.attempt, []

    def interrupted(self, *job):
        calls.append(job)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return attempt(self, *job)

    monkeypatch.setattr(Trials, "attempt", interrupted)
    ran = run("tune", "m.strat", "--write", "t.strat", "--json", "--no-cross-check")
    assert "interrupted: these are the best values of the first 2 trials" in ran.err
    best = min(ran.json["trials"], key=lambda trial: trial["score"] or math.inf)
    assert stratdsl.load("t.strat").params["w"] == best["params"]["w"]


@needs_shared
def test_the_sector_target():
    with warnings.catch_warnings(action="ignore"):
        assert stratdsl.load(SHARED / "models" / "sectors_tuned.strat").tune().scores["test"]["nll"] <= 9.16


@pytest.mark.parametrize(("split", "warned"), [("random(0.6, 0.4)", True), ("column(fold)", False)])
def test_trials_scored_on_different_rows_are_reported(split, warned):
    t = np.arange(300)
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=300), "t": t})
    text = f"order time(t)\nsplit {split}\nparam n = 10 in 2 .. 100\nstrata s = quantiles(trailing_std(y, n), 3)\n"
    model = stratdsl.parse(f"{text}graph path(s, 1e3)\nloss gaussian(y)")
    with warnings.catch_warnings(action="ignore"):
        fit = model.tune(data.assign(fold=np.where(t < 200, "train", "validate")), trials=4)
    assert any("scored on different rows" in note for note in fit.warnings) == warned
