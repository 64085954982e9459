"""`backtest`, against fits and an EWMA made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from stratdsl.tracking.ewma import CovarianceEwma
from tests.support import solve
from tests.tracking.series import BY_DAY, COLUMNS, SPLIT, TRACKED, densities, panel, returns

DATA = returns()


def backtest(text, data=DATA, **options):
    return stratdsl.parse(text).backtest(data, **options)


@pytest.mark.parametrize("loss", [TRACKED, "loss gaussian(a .. c)"])
def test_each_window_is_forecast_by_a_fit_to_all_earlier_rows(loss):
    result = backtest(SPLIT + BY_DAY + loss, DATA.sample(frac=1, random_state=0), refit=60)
    fits = {end: solve("order time(date)\n" + BY_DAY + loss, DATA[:end], tol=1e-9) for end in (180, 240)}
    covariances = np.concatenate([fit.covariances(DATA[end : end + 60]) for end, fit in fits.items()])
    expected, rows = densities(DATA[180:], covariances), result.to_frame()
    assert (result["rows"], result.refits) == (120, 2)
    assert list(rows.date) == list(DATA.date[180:])
    assert rows.nll.to_numpy() == pytest.approx(expected, rel=2e-3)
    assert result["nll"] == pytest.approx(expected.mean(), rel=1e-3)
    weights = np.linalg.inv(covariances).sum(axis=2)
    weights /= weights.sum(axis=1, keepdims=True)
    trading = {
        "volatility": (weights * DATA[COLUMNS][180:].to_numpy()).sum(axis=1).std(),
        "turnover": abs(np.diff(weights, axis=0)).sum(axis=1).mean(),
    }
    assert result["min_variance"]["fit"] == pytest.approx(trading, rel=5e-3)


def test_the_ewma_is_the_plain_one_at_its_best_half_life():
    data = returns(1000)
    result, values = backtest(SPLIT + "loss gaussian(a .. c)", data, refit=400), data[COLUMNS].to_numpy()
    products = pd.DataFrame((values[:, :, None] * values[:, None]).reshape(-1, 9))

    def nll(half_life, rows):
        means = products.ewm(halflife=half_life).mean().shift().to_numpy().reshape(-1, 3, 3)
        return densities(data[rows], means[rows]).mean()

    assert result["ewma_nll"] == pytest.approx(nll(result["ewma_half_life"], slice(600, None)), abs=1e-6)
    assert nll(result["ewma_half_life"], slice(400, 600)) < nll(4 * result["ewma_half_life"], slice(400, 600))
    assert "Try `prepare track" in repr(result)


@pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
def test_no_later_row_reaches_a_forecast_or_an_auto_param():
    text = SPLIT + "param w = auto\n" + BY_DAY.replace("30", "w") + TRACKED
    changed = DATA.copy()
    changed.loc[200:, COLUMNS] *= np.where(DATA.date[200:].dt.day_of_week == 0, 9, 1)[:, None]
    one, other = (backtest(text, rows, refit=60) for rows in (DATA, changed))
    assert one["params"] == pytest.approx(other["params"])
    assert one.to_frame().iloc[:20, 1:].to_numpy() == pytest.approx(other.to_frame().iloc[:20, 1:].to_numpy())


def test_a_regression_is_scored_by_its_own_metric():
    result = backtest(SPLIT + "loss squared(c, [a, b])", refit=120)
    design = np.column_stack([DATA.a, DATA.b, np.ones(300)])
    errors = (DATA.c - design @ np.linalg.lstsq(design[:180], DATA.c[:180])[0])[180:]
    assert result["rmse"] == pytest.approx(np.sqrt((errors**2).mean()), rel=1e-3)
    assert "ewma_nll" not in result


@pytest.mark.parametrize("split", ["", "split random(0.6, 0.2, 0.2)\n"])
def test_it_needs_rows_after_the_training_ones(split):
    with pytest.raises(stratdsl.StratError, match="follow the training rows"):
        backtest("order time(date)\n" + split + TRACKED)


def test_the_command(run, tmp_path):
    DATA.to_csv(tmp_path / "r.csv", index=False)
    (model := tmp_path / "m.strat").write_text('data "r.csv"\n' + SPLIT + TRACKED)
    printed = run("backtest", model, "--refit", 100, "--json", "--out", tmp_path / "rows.csv").json
    assert {"rows", "refits", "nll", "common_nll", "ewma_nll"} <= set(printed)
    assert set(printed["min_variance"]) == {"fit", "common", "ewma", "shrunk_ewma"}
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert (rows.date[0], rows.ewma_nll.mean()) == (str(DATA.date[180].date()), pytest.approx(printed["ewma_nll"]))
    assert run("backtest", model, "--refit", 0).status == 2
    assert run("backtest", model, "--refit", 120, "--out", tmp_path / "last.npz").status == 0
    fit = stratdsl.load_fit(tmp_path / "last.npz")
    fit.report(tmp_path / "page.html")
    assert '<section id="backtest">' in (tmp_path / "page.html").read_text("utf-8")
    assert [line.get_label() for line in fit.plot("forecasts").axes[0].lines] == ["realized", "EWMA", "forecast"]


def test_a_tracked_fit_draws_its_forecasts():
    fit = solve(SPLIT + BY_DAY + TRACKED, DATA)
    realized, forecast, _ = fit.plot("forecasts").axes[0].lines
    assert realized.get_ydata() == pytest.approx(
        np.sqrt((DATA[COLUMNS].mean(axis=1).to_numpy() ** 2).reshape(20, 15).mean(1))
    )
    assert forecast.get_ydata() == pytest.approx(np.sqrt(fit.covariances(DATA).reshape(20, -1).mean(axis=1)))
    assert forecast.get_xdata()[0] == DATA.date[7]


def test_a_student_model_with_holes():
    data = DATA.assign(b=DATA.b.where(DATA.index % 7 > 0))
    model = 'prepare track(a .. c)\nloss student(a .. c, missing = "keep")'
    result = backtest(SPLIT + model, data, refit=60)
    fits = {end: solve("order time(date)\n" + model, data[:end]) for end in (180, 240)}
    assert (result["status"], result["rows"]) == ("stationary", 120)
    expected = np.mean([fit.score(data[end : end + 60])["nll"] for end, fit in fits.items()])
    assert result["nll"] == pytest.approx(expected, rel=1e-3)
    assert np.isfinite([result["ewma_nll"], *result["min_variance"]["fit"].values()]).all()


def test_portfolios_through_a_delisting_match_those_made_by_hand():
    data, book = DATA.assign(c=DATA.c[:250], b=DATA.b.drop(index=270)), {"a": 1, "b": -1, "c": 0.5}
    model = 'prepare track(a .. c, stale = 5)\nloss gaussian(a .. c, missing = "keep")'
    result = backtest(SPLIT + model, data, refit=120, weights=book, rebalance=7)
    fit, rows = solve("order time(date)\n" + model, data[:180]), result.to_frame()
    covariances, values = fit.covariances(data[180:]), data[COLUMNS][180:].fillna(0).to_numpy()
    active = np.isfinite(covariances.diagonal(axis1=1, axis2=2))
    weights = np.linalg.pinv(np.nan_to_num(covariances)).sum(axis=2)
    weights = (weights / weights.sum(axis=1, keepdims=True))[np.arange(120) // 7 * 7] * active
    assert rows.notna().all(axis=None)
    assert rows.min_variance_return.to_numpy() == pytest.approx((weights * values).sum(axis=1), abs=1e-4)
    assert rows.weights_return.to_numpy() == pytest.approx(values @ [1, -1, 0.5])
    assert rows.weights_value_at_risk[40] == pytest.approx(fit.update(data[:220]).risk(book)["value_at_risk"], rel=1e-4)
    judged, breaches = result["portfolios"]["weights"], (-rows.weights_return > rows.weights_value_at_risk).sum()
    ratio = stats.binom.logpmf(breaches, 120, breaches / 120) - stats.binom.logpmf(breaches, 120, 0.01)
    assert (judged["breaches"], judged["kupiec_p"]) == (breaches, pytest.approx(stats.chi2.sf(2 * ratio, 1)))
    rival = result["min_variance"]["shrunk_ewma"]
    assert rival["volatility_gain"] == pytest.approx(rival["volatility"] - result["min_variance"]["fit"]["volatility"])
    assert 0 < rival["volatility_gain_se"] < rival["volatility"] / 5
    assert all(words in repr(result) for words in ("shrunk EWMA", "Kupiec", "the given weights", "own units"))


def test_an_ewma_scores_and_holds_only_the_cells_that_it_should():
    filled, start = DATA[COLUMNS].to_numpy()[:70], np.eye(3)
    seen, active = np.random.default_rng(0).random((2, 70, 3)) > [0, 0.3, 0.3]
    ewma, decays = CovarianceEwma(10, False, start), 0.5 ** (np.arange(71) / 10)
    losses, (weights, variances) = (
        ewma.losses(np.where(seen, filled, np.nan), filled),
        ewma.portfolios(filled, active, 1.0 * seen),
    )
    for t, (cells, held) in enumerate(zip(seen, active, strict=True)):
        mean = (3 * decays[t] * start + (filled[:t].T * decays[:t][::-1]) @ filled[:t]) / (
            3 * decays[t] + decays[:t].sum()
        )
        least = np.linalg.inv(mean[np.ix_(held, held)]).sum(axis=1)
        assert losses[t] == pytest.approx(
            -stats.multivariate_normal(cov=mean[np.ix_(cells, cells)]).logpdf(filled[t, cells])
        )
        assert (*weights[t, held], variances[t]) == pytest.approx((*least / least.sum(), cells @ mean @ cells))


def test_the_shrunk_ewma_beats_the_plain_one_on_few_rows_a_column():
    result = backtest(SPLIT + "loss gaussian(x0 .. x29)\nregularize shrink(30)", panel(150, 30)[0], refit=60)
    assert result["shrunk_ewma_nll"] < result["ewma_nll"] - 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_column_may_begin_after_the_first_fit():
    data = returns(100)
    data.loc[:80, "b"] = np.nan
    text = SPLIT + 'prepare track(a .. c)\nloss gaussian(a .. c, missing = "keep")'
    result = stratdsl.parse(text).backtest(data, refit=100)
    assert result.rows == 40 and np.isfinite([result.nll, result.ewma_nll]).all()
