import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

from tests.support import GRID, refusal, solve, table

ABC = list("abc")


@pytest.mark.parametrize("mean", [False, True])
@pytest.mark.parametrize("step", ["standardize", "whiten"])
def test_rescaling_is_a_change_of_variables_that_outputs_undo(step, mean):
    data = table()
    data[ABC] = data[ABC] * [100, 1, 0.1] + 2 * mean
    rows = data[ABC].to_numpy()
    moment = np.cov(rows.T, aweights=data.w, ddof=0) if mean else rows.T * data.w.to_numpy() @ rows / data.w.sum()
    matrix = np.linalg.inv(sqrtm(moment if step == "whiten" else np.diag(np.diag(moment))))
    text = f"{GRID}loss gaussian(a .. c, {str(mean).lower()}, weights = w)\nregularize trace(0.5)\n"
    fit = solve(f"{text}prepare {step}(a .. c)", data, tol=1e-11)
    by_hand = solve(text, data.assign(**dict(zip(ABC, (rows @ matrix).T, strict=True))), tol=1e-11)
    assert fit.objective == pytest.approx(by_hand.objective)
    np.testing.assert_allclose(np.linalg.inv(matrix) @ fit.theta @ np.linalg.inv(matrix), by_hand.theta, atol=1e-4)
    assert fit.scores["train"]["nll"] == pytest.approx(
        by_hand.scores["train"]["nll"] - np.linalg.slogdet(matrix)[1], abs=1e-4
    )
    if mean:
        np.testing.assert_allclose(fit.mean @ matrix, by_hand.mean, atol=1e-3)


def test_center_is_replayed_on_new_rows():
    data = table().eval("a = a + 50")
    fit = solve("prepare center(a .. c)\nloss gaussian(a .. c)", data)
    np.testing.assert_allclose(fit.covariance(), np.cov(data[ABC].T, ddof=0), rtol=1e-5)
    assert fit.predict(table(seed=1)).a_mean.iloc[0] == pytest.approx(data.a.mean())
    assert fit.warnings == []


def test_columns_far_from_zero_are_warned_of():
    (warning,) = solve("loss gaussian(a .. c)", table().eval("b = b + 50")).warnings
    assert all(part in warning for part in ("`b`", "mean = true", "center"))


@pytest.mark.parametrize("intercept", ["true", "false"])
@pytest.mark.parametrize(
    "steps", [["standardize([a .. c, y])"], ["center([a .. c, y, y2])", "whiten(a .. c)", "whiten([y, y2])"]]
)
def test_unpenalized_regression_is_the_same_after_any_steps(steps, intercept):
    data = table().eval("a = 100 * a + 1000")
    fit = solve(
        "".join(f"prepare {step}\n" for step in steps) + f"loss squared([y, y2], a .. c, {intercept})", data, tol=1e-12
    )
    constant = intercept == "true" or len(steps) > 1
    design = np.column_stack([data[ABC], np.ones(90)])[:, : 3 + constant]
    expected = np.linalg.lstsq(design, data[["y", "y2"]])[0]
    np.testing.assert_allclose(fit.theta, expected[: len(fit.theta)], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(data[ABC]), design @ expected, atol=1e-4)


def test_unpenalized_logistic_regression_is_the_same_after_any_steps():
    data, loss = table().eval("a = 100 * a + 1000"), "loss logistic(kind, a .. c)"
    prepared = solve(f"prepare center(a .. c)\nprepare whiten(a .. c)\n{loss}", data, tol=1e-12)
    np.testing.assert_allclose(prepared.theta, solve(loss, data, tol=1e-12).theta, rtol=1e-3)


def test_deseasonalize_is_added_back_in_predictions():
    days, noise = np.arange(1500), np.random.default_rng(0).standard_normal(1500) / 10
    data = pd.DataFrame({"date": pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D")})
    pattern = 20 + 9 * np.sin(2 * np.pi * days / 365.25 + 1) + 2 * np.cos(4 * np.pi * days / 365.25)
    text = "prepare standardize(t)\nprepare deseasonalize(t, time = date, harmonics = 2)\nloss gaussian(t)"
    fit = solve(text, data.assign(t=pattern + noise)[:1000])
    assert fit.covariance()[0, 0] == pytest.approx(0.01, rel=0.1)
    np.testing.assert_allclose(fit.predict(data[1000:]).t_mean, pattern[1000:], atol=0.03)


def test_winsorize_clips_training_rows_only():
    data = table().assign(fold=["train"] * 60 + ["test"] * 30)
    fit = solve("split column(fold)\nprepare standardize(a)\nprepare winsorize(a, 0.1, 0.8)\nloss gaussian(a)", data)
    variance = (data.a[:60].clip(*data.a[:60].quantile([0.1, 0.8])) ** 2).mean()
    assert fit.covariance()[0, 0] == pytest.approx(variance)
    assert fit.scores["test"]["nll"] == pytest.approx(
        ((data.a[60:] ** 2).mean() / variance + np.log(2 * np.pi * variance)) / 2
    )


def test_zeros_survive_standardize_and_their_loss_to_whiten_is_warned_of():
    text = "loss gaussian(a .. c)\nregularize offdiag_l1(20)\nprepare {}(a .. c)"
    assert solve(text.format("standardize"), table()).theta[0, 2] == 0
    assert "not sparse in the data's own" in solve(text.format("whiten"), table()).warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prepare standardize(a .. c)\nloss squared(y, a .. c)\nregularize simplex()", "would break it"),
        ("prepare whiten([a, y])\nloss squared(y, a .. c)", "mix features with targets"),
        ("prepare center(n)\nloss poisson(n)", "needs as it is"),
        ("prepare standardize([a, zero])\nloss gaussian([a, zero])", "`zero` has no spread"),
        ("prepare whiten([a, b, sum])\nloss gaussian([a, b, sum])", "`a`, `b` and `sum` are linearly dependent"),
    ],
)
def test_steps_that_cannot_be_done_or_undone(text, message):
    assert message in refusal(text, table().assign(zero=0, sum=lambda rows: rows.a + rows.b))


@pytest.mark.parametrize("unit", [1, 0.1, 1e-9])
@pytest.mark.parametrize("steps", ["", "prepare whiten(a .. c)\n", "prepare center(a .. c)\n"])
def test_a_weight_counts_as_copies_in_every_quantile(steps, unit):
    data = table()
    copies = np.where(data.a > 0.5, 9, 1) * (data.index % 11 > 0)
    text = f"strata s = quantiles(y, 3)\n{steps}prepare winsorize(a .. c, 0.1, 0.8)\nloss gaussian(a .. c"
    weighted = solve(f"{text}, weights = w)", data.assign(w=copies * unit), tol=1e-12)
    repeated = solve(f"{text})", data.loc[data.index.repeat(copies)], tol=1e-12)
    assert weighted.levels == repeated.levels
    np.testing.assert_allclose(weighted.theta, repeated.theta, rtol=1e-4)


def test_winsorizing_at_the_ends_clips_nothing_however_uneven_the_weights():
    data = table().assign(w=0.5 ** np.arange(90) + 1e-30)
    loss = "loss gaussian(a, weights = w)"
    np.testing.assert_allclose(solve(f"prepare winsorize(a, 0, 1)\n{loss}", data).theta, solve(loss, data).theta)
