"""What `stratdsl init` chooses, on made-up tables whose structure is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.language.spelling import listed

COUNT = 400
DAYS = pd.bdate_range("2020-01-01", periods=COUNT)
MIXING = np.array([[1, 0.5, 0.5], [0, 1, 0.2], [0, 0, 1]])
untried = pytest.mark.usefixtures("no_budget")


@pytest.fixture
def random():
    return np.random.default_rng(2)


def started(frame, *flags):
    """The statements, without the comments."""
    frame.to_csv("data.csv", index=False)
    assert main(["init", "data.csv", "--force", *flags]) == 0
    return "\n".join(line for line in Path("data.strat").read_text().splitlines() if not line.startswith("#"))


def solved():
    fit = stratdsl.load("data.strat").solve(threads=1)
    assert fit.status in ("optimal", "stationary")
    assert fit.warnings == []
    return fit


def measurements(values):
    return pd.DataFrame(values @ MIXING, columns=["A", "B", "C"])


def test_prices_become_returns_in_order_of_time(random):
    returns = measurements(random.standard_normal((COUNT, 3)))
    prices = (50 * (1 + returns / 100).cumprod()).assign(Date=DAYS)
    text = started(prices[::-1])
    for part in ("let r = 100 * returns([A, B, C])", "order time(Date)", "chronological(Date,", "loss gaussian(r)"):
        assert part in text
    assert "track" not in text
    np.testing.assert_allclose(solved().to_frame("correlation").value, returns[1:240].corr().stack(), atol=0.02)


@untried
@pytest.mark.parametrize(
    ("times", "parts"),
    [
        (DAYS, ["year", "month", "day"]),
        (pd.date_range("2020-12-24", periods=COUNT, freq="h"), ["year", "month", "day", "hour"]),
        (DAYS[::4].repeat(4), ["year", "month", "day"]),
    ],
    ids=["days", "hours", "several rows a day"],
)
def test_a_date_in_several_columns_holds_out_the_latest_rows(times, parts, random):
    values = measurements(random.standard_normal((COUNT, 3)))
    frame = values.assign(**{name: getattr(times, name) for name in parts})
    assert "split chronological(year + month / 12 + day / 372" in started(frame.sample(frac=1, random_state=0))
    np.testing.assert_allclose(solved().to_frame("correlation").value, values[:240].corr().stack(), atol=0.02)


@untried
def test_returns_beside_their_price_are_not_modelled_twice(random):
    prices = 50 * np.exp(measurements(random.standard_normal((COUNT, 3))).cumsum() / 100)
    assert "loss gaussian(r)" in started(prices.assign(Date=DAYS, dA=np.log(prices.A).diff()))
    assert "computed from A: dA" in Path("data.strat").read_text()


@pytest.mark.parametrize("names", [("ncases", "ncontrols"), ("dead", "alive")])
def test_successes_beside_failures_become_probabilities_that_are_never_zero(names, random):
    dose, chances = np.arange(120) % 4, np.array([0, 0.1, 0.5, 0.9])
    totals = random.integers(20, 60, len(dose))
    successes = random.binomial(totals, chances[dose])
    text = started(pd.DataFrame({"dose": dose, names[0]: successes, names[1]: totals - successes}))
    assert "loss bernoulli({0}, trials = {0} + {1})".format(*names) in text
    theta = solved().theta.ravel()
    assert theta.min() > 0
    np.testing.assert_allclose(theta, chances, atol=0.05)


@untried
def test_only_the_close_of_a_day_is_modelled(random):
    close = 50 * np.exp(random.normal(0, 0.01, COUNT).cumsum())
    noise = random.uniform(0, 0.5, (3, COUNT))
    frame = pd.DataFrame({"Date": DAYS, "Open": close + noise[0], "High": close + noise[1], "Close": close})
    assert "returns(Close)" in started(frame.assign(Volume=random.integers(1e5, 1e6, COUNT)))


@untried
def test_a_long_table_is_reshaped(random):
    wide = measurements(random.standard_normal((COUNT, 3))).assign(Date=DAYS)
    long = wide.melt("Date", var_name="ticker", value_name="ret").assign(size=random.uniform(size=3 * COUNT))
    text = started(long)
    assert "reshape wide(rows = Date, columns = ticker, values = ret)" in text
    assert "loss gaussian([A, B, C])" in text
    assert "order time(Date, by = ticker)" in started(long, "--by", "ticker")


def test_a_variance_that_persists_is_tracked(random):
    volatility = np.exp(np.sin(np.arange(COUNT) / 9))[:, None]
    assert "prepare track([A, B, C])" in started(
        measurements(volatility * random.standard_normal((COUNT, 3))).assign(Date=DAYS)
    )
    test = solved().scores["test"]
    assert test["nll"] < test["untracked_nll"] - 0.2


def test_a_variance_that_a_label_explains_is_not_tracked(random):
    busy = np.arange(COUNT) // 25 % 2 == 0
    frame = measurements(np.where(busy, 3, 1)[:, None] * random.standard_normal((COUNT, 3)))
    text = started(frame.assign(Date=DAYS, state=np.where(busy, "busy", "idle")))
    assert "categories(state)" in text
    assert "track" not in text


def test_a_level_beside_returns_is_a_condition_known_a_row_later(random):
    fear = random.uniform(10, 40, COUNT)
    frame = measurements(np.roll(fear, 1)[:, None] * random.standard_normal((COUNT, 3))).assign(Date=DAYS, fear=fear)
    assert "quantiles(lag(fear)," in started(frame)


@pytest.mark.parametrize(
    ("base", "loss"),
    [
        ("population", "poisson(cases, exposure = population, log = true)"),
        ("tests", "bernoulli(cases, trials = tests)"),
    ],
)
def test_counts_become_rates(base, loss, random):
    levels = [["<5", "5-19", "20-44", "45-64", "65+"], range(2000, 2024), ["north", "south"]]
    frame = pd.MultiIndex.from_product(levels, names=["age", "year", "region"]).to_frame(index=False)
    frame[base] = random.integers(2000, 9000, len(frame))
    frame["cases"] = random.binomial(frame[base], 0.002 * 2.0 ** frame.age.map(levels[0].index))
    text = started(frame.assign(rate=frame.cases / frame[base]))
    assert f"loss {loss}" in text
    assert f"graph path(age, auto{', order = 2' if 'log' in loss else ''})\n" in text  # the log rate is a line
    theta = solved().theta.ravel()
    np.testing.assert_allclose(np.exp(theta) if "log" in loss else theta, 0.002 * 2.0 ** np.arange(5), rtol=0.2)


@untried
def test_a_count_that_nears_its_total_is_out_of_it(random):
    total = random.integers(1000, 2000, COUNT)
    frame = pd.DataFrame({"party": random.choice(["p", "q"], COUNT), "totalvotes": total})
    votes = random.binomial(total, np.where(frame.party == "p", 0.7, 0.001))
    assert "bernoulli(votes, trials = totalvotes)" in started(frame.assign(votes=votes))


def test_holes_heavy_tails_and_complex_cells(random):
    values = random.standard_normal((COUNT, 3))
    assert 'gaussian([A, B, C], missing = "keep")' in started(
        measurements(values).mask(random.random((COUNT, 3)) < 0.1)
    )
    solved()
    assert "student([A, B, C])" in started(measurements(values / np.sqrt(random.chisquare(4, (COUNT, 1)))))
    solved()
    assert "gaussian([A, B, C])" in started(measurements(values + 1j * random.standard_normal((COUNT, 3))))
    assert np.iscomplexobj(solved().theta)


@untried
def test_a_code_for_missing_is_declared(random):
    frame = measurements(20 + random.standard_normal((COUNT, 3)))
    frame.iloc[::50, 1] = -999
    assert "na = [-999]" in started(frame)


def shops(random):
    """Of four labels, only the third changes anything, and that is a correlation."""
    frame = pd.DataFrame({name: random.choice(["x", "y", "z"], COUNT) for name in ("p", "q", "shop", "s")})
    a, b = random.standard_normal((2, COUNT))
    correlation = frame.shop.map({"x": -0.8, "y": 0, "z": 0.8})
    return frame.assign(a=a, b=correlation * a + np.sqrt(1 - correlation**2) * b)


def test_factors_are_chosen_by_their_gain(random):
    assert "graph complete(shop, auto, scale = auto)\n" in started(shops(random))
    test = solved().scores["test"]
    assert test["nll"] < test["common_nll"] - 0.1


@pytest.mark.parametrize("dated", [False, True])
def test_held_out_rows_choose_nothing(dated, random):
    frame = shops(random).assign(**({"date": DAYS} if dated else {}))
    text = started(frame)
    held_out = (np.arange(COUNT) if dated else np.random.default_rng(0).permutation(COUNT))[240:]
    frame.loc[held_out, "a"] += 5.0 * (frame.p[held_out] == "x")
    assert started(frame) == text


def test_a_column_computed_from_the_modelled_ones_is_no_factor_or_feature(random):
    frame = shops(random)
    frame["sign"] = np.where(frame.a > 0, "up", "down")
    frame["decile"] = pd.qcut(frame.b, 10, labels=False)
    text = started(frame)
    assert "sign" not in text
    assert "decile" not in text
    text = started(frame.assign(twice=2 * frame.a + 1, rest=frame.a - frame.b), "--target", "a")
    assert [name for name in ("sign", "twice", "rest") if name in text] == []


def test_the_loss_suits_the_target(random):
    x, z = random.standard_normal((2, COUNT))
    frame = pd.DataFrame({"x": x, "z": z, "site": random.choice(["u", "v"], COUNT)})
    slope = np.where(frame.site == "u", 1, -1)
    targets = {
        "squared(y,": slope * x + random.normal(0, 0.3, COUNT),
        "squared(log(y),": np.exp(slope * x + random.normal(0, 0.3, COUNT)),
        "poisson(y,": random.poisson(np.exp(slope * x / 2)),
        "logistic(y,": np.where(slope * x > random.logistic(0, 0.5, COUNT), "ill", "well"),
    }
    for loss, y in targets.items():
        text = started(frame.assign(y=y), "--target", "Y")
        assert f"loss {loss} features = [x, z])" in text
        assert "strata site = categories(site)" in text
    test = solved().scores["test"]
    assert test["nll"] < test["common_nll"] - 0.1


@untried
def test_a_medical_table_predicts_its_last_column(random):
    frame = pd.DataFrame(random.standard_normal((COUNT, 4)), columns=["height", "weight", "pulse", "glucose"])
    frame["ill"] = (frame.weight > random.logistic(size=COUNT)).astype(int)
    assert "loss logistic(ill, features = height .. glucose)" in started(frame)
    assert "loss gaussian([height, weight, pulse]" in started(frame, "--target", "height..pulse")


def test_by_names_the_conditions(random):
    text = started(shops(random), "--by", "q,a")
    assert "strata q = categories(q)\nstrata a = quantiles(a, 10)\n" in text
    assert "shop" not in text
    assert "loss gaussian(b" in text


@untried
def test_a_subjects_rows_are_held_out_together(random):
    frame = shops(random).assign(patient_id=np.arange(COUNT) // 4)
    assert "split groups(patient_id," in started(frame)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--target", "shap"], "--target: the data has no column `shap`; did you mean `shop`"),
        (["--by", "one"], "--by: `one` cannot be used: constant"),
        (["--target", "a", "--by", "a"], "both --target and --by"),
        (["--target", "a", "shop"], "`shop` does not hold numbers"),
        (["--target", "date"], "must hold numbers, or labels"),
    ],
)
def test_mistaken_flags_are_refused(flags, message, random, capsys):
    shops(random).assign(one=1, date=DAYS).to_csv("data.csv", index=False)
    assert main(["init", "data.csv", *flags]) == 2
    assert message in capsys.readouterr().err
    assert not Path("data.strat").exists()


@untried
def test_classes_that_can_be_separated_keep_their_penalty(random):
    frame = pd.DataFrame(random.standard_normal((COUNT, 3)), columns=["x", "y", "z"])
    text = started(frame.assign(target=(frame.x + frame.y > 0).astype(int)))
    assert "regularize sum_squares(1)" in text
    assert solved().scores["test"]["nll"] < 0.2


def test_the_code_of_a_place_is_a_label(random):
    places = pd.DataFrame({"fips": 1001 + 2 * np.arange(250), "risk": random.uniform(0.001, 0.01, 250)})
    frame = places.merge(pd.DataFrame({"year": range(2000, 2020)}), how="cross").assign(
        pop=random.uniform(5e3, 9e3, 5000)
    )
    text = started(frame.assign(deaths=random.poisson(frame.risk * frame["pop"])).drop(columns="risk"))
    assert "graph complete(fips, auto)\n" in text


def test_uneven_numbers_in_runs_are_labels_and_even_ones_measure(random):
    frame = pd.DataFrame({"x": random.standard_normal(200), "school": random.choice(9000, 20, False).repeat(10)})
    frame["y"] = frame.x + random.normal(0, 2, 20).repeat(10) + random.standard_normal(200)
    assert "strata school = categories(school)" in started(frame, "--target", "y")
    even = frame.assign(school=np.arange(200) // 10 * 50)
    assert "quantiles(school," in started(even, "--target", "y", "--by", "school")


def test_wild_features_are_clipped_and_tied_ones_binned(random):
    x, rain = random.standard_normal(COUNT), np.maximum(random.standard_normal(COUNT), 0)
    frame = pd.DataFrame({"x": np.where(np.arange(COUNT) % 80 == 0, x * 1e4, x), "rain": rain})
    text = started(frame.assign(y=x + random.normal(0, 0.1, COUNT)), "--target", "y", "--by", "rain")
    assert "min([max([x, " in text
    assert "bins(rain, edges = [-inf, " in text
    with pytest.warns(stratdsl.StratWarning, match="if it is a slip"):
        fit = stratdsl.load("data.strat").solve(threads=1)
    assert len(fit.warnings) == 1
    assert fit.scores["test"]["rmse"] < 0.6


def test_an_indicator_with_imputed_cells_raises_no_alarm(random):
    limited = np.where(random.random(COUNT) < 0.3, random.uniform(0, 0.2, COUNT), random.random(COUNT) < 0.2)
    started(pd.DataFrame({"limited": limited, "y": limited + random.standard_normal(COUNT)}), "--target", "y")
    solved()


def test_successes_and_failures_alone_do_not_make_their_sum_a_factor(random):
    totals = random.integers(20, 60, COUNT)
    dead = random.binomial(totals, 0.3)
    assert "quantiles(dead" not in started(pd.DataFrame({"dead": dead, "alive": totals - dead}))
    np.testing.assert_allclose(solved().theta, 0.3, atol=0.02)


def test_impute_says_that_it_fills_a_logarithm_and_not_its_source(random, recwarn):
    whole = measurements(random.standard_normal((COUNT, 3))).assign(A=lambda own: np.exp(own.A))
    assert "let logs = log(A)" in started(whole)
    fit, holed = solved(), whole.assign(A=whole.A.mask(whole.index < 5))
    fit.impute(whole.assign(B=whole.B.mask(whole.index < 5)))
    assert not [own for own in recwarn if own.category is stratdsl.StratWarning]
    with pytest.warns(stratdsl.StratWarning, match="values are in `logs`, .* empty cells of `A` stay empty"):
        filled = fit.impute(holed)
    assert filled.logs.notna().all()
    pd.testing.assert_series_equal(filled.A, holed.A)


def prices(random, count=3):
    return pd.DataFrame(50 * np.exp(random.normal(0, 0.01, (140, count)).cumsum(axis=0)), columns=list("ABT"[:count]))


@untried
def test_unix_times_order_the_rows_and_a_large_population_is_no_time(random):
    frame = prices(random).assign(open_time=1_609_718_400_000 + 3_600_000 * np.arange(140))
    text = started(frame)
    assert "order time(open_time)" in text
    assert "returns([A, B, T])" in text
    people = random.integers(2e8, 9e8, 40)
    assert "exposure = pop" in started(pd.DataFrame({"deaths": random.poisson(people / 1e7), "pop": people}))


@untried
def test_the_advice_on_prices_is_followed(random, capsys):
    weekdays = prices(random).set_index(DAYS[:140].rename("Date"))
    truth = weekdays.pct_change()[1:84].std() * 100
    assert "keep any(difference(" in started(weekdays.asfreq("D").ffill().reset_index())
    np.testing.assert_allclose(solved_with_warnings().to_frame("volatility").value, truth, rtol=0.03)
    turns = pd.concat([weekdays[["A", "B"]], weekdays[["T"]].shift(freq="5h")]).sort_index()
    assert "returns([A, B, T], on = T)" in started(turns.reset_index())
    weekdays.iloc[50, 0] = -30
    assert "returns([A, B, T], on = [A, B, T] > 0)" in started(weekdays.reset_index())
    assert "doubtful" not in capsys.readouterr().err


@untried
def test_a_jump_gets_the_warning_of_check(random, capsys):
    frame = prices(random, 2).assign(Date=DAYS[:140])
    frame.loc[100:, "B"] /= 2
    assert "keep" not in started(frame)
    assert "line 102: `B` jumps" in capsys.readouterr().err


@untried
def test_each_file_of_a_glob_becomes_a_column(random):
    for name, close in prices(random).items():
        pd.DataFrame({"Date": DAYS[:140], "Open": close.shift(), "Close": close}).to_csv(f"{name}.csv", index=False)
    assert main(["init", "*.csv"]) == 0
    text = Path("model.strat").read_text()
    assert "reshape wide(rows = Date, columns = file, values = Close)" in text
    assert "returns([A, B, T])" in text


def solved_with_warnings():
    with pytest.warns(stratdsl.StratWarning):
        return stratdsl.load("data.strat").solve(threads=1)


def test_an_official_table_keeps_its_counts_and_loses_its_totals(random, capsys):
    frame = pd.DataFrame({"year": np.arange(2000, 2030).repeat(2), "sex": ["F", "M"] * 30})
    frame["population"] = random.integers(20_000, 40_000, 60)
    frame["deaths"] = random.poisson(frame.population * 0.01)
    totals = frame.groupby("year", as_index=False).sum().assign(sex="Total")
    frame = pd.concat([frame, totals], ignore_index=True).astype({"deaths": str})
    frame.loc[3, "deaths"] += " p"
    assert 'keep sex != "Total"' in started(frame, "--by", "sex")
    np.testing.assert_allclose(np.exp(solved_with_warnings().theta.ravel()), [0.01, 0.01], rtol=0.05)
    frame.loc[5, "deaths"] = "Suppressed"
    assert "poisson(deaths, exposure = population" in started(frame[:60], "--by", "sex")
    assert "biases rates" in capsys.readouterr().err


@untried
def test_a_code_that_is_real_in_another_column_is_missing_in_its_own_alone(random):
    frame = pd.DataFrame({"wave": random.uniform(1, 3, 100), "humidity": random.integers(60, 101, 100)})
    frame.loc[::10, ["wave", "humidity"]] = 99
    assert "na = [only([wave], [99])]" in started(frame)


def test_the_parts_of_a_date_give_its_cycles_and_are_not_modelled(random):
    times = pd.date_range("2013", periods=COUNT, freq="54h")
    frame = pd.DataFrame({"YY": times.year, "MM": times.month, "DD": times.day, "hh": times.hour})
    text = started(frame.assign(temp=np.cos(times.month * np.pi / 6) + random.normal(0, 0.5, COUNT)))
    assert "graph cycle(mm, auto, scale = auto)\n" in text
    assert "loss gaussian(temp, mean = auto)" in text


@untried
def test_a_counter_within_numbered_groups_is_their_order(random):
    frame = measurements(random.standard_normal((240, 3)))
    text = started(frame.assign(utterance=np.arange(240) // 8, frame=np.arange(240) % 8))
    for part in ("order time(frame, by = utterance)", "split groups(utterance,", "gaussian([A, B, C]"):
        assert part in text


def test_no_part_of_a_sum_predicts_it_and_overdispersed_counts_are_negative_binomial(random):
    casual, registered = random.negative_binomial(1, 0.05, (2, 200))
    frame = pd.DataFrame({"casual": casual, "registered": registered, "hires": casual + registered})
    assert started(frame, "--target", "hires").split()[-2:] == ["loss", "negative_binomial(hires)"]


def test_two_factors_get_their_interactions_chosen(random):
    frame = pd.DataFrame({"site": random.choice(list("xyz"), 150), "shift": random.choice(["day", "night"], 150)})
    frame["cases"] = random.poisson(np.where(frame.site == "x", 20, 10) * np.where(frame["shift"] == "day", 2, 1))
    assert "coupling laplacian(interactions = auto)" in started(frame)
    means = frame.iloc[np.random.default_rng(0).permutation(150)[:90]].groupby(["site", "shift"]).cases.mean()
    np.testing.assert_allclose(np.sort(np.exp(solved().theta.ravel())), np.sort(means), rtol=0.1)


def test_every_asset_of_a_wide_panel_is_tracked(random, capsys):
    volatility = np.exp(np.sin(np.arange(260) / 9))[:, None]
    frame = pd.DataFrame(volatility * random.standard_normal((260, 22))).add_prefix("s").assign(Date=DAYS[:260])
    frame.loc[:60, "s3"] = frame.loc[:200, "s7"] = np.nan
    assert "prepare track(s0 .. s21, stale = 10)" in started(frame)
    assert capsys.readouterr().err == ""
    assert np.isfinite(solved().covariances(frame)[-1]).all()


@untried
def test_prices_without_dates_are_a_series_and_a_sorted_table_is_none(random):
    frame = 50 * np.exp(measurements(random.standard_normal((COUNT, 3))).cumsum() / 100)
    assert "returns([A, B, C])" in started(frame)
    assert "split chronological(row," in started(frame.assign(row=range(COUNT)))
    assert "split random(" in (text := started(frame.sort_values("A").assign(row=range(COUNT))))
    assert "returns" not in text


def test_a_curved_effect_is_found_beside_features_far_from_zero(random):
    frame = pd.DataFrame({"age": random.integers(20, 50, COUNT), "year": random.integers(2000, 2004, COUNT)})
    frame["y"] = np.cos(frame.age / 5) + 0.1 * frame.year + random.normal(0, 0.5, COUNT)
    assert "strata age = integers(age, 20, 49)" in started(frame, "--target", "y")
    assert solved().scores["test"]["rmse"] < 0.56


def test_a_rate_that_grows_steadily_is_smoothed_by_second_differences(random):
    age = np.arange(120) % 40 + 40
    people = random.integers(900, 1100, 120)
    frame = pd.DataFrame({"age": age, "pop": people, "deaths": random.poisson(people * np.exp(age / 12 - 9))})
    assert "path(age, auto, order = 2)" in started(frame)
    np.testing.assert_allclose(solved().theta.ravel(), age[:40] / 12 - 9, atol=0.1)


@untried
def test_counts_in_time_are_predicted_from_earlier_ones_and_not_from_the_number_of_the_month(random):
    counts = random.poisson(100 * np.exp(random.normal(0, 0.05, 140).cumsum()))
    text = started(pd.DataFrame({"date": DAYS[:140], "month": DAYS[:140].month, "cases": counts}))
    assert "features = [lag(log(1 + cases)), ewma(log(1 + cases), halflife = 5)]" in text


@untried
def test_a_rare_class_is_not_taken_for_a_separable_one(random):
    frame = pd.DataFrame(random.standard_normal((1000, 2)), columns=["x", "z"])
    assert "sum_squares(auto)" in started(frame.assign(target=(frame.x - random.logistic(4.5, 1, 1000) > 0) * 1))


@untried
def test_the_budget_of_work_ends_the_search(random):
    assert "categories(shop)" not in started(shops(random))


def test_a_sharp_effect_gets_more_bins(random):
    azimuth = random.uniform(0, 360, 1200)
    frame = pd.DataFrame({"azimuth": azimuth, "a": random.standard_normal(1200) * np.exp(2 * np.sin(azimuth / 14.3))})
    assert "quantiles(azimuth, 30)" in started(frame)


def test_overdispersion_is_seen_with_one_row_a_stratum(random):
    frame = pd.MultiIndex.from_product([list("abcdefghij"), range(2000, 2012)], names=["state", "year"]).to_frame()
    frame["pop"] = random.integers(1000, 9000, 120)
    means = frame["pop"] * np.outer(random.uniform(0.01, 0.2, 10), np.linspace(1, 4, 12)).ravel()
    assert "negative_binomial(cases," in started(frame.assign(cases=random.poisson(means * random.gamma(4, 0.25, 120))))


@untried
def test_a_late_listing_stays_in_a_narrow_panel(random):
    volatility = np.exp(np.sin(np.arange(COUNT) / 9))[:, None]
    frame = 50 * np.exp(measurements(volatility * random.standard_normal((COUNT, 3))).cumsum() / 100)
    frame.loc[:300, "B"] = np.nan
    text = started(frame.assign(Date=DAYS))
    assert "returns([A, B, C])" in text
    assert "track(r, stale = 10)" in text


def test_flags_read_columns_alike():
    header = ["a", "b", "c", "x, y", "[m]"]
    spellings = {("a..c",): "abc", ("[a", "..", "c]"): "abc", ("c..a",): "abc", ("A,", "`c`"): "ac", ("short",): "b"}
    for words, names in spellings.items():
        assert listed(words, header, {"short": "b"}, "no column") == list(names)
    assert listed(["[m]", "x, y"], header, {}, "no column") == ["[m]", "x, y"]
