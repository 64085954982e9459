"""`mean = auto`, against dense least squares and plain group means."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import stratdsl
from tests.support import solve

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

COLUMNS = ["a", "b", "c"]
TRUTH = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
ADVICE = "write `mean = auto`"


def rows(means, each=30, seed=0, df=None):
    """`each` rows of every stratum in each of three splits, which follow one another in time."""
    random = np.random.default_rng(seed)
    groups = np.tile(np.arange(len(means)), 3 * each)
    noise = random.multivariate_normal(np.zeros(3), TRUTH, len(groups))
    if df:
        noise /= np.sqrt(random.chisquare(df, (len(groups), 1)) / df)
    folds = np.repeat(["train", "validate", "test"], len(means) * each)
    return pd.DataFrame(means[groups] + noise, columns=COLUMNS).assign(g=groups, fold=folds, t=np.arange(len(groups)))


def distant(count=12, spread=5.0):
    return 10 + spread * np.random.default_rng(1).standard_normal((count, 3))


def wave(count=12):
    return 10 + np.sin(np.arange(count)[:, None] * 6 / count + np.arange(3))


def model(count=12, weight=1e5, loss="gaussian(a .. c, mean = auto)", extra="", split="split column(fold)"):
    return f"{split}\nstrata g = integers(g, 0, {count - 1})\ngraph path(g, {weight})\n{extra}\nloss {loss}"


def covariances(fit):
    return np.linalg.inv(fit.theta)


def smoothed(frame, name, facts, count=12):
    """A column's means and their leverages, by dense algebra at the weight and order that the fit reports."""
    frame = frame.dropna(subset=name)
    weights = frame["w"].to_numpy() if "w" in frame else np.ones(len(frame))
    design, differences = np.eye(count)[frame.g], np.diff(np.eye(count), facts["order"], axis=0)
    inverse = np.linalg.inv((design.T * weights) @ design + facts["weights"]["g"] / 2 * differences.T @ differences)
    return inverse @ (design.T * weights) @ frame[name], np.diag(inverse)


@pytest.mark.parametrize(
    ("loss", "extra", "backend"),
    [
        ("gaussian(a .. c, mean = auto)", "", "cvxpy"),
        ("gaussian(a .. c, mean = auto, weights = w)", "prepare center(a .. c)\nprepare whiten(a .. c)", None),
        ('gaussian(a .. c, mean = auto, missing = "keep")', "prepare whiten(a .. c)", None),
        ("gaussian(a .. c, mean = auto)", "coupling laplacian(rank = 2)\nregularize shrink(1)", None),
    ],
)
def test_each_mean_is_the_least_squares_fit_at_its_own_weight(loss, extra, backend):
    frame = rows(wave(), each=8)
    if "weights" in loss:
        frame["w"] = np.random.default_rng(0).uniform(0.5, 2, len(frame))
    if "keep" in loss:
        frame.loc[(frame.t % 5 == 0) | (frame.g == 3), "b"] = np.nan
    fit = solve(model(weight=30, loss=loss, extra=extra), frame, backend=backend)
    assert fit.status == ("stationary" if "keep" in loss else "optimal")
    for place, (name, facts) in enumerate(fit.to_dict()["means"].items()):
        assert facts["status"] == "optimal"
        np.testing.assert_allclose(
            fit.mean[:, place], smoothed(frame[frame.fold == "train"], name, facts)[0], atol=3e-3
        )


def test_the_covariance_is_that_of_the_residuals_over_their_freedom():
    frame = rows(wave(), each=4)
    fit, train = solve(model(weight=1e7, extra="prepare standardize(a .. c)"), frame), frame[frame.fold == "train"]
    stages = [smoothed(train, name, facts) for name, facts in fit.to_dict()["means"].items()]
    means, leverages = np.transpose(stages, (1, 2, 0))[:, train.g]
    residuals, weights = (train[COLUMNS].to_numpy() - means) / np.sqrt(1 - leverages), (1 - leverages).min(axis=1)
    np.testing.assert_allclose(covariances(fit)[5], (residuals.T * weights) @ residuals / weights.sum(), atol=3e-3)
    test = frame[frame.fold == "test"][COLUMNS]
    common = multivariate_normal(train[COLUMNS].mean(), train[COLUMNS].cov(ddof=0))
    assert fit.scores["test"]["common_nll"] == pytest.approx(-common.logpdf(test).mean(), abs=1e-3)


@pytest.mark.parametrize(("count", "each", "spread"), [(12, 30, 5), (12, 30, 1e4), (600, 2, 50)])
def test_distant_means_leave_the_pooled_covariance_within_the_strata(count, each, spread):
    frame = rows(distant(count, spread), each)
    fit = solve(model(count, 1e6, extra="prepare whiten(a .. c)"), frame)
    train, test = frame[frame.fold == "train"], frame[frame.fold == "test"]
    means = train.groupby("g")[COLUMNS].mean().to_numpy()
    residuals = train[COLUMNS].to_numpy() - means[train.g]
    within = residuals.T @ residuals / (len(train) - count)
    np.testing.assert_allclose(covariances(fit).mean(axis=0), within, atol=0.05)
    nll = -multivariate_normal(cov=within).logpdf(test[COLUMNS].to_numpy() - means[test.g]).mean()
    assert fit.scores["test"]["nll"] == pytest.approx(nll, abs=0.03)


def test_each_column_finds_the_factor_that_moves_it():
    grid = np.arange(36)
    frame = rows(np.column_stack([distant(6)[grid // 6, 0], distant(6)[grid % 6, 1], 0 * grid]), each=3)
    text = "split column(fold)\nstrata i = integers(i, 0, 5)\nstrata j = categories(j)\n"
    text += "graph cycle(i, 100) * complete(j, 100)\nloss gaussian(a .. c, mean = auto)"
    fit = solve(text, frame.assign(i=frame.g // 6, j=frame.g % 6))
    along_i, along_j = fit.mean.std(axis=0).mean(axis=0), fit.mean.std(axis=1).mean(axis=0)
    assert along_i[0] > 10 * along_j[0]
    assert along_j[1] > 10 * along_i[1]
    assert max(along_i[2], along_j[2]) < 0.3  # and the strata's own means would have 0.5


def test_a_combination_that_hardly_varies_keeps_its_small_variance():
    frame = rows(wave(40) * [1, 0.4, 0], each=5)
    frame["c"] = frame.a - frame.b + 0.001 * frame.c
    fit = solve(model(40, extra="prepare whiten(a .. c)"), frame)
    assert np.sqrt([1, -1, -1] @ covariances(fit)[20] @ [1, -1, -1]) == pytest.approx(0.001, rel=0.15)


def test_a_t_is_not_moved_by_outliers():
    frame = rows(distant(), df=4)
    frame.loc[frame.t % 97 == 0, "a"] += 500
    fit = solve(model(loss="student(a .. c, mean = auto)"), frame)
    assert fit.status == "stationary"
    assert np.abs(fit.mean - distant()).max() < 0.7
    np.testing.assert_allclose(covariances(fit)[5], TRUTH, atol=0.3)


def test_complex_columns_have_complex_means():
    frame, other = rows(distant()), rows(wave(), seed=1)
    frame[COLUMNS] = frame[COLUMNS] + 1j * other[COLUMNS]
    fit = solve(model(extra="prepare whiten(a .. c)"), frame, intervals=True)
    assert np.abs(fit.mean - distant() - 1j * wave()).max() < 0.7
    np.testing.assert_allclose(covariances(fit)[5], 2 * TRUTH, atol=0.3)


@pytest.mark.parametrize("extra", ["", "order time(t)\nprepare track(a .. c)"])
def test_held_out_rows_reach_the_fit_only_as_they_do_for_auto(extra):
    frame = rows(wave(), each=12)
    changed = frame.assign(a=frame.a + 7 * (frame.fold == "test") * frame.g)
    text = model(weight="auto", extra=extra)
    first, second = (solve(text, each).to_dict() for each in (frame, changed))
    assert (first["means"], first["params"]) == (second["means"], second["params"])
    assert first["scores"]["validate"] == pytest.approx(second["scores"]["validate"], rel=1e-12)
    assert first["scores"]["test"]["gain"] > 0.3


def test_each_fold_fits_its_own_means():
    frame = rows(distant(40, 50), each=1).drop(columns="fold")
    fit = stratdsl.parse(model(40, split="")).tune(frame, folds=3)
    assert fit.scores["cross_validation"]["nll"] > fit.scores["train"]["nll"] + 0.5


def test_refit_adds_the_validation_rows_to_the_means():
    frame = rows(wave(), each=8)
    fit = stratdsl.parse(model()).tune(frame, refit=True)
    expected = smoothed(frame[frame.fold != "test"], "a", fit.to_dict()["means"]["a"])[0]
    np.testing.assert_allclose(fit.mean[:, 0], expected, atol=3e-3)


def test_a_backtest_sees_no_later_row():
    frame = rows(wave(), each=8)
    walk = stratdsl.parse(model(split="split chronological(t, train = 0.5, test = 0.5)"))
    changed = frame.assign(a=frame.a + 7 * (frame.t >= 216) * frame.g)
    first, second = (walk.backtest(each, refit=72).to_frame() for each in (frame, changed))
    pd.testing.assert_frame_equal(first[:72], second[:72])
    assert not first[72:].equals(second[72:])


def test_a_saved_fit_predicts_imputes_and_has_intervals(tmp_path):
    frame = rows(distant())
    solve(model(extra="prepare whiten(a .. c)"), frame, intervals=True).save(tmp_path / "fit.npz")
    fit, new = stratdsl.load_fit(tmp_path / "fit.npz"), pd.DataFrame({"g": [4], "a": [12.0], "b": np.nan, "c": np.nan})
    mean, covariance = fit.mean[4], covariances(fit)[4]
    expected = mean[1] + covariance[0, 1] / covariance[0, 0] * (12 - mean[0])
    assert fit.predict(new, given=["a"]).b_mean[0] == pytest.approx(expected) == fit.impute(new).b[0]
    np.testing.assert_allclose(fit.sample(new.loc[[0] * 500, ["g"]], seed=0)[COLUMNS].mean(), mean, atol=0.2)
    means, volatilities = fit.to_frame("mean", level=0.95), fit.to_frame("volatility", level=0.95)
    exact = pd.DataFrame(distant(), columns=COLUMNS).assign(g=range(12)).loc[list(range(12)) * 30]
    biases = np.transpose([smoothed(exact, c, fit.to_dict()["means"][c])[0] for c in COLUMNS]) - distant()
    assert (means.upper - means.lower).mean() / 2 == pytest.approx(1.96 * np.sqrt(1 / 30 + biases**2).mean(), rel=0.1)
    assert (volatilities.upper - volatilities.lower).mean() / 2 == pytest.approx(1.96 / np.sqrt(2 * 348), rel=0.15)


def test_a_mean_that_did_not_converge_spoils_the_status():
    fit = solve(model(weight=0), rows(wave()), max_iterations=1)
    assert fit.status == "max_iterations"
    assert any(warning.startswith("for the mean of `a`") for warning in fit.warnings)


def test_there_is_no_single_cvxpy_problem():
    with pytest.raises(stratdsl.StratError, match="write `mean = true`"):
        stratdsl.parse(model()).to_cvxpy(rows(wave()))


def test_a_column_that_the_strata_determine_is_refused():
    with pytest.raises(stratdsl.StratError, match="`c` does not vary within the strata"):
        solve(model(), rows(wave()).assign(c=lambda frame: frame.g % 5))


@pytest.mark.parametrize("loss", ["gaussian(a .. c, mean = true)", "student(a .. c, df = 5, mean = true)"])
def test_means_that_distort_the_covariance_are_pointed_out(loss):
    frame = rows(distant())
    before, after = (solve(model(weight=100, loss=loss.replace("true", mean)), frame) for mean in ("true", "auto"))
    assert any(ADVICE in warning for warning in before.warnings)
    assert not after.warnings
    assert after.scores["test"]["nll"] < before.scores["test"]["nll"] - 0.1


@pytest.mark.parametrize(
    ("means", "each", "weight"),
    [(0 * wave(), 30, 1e5), (0 * wave(90), 1, 1e5), (0 * wave(3), 3, 50), (distant(), 30, 1e-3)],
)
def test_means_that_do_no_harm_are_not(means, each, weight):
    frame = rows(means, each)
    frame[COLUMNS] = frame[COLUMNS].mul(1 + 3 * (frame.g == 0), axis=0)
    assert not solve(model(len(means), weight, "gaussian(a .. c, mean = true)"), frame).warnings
