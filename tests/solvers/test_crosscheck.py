import contextvars
import signal
import threading
import time
import types

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.parallel.communicator import Abandoned, cancellation_check
from stratdsl.solvers import reference
from stratdsl.solvers.problem import Status
from stratdsl.solvers.settings import overridden
from stratdsl.terms.losses.gaussian.term import GaussianTerm
from stratdsl.terms.regularizers.norms import L1, Norm
from tests.support import GRID, refusal, scale, solve, table

MODEL = f"{GRID}loss gaussian(a .. c)\nregularize l1(1.5)"


@pytest.fixture
def wrong_prox(monkeypatch):
    """It thresholds at half the weight, and with no conjugate nothing but the cross-check can tell."""
    monkeypatch.setattr(L1, "prox", lambda self, v, step: Norm.prox(self, v, step / 2), raising=False)
    monkeypatch.setattr(L1, "conjugate", lambda self, y: None, raising=False)


@pytest.fixture
def too_large_for_whole(override):
    override(cross_check_seconds=0.1)


@pytest.mark.parametrize("backend", ["admm", "cvxpy"])
def test_the_backends_agree(backend):
    check = solve(MODEL, table(), cross_check=True, backend=backend).cross_check
    assert check["verdict"] == "agree"
    assert 0 < check["distance"] < 1e-2


def test_a_wrong_prox_is_caught(wrong_prox, run, tmp_path):
    table().to_csv(tmp_path / "rows.csv")
    (tmp_path / "m.strat").write_text(f'data "rows.csv"{MODEL}')
    ran = run("solve", tmp_path / "m.strat", "--json")
    assert (ran.status, ran.json["cross_check"]["verdict"]) == (1, "disagree")
    assert "do not trust this fit" in ran.err


def test_a_wrong_prox_cannot_be_certified(monkeypatch):
    right = solve(MODEL, table())
    monkeypatch.setattr(L1, "prox", lambda self, v, step: Norm.prox(self, v, step / 2), raising=False)
    with overridden(max_step_flops=0):
        assert solve(MODEL, table(), max_iterations=400).status != "optimal"
    # The finish uses no prox.
    assert solve(MODEL, table()).objective == pytest.approx(right.objective, abs=1e-6 * 270)


def test_a_wrong_formula_is_caught(monkeypatch):
    for name in ("value", "conjugate"):
        right, sign = getattr(GaussianTerm, name), 1 if name == "value" else -1
        monkeypatch.setattr(GaussianTerm, name, lambda self, x, right=right, sign=sign: right(self, x) + sign)
    assert solve(MODEL, table(), cross_check=True).cross_check["verdict"] == "disagree"


def test_blocks_never_say_agree(too_large_for_whole):
    check = solve(MODEL, table(), cross_check=True).cross_check
    assert (check["verdict"], check["scope"], check["blocks"]) == ("inconclusive", "blocks", 3)
    assert check["difference"] < 1e-3


def test_blocks_catch_a_wrong_prox(too_large_for_whole, wrong_prox):
    check = solve(MODEL, table(), cross_check=True).cross_check
    assert (check["verdict"], check["scope"]) == ("disagree", "blocks")


def test_an_inaccurate_reference_is_inconclusive(monkeypatch):
    monkeypatch.setattr(reference, "run", lambda *arguments: Status.INACCURATE)
    assert solve(MODEL, table(), cross_check=True).cross_check["verdict"] == "inconclusive"


def test_cvxpy_at_its_iteration_limit_is_not_optimal():
    assert solve(MODEL, table(), backend="cvxpy", max_iterations=2).status == "max_iterations"


def test_cvxpy_refuses_a_large_problem():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((50, 9))).add_prefix("x").assign(k=0)
    text = "strata k = integers(k, 0, 2499)\ngraph path(k)\nloss gaussian(x0 .. x8)"
    assert "2,500 strata of 45 numbers is too large for the cvxpy reference" in refusal(text, data, backend="cvxpy")


def test_to_cvxpy_takes_a_users_constraints():
    model = stratdsl.parse(MODEL)
    assert model.to_cvxpy(table()).solve() == pytest.approx(model.solve(table()).objective, abs=1e-2)
    problem = model.to_cvxpy(table(), constraints=lambda theta: [theta[2, 0][0, 1] == 0.25])
    problem.solve()
    assert problem.theta[2, 0].value[1, 0] == pytest.approx(0.25, abs=1e-4)


def test_cvxpy_follows_tol():
    best = solve(MODEL, table(), tol=1e-12)
    usual, close, beyond = (solve(MODEL, table(), backend="cvxpy", tol=tol) for tol in (1e-6, 1e-10, 1e-18))
    assert (usual.status, close.status, beyond.status) == ("optimal", "optimal", "inaccurate")
    assert close.objective - best.lower_bound <= 1e-10 * scale(best) < usual.objective - best.objective
    assert beyond.objective <= usual.objective


def test_a_tight_tol_does_not_spoil_the_cross_check():
    assert solve(MODEL, table(), cross_check=True, tol=1e-13).cross_check["verdict"] == "agree"


@pytest.fixture
def ctrl_c():
    """A process started in the background inherits an ignored SIGINT."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture
def endless_clarabel(monkeypatch):
    """It iterates until its callback stops it, and discards what that raises, as Clarabel does."""
    import clarabel

    state = types.SimpleNamespace(started=lambda: None, stopped=False)

    class Endless:
        def __init__(self, *data):
            self.stop = lambda info: False

        def set_termination_callback(self, callback):
            self.stop = callback

        def solve(self):
            state.started()
            for _ in range(2000):
                time.sleep(0.01)
                if self.stop(None):
                    state.stopped = True
                    return

    monkeypatch.setattr(clarabel, "DefaultSolver", Endless)
    return state


def test_ctrl_c_stops_clarabel(endless_clarabel, ctrl_c):
    endless_clarabel.started = ctrl_c
    with pytest.raises(KeyboardInterrupt):
        solve(MODEL, table(), backend="cvxpy")
    assert endless_clarabel.stopped


def test_a_cancellation_stops_clarabel(endless_clarabel):
    def cancelled():
        raise Abandoned

    context = contextvars.copy_context()
    context.run(cancellation_check.set, cancelled)
    with pytest.raises(Abandoned):
        context.run(solve, MODEL, table(), backend="cvxpy")
    assert endless_clarabel.stopped


@pytest.mark.parametrize("flags", [["--backend", "cvxpy"], ["--cross-check"]])
def test_ctrl_c_in_scs_leaves_the_earlier_fit(flags, ctrl_c, run, tmp_path, monkeypatch):
    import scs

    def endless(data, cones, **options):
        solver = scs.SCS(data, cones, **options | {"eps_abs": 0.0, "eps_rel": 0.0, "max_iters": 10**9})
        threading.Timer(0.1, ctrl_c).start()
        return solver.solve()

    monkeypatch.setattr(scs, "solve", endless)
    pd.DataFrame(np.random.default_rng(0).standard_normal((50, 13))).add_prefix("x").to_csv(tmp_path / "rows.csv")
    (tmp_path / "m.strat").write_text('data "rows.csv"\nloss gaussian(x0 .. x12)\nregularize offdiag_l1(1)')
    (tmp_path / "fit.npz").write_text("earlier")
    ran = run("solve", tmp_path / "m.strat", "--json", "--out", tmp_path / "fit.npz", *flags)
    assert (ran.status, ran.err, (tmp_path / "fit.npz").read_text()) == (130, "error: interrupted\n", "earlier")


def test_scs_prints_nothing_that_would_spoil_json(capfd):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((200, 4)) @ (np.eye(4) + 0.5) * 1e-5, columns=list("abcd"))
    solve("loss gaussian(a .. d)\nregularize trace(0.1)", data, backend="cvxpy")
    assert capfd.readouterr().out == ""
