"""The negative binomial against statsmodels and SciPy, and its size against a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from tests.support import assert_backends_agree, refusal, solve

PATH = "strata g = integers(g, 0, 39)\ngraph path(g, weight = {})\n"
CALL = "loss negative_binomial(y, exposure = e, features = x)"


def counts(rows, size=4.0, seed=0, level=2.0):
    random = np.random.default_rng(seed)
    g, x, e = random.integers(40, size=rows), random.normal(size=rows), random.uniform(0.5, 2, rows)
    means = e * np.exp(level + np.sin(g / 6) + 0.3 * x)
    return pd.DataFrame({"g": g, "x": x, "e": e, "y": random.negative_binomial(size, size / (size + means))})


@pytest.mark.parametrize("backend", ["admm", "cvxpy"])
def test_one_stratum_is_statsmodels_fit(backend):
    api, rows = pytest.importorskip("statsmodels.api"), counts(600)
    theirs = api.NegativeBinomial(rows.y, np.c_[rows.x, np.ones(600)], exposure=rows.e).fit(disp=0, gtol=1e-9)
    fit = solve(CALL, rows, backend=backend, intervals=True)
    np.testing.assert_allclose([*fit.theta, 1 / fit.size], theirs.params, rtol=2e-3)
    assert fit.scores["train"]["nll"] == pytest.approx(-theirs.llf / 600)
    table = fit.to_frame(level=0.9)
    np.testing.assert_allclose((table.upper - table.value) / stats.norm.ppf(0.95), theirs.bse[:2], rtol=0.12)


def test_the_bound_is_for_the_size_that_was_chosen():
    fit = solve(PATH.format(20) + CALL, rows := counts(400))
    fixed = assert_backends_agree(PATH.format(20) + CALL.replace("y,", f"y, {fit.size!r},"), rows)
    assert fit.status == "optimal"
    assert fit.lower_bound <= fixed.objective == pytest.approx(fit.objective, abs=1e-3)
    assert "of the optimum at this size" in str(fit)


@pytest.mark.parametrize("extra", ["", "coupling l1()"])
def test_a_flexible_fit_does_not_overstate_the_size(extra):
    """With two coefficients for every ten rows, plain maximum likelihood gives about 5.5."""
    sizes = [solve(f"{PATH.format(0.3)}{CALL}\n{extra}", counts(400, seed=seed, level=4)).size for seed in range(3)]
    assert np.mean(sizes) == pytest.approx(4, rel=0.12)


def test_the_size_sees_no_held_out_row():
    rows = counts(400).assign(part=np.tile(["train", "test"], 200))
    text = f"split column(part)\n{PATH.format(20)}{CALL}"
    assert solve(text, rows).size == solve(text, rows.assign(y=rows.y.where(rows.part == "train", 999))).size


def test_poisson_counts_give_the_poisson_fit():
    rows = counts(400, size=1e9).assign(y=lambda rows: np.round(3 * rows.e))
    fit, poisson = (solve(PATH.format(5) + call, rows) for call in (CALL, CALL.replace("negative_binomial", "poisson")))
    assert fit.status == "optimal"
    np.testing.assert_allclose(fit.theta, poisson.theta, atol=1e-3)


def test_a_saved_fit_scores_predicts_and_samples_as_scipy_does(tmp_path):
    solve(PATH.format(20) + CALL, counts(1000)).save(tmp_path / "fit.npz")
    fit, rows = stratdsl.load_fit(tmp_path / "fit.npz"), counts(3000, seed=1)
    predicted = fit.predict(rows, level=0.8)
    law = stats.nbinom(fit.size, fit.size / (fit.size + predicted.y_mean))
    assert fit.score(rows)["nll"] == pytest.approx(-law.logpmf(rows.y).mean())
    np.testing.assert_array_equal(predicted[["y_lower", "y_upper"]].T, law.ppf([[0.1], [0.9]]))
    drawn = fit.sample(rows, seed=0).y
    assert np.mean((drawn - law.mean()) ** 2 / law.var()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("size", [0.3, 4])
def test_an_overdispersed_poisson_points_to_it(size):
    text, rows = f"split random(0.5, test = 0.5)\n{PATH.format(50)}{CALL}", counts(3000, size)
    assert "`loss negative_binomial(...)`" in str(solve(text.replace("negative_binomial", "poisson"), rows))
    assert "is poor" not in str(solve(text, rows))


def test_auto_finds_a_weight_as_good_as_any_on_a_grid():
    text, rows = "split random(0.5, validate = 0.5)\n" + PATH + "loss negative_binomial(y)", counts(600)
    scores = [solve(text.format(weight), rows).scores["validate"]["nll"] for weight in ("auto", 10, 30, 100, 300)]
    assert scores[0] <= min(scores[1:]) + 1e-3


def test_counts_that_a_feature_sets_apart_are_unbounded():
    rows = counts(200).assign(x=lambda rows: 1.0 * (rows.y == 0))
    assert "unbounded: rows in which `y` is zero are set apart by `x`" in refusal(CALL, rows)


def test_counts_in_the_billions_are_certified():
    fit = solve(PATH.format(20) + CALL, counts(400, level=25))
    assert (fit.status, fit.size) == ("optimal", pytest.approx(4, rel=0.2))
