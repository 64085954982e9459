"""The calendar that fitted rows keep: the warning for new rows that skip part of it, and the time that comes next."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import GoodFriday, USFederalHolidayCalendar

import stratdsl
from stratdsl.data.time.schedule import Schedule

WEEKDAYS = pd.bdate_range("2021-01-04", periods=90)
HOURS = pd.date_range("2024-02-05 09:30", "2024-04-10", freq="h", tz="America/New_York")
SESSIONS = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 16)]
HOLIDAYS = USFederalHolidayCalendar().holidays("2012", "2021").union(GoodFriday.dates("2012", "2021"))
TRADED = pd.bdate_range("2012", "2020-12-30").difference(HOLIDAYS)
CALENDARS = {
    "weekdays": WEEKDAYS,
    "weekdays at midnight in a zone": WEEKDAYS.tz_localize("Europe/London"),
    "Sunday to Thursday": WEEKDAYS - pd.Timedelta(days=1),
    "every day": pd.date_range("2021-01-04", periods=90),
    "weeks": pd.date_range("2021-01-01", periods=50, freq="W-FRI"),
    "month ends": pd.date_range("2001", periods=50, freq="ME"),
    "business month ends": pd.date_range("2001", periods=50, freq="BME"),
    "month starts": pd.date_range("2001", periods=50, freq="MS"),
    "quarters": pd.date_range("2001", periods=50, freq="QE"),
    "hours": pd.date_range("2024-10-20", periods=180, freq="h", tz="Europe/Berlin"),
    "trading hours": SESSIONS[:180],
}


def rows(times, **columns):
    return pd.DataFrame({"t": times, "y": np.random.default_rng(0).normal(size=len(times)), **columns})


def fitted(data, by=""):
    return stratdsl.parse(f"order time(t{by})\nlet last = lag(y)\nloss squared(y, features = last)").solve(data)


def notes(fit, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.predict(data)
    return " ".join(str(warning.message) for warning in caught if "the new rows" in str(warning.message))


def skipped(fit, times):
    said = notes(fit, rows(times))
    return int(re.search(r"skip (\d+) row", said)[1]) if said else 0


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("left", [12, 9, 5])
def test_skipped_rows_are_counted(name, left):
    times = CALENDARS[name]
    fit, new = fitted(rows(times[:-left])), times[-left:]
    assert [skipped(fit, new[start:]) for start in (0, 1, 3)] == [0, 1, 3]
    assert skipped(fit, new.delete([1, 2])) == 2
    assert skipped(fit, times) == 0


@pytest.mark.parametrize("name", sorted(CALENDARS.keys() - {"hours"}))
def test_the_next_time_is_the_calendars(name):
    times = CALENDARS[name].tz_localize(None).to_numpy().astype("datetime64[us]")
    assert [Schedule(times[:end]).following() for end in range(-14, 0)] == list(times[-14:])


def test_holidays_that_came_round_before_are_expected():
    fit, new = fitted(rows(TRADED[TRADED.year < 2020])), TRADED[TRADED.year == 2020]
    assert skipped(fit, new) == 0
    assert skipped(fit, new[1:]) == 1
    times = TRADED.to_numpy().astype("datetime64[us]")
    for day in ("2020-01-17", "2020-04-09", "2020-05-22", "2020-11-25", "2020-12-24", "2020-03-03"):
        end = TRADED.get_loc(day) + 1
        assert Schedule(times[:end]).following() == times[end]
    assert skipped(fitted(rows(TRADED[TRADED < "2020-07-03"])), new[new > "2020-07-03"]) == 0  # 4 July is a Saturday


def test_years_of_new_rows_may_hold_a_short_closure():
    fit, new = fitted(rows(TRADED[TRADED.year < 2019])), TRADED[TRADED.year >= 2019]
    assert [skipped(fit, new.delete(range(50, stop))) for stop in (53, 55)] == [0, 5]
    assert skipped(fit, new[:60].delete(range(50, 53))) == 3


def test_sessions_in_utc_move_with_the_seasons():
    times = SESSIONS.tz_convert("UTC")
    fit, new = fitted(rows(times[times < "2024-03-13"])), times[times > "2024-03-13"]
    assert skipped(fit, new) == 0
    assert skipped(fit, new[7:]) in (7, 8)  # the hour that moved may be counted too


def test_less_than_a_year_with_holidays_allows_for_one_more():
    fit, new = fitted(rows(TRADED[TRADED < "2012-07-04"])), TRADED[TRADED > "2012-07-04"]
    assert [skipped(fit, new[start : start + 1]) for start in (0, 2)] == [0, 3]


@pytest.mark.parametrize("spell", [lambda t: t.as_unit("ms").asi8, lambda t: t.strftime("%Y%m%d").astype(int)])
def test_numbers_that_spell_times_have_a_calendar(spell):
    fit = fitted(rows(spell(WEEKDAYS[:60])))
    assert [skipped(fit, spell(WEEKDAYS[start:])) for start in (60, 62)] == [0, 2]


def test_each_group_of_a_saved_fit_has_its_calendar(tmp_path):
    data = pd.concat([rows(WEEKDAYS[:60], k="stock"), rows(pd.date_range("2021-01-04", WEEKDAYS[59]), k="coin")])
    fitted(data, ", by = k").save(tmp_path / "fit.npz")
    said = notes(stratdsl.load_fit(tmp_path / "fit.npz"), rows(WEEKDAYS[[60, 60]], k=["stock", "coin"]))
    assert "row 2: by `t`, the new rows of `coin` skip 2 rows" in said
    assert "between 2021-03-26 and 2021-03-29" in said


def test_irregular_times_are_judged_by_their_longest_step():
    times = pd.Timestamp("2024") + pd.to_timedelta(np.random.default_rng(1).exponential(size=300).cumsum(), "h")
    fit = fitted(rows(times[:200]))
    assert notes(fit, rows(times[201:])) == ""
    assert "after a gap of" in notes(fit, rows(times[250:]))
