"""Counts out of an exposure, or out of some trials."""

import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.support import GRID, assert_certified, refusal, solve, table

DEATHS = pd.DataFrame({"age": [0, 0, 1, 1], "deaths": [2, 10, 9, 15], "pop": [1000, 9000, 2000, 4000]})
CASES = pd.DataFrame({"age": [0, 0, 1, 1], "cases": [1, 6, 6, 10], "n": [10, 30, 20, 20]})
BY_AGE = "strata a = integers(age, 0, 1)\nloss "


def test_a_rate_is_for_a_unit_of_exposure():
    fit = solve(BY_AGE + "poisson(deaths, exposure = pop)", DEATHS)
    np.testing.assert_allclose(fit.theta, [0.0012, 0.004], rtol=1e-5)
    predicted = fit.predict(DEATHS.drop(columns="deaths"))
    np.testing.assert_allclose(predicted[["deaths_mean", "deaths_rate"]][:2], [[1.2, 0.0012], [10.8, 0.0012]], 1e-5)


def test_a_log_rate_is_smoothed_by_ratios_and_exported_as_a_rate(tmp_path):
    model = "strata a = integers(age, 0, 2)\ngraph path(a, order = 2)\nloss poisson(deaths, exposure = pop, log = true)"
    solve(model, DEATHS, tol=1e-10, intervals=True).save(tmp_path / "fit.npz")
    fit, rates = stratdsl.load_fit(tmp_path / "fit.npz"), [0.0012, 0.004, 0.004**2 / 0.0012]
    np.testing.assert_allclose(fit.theta[:, 0], np.log(rates), rtol=1e-4)
    np.testing.assert_allclose(fit.predict(DEATHS).deaths_rate[1:3], rates[:2], rtol=1e-4)
    exported = fit.to_frame(level=0.9)
    assert list(exported) == ["a", "value", "lower", "upper"]
    np.testing.assert_allclose(exported.value, rates, rtol=1e-4)
    np.testing.assert_allclose(exported.lower * exported.upper, exported.value**2)
    assert (exported.upper < 100 * exported.value).all()


@pytest.mark.parametrize("name", ["bernoulli", "logistic"])
def test_a_probability_is_for_one_trial(name):
    predicted = solve(f"{BY_AGE}{name}(cases, trials = n)", CASES).predict(CASES.drop(columns="cases"))
    np.testing.assert_allclose(predicted.cases_probability, [0.175, 0.175, 0.4, 0.4], rtol=1e-5)
    np.testing.assert_allclose(predicted.cases_mean, [1.75, 5.25, 8, 8], rtol=1e-5)


@pytest.mark.parametrize("size", [1e-3, 1, 1e7])
def test_poisson_regression_is_statsmodels(size):
    api, data = pytest.importorskip("statsmodels.api"), table(300).eval(f"e = w * {size}")
    fit = solve("loss poisson(n, features = a .. c, exposure = e)", data)
    theirs = api.GLM(data.n, data[list("abc")].assign(one=1), api.families.Poisson(), offset=np.log(data.e)).fit()
    assert_certified(fit)
    np.testing.assert_allclose(fit.theta, theirs.params, atol=1e-5)
    assert fit.scores["train"]["nll"] == pytest.approx(-theirs.llf / len(data))
    np.testing.assert_allclose(fit.predict(data).n_mean, theirs.fittedvalues, rtol=1e-4)


def test_binomial_regression_is_statsmodels():
    api, data = pytest.importorskip("statsmodels.api"), table(300)
    fit = solve("loss logistic(n, a .. c, trials = m)", data)
    theirs = api.GLM(np.c_[data.n, data.m - data.n], data[list("abc")].assign(one=1), api.families.Binomial()).fit()
    np.testing.assert_allclose(fit.theta, theirs.params, atol=1e-5)
    assert fit.scores["train"]["nll"] == pytest.approx(-theirs.llf / len(data))


@pytest.mark.parametrize("loss", ["poisson(n, w)", "bernoulli(yes, w)", "logistic(yes, a, true, w)"])
def test_weights_keep_their_place_among_the_arguments(loss):
    assert solve(f"loss {loss}", table()).objective == solve(f"loss {loss[:-2]}weights = w)", table()).objective


@pytest.mark.parametrize(
    ("loss", "count", "size", "message"),
    [
        ("poisson(k, exposure = n)", 0, -5, "`n` is -5; it must be an exposure"),
        ("poisson(k, features = x, exposure = n)", 3, 0, "`n` is 0; it must be more than zero wherever `k` is"),
        ("poisson(k, features = x)", -1, 5, "`k` is -1; it must be a count"),
        ("bernoulli(k, trials = n)", 6, 5, "`k` is 6; it must be at most the number of trials, `n`"),
        ("logistic(k, x, trials = n)", 0.2, 5, "`k` is 0.2; it must be a whole number of successes"),
        ("logistic(k, x, trials = n)", 1, 2.5, "`n` is 2.5; it must be a number of trials"),
    ],
)
def test_a_bad_row_is_named_in_fitting_and_in_scoring(loss, count, size, message):
    good = pd.DataFrame({"k": [1, 2, 3], "n": [5, 6, 7], "x": [0, 1, 3]})
    bad = good.assign(k=[1, count, 3], n=[5, size, 7])
    assert f"row 2: {message}" in refusal(f"loss {loss}", bad)
    with pytest.raises(stratdsl.StratError, match=f"row 2: {message}"):
        solve(f"loss {loss}", good).score(bad)


@pytest.mark.parametrize("loss", ["poisson(n, exposure = m)", "poisson(n, features = a, exposure = m)"])
def test_a_row_without_exposure_counts_for_nothing(loss):
    data = table()
    plain, padded = (solve(f"{GRID}loss {loss}", own) for own in (data, pd.concat([data, data.assign(n=0, m=0, i=1)])))
    np.testing.assert_array_equal(padded.rows, plain.rows)
    np.testing.assert_allclose(padded.theta, plain.theta, atol=1e-6)
    assert padded.scores["train"]["nll"] == pytest.approx(plain.scores["train"]["nll"] / 2)


@pytest.mark.parametrize("name", ["bernoulli", "logistic"])
def test_the_error_for_shares_points_to_trials(name):
    message = refusal(f"{BY_AGE}{name}(share, weights = n)", CASES.eval("share = cases / n"))
    assert f"`{name}(successes, trials = n)`" in message


@pytest.mark.parametrize("loss", ["poisson(n, features = [a, dose])", "logistic(n, [a, dose], trials = m)"])
def test_a_feature_without_events_is_unbounded_unless_regularized(loss):
    data = table().assign(dose=lambda own: 1.0 * ((own.n == 0) & (own.b > 0)))
    assert all(part in refusal(f"{GRID}loss {loss}", data) for part in ("unbounded", "by `dose`"))
    assert_certified(solve(f"{GRID}loss {loss}\nregularize l1(0.1)", data))
    assert_certified(solve(f"{GRID}loss {loss}\nregularize nonnegative()", data))
    quiet = data.assign(n=data.n * (data.i > 0))
    assert "(i = 0)" in refusal(f"strata i = integers(i, 0, 2)\nloss {loss}\nregularize l1(1)", quiet)


@pytest.mark.parametrize(
    "loss",
    ["poisson(n, exposure = m", "logistic(n, trials = m", "quantile(y, 0.7", "huber(y, 1"],
    ids=lambda loss: loss.partition("(")[0],
)
def test_with_a_label_among_the_features(loss, tmp_path):
    data = table(200)
    fit = solve(f"loss {loss}, features = [a, categories(kind)])", data)
    assert_certified(fit)
    fit.save(tmp_path / "fit.npz")
    assert stratdsl.load_fit(tmp_path / "fit.npz").score(data) == fit.score(data)
    plain = solve(f"loss {loss}, features = [a, mid, top])", data.join(1.0 * pd.get_dummies(data.kind)))
    assert fit.objective == pytest.approx(plain.objective)
