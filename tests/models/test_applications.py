"""The studies' own arithmetic, against worked cases."""

import numpy as np
import pandas as pd
import pytest

import stratdsl
from models.radar import detection, phases, scene
from models.sectors import portfolio
from models.senate import run as senate
from models.shared.comparison import FixedGaussian


def test_markowitz_with_and_without_its_leverage_limit():
    # With variance v each, the first weight is 1/2 + (difference of means) / (4 x 0.15 v), and at most 3/2.
    weights = portfolio.markowitz(np.array([np.eye(2), 0.1 * np.eye(2)]), np.array([0.15, 0]))
    np.testing.assert_allclose(weights, [[0.75, 0.25], [1.5, -0.5]], atol=1e-6)


def test_uniform_risk():
    assert portfolio.uniform_risk(np.array([[4.0, 1], [1, 3]])) == 1.5


def test_the_radar_scene_is_the_real_form_of_complex_covariances():
    truth = scene.true_covariances(np.random.default_rng(0))
    assert np.linalg.eigvalsh(truth).min() > 0
    np.testing.assert_allclose(truth, truth.mT, atol=1e-12)
    np.testing.assert_array_equal(truth[..., :15, :15], truth[..., 15:, 15:])
    draws = scene.interference(truth[0, 0, 0], 50_000, np.random.default_rng(1))
    np.testing.assert_allclose(np.cov(draws.T), truth[0, 0, 0], atol=0.1)
    np.testing.assert_allclose(np.square(scene.targets()).sum(axis=-1), 15)


def test_the_complex_detector_is_that_of_the_parts_and_has_a_known_law():
    random = np.random.default_rng(0)
    truth, target = scene.true_covariances(random)[1, 2, 3], phases.as_complex(scene.targets()[1, 2, 3])
    theta, returns = np.linalg.inv(truth), phases.as_complex(scene.interference(truth, 20_000, random))
    statistic = phases.matched_filter(phases.complex_precision(theta), target, returns)
    np.testing.assert_allclose(statistic, phases.matched_filter_of_parts(theta, target, returns))
    assert np.mean(statistic > np.log(10)) == pytest.approx(0.1, abs=0.01)


def test_detection_measures():
    theta = np.diag([2.0, 1])
    assert detection.divergence(theta, np.eye(2)[None]) == pytest.approx((3 - np.log(2)) / 2)
    assert detection.statistic(theta, np.array([[1.0, 1]]), np.array([[[1.0, 4]]])).item() == pytest.approx(12)


def test_the_baseline_is_scored_as_a_fit_is(examples):
    rows = pd.read_csv(examples / "families" / "sensors.csv").drop(columns="period")
    fit = stratdsl.parse("loss gaussian(a .. e)").solve(rows, threads=1)
    fixed = FixedGaussian(fit.covariance(), list(rows))
    assert fixed.score(rows)["nll"] == pytest.approx(fit.score(rows)["nll"])
    predicted = fixed.predict(rows, ["a", "c"])
    np.testing.assert_allclose(predicted, fit.predict(rows, ["a", "c"])[predicted.columns], atol=1e-9)


def test_senate_winners(shared):
    winners = senate.frame(shared / "data" / "raw").groupby(["state", "year"]).democrat.max()
    # D'Amato won in 1980 and 1992 on several parties' lines; Sanders stood as an independent.
    expected = {("NY", 1980): 0, ("NY", 1992): 0, ("NY", 2000): 1, ("VT", 2012): 0, ("MN", 2012): 1, ("UT", 2016): 0}
    assert {race: winners[race] for race in expected} == expected
