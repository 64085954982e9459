import pickle

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from stratdsl import StratError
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
