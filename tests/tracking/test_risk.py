"""`update`, `risk`, horizons and `typical_covariance`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from tests.released.cases import rows as released_rows
from tests.support import ROOT, solve
from tests.tracking.series import BY_DAY, COLUMNS, TRACKED, returns, tomorrow

pytestmark = pytest.mark.filterwarnings("error::stratdsl.StratWarning")

DATA, BOOK = returns(), {"a": 0.5, "c": -1.0}
WEIGHTS, ORDER = np.array([0.5, 0, -1]), "order time(date)\n"


@pytest.fixture(scope="module")
def fit():
    return solve(ORDER + BY_DAY + TRACKED, DATA[:250])


def test_risk_is_for_the_next_row_of_the_calendar(fit):
    covariance = fit.covariances(DATA[250:251], horizon=10)[0]
    risk, volatility = fit.risk(BOOK, horizon=10), np.sqrt(WEIGHTS @ covariance @ WEIGHTS)
    assert risk["volatility"] == pytest.approx(volatility)
    assert risk["contributions"] == pytest.approx(
        dict(zip(COLUMNS, WEIGHTS * (covariance @ WEIGHTS) / volatility, strict=True))
    )
    assert volatility < risk["value_at_risk"] < risk["expected_shortfall"]
    later = fit.covariances(DATA[250:260])[-1]
    assert fit.risk(BOOK, DATA[250:260])["volatility"] == pytest.approx(np.sqrt(WEIGHTS @ later @ WEIGHTS))


def test_the_tail_is_the_portfolios_own():
    """The losses of `a` are exponential, and its gains are bounded."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"a": 1 - random.exponential(size=2000), "b": random.normal(size=2000), "t": range(2000)})
    fit = solve("order time(t)\nprepare track([a, b])\nloss gaussian([a, b])", data)
    long, short, normal = (fit.risk(book, level=0.975) for book in ({"a": 1}, {"a": -1}, {"b": 1}))
    quantile = np.log(40) - 1
    assert np.array([long["value_at_risk"], long["expected_shortfall"]]) / long["volatility"] == pytest.approx(
        [quantile, quantile + 1], rel=0.12
    )
    assert short["value_at_risk"] / short["volatility"] == pytest.approx(1, rel=0.15)
    assert normal["value_at_risk"] / normal["volatility"] == pytest.approx(1.96, rel=0.08)
    with pytest.warns(stratdsl.StratWarning, match="too few for the level"):
        fit.risk({"a": 1}, level=0.9999)


def test_an_untracked_fit_has_the_tail_of_its_loss():
    data = DATA.assign(k=DATA.index % 2)
    fit = solve("strata k = integers(k, 0, 1)\nloss student(a .. c, df = 5)", data)
    risk, t = fit.risk(BOOK, pd.DataFrame({"k": [1]}), horizon=4), stats.t(5)
    scale = 2 * np.sqrt(WEIGHTS @ np.linalg.inv(fit.theta[1]) @ WEIGHTS)
    expected = scale * np.array([t.std(), t.ppf(0.99), t.expect(lb=t.ppf(0.99), conditional=True)])
    assert [*risk.values()][:3] == pytest.approx(expected)
    with pytest.raises(stratdsl.StratError, match="does not give its `k`"):
        fit.risk(BOOK)


def test_a_shock_decays_over_a_horizon():
    random, variance, values = np.random.default_rng(0), 1.0, []
    for _ in range(1500):
        values.append(np.sqrt(variance) * random.standard_normal(3))
        variance = 0.1 + 0.25 * np.mean(values[-1] ** 2) + 0.65 * variance
    data = pd.DataFrame(values, columns=COLUMNS).assign(date=range(1500))
    fit = solve(ORDER + TRACKED, data)
    shock = pd.DataFrame({"date": [1500, 1501, 1502]} | {name: [4, -4, np.nan] for name in COLUMNS})
    by_row = [np.trace(fit.covariances(shock, horizon)[-1]) / (3 * horizon) for horizon in (1, 5, 10, 21, 84)]
    assert by_row == sorted(by_row, reverse=True)
    start = np.trace(fit.covariances(shock)[-1]) / 3
    assert by_row[3] == pytest.approx(1 + (start - 1) * (1 - 0.9**21) / 2.1, rel=0.25)


def test_typical_covariance_is_the_mean_forecast_of_the_training_rows(run, tmp_path):
    data = DATA.assign(fear=np.exp(np.sin(DATA.index / 25)))
    text = "split chronological(date, 0.8, 0, 0.2)\nstrata fear = bins(fear, edges = [0, 2, 3, 9])\ngraph path(fear)\n"
    (fit := solve(text + TRACKED, data)).save(tmp_path / "fit.npz")
    expected = fit.covariances(data)[:240][data.fear[:240] > 2].mean(axis=0)
    assert fit.at(fear=2.5).typical_covariance.to_numpy() == pytest.approx(expected)
    ran = run("export", tmp_path / "fit.npz", "--what", "typical_covariance", "--out", tmp_path / "typical.csv")
    assert pd.read_csv(tmp_path / "typical.csv").value[9:18].to_numpy() == pytest.approx(expected.ravel())
    assert "without training rows" in ran.err
    with pytest.raises(stratdsl.StratError, match="no training row"):
        _ = fit.at(fear=5).typical_covariance


def test_updates_move_every_series_of_every_group_and_the_intervals():
    warnings.filterwarnings("ignore", "the intervals hold only for these groups")  # there are just two
    prices = [returns(200, seed).assign(site=site) for seed, site in enumerate("xy")]
    data = pd.concat([rows.assign(**(100 + rows[COLUMNS].cumsum() / 5)) for rows in prices]).sort_values("date")
    text = """
        order time(date, by = site)
        let r = 100 * returns(a .. c)
        strata calm = quantiles(ewma(rms(r), halflife = 4), 2)
        graph path(calm, 20)
        prepare track(r)
        loss gaussian(r, mean = true)"""
    moved = fit = stratdsl.parse(text).solve(data[:380], intervals=True, cross_check=False)
    for end in (381, 381, 390, 398):
        moved = moved.update(data[:end])
    assert moved.covariances(data[398:]) == pytest.approx(fit.covariances(data[380:])[-2:])
    after, expected = moved.predict(data[398:], level=0.9), fit.predict(data[380:], level=0.9)[-2:]
    assert after.filter(regex="mean|std").to_numpy() == pytest.approx(expected.filter(regex="mean|std").to_numpy())
    assert after.filter(like="upper").to_numpy() == pytest.approx(expected.filter(like="upper").to_numpy(), rel=1e-3)


def test_a_released_fit_updates():
    fit = stratdsl.load_fit(ROOT / "tests" / "released" / "1e45413" / "tracked.npz")
    last = pd.Timestamp("1970-01-01") + pd.Timedelta(days=fit._record.recipe.history.periods[()].last)
    rows = released_rows()[["a", "b"]][:6].assign(date=pd.date_range(last, periods=7)[1:])
    moved = fit.update(rows[:2]).update(rows[:5])
    assert moved.covariances(rows[5:]) == pytest.approx(fit.covariances(rows)[5:])
    with pytest.warns(stratdsl.StratWarning, match="keeps 5 earlier rows"):
        assert moved.risk({"a": 1}, rows[5:])["volatility"] == pytest.approx(fit.covariances(rows)[5, 0, 0] ** 0.5)


def test_the_morning_commands(fit, run, tmp_path):
    fit.save(path := tmp_path / "fit.npz")
    DATA[240:260].to_csv(today := tmp_path / "today.csv", index=False)
    pd.Series(BOOK).rename_axis("asset").to_csv(book := tmp_path / "book.csv")
    assert run("update", path, today).out == "moved on by 10 rows\n"
    saved = path.read_bytes()
    assert (run("update", path, today).status, path.read_bytes()) == (0, saved)
    assert run("update", path, book).status == 2 and path.read_bytes() == saved
    expected = fit.covariances(DATA[250:261], horizon=3)[-1]
    assert run("risk", path, "--weights", book, "--horizon", 3, "--json").json["volatility"] == pytest.approx(
        np.sqrt(WEIGHTS @ expected @ WEIGHTS)
    )
    assert "value at risk" in run("risk", path, "--weights", book).out
    tomorrow(DATA[:260]).to_csv(today, index=False)
    run("predict", path, today, "--horizon", 3, "--out", tmp_path / "c.csv")
    assert pd.read_csv(tmp_path / "c.csv").value.to_numpy() == pytest.approx(expected.ravel())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, 2, 3]}, "map names to numbers"),
        ({"weights": {"a": np.nan}}, "finite number"),
        ({"weights": {"a": 0}}, "empty"),
        ({"weights": BOOK, "level": 99}, "between 0.5 and 1"),
        ({"weights": BOOK, "horizon": 0}, "whole number of rows"),
    ],
)
def test_refusals(fit, arguments, message):
    with pytest.raises(stratdsl.StratError, match=message):
        fit.risk(**arguments)


def test_a_fit_without_times_says_what_it_needs():
    fit = solve(TRACKED, DATA[:60])
    for work in (lambda: fit.update(DATA), lambda: fit.risk(BOOK)):
        with pytest.raises(stratdsl.StratError, match="order time"):
            work()


def test_a_horizons_forecast_is_the_same_in_any_order_of_the_columns():
    data = returns(120).assign(d=np.random.default_rng(1).standard_normal(120))
    text = ORDER + "prepare track({0})\nloss gaussian({0})"
    fits = [stratdsl.parse(text.format(names)).solve(data, tol=1e-9) for names in ("[a, b, c, d]", "[d, c, b, a]")]
    forwards, backwards = (fit.covariances(tomorrow(data), 21)[0] for fit in fits)
    assert forwards == pytest.approx(backwards[::-1, ::-1], rel=1e-4)


def test_a_stale_price_on_the_last_new_rows_is_warned_of():
    data = returns(130)
    fit = stratdsl.parse(ORDER + TRACKED).solve(data[:100])
    with pytest.warns(stratdsl.StratWarning, match="no new value of `b`"):
        fit.update(data[100:].assign(b=0.0))


def test_a_typical_covariance_has_no_interval():
    fit = stratdsl.parse(ORDER + BY_DAY + TRACKED).solve(DATA[:150], intervals=True)
    with pytest.raises(stratdsl.StratError, match="`typical_covariance` has no intervals"):
        fit.compare(0, 1, "typical_covariance")
