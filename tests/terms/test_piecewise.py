"""Quantile and Huber regression."""

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

import stratdsl
from stratdsl.numerics.hinges import Hinges
from stratdsl.sklearn import StratifiedModel
from tests.scores import means
from tests.support import GRID, assert_backends_agree, assert_certified, refusal, scale, solve, table

LOSSES = ["quantile(y, 0.8, a .. c)", "huber(y, 0.5, a .. c)"]


@pytest.mark.parametrize("level", [0.03, 0.5, 0.9])
def test_a_quantile_is_scikit_learns(level):
    data, new = table(300), table(seed=1)
    x, ours = list("abc"), StratifiedModel(f"loss quantile(y, {level}, a .. c)")
    theirs = QuantileRegressor(quantile=level, alpha=0).fit(data[x], data.y, data.w)
    np.testing.assert_allclose(ours.fit(data[x], data.y, data.w).predict(new[x]), theirs.predict(new[x]), atol=1e-4)
    loss = mean_pinball_loss(new.y, theirs.predict(new[x]), alpha=level)
    assert means(ours.fit_.score(new)) == pytest.approx({"rows": 90, "loss": loss, "common_loss": loss}, rel=1e-4)


def test_hubers_score_and_optimality():
    data = table()
    fit = solve("loss huber(y, 0.5, a .. c)", data)
    r = (data.y - fit.predict(data).y_mean).to_numpy()
    assert fit.scores["train"]["loss"] == pytest.approx(np.where(abs(r) < 0.5, r**2, abs(r) - 0.25).mean())
    np.testing.assert_allclose(np.clip(r, -0.5, 0.5) @ data[list("abc")].assign(one=1), 0, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_targets_unit_changes_nothing(unit):
    text = "strata i = integers(i, 0, 2)\ngraph path(i, {})\nloss quantile(y, 0.8, a .. c)"
    fit = solve(text.format(2 / unit), table().eval(f"y = y * {unit}"))
    assert_certified(fit)
    np.testing.assert_allclose(fit.theta / unit, solve(text.format(2), table()).theta, atol=1e-3)


@pytest.mark.parametrize("unit", [3e7, 1e8, 2e8])
def test_features_in_large_units_all_but_escape_the_coupling(unit):
    assert_certified(solve(f"{GRID}loss {LOSSES[0]}", table(400).eval(f"a = a * {unit}").query("i + j < 4")))


def test_a_quantile_of_a_prepared_target_is_in_the_datas_units():
    data = table().eval("y = 500 + 30 * y")
    plain, prepared = (solve(f"{step}loss {LOSSES[0]}", data) for step in ("", "prepare standardize([y, a])\n"))
    np.testing.assert_allclose(prepared.predict(data).y_quantile, plain.predict(data).y_quantile, atol=1e-3)
    assert "needs as it is" in refusal(f"prepare standardize(y)\nloss {LOSSES[1]}", data)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_wild_row_moves_the_fit_no_more_than_a_far_one(loss):
    far, wild = (solve(f"{GRID}loss {loss}", table().assign(y=np.r_[table().y[:-1], y])) for y in (100, 1e9))
    assert_certified(wild)
    np.testing.assert_allclose(wild.theta, far.theta, atol=0.01)


@pytest.mark.parametrize("y", ["0", "7", "a - 2 * b", "floor(y)"])
@pytest.mark.parametrize("loss", [*LOSSES, "quantile(y, 0.5)"])
def test_perfect_fits_and_ties(loss, y):
    assert_certified(solve(f"{GRID}loss {loss}", table().eval(f"y = 0.0 * a + {y}")))


@pytest.mark.parametrize("graph", ["weight = 2, order = 2", "weight = 2, scale = 0"])
@pytest.mark.parametrize("loss", LOSSES)
def test_with_trends_and_a_free_intercept(loss, graph):
    assert_backends_agree(f"strata i = integers(i, 0, 2)\ngraph path(i, {graph})\nloss {loss}", table())


@pytest.mark.parametrize("loss", LOSSES)
def test_admm_alone_reaches_the_same_optimum(loss, override):
    text = f"{GRID}loss {loss}\nregularize l1(0.3)"
    quick = solve(text, table())
    override(max_step_flops=0)
    slow = solve(text, table(), tol=1e-5)
    assert_certified(slow, 1e-5)
    assert (quick._record.solvers, slow._record.solvers) == (["admm", "interior_point"], ["admm"])
    assert slow.objective == pytest.approx(quick.objective, abs=1e-5 * scale(slow))


def test_empty_strata_do_not_keep_the_prox_iterating(monkeypatch):
    steps, move = [], Hinges.move
    monkeypatch.setattr(Hinges, "move", lambda self, length: steps.append(move(self, length)))
    data = table()
    assert len(data.groupby(["i", "j"])) < 9
    solve(f"{GRID}loss quantile(y, 0.8, a .. c)", data)
    assert len(steps) < 80  # of both proxes and the interior-point method; one prox may take 100


def test_mistakes():
    assert "such as 0.9, not 90" in refusal("loss quantile(y, 90)", table())
    assert "so this is least squares" in solve("loss huber(y, 1000)", table()).warnings[0]
    with pytest.raises(stratdsl.StratError, match="no distribution to draw from"):
        solve("loss quantile(y, 0.5)", table()).sample(table())


def test_a_level_too_small_to_solve_is_refused():
    assert "give 1e-12 or more" in refusal("loss quantile(a, 1e-300)", table())
    assert solve("loss quantile(a, 1e-12)", table()).theta.item() == pytest.approx(table().a.min(), abs=0.05)


def test_a_width_too_small_to_solve_is_refused():
    assert "use `quantile` for the median" in refusal("loss huber(a, 1e-300)", table())
    assert solve("loss huber(a, 1e-200)", table()).theta.item() == pytest.approx(table().a.median(), abs=0.05)
