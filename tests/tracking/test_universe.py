"""Wide panels, calibrated portfolios, and columns that come and go."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import stratdsl
from stratdsl.compiler.program import Program
from stratdsl.language.diagnostics import Document
from stratdsl.workflows.request import Request, read
from tests.support import solve
from tests.tracking.series import SPLIT, panel, tomorrow

MODEL = (
    'prepare track(x0 .. x{}, stale = 10)\nloss gaussian(x0 .. x{}, missing = "keep"{})\nregularize offdiag_l1(45)\n'
)


def model(size, options=""):
    return MODEL.format(size - 1, size - 1, options)


def changing(size, rows=330):
    """One column starts in the training rows and one after them, one ends, and some cells are empty or wild."""
    data = panel(rows, size)[0]
    data.loc[:100, "x1"] = data.loc[:280, "x2"] = data.loc[240:, "x3"] = data.loc[[150, 300], "x4"] = np.nan
    data.loc[[120, 290], "x0"] = -60
    return data


@pytest.fixture(scope="module", params=[9, 44])
def fitted(request):
    data = changing(request.param)
    return solve(SPLIT + model(request.param), data), data


def test_a_changing_universe_raises_no_alarm_and_its_inactive_columns_are_nan(fitted):
    fit, data = fitted
    assert fit.warnings == []
    with warnings.catch_warnings(action="error"):
        covariances = fit.covariances(data)
    active = data.filter(like="x").notna().rolling(10, min_periods=1).max().shift(fill_value=0).to_numpy(bool)
    assert np.array_equal(np.isfinite(covariances), active[:, :, None] & active[:, None])


@pytest.mark.parametrize(("size", "options"), [(9, ", mean = true"), (44, "")])
def test_scores_are_scipys_densities_of_the_cells_that_rows_have(size, options):
    data, text = changing(size), model(size, options).replace(", stale = 10", "")
    fit = pickle.loads(pickle.dumps(solve(SPLIT + "prepare standardize(x0 .. x2)\n" + text, data)))
    with pytest.warns(stratdsl.StratWarning, match="no new value of `x3`"):
        covariances, means = fit.covariances(data)[264:], fit.predict(data).filter(like="_mean").to_numpy()[264:]
    losses = [
        -multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(row[seen])
        for covariance, row in zip(covariances, data.filter(like="x").to_numpy()[264:] - means, strict=True)
        for seen in [~np.isnan(row)]
    ]
    assert fit.scores["test"]["nll"] == pytest.approx(np.mean(losses), rel=1e-9)
    assert any("`x3`" in note and "stale = 10" in note for note in fit.warnings)


@pytest.mark.parametrize("horizon", [1, 10])
def test_no_forecast_looks_ahead(fitted, horizon):
    fit, data = fitted
    changed = data.copy()
    changed.loc[270:, "x0":"x5"] *= 9
    changed.loc[270:, "x6"], changed.loc[270:, "x2"] = np.nan, 1.0
    before, after = (fit.covariances(rows, horizon=horizon) for rows in (data, changed))
    np.testing.assert_allclose(after[:271], before[:271], rtol=1e-9, atol=1e-12)
    assert not np.allclose(after[271], before[271], equal_nan=True)


def test_the_summary_gives_realized_over_forecast_volatility(fitted):
    fit, data = fitted
    sums = np.zeros((2, 2))
    for covariance, row in zip(fit.covariances(data)[264:], data.filter(like="x").to_numpy()[264:], strict=True):
        active = np.isfinite(np.diag(covariance))
        covariance, row = covariance[np.ix_(active, active)], row[active]
        for place, weights in enumerate([np.ones(len(row)), np.linalg.inv(covariance).sum(axis=1)]):
            weights = weights / weights.sum() * ~np.isnan(row)
            sums[:, place] += (weights @ np.nan_to_num(row)) ** 2, weights @ covariance @ weights
    equal, least = np.sqrt(sums[0] / sums[1])
    expected = {"split": "test", "equal_weights": equal, "min_variance": least}
    assert fit.to_dict()["volatility_ratios"] == pytest.approx(expected)
    assert f"is {equal:.2f} for equal weights and {least:.2f} for minimum variance" in repr(fit)


def test_a_wide_panels_portfolios_have_their_true_volatility():
    data, truth = panel(700, 60)
    fit = solve("order time(date)\n" + model(60).replace("45", "65"), data[:450])
    covariances = fit.covariances(data[450:])
    long_short = np.tile([1.0, -1.0], (250, 30))
    for weights in (np.ones((250, 60)), np.linalg.inv(covariances).sum(axis=2), long_short):
        true = np.einsum("ti,ij,tj->t", weights, truth, weights)
        assert np.sqrt(true / np.einsum("ti,tij,tj->t", weights, covariances, weights)).mean() == pytest.approx(
            1, abs=0.1
        )


def test_a_dense_correction_of_many_columns_is_warned_of_and_its_cure_works():
    data, text = panel(250, 30)[0], SPLIT + "prepare track(x0 .. x29)\nloss gaussian(x0 .. x29)\n"
    dense = solve(text, data)
    (note,) = dense.warnings
    cured = solve(text + note.split("`")[-2], data)
    assert cured.warnings == []
    assert cured.scores["test"]["nll"] < dense.scores["test"]["nll"] - 1


@pytest.mark.parametrize("size", [5, 44])
def test_a_new_column_starts_as_a_typical_one_and_one_wild_return_moves_no_other(size):
    data = panel(300, size)[0]
    data.loc[:295, "x1"] = np.nan
    data.loc[296:, "x1"] /= 5  # by chance, its first returns are small
    calm = solve("order time(date)\n" + model(size), data).covariance()
    others = np.delete(np.delete(calm, 1, 0), 1, 1)
    assert calm[1, 1] == pytest.approx(np.median(np.diag(others)), rel=0.35)
    assert np.delete(calm[1], 1).mean() == pytest.approx(others[np.triu_indices(size - 1, 1)].mean(), rel=0.35)
    data.loc[297, "x0"] = -50
    wild = solve("order time(date)\n" + model(size), data).covariance()
    assert np.sqrt(wild[2:, 2:].mean() / calm[2:, 2:].mean()) == pytest.approx(1, abs=0.03)
    assert wild[0, 0] > 1.2 * calm[0, 0]


def test_a_column_that_the_fit_has_never_seen_is_named(fitted):
    fit, data = fitted
    with pytest.warns(stratdsl.StratWarning, match="never seen the column `IPO`"):
        fit.update(tomorrow(data).assign(x0=1.0, IPO=2.0, note="text"))
    with pytest.raises(stratdsl.StratError, match="never seen the column `IPO`"):
        fit.risk({"x0": 1, "IPO": 1})


def test_a_retired_column_is_out_of_the_portfolio(fitted):
    fit = fitted[0]
    with pytest.warns(stratdsl.StratWarning, match="left out the weight on `x3`"):
        assert fit.risk({"x3": 1, "x5": 1}) == fit.risk(pd.Series({"x5": 1}))


def test_daily_updates_equal_one_pass(fitted):
    size = fitted[1].shape[1] - 1
    data = changing(size, 345)
    moved = fit = fitted[0]
    for row in range(330, 344):
        moved = pickle.loads(pickle.dumps(moved.update(data[row - 1 : row + 1])))
    np.testing.assert_allclose(
        moved.covariances(data[344:], 5)[0], fit.covariances(data[330:], 5)[-1], rtol=1e-6, atol=1e-9
    )
    once, daily = (each.risk({"x0": 1, "x1": -1}) for each in (fit.update(data[:344]), moved))
    assert daily["expected_shortfall"] == pytest.approx(once["expected_shortfall"])


def test_a_wide_fit_decomposes_each_of_the_trackers_matrices_once(monkeypatch):
    rows = pd.DataFrame(np.random.default_rng(0).standard_normal((110, 41))).add_prefix("x").assign(day=range(110))
    seen, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: seen.append(matrix.tobytes()) or eigh(matrix))
    model = "split chronological(day, 0.8, 0, 0.2)\nprepare track(x0 .. x40)\nloss gaussian(x0 .. x40)"
    with read(Program.of(Document(model)), Request(rows)) as (compiler, plan):
        compiler.compile(plan)
    wide = [matrix for matrix in seen if len(matrix) == 8 * 41**2]
    assert len(set(wide)) == len(wide) >= 110 // 21
