"""Tables as statistical offices publish them. Wherever a message gives advice, a test follows it."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.screening import doubtful
from tests.support import refusal, solve

RATES = """strata area = categories(area)
graph complete(area, weight = 1e-9)
loss poisson(deaths, exposure = people, log = true)
"""
MEANS = "loss gaussian([wave, humidity, period], mean = true)\n"
FOOTER = ["---", "Dataset: invented", "---", "Caveats:", *["1. A remark, which runs on to", "2020.", "PM"] * 40]


@pytest.fixture
def counts():
    random = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([["Alder", "Birch", "Cedar"], range(2010, 2018), ["F", "M"]])
    frame = index.to_frame(index=False, name=["area", "year", "sex"]).assign(people=random.integers(6e4, 1e5, 48))
    return frame.assign(deaths=random.poisson(frame.people * 1.4e-4))


@pytest.fixture
def buoy():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"wave": random.gamma(9, 0.2, 200).round(2), "period": random.normal(8, 1, 200).round(1)})
    frame.loc[[3, 50, 70], "wave"] = frame.loc[[4, 50, 90], "period"] = 99
    return frame.assign(humidity=random.integers(80, 101, 200))


@pytest.fixture
def data(tmp_path):
    """The `data` statement of a file with these rows."""

    def data(frame, options="", name="d.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return f'data file("{tmp_path / name}"{options and ", "}{options})\n'

    return data


def rates(fit):
    return np.exp(fit.theta).ravel()


def assert_rates(fit, counts):
    sums = counts.groupby("area")[["deaths", "people"]].sum()
    np.testing.assert_allclose(rates(fit), sums.deaths / sums.people, rtol=1e-4)


def assert_means(fit, buoy):
    real = buoy.query("wave != 99 and period != 99")
    assert fit.rows.sum() == len(real)
    np.testing.assert_allclose(fit.mean.ravel(), real[["wave", "humidity", "period"]].mean(), rtol=1e-5)


def advice(fit, start):
    """The code that the one warning about doubtful data advises."""
    [warning] = doubtful(fit.warnings)
    return re.search(rf"`({start}.*?)`(?: in | \(|$)", warning)[1]


def with_totals(counts, by, **labels):
    totals = counts.groupby(by, as_index=False)[["people", "deaths"]].sum().assign(**labels)
    return pd.concat([counts, totals]).sort_values(by, kind="stable", ignore_index=True)


@pytest.mark.parametrize("form", ["txt", "csv", "gz", "xlsx"])
@pytest.mark.parametrize("years", [1, 8])
def test_an_export_with_notes_totals_and_a_long_footer(counts, tmp_path, form, years):
    counts, path = counts[counts.year < 2010 + years], tmp_path / f"d.{form}"
    levels = [counts.groupby(by, as_index=False)[["people", "deaths"]].sum() for by in (["area", "year"], ["area"])]
    table = pd.concat([counts, *(level.assign(Notes="Total") for level in levels)]).sort_values("area", kind="stable")
    table = table[["Notes", "area", "year", "sex", "deaths", "people"]].assign(rate="Unreliable")
    if form == "xlsx":
        pytest.importorskip("openpyxl")
        pd.concat([table, pd.DataFrame({"Notes": FOOTER})]).to_excel(path, index=False)
    else:
        text = table.to_csv(index=False, sep="," if form == "csv" else "\t") + "".join(f'"{x}"\n' for x in FOOTER)
        path.write_bytes(gzip.compress(text.encode()) if form == "gz" else text.encode())
    fit = solve(RATES, path)
    assert f"{len(table) + 2} and on, below the table" in fit.warnings[0]
    assert "`Notes` is `Total`" in doubtful(fit.warnings)[0]
    mended = solve(f"{RATES}{advice(fit, 'keep')}", path)
    assert (mended.rows.sum(), doubtful(mended.warnings)) == (len(counts), [])
    assert_rates(mended, counts)


@pytest.mark.parametrize("label", ["Total", "Both sexes", "T", "All of them", "Everyone", None])
@pytest.mark.parametrize("column", ["sex", "Sex of the deceased"])
def test_subtotals_are_named_and_the_advice_leaves_them_out(counts, data, label, column):
    model = data(with_totals(counts, ["area", "year"], sex=label).rename(columns={"sex": column})) + RATES
    fit = solve(model)
    assert f"line 4: `{column}` is {f'`{label}`' if label else 'empty'}" in doubtful(fit.warnings)[0]
    mended = solve(model + advice(fit, "keep"))
    assert (mended.rows.sum(), doubtful(mended.warnings)) == (len(counts), [])
    assert_rates(mended, counts)


def test_totals_with_an_empty_cell_are_left_out_by_a_test_for_it(counts):
    table = with_totals(counts, ["area", "year"], sex=None)
    assert advice(solve(RATES, table), "keep") == 'keep sex != ""'
    assert solve(RATES + 'keep year > 2010 and sex != ""', table).rows.sum() == (counts.year > 2010).sum()
    for test in ('sex == ""', 'not sex != ""', 'where(sex != "", 1, 0) > 0'):  # which no empty cell would pass
        assert '`keep x != ""`' in refusal(f"{RATES}keep {test}", table)


def test_a_footer_in_every_file_of_a_glob_gets_one_note(counts, tmp_path):
    for part in range(4):
        footer = "Revised: last week" if part == 3 else "Source: the statistical office"
        (tmp_path / f"p{part}.csv").write_text(counts[: 40 + part].to_csv(index=False) + f"\n{footer}\n")
    shared, single = solve(RATES, tmp_path / "p*.csv").warnings
    assert re.search(r"p0.csv: skipped line 43 .*likewise in .*p1.csv and .*p2.csv", shared)
    assert single.endswith("`Revised: last week`")


def test_a_flagged_real_value_that_na_takes_is_named(buoy, data):
    buoy["humidity"] = buoy.humidity.astype(str).replace("99", "99 e")
    assert advice(solve(data(buoy, "na = [99]") + MEANS), "only") == "only([wave, period], 99)"


def test_a_withheld_number_in_a_joined_file_is_no_fault_once_it_is_filled_in(counts, tmp_path):
    (tmp_path / "beds.csv").write_text("area,beds\nAlder,12\nBirch,Suppressed\nCedar,30\n")
    model = 'join file("{}", on = area{})\nloss squared(deaths, features = {})'.format
    assert (
        "`Suppressed`"
        in doubtful(solve(model(tmp_path / "beds.csv", ', na = ["Suppressed"]', "beds"), counts).warnings)[0]
    )
    filled = solve(model(tmp_path / "beds.csv", "", 'where(beds == "Suppressed", 3, beds)'), counts)
    assert (filled.rows.sum(), doubtful(filled.warnings)) == (len(counts), [])


def test_totals_along_two_columns_get_one_warning(counts):
    table = with_totals(with_totals(counts, ["area", "year"], sex="Total"), ["area", "sex"], year="All years")
    assert solve(RATES + advice(solve(RATES, table), "keep"), table).rows.sum() == len(counts)


def test_totals_that_are_used_alone_are_no_fault(counts):
    assert not doubtful(
        solve(RATES + 'keep sex == "Total"', with_totals(counts, ["area", "year"], sex="Total")).warnings
    )


@pytest.mark.parametrize(("label", "size"), [("All Saints", 1), ("All Saints", 5), ("Total", 1), ("Total Wine", 9)])
def test_a_category_that_only_sounds_like_a_total_is_quiet(counts, label, size):
    counts.loc[counts.area == "Cedar", ["people", "deaths"]] *= size
    assert solve(RATES, counts.replace("Cedar", label)).warnings == []


@pytest.mark.parametrize("flag", [" p", " bep", " b", "*", " [p]", " (e)", " (Unreliable)", "[note 2]"])
def test_flags_and_marks_for_missing_get_one_note_each(counts, data, flag):
    table = counts.astype({"deaths": str, "people": str})
    table.loc[[0, 7], "deaths"] += flag
    table.loc[9, "people"] += flag
    table.loc[[2, 3, 4, 5], "deaths"] = ":", ": c", ".a", "Not Applicable"
    fit = solve(data(table) + RATES)
    flagged, absent, dropped = fit.warnings
    assert f"line 2: `deaths` is `{table.deaths[0]}` (3 such cells" in flagged
    assert "line 4: `deaths` is `:` (4 such cells" in absent
    assert "confidential" in absent
    assert dropped.startswith("dropped 4 rows")
    assert_rates(fit, counts.drop([2, 3, 4, 5]))
    for use in (fit.score, fit.predict):
        with pytest.warns(stratdsl.StratWarning) as caught:
            use(table)
        assert sum("without its flag" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("cell", ["5 k", "3 m", "1e", "2 bn", "4 sec", "7 ppb", "2 B", "12 (m)", "12 (3.4)", "p"])
def test_a_unit_or_a_multiplier_is_no_flag(cell):
    assert "is not a number" in refusal("loss squared(x)", {"x": ["1", "2", cell]})


def test_a_letter_that_could_be_a_unit_needs_plain_numbers_beside_it():
    assert "a flag or a unit" in refusal("loss squared(x)", {"x": ["5 s", "3 d", "2 s"]})
    assert solve("loss squared(x)", {"x": ["5 b", "3 b", ":"]}).theta.item() == pytest.approx(4)


def test_a_flagged_number_shows_the_decimal_mark(tmp_path):
    (tmp_path / "d.csv").write_text("g;x\na;1,5 p\nb;1.000 e\nc;:\n")
    assert solve("loss squared(x)", tmp_path / "d.csv").theta.item() == pytest.approx(500.75)


def test_marks_are_noted_through_a_reshape_and_a_join(data, tmp_path):
    long = pd.DataFrame({"t": np.repeat(range(5), 2), "k": ["a", "b"] * 5, "v": ["1 p", *"428571396"]})
    data(pd.DataFrame({"t": range(5), "z": ["3", "1", "4", ":", "5"]}), name="z.csv")
    steps = f'reshape wide(rows = t, columns = k, values = v)\njoin file("{tmp_path / "z.csv"}", on = t)\n'
    flagged, absent, _ = solve(data(long) + steps + "loss squared(a, [z])").warnings
    assert "d.csv, line 2: `v` is `1 p`, which" in flagged
    assert "z.csv, line 5: `z` is `:`, which" in absent


@pytest.mark.parametrize("word", ["Suppressed", "<10", "*"])
def test_withheld_counts_are_never_dropped_in_silence_and_can_be_bracketed(counts, data, word):
    table = counts.assign(deaths=counts.deaths.astype(str).mask(counts.deaths < 10, word))
    error = refusal(data(table) + RATES)
    assert "upwards" in error
    for model in (data(table, f'na = ["{word}"]'), data(table) + f'keep deaths != "{word}"\n'):
        [warning] = doubtful(solve(model + RATES).warnings)
        assert f"({(counts.deaths < 10).sum()} such cells" in warning
        assert "upwards" in warning
    filled = re.search(r"`(where.*?)`", error)[1]
    for bound in (0, 9):
        fit = solve(data(table) + RATES.replace("deaths", filled.replace("N", str(bound))))
        assert fit.warnings == []
        assert_rates(fit, counts.assign(deaths=counts.deaths.mask(counts.deaths < 10, bound)))


def test_withheld_counts_in_rows_that_are_not_kept_do_no_harm(counts, data):
    table = counts.assign(deaths=counts.deaths.astype(str).mask(counts.year == 2010, "Suppressed"))
    assert not doubtful(solve(data(table, 'na = ["Suppressed"]') + RATES + "keep year > 2010").warnings)


def test_a_code_that_is_real_elsewhere_is_advised_for_its_own_columns(buoy, data):
    mended = solve(data(buoy, advice(solve(data(buoy) + MEANS), "na")) + MEANS)
    assert not doubtful(mended.warnings)
    assert_means(mended, buoy)


def test_a_code_among_ordinary_values_gets_a_warning(buoy, data):
    fit = solve(data(buoy, "na = [99]") + MEANS)
    assert f"`humidity` is `99` ({(buoy.humidity == 99).sum()} such cells" in fit.warnings[0]
    assert_means(solve(data(buoy, f"na = [{advice(fit, 'only')}]") + MEANS), buoy)
    assert not doubtful(solve(data(buoy, "na = [only(wave .. humidity, 99)]") + MEANS).warnings)


@pytest.mark.parametrize("derived", ["[wave .. period]", "100 * [wave .. period]"])
def test_a_code_is_counted_in_the_column_that_holds_it(buoy, derived):
    [warning] = solve(f"let cols = {derived}\nloss gaussian(cols, mean = true)", buoy).warnings
    assert "(6 such cells in `wave` and `period`)" in warning


@pytest.mark.parametrize("columns", ["wave .. period", "[wave, PERIOD]"])
def test_a_saved_fit_keeps_only_for_columns_in_any_order(buoy, data, tmp_path, columns):
    buoy = buoy.assign(spare=1)[["wave", "spare", "period", "humidity"]]
    fit = solve(data(buoy, f'na = [-999, only({columns}, [99, "M"])]') + MEANS)
    assert_means(fit, buoy)
    fit.save(tmp_path / "fit.npz")
    with pytest.warns(stratdsl.StratWarning, match="dropped 5 rows"):
        stratdsl.load_fit(tmp_path / "fit.npz").score(buoy[["wave", "humidity", "period"]])


def test_only_in_a_join(buoy, data, tmp_path):
    data(buoy.reset_index(), name="other.csv")
    join = f'join file("{tmp_path / "other.csv"}", on = index, na = [only(wave .. period, 99)])\n'
    days = pd.DataFrame({"index": range(len(buoy))})
    fit = solve(join + MEANS, days)
    assert_means(fit, buoy)
    fit.save(tmp_path / "fit.npz")
    with pytest.warns(stratdsl.StratWarning, match="dropped 5 rows"):
        stratdsl.load_fit(tmp_path / "fit.npz").score(days)
    assert "no column `index2`" in refusal(join.replace("only(wave", "only(index2") + MEANS, days)


def test_only_on_the_command_line(buoy, data, tmp_path, run):
    data(buoy)
    assert (
        run("init", tmp_path / "d.csv", "--na", "only(wave .. period, 99)", "--out", tmp_path / "m.strat").status == 0
    )
    assert "na = [only([wave .. period], [99])]" in (tmp_path / "m.strat").read_text()
    solve(MEANS, buoy).save(tmp_path / "fit.npz")
    score = "score", tmp_path / "fit.npz", tmp_path / "d.csv", "--na"
    assert "dropped 3 rows" in run(*score, "only(wave, 99)").err
    assert "no column `wav`" in run(*score, "only(wav, 99)").err


@pytest.mark.parametrize(
    ("na", "complaint"),
    [
        ("only(wav, 99)", "no column `wav` for `only`; did you mean `wave`"),
        ("only(period .. wave, 99)", "`period` comes after `wave`"),
        ("only(wave)", "needs `values`"),
        ("only([], 99)", "takes a list"),
        ("just(wave, 99)", "only(cols, values)"),
    ],
)
def test_a_mistake_in_only_is_named(buoy, data, na, complaint):
    assert complaint in refusal(data(buoy, f"na = [{na}]") + MEANS)
