"""Saving a solve's progress, and resuming it."""

import os
import signal

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl import StratWarning
from stratdsl.runtime.checkpoints import checkpoint_file, checkpointing
from stratdsl.solvers.stopping.phases import Phases
from tests.support import GRID, assert_certified, refusal, scale, solve, table

DATA = table()
GAUSSIAN = GRID + "loss gaussian(a .. c)\n"
HOLED = DATA.assign(a=DATA.a.mask(DATA.index % 4 == 1), b=DATA.b.mask(DATA.index % 5 == 2))


class Killed(BaseException):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solve.checkpoint"


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(checkpointing, "INTERVAL", 0)
    monkeypatch.setattr(checkpointing, "PATIENCE", 0)


@pytest.fixture
def at_iteration(monkeypatch):
    """Do something once, as the solve with the strata is about to end an iteration. EM's are counted together."""

    def arrange(number, action):
        observe, seen = Phases.observe, []

        def observing(self, residual):
            if self.shard.graph.count > 1 and self.shard.comm.rank == 0:
                seen.append(residual)
                if len(seen) == number:
                    action()
            return observe(self, residual)

        monkeypatch.setattr(Phases, "observe", observing)

    return arrange


def kill():
    raise Killed


@pytest.mark.parametrize(
    ("text", "before", "after"),
    [
        (GAUSSIAN + "regularize l1(2)", 1, 3),
        (GAUSSIAN + "coupling l1()", 3, 2),
        (GAUSSIAN.replace("weight = 2", "weight = 2, scale = 9"), 2, 1),
        (GRID + "loss logistic(kind, a .. c)\nregularize sum_squares(0.1)\nsolver admm()", 2, 3),
        (GRID + "loss poisson(n, features = a .. c)\nsolver auto(tol = 1e-11)", 3, 2),
    ],
)
def test_a_killed_solve_resumes_on_any_threads(text, before, after, path, always, at_iteration, override):
    override(entries_per_thread=1, polish=False)
    whole = solve(text, DATA, threads=1)
    at_iteration(stop := whole.iterations * 2 // 3, kill)
    with pytest.raises(Killed):
        solve(text, DATA, threads=before, checkpoint=path)
    assert checkpoint_file.read_header(str(path))["shards"] == before
    with pytest.warns(StratWarning, match=f"resuming from .* at iteration {stop - 1}$"):
        fit = stratdsl.parse(text).solve(DATA, threads=after, checkpoint=path)
    assert_certified(fit)
    assert fit.objective == pytest.approx(whole.objective, abs=1e-6 * scale(whole))
    assert fit.iterations < 0.7 * whole.iterations
    assert fit._record.history[0, 1] < 3 * whole._record.history[stop - 2, 1]
    assert checkpoint_file.read_header(str(path))["iteration"] == stop - 1 + fit.iterations


def test_saving_changes_nothing(path, always):
    text = GAUSSIAN + "regularize l1(2)"
    np.testing.assert_array_equal(solve(text, DATA, checkpoint=path).theta, solve(text, DATA).theta)


@pytest.mark.parametrize(("loss", "data"), [("student(a .. c)", DATA), ('gaussian(a .. c, missing = "keep")', HOLED)])
def test_em_resumes_from_its_last_step(loss, data, path, always, at_iteration):
    text = f"{GRID}loss {loss}\nregularize shrink(1)"
    whole = solve(text, data)
    at_iteration(whole.iterations * 3 // 4, kill)
    with pytest.raises(Killed):
        solve(text, data, checkpoint=path)
    with pytest.warns(StratWarning, match=r"resuming from .* at step \d+ of EM"):
        fit = stratdsl.parse(text).solve(data, checkpoint=path)
    assert fit.status == whole.status == "stationary"
    assert fit.objective == pytest.approx(whole.objective, abs=2e-6 * scale(whole))
    assert len(fit._record.history) < len(whole._record.history)
    assert fit._record.history[0, 2] - whole.objective < (whole._record.history[0, 2] - whole.objective) / 100


def test_ctrl_c_saves_and_a_second_one_does_not_wait(path, at_iteration, request):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    at_iteration(4, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(StratWarning, match="saved iteration 4 in"), pytest.raises(KeyboardInterrupt):
        stratdsl.parse(GAUSSIAN).solve(DATA, checkpoint=path)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    saved = path.read_bytes()
    at_iteration(2, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        solve(GAUSSIAN, DATA, checkpoint=path)
    assert path.read_bytes() == saved


def test_only_the_same_problem_resumes(path, tmp_path):
    (pairs := tmp_path / "pairs.csv").write_text("first,second\na,c\n")
    text = f"param v = 2\nlet d = 2 * c\n{GRID}loss gaussian([a, b, d])\nregularize l1(v)\n"
    solve(text, DATA, checkpoint=path, max_iterations=3)
    saved, nudged = path.read_bytes(), DATA.assign(a=DATA.a.mask(DATA.index == 7, np.nextafter(DATA.a[7], 9)))
    for other, data, options, said in [
        (text, nudged, {}, "other data"),
        (text, DATA[:-1], {}, "other data"),
        (text, DATA.assign(a=DATA.b, b=DATA.a), {}, "other data"),
        (text, DATA, {"params": {"v": 3}}, "other params (v = 2)"),
        (text.replace("0.7", "0.8"), DATA, {}, "another model"),
        (text.replace("2 * c", "3 * c"), DATA, {}, "another model"),
        (text.replace("2 * c", "2 + c"), DATA, {}, "another model"),
        (text + "keep a > -1", DATA, {}, "another model"),
        (text + "split random(0.7, 0.3)", DATA, {}, "another model"),
        (text, DATA, {"graphs": {"i": nx.cycle_graph(3)}}, "another model"),
    ]:
        assert f"is the checkpoint of a solve with {said}" in refusal(other, data, checkpoint=path, **options)
    assert path.read_bytes() == saved
    DATA.assign(y=0).to_parquet(moved := tmp_path / "rows.parquet")
    assert_certified(solve("# a remark\n" + text, moved, checkpoint=path, tol=1e-8), 1e-8)

    text, path = GAUSSIAN + f'regularize zeros("{pairs}")', tmp_path / "zeros.checkpoint"
    solve(text, DATA, checkpoint=path, max_iterations=3)
    pairs.write_text("first,second\na,b\n")
    assert "another model" in refusal(text, DATA, checkpoint=path)


def test_a_damaged_or_foreign_file_is_refused_and_kept(path, tmp_path):
    solve(GAUSSIAN, DATA, checkpoint=path, max_iterations=3).save(fit := tmp_path / "fit.npz")
    good = path.read_bytes()
    place = good.index(b"strata.0.0.npy") + 300
    for contents, said in [
        (good[: len(good) // 2], "is a damaged checkpoint"),
        (good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :], "is a damaged checkpoint"),
        (fit.read_bytes(), "is not a checkpoint"),
        (b"a,b\n1,2\n", "is not a checkpoint"),
        (b"", "is not a checkpoint"),
    ]:
        path.write_bytes(contents)
        assert said in refusal(GAUSSIAN, DATA, checkpoint=path)
        assert path.read_bytes() == contents
    assert "it is a folder" in refusal(GAUSSIAN, DATA, checkpoint=tmp_path)
    assert "there is no folder" in refusal(GAUSSIAN, DATA, checkpoint=tmp_path / "no" / "file")
    assert "takes a file's path" in refusal(GAUSSIAN, DATA, checkpoint=True)


def test_a_file_that_takes_its_place_in_mid_solve_is_kept(path, always, at_iteration):
    at_iteration(3, lambda: path.write_text("someone's notes"))
    with pytest.warns(StratWarning, match="the checkpoint was not saved") as caught:
        assert_certified(stratdsl.parse(GAUSSIAN).solve(DATA, checkpoint=path))
    assert sum("not saved" in str(own.message) for own in caught) == 1
    assert path.read_text() == "someone's notes"


def test_a_full_disk_keeps_the_last_checkpoint_and_the_solve(path, always, at_iteration, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (path.parent / f".{path.name}.0123abcd.part").write_text("left by a solve that was killed as it saved")
    at_iteration(3, lambda: monkeypatch.setattr(os, "fsync", fail))
    with pytest.warns(StratWarning, match="not saved: .* No space left"):
        assert_certified(stratdsl.parse(GAUSSIAN).solve(DATA, checkpoint=path))
    assert checkpoint_file.read_header(str(path), verify=True)["iteration"] == 2
    assert list(path.parent.iterdir()) == [path]


def test_the_command_line(run, path, tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    (model := tmp_path / "model.strat").write_text('data file("rows.csv")\n' + GAUSSIAN)
    (auto := tmp_path / "auto.strat").write_text("param v = auto\n" + model.read_text().replace("0.7", "v"))
    for arguments, said in [
        (["solve", model, "--backend", "cvxpy"], "cvxpy backend cannot be resumed"),
        (["solve", model, "--out", path], "name the same file"),
        (["solve", auto], "choosing `v` takes many"),
        (["tune", auto], "`tune` takes many"),
    ]:
        ran = run(*arguments, "--checkpoint", path)
        assert (ran.status, said in ran.err, path.exists()) == (2, True, False)
    assert run("solve", auto, "--set", "v=0.7", "--checkpoint", path, "--max-iterations", 5).status == 1
    ran = run("solve", model, "--checkpoint", path, "--no-cross-check")
    assert (ran.status, "at iteration 5" in ran.err) == (0, True)


def test_a_solve_by_blocks_says_that_it_is_not_saved(path):
    wide = pd.DataFrame(np.random.default_rng(0).standard_normal((50, 200))).add_prefix("x")
    with pytest.warns(StratWarning) as caught:
        assert_certified(stratdsl.parse("loss gaussian(x0 .. x199)\nregularize l1(25)").solve(wide, checkpoint=path))
    assert sum("not saved: this problem splits into blocks" in str(own.message) for own in caught) == 1
    assert not path.exists()
