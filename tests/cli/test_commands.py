import io
import ntpath
import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.support import GRID, ROOT, table

MODEL = f'data "rows.csv"\nsplit column(fold)\nparam g = 0.1\n{GRID}loss gaussian(a .. c)\nregularize trace(g)\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    table().assign(fold=["train", "train", "test"] * 30).to_csv(tmp_path / "in" / "rows.csv", index=False)
    (tmp_path / "in" / "m.strat").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_solve_json(run):
    ran = run("solve", "in/m.strat", "--json", "--set", "g=0.25", "--tol", "1e-8")
    result = ran.json
    assert (ran.status, ran.err) == (0, "")
    assert list(result) == [
        *("status", "backend", "solvers", "iterations", "objective", "lower_bound", "params"),
        *("strata", "scores", "cross_check", "seconds", "warnings"),
    ]
    assert (result["status"], result["backend"], result["params"]) == ("optimal", "admm", {"g": 0.25})
    assert 0 <= result["objective"] - result["lower_bound"] <= 1e-8 * 180
    assert result["strata"] == {"shape": [3, 3], "count": 9, "empty": 1, "singular": 0}
    assert (set(result["scores"]["test"]), set(result["seconds"])) == (
        {"rows", "nll", "common_nll", "gain", "gain_se"},
        {"load", "solve"},
    )
    assert result["cross_check"]["verdict"] == "agree"


def test_an_unknown_flag_is_answered_with_the_command_s_own_usage(run):
    ran = run("predict", "fit.npz", "in/rows.csv", "--json")
    assert ran.status == 2
    assert ran.err.startswith("usage: stratdsl predict")
    assert "unrecognized arguments: --json" in ran.err


def test_a_fit_in_place_of_a_model_is_told_what_to_give(run):
    run("solve", "in/m.strat", "--out", "fit.npz", "--no-cross-check")
    assert run("solve", "fit.npz").err == "error: fit.npz is not a text file; give the model's .strat file\n"


def test_backends_and_the_cross_check_flag(run):
    assert run("solve", "in/m.strat", "--json", "--no-cross-check").json["cross_check"] is None
    result = run("solve", "in/m.strat", "--json", "--backend", "cvxpy").json
    assert (result["backend"], result["lower_bound"], result["cross_check"]) == ("cvxpy", None, None)
    assert result["solvers"] == ["clarabel"]


def test_the_summary_says_when_stratifying_is_behind(run, folder):
    (folder / "in" / "weak.strat").write_text(MODEL.replace("weight = 2", "weight = 0.01").replace("0.7", "0.01"))
    out = run("solve", "in/weak.strat", "--no-cross-check").out
    assert "9 (i 3 x j 3), 1 empty" in out
    assert "proven within" in out
    assert "cannot tell whether stratifying helps: on test it is behind" in out
    assert "Try stronger coupling" in out


def test_an_infinite_score_is_null(run):
    table().assign(fold="train").pipe(lambda rows: pd.concat([rows, rows[:2].assign(i=1, j=1, fold="test")])).to_csv(
        "x.csv"
    )
    ran = run("solve", "in/m.strat", "--data", "x.csv", "--set", "g=50", "--json", "--no-cross-check")
    assert (ran.status, ran.json["scores"]["test"]["nll"], ran.json["strata"]["singular"]) == (0, None, 1)
    assert ran.err.startswith("warning: 1 stratum is singular")


def test_an_iteration_limit_is_status_1_and_still_saves(run, folder):
    (folder / "in" / "m.strat").write_text(MODEL + "solver admm(max_iterations = 2)")
    ran = run("solve", "in/m.strat", "--out", "fit.npz")
    assert (ran.status, stratdsl.load_fit("fit.npz").status) == (1, "max_iterations")
    assert "the gap reached is" in ran.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.strat"], "absent.strat"),
        (["in/m.strat", "--data", "absent.csv"], "absent.csv"),
        (["in/m.strat", "--set", "gg=1"], "did you mean `g`?"),
        (["in/m.strat", "--set", "g"], "NAME=NUMBER"),
        (["in/m.strat", "--set", "g=nan"], "must be set to a number"),
        (["in/m.strat", "--tol", "0"], "tol must be more than 0"),
        (["in/m.strat", "--threads", "0"], "threads must be"),
        (["in/m.strat", "--out", "absent/fit.npz"], "there is no folder"),
        (["in/m.strat", "--out", "in"], "it is a folder"),
        (["in/m.strat", "--out", "in/rows.csv"], "one of the inputs"),
    ],
)
def test_mistakes_are_status_2_before_any_solve(run, monkeypatch, arguments, message):
    monkeypatch.setattr("stratdsl.workflows.solve.fit", lambda *arguments: pytest.fail("it solved"))
    ran = run("solve", *arguments)
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


def test_ctrl_c_leaves_an_earlier_fit(run, folder, monkeypatch):
    (folder / "fit.npz").write_text("earlier")

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("stratdsl.workflows.solve.fit", interrupt)
    assert run("solve", "in/m.strat", "--out", "fit.npz") == (130, "", "error: interrupted\n")
    assert (folder / "fit.npz").read_text() == "earlier"


def test_check_describes_without_solving(run, monkeypatch):
    monkeypatch.setattr("stratdsl.workflows.solve.fit", lambda *arguments: pytest.fail("it solved"))
    assert "60 train, 30 test" in run("check", "in/m.strat").out
    assert run("check", "in/m.strat", "--json").json["graph"] == {"edges": 15, "components": 1}


def test_a_saved_fit_is_all_that_later_commands_need(run, folder):
    solved = run("solve", "in/m.strat", "--json", "--no-cross-check", "--out", "fit.npz").json
    (folder / "in" / "m.strat").unlink()
    fit, rows = stratdsl.load_fit("fit.npz"), pd.read_csv("in/rows.csv")
    scored = run("score", "fit.npz", "in/rows.csv", "--json").json
    assert (scored["rows"], scored["scores"]["test"]) == (90, pytest.approx(solved["scores"]["test"]))
    for given in (["a..b"], ["a,b"], ["a", "B"], ["[a", "..", "b]"]):
        predicted = pd.read_csv(io.StringIO(run("predict", "fit.npz", "in/rows.csv", "--given", *given).out))
        pd.testing.assert_frame_equal(predicted, fit.predict(rows, ["a", "b"]))
    assert run("sample", "fit.npz", "in/rows.csv", "--seed", "3", "--out", "drawn.tsv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("drawn.tsv", sep="\t"), fit.sample(rows, seed=3))
    assert run("export", "fit.npz", "--what", "precision", "--out", "theta.parquet").status == 0
    np.testing.assert_array_equal(pd.read_parquet("theta.parquet").value, fit.theta.ravel())
    assert "did you mean" in run("predict", "fit.npz", "in/rows.csv", "--given", "aa").err


def test_version(run):
    assert run("--version") == (0, f"stratdsl {stratdsl.__version__}\n", "")


def test_a_plain_solve_imports_nothing_heavy():
    code = (
        "import sys; from stratdsl.cli import main; main(['solve', 'in/m.strat', '--no-cross-check']); "
        "print({'cvxpy', 'sklearn', 'distributed', 'matplotlib', 'plotly', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    assert done.stdout.splitlines()[-1] == "set()"


def test_progress_is_shown_on_a_terminal():
    reader, writer = pty.openpty()
    termios.tcsetwinsize(writer, (24, 100))
    command = [sys.executable, "-m", "stratdsl", "solve", "in/m.strat", "--no-cross-check"]
    subprocess.run(
        command, stdout=subprocess.DEVNULL, stderr=writer, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    shown = os.read(reader, 1 << 16)
    os.close(reader)
    os.close(writer)
    assert b"reading" in shown
    assert b"solving" in shown


def test_redirected_output_is_utf_8_whatever_the_locale(tmp_path):
    data = pd.DataFrame({"g": ["Łódź", "東京"] * 2, "x": [1, 2, 3, 5]})
    stratdsl.parse("strata g = categories(g)\nloss squared(x)").solve(data).save(tmp_path / "fit.npz")
    command = [sys.executable, "-m", "stratdsl", "export", tmp_path / "fit.npz"]
    ran = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True)
    assert pd.read_csv(io.BytesIO(ran.stdout)).g.tolist() == ["Łódź", "東京"]


def test_a_tuned_model_on_another_drive_gets_absolute_paths(run, tmp_path, monkeypatch):
    table().to_csv(tmp_path / "rows.csv")
    text = 'data "rows.csv"\nparam g = 1 in 1 .. 2\nloss squared(y, a .. c)\nregularize l1(g)'
    (tmp_path / "m.strat").write_text(text)
    (tuned := tmp_path / "other" / "tuned.strat").parent.mkdir()
    monkeypatch.setattr(os.path, "relpath", lambda path, start: ntpath.relpath(f"D:{path}", f"C:{start}"))
    ran = run("tune", tmp_path / "m.strat", "--folds", 2, "--trials", 2, "--no-cross-check", "--write", tuned)
    monkeypatch.undo()
    assert ran.status == 0
    assert f'data "{(tmp_path / "rows.csv").resolve().as_posix()}"' in tuned.read_text()
