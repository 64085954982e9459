"""Doubtful price series get a warning whose advice, pasted into the model, gives the right covariance."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.data.readers import table as readers
from stratdsl.screening import doubtful
from tests.support import SHARED, needs_shared, refusal, solve

NAMES = ["AAA", "BBB", "CCC", "D D"]
CALL = "returns(AAA .. `D D`)"


def prices(seed=0, days=None, sizes=0.012, df=6):
    random = np.random.default_rng(seed)
    days = pd.bdate_range("2021-01-04", periods=250) if days is None else days
    steps = sizes * (random.standard_t(df, (len(days), 4)) + random.standard_t(df, (len(days), 1))) / 1.7
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), days.rename("Date"), NAMES).round(2)


def model(missing="drop", call=CALL, order="order time(Date)"):
    return f'{order}\nlet r = 100 * {call}\nloss gaussian(r, missing = "{missing}")\n'


def doubts(text, rows):
    return doubtful(solve(text, rows.reset_index()).warnings)


def advised(text, message):
    """The model with the statement or the call that the message gives."""
    if statement := re.search(r"`(keep .*)`$", message):
        return f"{statement[1]}\n{text}"
    return text.replace(CALL, re.search(r"`(returns\(.*?, on = .*?\))`", message)[1])


def assert_cured(text, rows, message, returns):
    """The advice ends the doubts, and gives the fit of these returns, which were computed beforehand."""
    fit = solve(advised(text, message), rows.reset_index(), tol=1e-9)
    assert not doubtful(fit.warnings)
    assert not any("not finite" in warning for warning in fit.warnings)
    by_hand = solve(text.splitlines()[-1].replace("(r,", "(AAA .. `D D`,"), 100 * returns, tol=1e-9)
    np.testing.assert_allclose(fit.theta, by_hand.theta, atol=1e-3)


def changes(rows):
    return rows / rows.shift() - 1


def with_holes(rows, missing):
    """Under `missing = "keep"`, one column starts late and another has a gap."""
    if missing == "keep":
        rows.iloc[:30, 2] = rows.iloc[60:62, 1] = np.nan
    return rows


def mixed_calendars():
    rows = prices(days=pd.date_range("2021-01-04", periods=250))
    rows.loc[rows.index.day_of_week > 4, NAMES[:2]] = np.nan
    return rows


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("price", [-30, 0])
def test_a_price_that_is_not_positive(price, missing):
    rows = with_holes(prices(), missing)
    rows.iloc[200, 1] = price
    (message,) = (doubt for doubt in doubts(model(missing), rows) if "zero or less" in doubt)
    assert f"row 201: `BBB` goes from {rows.BBB.iloc[199]:g} to {price}" in message
    positive = rows.where(rows > 0)
    assert_cured(model(missing), rows, message, positive / positive.ffill().shift() - 1)


@pytest.mark.parametrize(
    ("factor", "missing", "order"),
    [
        (1 / 2, "drop", "order time(Date)"),
        (2 / 3, "keep", "order time(Date)"),
        (10, "drop", ""),
        (1 / 100, "keep", ""),
        (1 / 3, "drop", "order time(day)"),
    ],
)
def test_a_lasting_jump(factor, missing, order):
    rows, text = with_holes(prices(), missing), model(missing, order=order)
    rows.iloc[200:, 1] *= factor
    rows.iloc[100:, 3] /= 2
    numbered = rows.assign(day=range(250))
    (message,) = (doubt for doubt in doubts(text, numbered) if "jumps" in doubt)
    assert "row 101: `D D` jumps from" in message
    assert "`BBB` at row 201" in message
    assert_cured(text, numbered, message, changes(rows).drop(rows.index[[100, 200]]))


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("filled", ["weekends", "holidays"])
def test_rows_that_are_carried_forward(filled, missing):
    traded = with_holes(prices(), missing).drop(pd.to_datetime(["2021-04-02", "2021-07-05"]))
    rows = traded.asfreq("D" if filled == "weekends" else "B", method="ffill")
    (message,) = doubts(model(missing), rows)
    assert ("row 6: " if filled == "weekends" else "(2 such rows)") in message
    assert_cured(model(missing), rows, message, changes(traded))


def test_one_column_with_filled_weekends_is_told_by_its_weekdays():
    (message,) = doubts(model(call="returns(AAA)"), prices().asfreq("D", method="ffill"))
    assert message.endswith("`keep any(difference(AAA) != 0)`")


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("order", ["order time(Date)", ""])
def test_mondays_that_are_lost_to_another_market(order, missing):
    rows, text = mixed_calendars(), model(missing, order=order)
    (message,) = doubts(text, rows)
    assert "row 8: `AAA` has a value" in message
    assert f"every {'Monday' if order else 'seventh row'}, which loses 70 changes of `AAA` and `BBB`" in message
    assert_cured(text, rows, message, changes(rows.dropna()))


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("hours", [(0, 5), (-9, 5), (5, 0), (-11, 5)])
def test_markets_that_take_turns(hours, missing):
    daily, text = prices(), model(missing)
    markets = [daily[NAMES[:2]].shift(hours[0], "h"), daily[NAMES[2:]].shift(hours[1], "h")]
    rows = pd.concat(markets).sort_index()
    message = refusal(text, rows.reset_index())
    assert re.search(r"row 2: `(AAA|CCC)` has a value, but none in the row .* nearly every row", message)
    assert_cured(text, rows, message, changes(daily))


@pytest.mark.parametrize(
    "call",
    [
        "log_returns(BBB)",
        "(BBB / lag(BBB) - 1)",
        "difference(BBB) / lag(BBB)",
        "difference(log(BBB))",
        "(log(BBB) - log(lag(BBB)))",
        "returns(BBB, on = AAA)",
    ],
)
def test_a_return_is_known_however_it_is_written(call):
    rows = prices()
    rows.iloc[200:, 1] /= 2
    rows.iloc[50, 1] = -1
    sign, jump = (doubt for doubt in doubts(model(call=call), rows) if "slip" not in doubt)
    assert "row 51: `BBB` goes from" in sign
    assert "row 201: `BBB` jumps" in jump


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/London", "America/New_York"])
def test_days_are_named_by_the_clock_of_their_zone(zone):
    rows = mixed_calendars().tz_localize(zone)
    rows.iloc[149:, 2] /= 2
    jump, lost = doubts(model(), rows)
    assert "every Monday," in lost
    assert not doubts(advised(advised(model(), jump), lost), rows)


def test_all_the_advice_holds_together():
    rows, text = mixed_calendars(), model(call=CALL.replace(")", ", on = AAA)"))
    rows.iloc[51, 3] = -5
    rows.iloc[149:, 2] /= 2
    rows.iloc[101] = rows.iloc[100]
    sign, jump, carried = (doubt for doubt in doubts(text, rows) if "slip" not in doubt)
    expected = changes(rows.dropna().drop(rows.index[51])).drop(rows.index[[101, 149]])
    assert_cured(advised(advised(model(), jump), carried), rows, sign, expected)


@pytest.mark.parametrize("spelled", ["%Y%m%d", "%d/%m/%Y"])
def test_lost_mondays_are_found_however_dates_are_spelled(spelled):
    rows = mixed_calendars()
    (message,) = doubts(model(), rows.set_axis(pd.Index(rows.index.strftime(spelled), name="Date")))
    assert "loses 70 changes" in message


def test_prices_that_are_derived_are_advised_by_their_own_name():
    rows = prices()
    rows.iloc[50, 1] = 0
    text = model(call="returns(euros)", order="order time(Date)\nlet euros = [AAA, BBB] * CCC")
    (message,) = doubts(text, rows)
    assert "`euros.BBB` goes from" in message
    assert "`returns(euros, on = euros > 0)`" in message


def test_a_split_that_the_model_adjusts_is_no_doubt():
    rows = prices()
    rows.loc["2021-10-11":, "BBB"] /= 2
    assert not doubts(model(call='returns([AAA, BBB * where(Date >= "2021-10-11", 2, 1)])'), rows)
    assert not doubts(model(call='where(Date == "2021-10-11", 0, returns(BBB))'), rows)


def test_groups_in_shuffled_blocks_are_screened_as_series(monkeypatch):
    monkeypatch.setattr(readers, "BATCH_ROWS", 170)
    rows = prices()
    rows.iloc[200:, 1] /= 2
    long = rows.melt(ignore_index=False, var_name="ticker", value_name="close").sample(frac=1, random_state=0)
    (message,) = doubts(model(call="returns(close)", order="order time(Date, by = ticker)"), long)
    assert message.endswith('`keep Date != "2021-10-11"`')


@pytest.mark.parametrize("use", ["score", "predict"])
def test_new_rows_are_screened_from_the_fitted_ones_on(use, tmp_path):
    rows = prices()
    rows.iloc[240:, 1] /= 2
    rows.iloc[245] = rows.iloc[244]
    solve(model(), rows[:240].reset_index()).save(tmp_path / "fit.npz")
    for new, expected in ((rows[240:241], ["row 1: `BBB` jumps"]), (rows[240:], ["jumps", "row 6: every value"])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            getattr(stratdsl.load_fit(tmp_path / "fit.npz"), use)(new.reset_index())
        messages = doubtful(str(warning.message) for warning in caught)
        assert [part in message for part, message in zip(expected, messages, strict=True)] == [True] * len(expected)


def test_the_advice_does_not_stop_a_forecast():
    rows = prices().asfreq("D", method="ffill").reset_index()
    fit = solve(advised(model(call=CALL), doubts(model(), rows)[0]), rows)
    tomorrow = pd.DataFrame({"Date": [rows.Date.max() + pd.offsets.BDay()]}).reindex(columns=rows.columns)
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(fit.covariances(tomorrow)).all()


@pytest.mark.parametrize("seed", range(4))
def test_crashes_illiquid_columns_and_stray_holes_are_quiet(seed):
    random = np.random.default_rng(seed)
    crash, alone, tick, holed = prices(seed), prices(seed, sizes=0.03, df=3), prices(seed), prices(seed)
    crash.iloc[100:] *= [0.77, 2 / 3, 0.7, 0.6]
    alone.iloc[100:, 0] *= 0.6
    tick.iloc[100, 0] *= 2
    illiquid = prices(seed).mask(random.random((250, 4)) < [0.8, 0.6, 0.5, 0.3]).ffill().bfill()
    holed = holed.mask(random.random((250, 4)) < [0.5, 0.05, 0, 0])
    holed.iloc[:200, 2] = np.nan
    for rows in (crash, alone, tick, illiquid, holed):
        for call in (CALL, "returns(AAA)", "difference([AAA, BBB])"):
            assert not [doubt for doubt in doubts(model("keep", call), rows) if " is 0 for " not in doubt]


@needs_shared
@pytest.mark.parametrize("name", ["stocks25", "funds18", "factors5"])
def test_real_markets_are_quiet(name):
    rows = (1 + pd.read_csv(SHARED / "data" / f"{name}.csv", index_col="date") / 100).cumprod()
    assert not doubts(f"order time(date)\nloss gaussian(returns({rows.columns[0]} .. {rows.columns[-1]}))", rows)
