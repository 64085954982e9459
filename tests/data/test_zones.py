"""A time with a zone is an instant where rows are compared, and a clock time for calendar factors."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stratdsl

AUTUMN = pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Berlin")
STEPS = "order time(t)\nlet step = i - lag(i)\nstrata g = integers(step, -200, 200)\nloss squared(y)"
JOIN = 'join file("other.csv", on = t{})\nloss squared(y, features = seen)'
FORMS = {
    "pandas": lambda t: t,
    "text": lambda t: t.strftime("%Y-%m-%dT%H:%M:%S%z"),
    "names": lambda t: t.strftime("%Y-%m-%d %H:%M %Z"),
    "objects": lambda t: t.astype(object),
    "several zones": lambda t: [str(x.tz_convert(["Asia/Kolkata", "America/Denver"][j % 2])) for j, x in enumerate(t)],
}


def rows(times, **columns):
    count = len(times)
    return pd.DataFrame({"t": times, "i": range(count), "y": np.random.default_rng(0).normal(size=count), **columns})


def other(times):
    return pd.DataFrame({"t": times, "seen": range(len(times))})


def solve(text, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stratdsl.StratWarning)
        return stratdsl.parse(text).solve(data)


def predict(fit, data, keep):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = fit.predict(data, keep=[keep])[keep].astype(float).to_numpy()
    return values, " ".join(str(warning.message) for warning in caught)


def counts(fit):
    return {int(level): n for level, n in zip(fit.levels["g"], fit.rows.tolist(), strict=True) if n}


def about_time(fit):
    return [note for note in fit.warnings if "zone" in note or "repeats" in note]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_are_ordered_by_their_instants(form, shuffled):
    data = rows(FORMS[form](pd.date_range("2024-10-26 20:00", periods=60, freq="15min", tz="Europe/Berlin")))
    fit = solve(STEPS, data.sample(frac=1, random_state=0) if shuffled else data)
    assert (counts(fit), about_time(fit)) == ({1: 59}, [])


def test_zones_survive_parquet_an_index_an_alias_and_a_join(tmp_path):
    data = rows(AUTUMN)[::-1]
    data.to_parquet(tmp_path / "d.parquet")
    assert counts(solve(STEPS, tmp_path / "d.parquet")) == {1: 119}
    assert counts(solve(STEPS, data.set_index("t"))) == {1: 119}
    assert counts(solve("let t = when\n" + STEPS, data.rename(columns={"t": "when"}))) == {1: 119}
    parts = [data[["i", "y"]], data[["i", "t"]]]
    assert counts(solve('join file("other.csv", on = i)\n' + STEPS, parts)) == {1: 119}


def test_calendar_factors_read_the_clock():
    fit = solve("order time(t)\nstrata g = hour(t)\nloss squared(y)", rows(AUTUMN))
    assert counts(fit) == AUTUMN.hour.value_counts().to_dict()


def test_a_chronological_split_trains_on_the_earliest_instants():
    data = rows(FORMS["several zones"](AUTUMN), y=np.arange(120.0))
    assert solve("split chronological(t, train = 0.5, test = 0.5)\nloss squared(y)", data).theta == pytest.approx(29.5)


@pytest.mark.parametrize(
    ("times", "in_order"),
    [
        (pd.date_range("2021-11-06 23:00", periods=30, freq="15min", tz="America/New_York").tz_localize(None), True),
        (pd.date_range("2024-10-27 01:30", periods=30, freq="s"), False),
        (pd.date_range("2024-01-07 01:00", periods=2, freq="45min"), False),
    ],
)
def test_without_a_zone_only_the_repeated_hour_may_run_backwards(times, in_order):
    fit = solve(STEPS, rows(times) if in_order else rows(times)[::-1])
    assert counts(fit) == {1: len(times) - 1}


@pytest.mark.parametrize("form", [*FORMS, "unix"])
@pytest.mark.parametrize("earlier", [False, True])
def test_a_join_compares_instants(form, earlier):
    times = AUTUMN.as_unit("ms").asi8 if form == "unix" else FORMS[form](AUTUMN)
    data = [rows(times), other(AUTUMN.tz_convert("America/New_York"))]
    fit = solve(JOIN.format(", earlier = true" if earlier else ""), data)
    assert predict(fit, data, "seen")[0][1:].tolist() == list(range(119) if earlier else range(1, 120))
    assert about_time(fit) == []


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_unix_times_join_in_any_two_units(unit):
    data = [rows(AUTUMN.as_unit("ms").asi8), other(AUTUMN.as_unit(unit).asi8)]
    assert predict(solve(JOIN.format(", earlier = true"), data), data, "seen")[0][1:].tolist() == list(range(119))


@pytest.mark.parametrize("ours", [None, "Asia/Tokyo", "Europe/London"])
@pytest.mark.parametrize("theirs", [None, "UTC", "America/New_York"])
def test_daily_bars_match_by_day(ours, theirs):
    data = [
        rows(pd.date_range("2024-10-20", periods=20, tz=ours)),
        other(pd.date_range("2024-10-20", periods=20, tz=theirs)),
    ]
    fit = solve(JOIN.format(""), data)
    assert (predict(fit, data, "seen")[0].tolist(), about_time(fit)) == (list(range(20)), [])
    long = pd.concat([data[0].assign(k="A", t=data[0].t.astype(str)), rows(data[1].t.astype(str), k="B")])
    fit = solve("reshape wide(rows = t, columns = k, values = y)\nloss squared(A, features = B)", long)
    assert (fit.rows.sum(), about_time(fit)) == (20, [])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo"])
def test_an_hour_finds_the_day_that_it_is_in_the_daily_files_zone(zone):
    data = [rows(AUTUMN.tz_convert(zone)), other(pd.date_range("2024-10-25", periods=5, tz="Europe/Berlin"))]
    assert predict(solve(JOIN.format(""), data), data, "seen")[0].tolist() == list(AUTUMN.day - 25)


@pytest.mark.parametrize(("zone", "clock"), [("Europe/Berlin", "Europe/Berlin"), ("Asia/Tokyo", "UTC")])
def test_reshaping_aligns_instants(zone, clock):
    long = pd.concat([rows(AUTUMN.astype(str), k="A"), rows(AUTUMN.tz_convert(zone).astype(str), k="B")])
    text = "reshape wide(rows = t, columns = k, values = i)\nkeep A == B\nstrata g = hour(t)\nloss squared(A)"
    assert counts(solve(text, long)) == AUTUMN.tz_convert(clock).hour.value_counts().to_dict()


def test_a_zone_beside_none_gets_a_warning(tmp_path):
    zoned, plain = rows(AUTUMN[:20]), rows(AUTUMN[20:40].tz_localize(None))
    zoned.to_csv(tmp_path / "a.csv", index=False)
    plain.to_csv(tmp_path / "b.csv", index=False)
    (note,) = about_time(solve(STEPS, tmp_path / "*.csv"))
    assert "a.csv, line 2, and none in" in note
    assert "b.csv, line 2" in note
    assert about_time(solve(STEPS, pd.concat([zoned, plain]).astype({"t": str})))
    data = [zoned, other(AUTUMN[:20].tz_localize(None))]
    fit = solve(JOIN.format(""), data)
    assert about_time(fit)
    assert predict(fit, data, "seen")[0].tolist() == list(range(20))
    with pytest.raises(stratdsl.StratError, match="their zones differ"):
        solve(JOIN.format(""), [plain, other(AUTUMN)])
    assert "skip" not in predict(solve(STEPS, zoned), plain, "i")[1]
    for text in (STEPS, "strata g = hour(t)\ngraph cycle(g)\nloss squared(y)"):
        assert "has a time zone in the fitted rows" in predict(solve(text, zoned), plain, "i")[1]
        assert "and none in the fitted rows" in predict(solve(text, plain), zoned, "i")[1]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Asia/Tokyo"])
@pytest.mark.parametrize("fitted", [24, 51])  # the next row is at midnight, or in the repeated hour
def test_a_saved_fit_continues_by_instants(tmp_path, zone, fitted):
    solve("order time(t)\nlet last = lag(i)\nloss squared(y, features = last)", rows(AUTUMN)[:fitted]).save(
        tmp_path / "f.npz"
    )
    values, notes = predict(
        stratdsl.load_fit(tmp_path / "f.npz"), rows(AUTUMN.tz_convert(zone))[fitted : fitted + 1], "last"
    )
    assert (values.tolist(), notes) == ([fitted - 1], "")


def test_a_backtest_shows_the_times_as_written():
    model = stratdsl.parse("split chronological(t, train = 0.25, test = 0.75)\nloss squared(y)")
    assert model.backtest(rows(AUTUMN), refit=50).to_frame()["t"].tolist() == AUTUMN[30:].tz_localize(None).tolist()


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("kind", [int, float, str])
def test_unix_times_are_read_in_utc(unit, kind):
    times = pd.date_range("2023-12-31 08:08:20", periods=100, freq="37min")  # the first also spells 1704-01-01 00:00
    data = rows(times.as_unit(unit).asi8.astype(kind))
    fit = solve("order time(t)\nstrata g = hour(t)\ngraph cycle(g)\nloss squared(y)", data)
    assert counts(fit) == times.hour.value_counts().to_dict()
    assert predict(fit, data[:1], "g")[0].tolist() == [8]


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%G-W%V-%u", "%GW%V%u"])
@pytest.mark.parametrize("year", [1836, 2015, 2020])
def test_compact_dates_and_iso_weeks_are_dates(form, year):
    times = pd.date_range(f"{year}-12-01", periods=60)
    fit = solve("strata g = day_of_year(t)\nloss squared(y)", rows(times.strftime(form)))
    assert counts(fit) == times.day_of_year.value_counts().to_dict()


def test_a_week_keeps_its_number_and_its_name():
    weeks = ["2015-W01", "2015W02", "2015-W53"]
    assert counts(solve("strata g = week(t)\nloss squared(y)", rows(weeks))) == {1: 1, 2: 1, 53: 1}
    long = rows(weeks * 3, k=np.repeat(list("abc"), 3))
    assert solve("reshape wide(rows = k, columns = t, values = y)\nloss squared(`2015-W53`)", long).rows.sum() == 3


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2016-W52", "2016-W53"], "`2016-W53` is not a date"),
        ([2019, 2020], "plain number"),
        ([2020013100, 2020013101, 2020013201], "`2020013201` is a plain number"),
        ([1609718400, 1609722000, 0], "`0` is no Unix time"),
    ],
)
def test_what_is_no_time_is_refused(cells, message):
    with pytest.raises(stratdsl.StratError, match=message):
        solve("strata g = month(t)\nloss squared(y)", rows(cells))


@pytest.mark.parametrize("spell", [lambda t: t.as_unit("s").asi8, lambda t: t.strftime("%Y%m%d").astype(int)])
def test_numbers_that_spell_times_compare_with_a_date(spell):
    data = rows(spell(pd.date_range("2021-01-01", periods=40)))
    assert solve('order time(t)\nkeep t >= "2021-02-01"\nloss squared(y)', data).rows.sum() == 9


def test_a_season_is_found_in_unix_times(tmp_path):
    times = pd.date_range("2021-01-01", periods=100, freq="5D")
    wave = 10 * np.sin(2 * np.pi * np.arange(100) * 5 / 365.25)
    data = rows(times.as_unit("s").asi8, y=wave + np.random.default_rng(0).normal(size=100) / 100)
    solve("prepare deseasonalize(y, t)\nloss gaussian(y)", data).save(tmp_path / "f.npz")
    for new in (data, data.assign(t=times)):
        assert stratdsl.load_fit(tmp_path / "f.npz").predict(new)["y_mean"].tolist() == pytest.approx(wave, abs=0.02)
