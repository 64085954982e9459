import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from stratdsl import StratError, StratWarning
from stratdsl.sklearn import StratifiedModel
from tests.support import GRID, solve, table

ABC = list("abc")
GAUSSIAN = f'data "absent.csv"\nsplit column(absent)\nparam g = 1\n{GRID}loss gaussian(a .. c)\nregularize shrink(g)'


def test_ridge_regression_in_a_pipeline():
    data = table()
    ours = make_pipeline(
        StandardScaler(), StratifiedModel("loss squared(y, x0 .. x2)\nregularize sum_squares(14)", tol=1e-12)
    )
    theirs = make_pipeline(StandardScaler(), Ridge(7))
    np.testing.assert_allclose(
        *(model.fit(data[ABC], data.y).predict(data[ABC]) for model in (ours, theirs)), atol=1e-5
    )


@pytest.mark.parametrize("target", ["yes", "kind"])
def test_logistic_regression_keeps_the_callers_classes(target):
    data = table()
    ours = StratifiedModel("loss logistic(label, a .. c)\nregularize sum_squares(2)", columns=ABC, tol=1e-12)
    theirs = LogisticRegression(C=0.5, tol=1e-10).fit(data[ABC].to_numpy(), data[target])
    ours.fit(data[ABC].to_numpy(), data[target])
    np.testing.assert_allclose(ours.predict_proba(data[ABC]), theirs.predict_proba(data[ABC].to_numpy()), atol=1e-5)
    assert ours.predict(data[ABC]).tolist() == theirs.predict(data[ABC].to_numpy()).tolist()
    assert is_classifier(ours)
    assert cross_val_score(ours, data[ABC], data[target], scoring="neg_log_loss", cv=3).mean() > -1.2


@pytest.mark.parametrize("name", ["params__g", "g"])
def test_grid_search_clone_and_pickle(name):
    data = table(200)
    search = GridSearchCV(StratifiedModel(GAUSSIAN), {name: [1e-3, 3, 1e4]}, cv=3).fit(data)
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert best.fit_.params == {"g": search.best_params_[name]}
    assert len(set(search.cv_results_["mean_test_score"])) == 3
    direct = solve(GAUSSIAN.split("\n", 2)[2], data, params=best.params)
    assert best.score(data) == pytest.approx(-direct.scores["train"]["nll"])
    with pytest.raises(NotFittedError):
        clone(best).predict(data)


def test_an_unknown_param_is_refused():
    with pytest.raises(StratError, match="no param `gg`"):
        StratifiedModel(GAUSSIAN).set_params(gg=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_scikit_learns_own_checks(loss):
    estimator = StratifiedModel(f"loss {loss}(y, features = [x0])\nregularize sum_squares(0.1)")
    results = check_estimator(estimator, on_fail=None)
    assert {own["check_name"]: own["exception"] for own in results if own["status"] == "failed"} == {}
    # That one needs SciPy's array API switched on before SciPy is imported, and the estimator takes NumPy arrays only.
    assert {own["check_name"] for own in results if own["status"] != "passed"} <= {"check_array_api_input"}


@pytest.mark.parametrize("labels", [["10", "9", "1"], [10, 9, 1], ["b", "C", "a"], [2.5, 0.5, 1.5]])
def test_classes_are_in_scikit_learns_order(labels):
    data = table()
    y = np.array(labels)[pd.factorize(data.kind)[0]]
    ours = StratifiedModel("loss logistic(y, a .. c)\nregularize sum_squares(2)", tol=1e-12).fit(data[ABC], y)
    theirs = LogisticRegression(C=0.5, tol=1e-10).fit(data[ABC], np.unique(y, return_inverse=True)[1])
    assert ours.classes_.tolist() == np.unique(y).tolist()
    np.testing.assert_allclose(ours.predict_proba(data[ABC]), theirs.predict_proba(data[ABC]), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("classes", [[0, 1], [False, True], [0.0, 1.0], ["no", "yes"]])
def test_an_outcome_that_never_occurred_has_the_callers_type(classes):
    fitted = StratifiedModel("loss bernoulli(y)").fit(table()[ABC], [classes[1]] * 90)
    assert list(map(repr, fitted.classes_.tolist())) == list(map(repr, classes))


@pytest.mark.parametrize("target", ["yes", "kind"])
def test_a_row_with_a_gap_gets_no_class(target):
    data = table()
    fitted = StratifiedModel("loss logistic(y, a .. c)").fit(data[ABC], data[target])
    with pytest.warns(StratWarning, match="left 1 row empty"):
        predicted = fitted.predict(data[ABC].assign(b=data.b.mask(data.index == 1)))
    assert np.flatnonzero(pd.isna(predicted)).tolist() == [1]
    assert predicted[2:].tolist() == fitted.predict(data[ABC])[2:].tolist()


def test_outputs_are_in_the_order_of_y():
    x, y = table()[ABC], table()[["y2", "y"]]
    ours = StratifiedModel("loss squared([y, y2], a .. c)", tol=1e-12).fit(x, y)
    np.testing.assert_allclose(ours.predict(x), LinearRegression().fit(x, y).predict(x), atol=1e-5)
    assert ours.score(x, y.to_numpy()) == ours.score(x, y) == ours.score(x, y[["y", "y2"]])


def test_columns_are_matched_by_name_or_else_counted():
    data = table()
    fitted = StratifiedModel("loss squared(y, [a, c])").fit(data[[*ABC, "y"]])
    assert fitted.feature_names_in_.tolist() == [*ABC, "y"]
    for same in (data[["c", "a"]], data[ABC].to_numpy(), data[ABC].to_numpy().tolist(), data[ABC].to_dict("list")):
        np.testing.assert_array_equal(fitted.predict(same), fitted.predict(data))
    for width in (2, 5):
        with pytest.raises(StratError, match=f"X has {width} features, but StratifiedModel is expecting 4"):
            fitted.predict(np.ones((3, width)))


@pytest.mark.parametrize("own", ["", ", weights = w", ", true, w"])
def test_sample_weight(own):
    data, extra = table(), np.random.default_rng(1).integers(0, 4, 90)
    x, total = data[[*ABC, "w"]], extra * (data.w if own else 1)
    ours = StratifiedModel(f"loss squared(y, a .. c{own})\nregularize sum_squares(14)", tol=1e-12)
    predicted = ours.fit(x, data.y, sample_weight=extra).predict(x)
    np.testing.assert_allclose(predicted, Ridge(7).fit(data[ABC], data.y, total).predict(data[ABC]), atol=1e-5)
    squares = (predicted - data.y) ** 2
    assert ours.score(x, data.y, extra) == pytest.approx(-np.sqrt(np.average(squares, weights=total)))
    assert ours.score(x, data.y) == pytest.approx(-np.sqrt(np.average(squares, weights=data.w if own else None)))


@pytest.mark.parametrize("kind", ["arrow", "records", "dicts"])
def test_the_columns_of_any_y_that_has_names_go_by_them(kind):
    data = table()
    y = data[["y2", "y"]]
    forms = {"arrow": pytest.importorskip("pyarrow").table(y), "records": y.to_records(index=False)}
    given = forms.get(kind, y.to_dict("records"))
    ours, expected = (StratifiedModel("loss squared([y, y2], a)").fit(data[ABC], targets) for targets in (given, y))
    np.testing.assert_allclose(ours.fit_.theta, expected.fit_.theta)
    np.testing.assert_allclose(ours.predict(data[ABC]), expected.predict(data[ABC]))
    assert ours.score(data[ABC], given) == pytest.approx(expected.score(data[ABC], y))
