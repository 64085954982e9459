import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from stratdsl.support.tables import write_table
from tests.scores import means
from tests.support import CANNOT_SAMPLE, GRID, LOSS_CALLS, solve, table

ABC = list("abc")


@pytest.fixture(scope="module")
def fit():
    data = table(400).assign(date=pd.date_range("2020-01-01", periods=400))
    return solve(
        "strata size = quantiles(y, 4)\nstrata season = month(date)\nstrata kind = categories(kind)\n"
        "graph path(size, 5) * cycle(season, 5) * complete(kind, 5)\nloss gaussian(a .. c, mean = true)",
        data,
    )


@pytest.fixture
def new():
    return table(20, seed=5).assign(date="2024-03-01").set_axis(range(100, 120))


def test_a_stratum_by_raw_values_or_position(fit):
    np.testing.assert_array_equal(fit.precision(size=1e9, season="2024-03-01", kind="MID"), fit.theta[3, 2, 1])
    np.testing.assert_allclose(fit.covariance(index=(0, -1, 2)) @ fit.theta[0, 11, 2], np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"size": 0, "season": "2024-03-01", "kind": "middle"},
            "`middle` is not a level of `kind`.*did you mean `mid`",
        ),
        ({"size": 0, "kind": "mid"}, "give a value for `season`"),
        ({"sise": 0}, "did you mean `size`"),
        ({"index": (4, 0, 0)}, r"no position in strata of shape \(4, 12, 3\)"),
        ({"index": (0.5, 0, 0)}, "no position"),
    ],
)
def test_a_stratum_that_does_not_exist(fit, arguments, message):
    with pytest.raises(stratdsl.StratError, match=message):
        fit.covariance(**arguments)


def test_conditional_predictions(fit, new):
    predicted = fit.predict(new, given=["a", "c"])
    assert list(predicted) == ["y", "date", "kind", "b_mean", "b_std", "mahalanobis", "log_likelihood", "p_value"]
    for label, row in new.iterrows():
        covariance = fit.covariance(size=row.y, season=row.date, kind=row.kind)
        place = np.searchsorted(fit._record.recipe.axes[0].edges[1:-1], row.y), 2, fit.levels["kind"].index(row.kind)
        residual = row[ABC].to_numpy(float) - fit.mean[place]
        gain = np.linalg.solve(covariance[::2, ::2], covariance[::2, 1])
        expected = [
            fit.mean[place][1] + gain @ residual[::2],
            np.sqrt(covariance[1, 1] - gain @ covariance[::2, 1]),
            np.sqrt(residual @ np.linalg.solve(covariance, residual)),
            stats.multivariate_normal.logpdf(residual, cov=covariance),
        ]
        assert predicted.loc[label].iloc[3:-1].tolist() == pytest.approx(expected)


def test_predict_needs_only_what_is_given_and_keeps_every_row(fit, new):
    whole = fit.predict(new, given="a")
    new.loc[103, "a"] = np.nan
    with pytest.warns(stratdsl.StratWarning, match="left 1 row empty") as caught:
        partial = fit.predict(new.drop(columns=["b", "c"]), given="a")
    assert caught[0].filename == __file__
    pd.testing.assert_series_equal(partial.b_mean, whole.b_mean.mask(whole.index == 103))
    assert partial.log_likelihood.isna().all()


def test_an_unknown_category_stops_predict_but_not_score(fit, new):
    new.loc[101, "kind"] = "huge"
    with pytest.raises(stratdsl.StratError, match="row 2, column `kind`: `huge`"):
        fit.predict(new)
    with pytest.warns(stratdsl.StratWarning, match="skipped 1 row"):
        assert fit.score(new)["rows"] == 19


def test_samples_have_the_stratums_moments(fit):
    conditions = pd.DataFrame({"y": [-9.0] * 20_000, "date": "2024-03-01", "kind": "low"})
    drawn = fit.sample(conditions, seed=1)
    np.testing.assert_allclose(drawn[ABC].mean(), fit.mean[0, 2, 0], atol=0.03)
    np.testing.assert_allclose(drawn[ABC].cov(), fit.covariance(index=(0, 2, 0)), atol=0.05)
    pd.testing.assert_frame_equal(fit.sample(conditions, seed=1), drawn)


@pytest.mark.parametrize("loss", [loss for loss in LOSS_CALLS if not loss.startswith(CANNOT_SAMPLE)])
def test_refitting_a_large_sample_recovers_the_fit(loss):
    text = f"strata i = integers(i, 0, 2)\nloss {loss}"
    first, rows = solve(text, table(300)), table(30_000, seed=1)
    second = solve(text, first.sample(rows, seed=0))
    np.testing.assert_allclose(second.theta, first.theta, atol=0.06, rtol=0.06)
    assert means(second.scores["train"]) == pytest.approx(means(first.score(first.sample(rows, seed=0))), rel=0.02)


@pytest.mark.parametrize("loss", [loss for loss in LOSS_CALLS if "yes" in loss or "kind" in loss])
def test_class_probabilities_match_the_score(loss):
    data = table().assign(w=1)
    fit, column = solve(f"{GRID}loss {loss}\nregularize sum_squares(0.1)", data), "yes" if "yes" in loss else "kind"
    predicted = fit.predict(data.drop(columns=column))
    chances = predicted.filter(like="p_")
    own = [chances.loc[row, f"p_{label}"] for row, label in data[column].items()]
    assert -np.log(own).mean() == pytest.approx(fit.scores["train"]["nll"])
    assert ("p_" + predicted[f"{column}_predicted"] == chances.idxmax(axis=1)).all()


def test_tidy_tables(fit):
    covariance, precision = fit.covariance(index=(1, 4, 2)), fit.theta[1, 4, 2]
    expected = {
        None: covariance[0, 1],
        "precision": precision[0, 1],
        "correlation": covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]),
        "partial_correlation": -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]),
    }
    place = fit.levels["size"][1], 5, "top", "a"
    for what, value in expected.items():
        frame = fit.to_frame(what).set_index(["size", "season", "kind", "row", "column"])
        assert (len(frame), frame.value[*place, "b"]) == (144 * 9, pytest.approx(value))
    assert fit.to_frame("mean").set_index(["size", "season", "kind", "row"]).value[place] == fit.mean[1, 4, 2, 0]


@pytest.mark.parametrize("strata", [GRID, ""])
@pytest.mark.parametrize("loss", LOSS_CALLS)
def test_every_loss_exports_theta(loss, strata):
    fit = solve(f"{strata}loss {loss}", table())
    frame = fit.to_frame("theta")
    np.testing.assert_array_equal(frame.value, fit.theta.ravel())
    assert frame.shape[1] == fit.theta.ndim + 1


def test_a_singular_stratum_is_named_and_never_given_a_finite_covariance():
    data = table()
    fit = solve(f"{GRID}loss gaussian(a .. c)\nregularize trace(50)", data)
    assert "1 stratum is singular" in fit.warnings[0]
    assert all(part in fit.warnings[0] for part in ("(i = 1, j = 1)", "shrink", "couple"))
    with pytest.raises(stratdsl.StratError, match="singular"):
        fit.covariance(i=1, j=1)
    with pytest.warns(stratdsl.StratWarning, match="singular"):
        assert fit.score(data.assign(i=1, j=1))["nll"] == np.inf
    with pytest.warns(stratdsl.StratWarning, match="singular"):
        assert fit.to_frame().value.isna().sum() == 9


def test_labels_stay_text_in_a_csv_and_on_a_terminal():
    data = table().assign(
        g=lambda rows: np.array(["=1+1", "\x1b[2Jx", "-3"])[rows.i], fold=["train", "\x1b]0;x\a"] * 45
    )
    fit, text = (
        solve("split column(fold)\nstrata g = categories(g)\nloss gaussian(`@a`)", data.rename(columns={"a": "@a"})),
        io.StringIO(),
    )
    write_table([fit.to_frame()], text)
    assert [line.split(",")[:2] for line in text.getvalue().splitlines()[1:]] == [
        ["\\x1b[2Jx", "'@a"],
        ["-3", "'@a"],
        ["'=1+1", "'@a"],
    ]
    assert "\x1b" not in repr(fit)


def test_a_fit_pickles(fit, new):
    assert pickle.loads(pickle.dumps(fit)).score(new) == fit.score(new)


def test_a_warning_points_at_a_script_whose_path_begins_as_the_packages_does(fit, new):
    script = stratdsl.__path__[0] + "_study.py"
    with pytest.warns(stratdsl.StratWarning, match="left 20 rows empty") as caught:
        exec(compile("fit.predict(rows)", script, "exec"), {"fit": fit, "rows": new.assign(y=np.nan)})
    assert caught[0].filename == script
