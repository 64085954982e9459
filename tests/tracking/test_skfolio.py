"""The estimator inside skfolio's own optimizer and evaluations."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.support import solve
from tests.tracking.series import BY_DAY, COLUMNS, TRACKED, returns

pytest.importorskip("skfolio")

from skfolio.model_selection import covariance_forecast_evaluation, online_covariance_forecast_evaluation
from skfolio.moments import EmpiricalCovariance, EWCovariance
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

from stratdsl.skfolio import StratifiedCovariance

DATA = returns(400)
X = DATA.set_index("date") / 100


def test_it_forecasts_the_next_business_day():
    assert DATA.date[302].day_name() == "Friday"
    fit = solve("order time(date)\n" + BY_DAY + TRACKED, X[:303].reset_index())
    expected = fit.covariances(X[303:304].reset_index())[0]
    model = "prepare track([a, b, c])\nloss gaussian([a, b, c])\n" + BY_DAY
    assert StratifiedCovariance(model).fit(X[:303][COLUMNS[::-1]]).covariance_ == pytest.approx(expected[::-1, ::-1])


@pytest.mark.parametrize("model", [None, BY_DAY + TRACKED])
def test_in_mean_risk(model):
    prior = EmpiricalPrior(covariance_estimator=StratifiedCovariance(model))
    portfolio = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None).fit(X)
    weights = np.linalg.inv(StratifiedCovariance(model).fit(X).covariance_).sum(axis=1)
    assert portfolio.weights_ == pytest.approx(weights / weights.sum(), abs=1e-3)


def test_it_beats_the_sample_covariance_in_skfolios_evaluations():
    def loss(evaluation):
        return evaluation.portfolio_variance_qlike_loss.mean()

    sizes = {"train_size": 200, "test_size": 20, "expand_train": True}
    rival = loss(covariance_forecast_evaluation(EmpiricalCovariance(), X, **sizes))
    refitted = loss(covariance_forecast_evaluation(StratifiedCovariance(), X, **sizes))
    assert refitted < rival
    online = online_covariance_forecast_evaluation(StratifiedCovariance(refit=20), X, warmup_size=200, test_size=20)
    assert loss(online) == pytest.approx(refitted)


def test_partial_fit_moves_the_forecast_on_without_fitting_again():
    estimator = StratifiedCovariance().fit(X[:300].to_numpy())
    fit = estimator.fit_
    estimator.partial_fit(X[300:310].to_numpy())
    rows = X[:311].set_axis(["x0", "x1", "x2"], axis=1).assign(**{"(row)": range(311)})
    assert estimator.fit_ is fit
    assert estimator.covariance_ == pytest.approx(fit.covariances(rows)[-1])


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [("loss gaussian(a .. b)", X, "differ in `c`"), (BY_DAY + TRACKED, X.reset_index(drop=True), "DatetimeIndex")],
)
def test_refusals(model, data, message):
    with pytest.raises(stratdsl.StratError, match=message):
        StratifiedCovariance(model).fit(data)


@pytest.mark.parametrize(
    ("index", "factor", "level"),
    [
        (pd.date_range("1990-01-01", "2024-06-28", freq="BME"), "month", 7),
        (pd.date_range("2024-01-01", "2024-11-03", tz="America/New_York"), "day_of_week", 0),
        (pd.date_range(end="2024-11-03 05:00Z", periods=900, freq="h").tz_convert("America/New_York"), "hour", 1),
    ],
)
def test_the_next_period_is_the_next_in_the_calendar(index, factor, level):
    sizes = np.where(getattr(index, factor) == level, 0.1, 0.01)
    noise = np.random.default_rng(0).normal(size=(len(index), 2))
    model = f"strata s = {factor.replace('day_of_week', 'weekday')}(date)\nloss gaussian(A .. B)"
    estimator = StratifiedCovariance(model).fit(pd.DataFrame(noise * sizes[:, None], index, ["A", "B"]))
    assert estimator.covariance_[0, 0] == pytest.approx(np.mean((0.1 * noise[sizes == 0.1, 0]) ** 2), rel=0.01)


def test_names_may_be_padded():
    padded = X.rename(columns="{} ".format)
    assert StratifiedCovariance().fit(padded).covariance_ == pytest.approx(StratifiedCovariance().fit(X).covariance_)


def test_inactive_assets_are_nan_as_in_skfolios_own_estimator():
    rows = X.assign(b=np.nan, c=X.c[:300])
    mask = np.c_[np.ones((400, 2), bool), np.arange(400) < 300]
    with warnings.catch_warnings(action="error", category=stratdsl.StratWarning):
        ours = (
            StratifiedCovariance()
            .fit(rows[:390], active_mask=mask[:390])
            .partial_fit(rows[390:], active_mask=mask[390:])
        )
    assert np.array_equal(np.isnan(ours.covariance_), np.isnan(EWCovariance().fit(rows, active_mask=mask).covariance_))
    assert "active_mask" in ours.get_metadata_routing().fit.requests
