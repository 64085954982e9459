"""Standard errors of gains, and what is said about them and about calibration."""

import json
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from stratdsl.cli import main
from stratdsl.data.dependence import Dependence
from stratdsl.fit.scores.paired import Paired, critical
from stratdsl.numerics.tails import chi_square_cdf, normal_cdf
from tests.benchmarks.verdicts import STRATA, simulate, wins

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
HALF = "split column(part)\nparam w = 10\n"


def solve(text, data):
    return stratdsl.parse(text).solve(data, threads=1)


def halved(data):
    return data.assign(part=np.where(np.arange(len(data)) < len(data) // 2, "train", "test"))


def differences(text, data):
    pooled = solve(HALF + "loss gaussian([a, b])\nregularize shrink(1)", data)
    fit, test = solve(text, data), data[data.part == "test"]
    return fit, (fit.predict(test).log_likelihood - pooled.predict(test).log_likelihood)


def test_the_special_functions_match_scipy():
    x = np.array([0, 1e-9, 0.3, 2, 9, 60, 290, 1e5, np.inf, np.nan])
    for df in (1, 2, 7, 300):
        assert chi_square_cdf(df, x) == pytest.approx(stats.chi2.cdf(x, df), abs=1e-11, nan_ok=True)
    assert normal_cdf(x - 2) == pytest.approx(stats.norm.cdf(x - 2), nan_ok=True)
    assert np.vectorize(critical)([1, 3, 30]) == pytest.approx(stats.t.ppf(stats.norm.cdf(2), [1, 3, 30]), rel=0.01)


def test_independent_rows_give_the_paired_t_test():
    data = halved(simulate("normal", 0, 0.2))
    fit, gains = differences(HALF + STRATA, data)
    for score in (fit.scores["test"], fit.score(data[data.part == "test"])):
        assert (score["gain"], score["gain_se"]) == pytest.approx((gains.mean(), gains.sem()), rel=2e-3)
    assert "Stratifying beat the common model on test" in repr(fit)


def test_weights_and_rmse():
    data = halved(simulate("normal", 0)).assign(a=lambda d: d.a + d.z / 3, v=lambda d: 1 + d.t % 5)
    fit = solve("split column(part)\nstrata z = integers(z, 0, 5)\nloss squared(a, weights = relative(v))", data)
    train, test, score = data[:300], data[300:], fit.scores["test"]
    gains = (test.a - np.average(train.a, weights=train.v)) ** 2 - (test.a - fit.predict(test).a_mean) ** 2
    mean = np.average(gains, weights=test.v)
    error = np.linalg.norm(test.v * (gains - mean)) / test.v.sum()
    assert score["gain"] == score["common_rmse"] - score["rmse"]
    assert score["gain"] / score["gain_se"] == pytest.approx(mean / error, rel=3e-3)


def test_copies_within_a_group_or_a_time_add_no_certainty():
    data = simulate("normal", 1, 0.2).assign(g=lambda d: d.t)
    for split in ("groups(g, 0.5, 0, 0.5)", "chronological(t, 0.5, 0, 0.5)"):
        text = f"split {split}\nstrata z = integers(z, 0, 5)\nloss gaussian([a, b])"
        once, copied = (solve(text, pd.concat([data] * copies)) for copies in (1, 9))
        assert copied.scores["test"]["gain_se"] == pytest.approx(once.scores["test"]["gain_se"], rel=0.2)
        assert copied.score(pd.concat([data] * 9))["gain_se"] == pytest.approx(once.score(data)["gain_se"], rel=0.2)


def test_serial_correlation_is_allowed_for_in_any_order_of_blocks():
    random, count = np.random.default_rng(0), 20_000
    series = np.convolve(random.standard_normal(count + 299), 0.9 ** np.arange(300), "valid")
    times, order = np.arange(count) / 24, random.permutation(count)

    def of(rows):
        return Paired.of(np.ones(len(rows)), series[rows], {"time": times[rows]}, str)

    whole, merged = of(np.arange(count)), reduce(add, map(of, np.array_split(order, 13)))
    assert len(merged.cells["time"].keys) <= 2048
    assert merged.error(Dependence("time")) == pytest.approx(whole.error(Dependence("time")))
    assert whole.error(Dependence("time"))[0] == pytest.approx(10 / np.sqrt(count), rel=0.25)


def test_strata_that_mean_nothing_seldom_win():
    assert wins("serial", 100, "0.6, 0, 0.4", 20) <= 1


def test_cross_validation_is_scored_and_said_to_have_tuned(tmp_path):
    fit = solve("param w = auto\n" + STRATA, simulate("normal", 0, 0.3))
    score = fit.scores["cross_validation"]
    assert score["rows"] == 600
    assert score["nll"] == pytest.approx(min(trial["score"] for trial in fit.trials), abs=2e-3)
    assert "beat the common model in cross-validation" in repr(fit)
    assert "also chose the params" in repr(fit)
    fit.save(tmp_path / "fit.npz")
    assert repr(stratdsl.load_fit(tmp_path / "fit.npz")) == repr(fit)


def test_a_wild_row_is_named_and_decides_no_verdict():
    data = halved(simulate("normal", 0, 0.2))
    data.loc[400, ["a", "z"]] = 300, 0
    text = repr(solve(HALF + STRATA, data))
    assert "cannot tell" in text
    assert "1 row decides the result: the data frame, row 401." in text
    assert "coupling" not in text


@pytest.mark.parametrize(
    ("loss", "change", "words"),
    [
        ("gaussian([a, b])", lambda d, r: d, None),
        ("gaussian([a, b])", lambda d, r: d.assign(a=r.standard_t(2, len(d))), "heavier.*student"),
        ("gaussian([a, b])", lambda d, r: d.assign(a=d.a * (1 + (d.part == "test"))), "too narrow"),
        ("gaussian([a, b])", lambda d, r: d.assign(a=d.a * (1 + 3 * (d.part == "train"))), "too wide"),
        ("poisson(a)", lambda d, r: d.assign(a=r.poisson(9, len(d))), None),
        ("poisson(a)", lambda d, r: d.assign(a=r.poisson(r.gamma(4, 9, len(d)))), "overdispersed"),
        ("quantile(a, 0.9)", lambda d, r: d, None),
        ("quantile(a, 0.9)", lambda d, r: d.assign(a=d.a + (d.part == "test")), "too low"),
        ("squared(a)", lambda d, r: d.assign(a=d.a - (d.part == "test")), "too high"),
        ("bernoulli(a)", lambda d, r: d.assign(a=1 * (d.a > (d.part == "test"))), "too high"),
    ],
)
def test_poor_calibration_is_named_with_its_direction(loss, change, words):
    data = change(halved(simulate("normal", 0, rows=2000)), np.random.default_rng(0))
    fit = solve(f"split column(part)\nloss {loss}", data)
    assert pd.Series([repr(fit)]).str.contains(f"Calibration on test is poor.*{words or ''}")[0] == bool(words)
    assert ("verdict good" in fit._repr_html_()) == (not words)


def test_score_judges_no_rows_that_are_known_to_be_fitted(tmp_path, capsys):
    data, paths = halved(simulate("normal", 0, 0.2)), [str(tmp_path / name) for name in ("fit.npz", "rows.csv")]
    solve(HALF + STRATA, data).save(paths[0])

    def said(rows, *flags):
        rows.to_csv(paths[1], index=False)
        assert main(["score", *paths, *flags]) == 0
        return capsys.readouterr().out

    assert "beat the common model on test" in said(data)
    assert "beat" not in said(data[:300])
    assert "If none of these rows was used to fit" in said(data.drop(columns="part"))
    assert json.loads(said(data, "--json"))["scores"]["test"]["gain_se"] > 0


def test_a_backtest_has_a_standard_error():
    model = stratdsl.parse("split chronological(t, 0.5, 0, 0.5)\nparam w = 10\n" + STRATA)
    result = model.backtest(simulate("normal", 0, 0.3), refit=150, threads=1)
    found, rows = result.to_dict(), result.to_frame()
    assert 1 <= found["gain_se"] / (rows.common_nll - rows.nll).sem() + 1e-9 < 1.6
    assert "beat the common model in the backtest" in repr(result)


def test_a_fit_saved_without_standard_errors_gives_no_verdict():
    assert "gives no verdict" in repr(stratdsl.load_fit(Path(__file__).with_name("format_1.npz")))


def test_a_stratum_that_absorbs_a_wild_training_row_is_no_win():
    data = halved(simulate("normal", 0))
    data.loc[5, "a"] = 60
    fit = solve(HALF + STRATA, data)
    assert fit.scores["test"]["gain"] > 4 * fit.scores["test"]["gain_se"]
    assert "about as well in arbitrary strata" in repr(fit)
