"""`reshape` and `join` against pandas, and their replay by a saved fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.compiler.program import Program
from stratdsl.data.columns import Column, Kind
from stratdsl.language.diagnostics import Document
from tests.support import refusal, solve

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
DAYS = pd.date_range("2021-01-01", periods=60)
WIDE = "reshape wide(rows = date, columns = ticker, values = ret)\n"
JOIN = 'join file("vix.csv", on = date, earlier = true)\n'
FIT = "strata fear = quantiles(vix, 2)\ngraph path(fear)\nloss gaussian(A .. C)\n"


def long_table(seed=0, share=0.9, **more):
    index = pd.MultiIndex.from_product([DAYS, list("CAB"), *more.values()], names=["date", "ticker", *more])
    rows = pd.DataFrame({"ret": np.random.default_rng(seed).standard_normal(len(index)).round(4)}, index)
    return rows.reset_index().sample(frac=share, random_state=seed).reset_index(drop=True)


def vix_table(seed=0, **more):
    index = pd.MultiIndex.from_product([DAYS, *more.values()], names=["date", *more])
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"vix": random.uniform(10, 30, len(index)).round(2)}, index).reset_index()
    rows.loc[random.random(len(rows)) < 0.05, "vix"] = np.nan
    return rows.sample(frac=0.8, random_state=seed)


def assembled(text, data, names):
    """The header, and these columns as numbers."""
    program = Program.of(Document(text + "loss poisson(unused)"))
    plan = program.plan()
    source = program.open(plan, data)
    columns = [Column(name, Kind.NUMBER) for name in names]
    return source.header, np.vstack([b.numbers(names) for part in source.partitions() for b in part.read(columns)])


@pytest.mark.parametrize("seed", range(4))
def test_reshape_is_a_pivot(seed):
    long = long_table(seed, site=[10, 9])
    long.to_csv("long.csv", index=False, date_format="%d/%m/%Y", sep=";", decimal=",")
    expected = long.pivot(index=["site", "date"], columns="ticker", values="ret")
    header, found = assembled("reshape wide([site, date], ticker, ret)\n", [long, "long.csv"][seed % 2], list("ABC"))
    assert header == ["site", "date", "A", "B", "C"]
    np.testing.assert_array_equal(found, expected)


def test_several_values_are_named_as_two_levels_of_a_header_are():
    long = long_table().assign(size=lambda rows: rows.ret.abs(), ticker=lambda rows: rows.ticker.map(ord) * 3 - 190)
    header, found = assembled("reshape wide(date, ticker, [ret, size])\n", long, ["ret 11", "size 11"])
    assert header == ["date", "ret 5", "ret 8", "ret 11", "size 5", "size 8", "size 11"]
    np.testing.assert_array_equal(np.abs(found[:, 0]), found[:, 1])


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_join_is_a_merge(seed, earlier):
    rows, other = long_table(seed), vix_table(seed, ticker=list("ABD"))
    rows.loc[::17, "date"] = pd.NaT
    spelled = other.assign(ticker=other.ticker.str.lower()).rename(columns={"date": "Day"})
    spelled.to_csv("vix.csv", index=False, date_format=["%m/%d/%Y", "%Y%m%d"][seed % 2])
    if earlier:
        dated = rows.dropna().sort_values("date")
        merged = pd.merge_asof(dated, other.sort_values("date"), on="date", by="ticker", allow_exact_matches=False)
        expected = merged.vix.set_axis(dated.index).reindex(rows.index)
    else:
        expected = rows.merge(other, how="left").vix
    text = f'join file("vix.csv", on = [date, ticker], key = [day, ticker], earlier = {earlier})\n'
    np.testing.assert_array_equal(assembled(text, rows, ["vix"])[1][:, 0], expected)


@pytest.mark.parametrize("seed", range(5))
def test_earlier_sees_nothing_of_its_own_day_or_later(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"date": DAYS[0] + pd.to_timedelta(random.integers(0, 60 * 24, 200), "h")})
    other, cut = vix_table(seed), DAYS[random.integers(10, 50)]
    changed = other.assign(vix=other.vix.where(other.date < cut, -1))
    before, after, without = (assembled(JOIN, [rows, o], ["vix"])[1] for o in (other, changed, other[other.date < cut]))
    early = (rows.date.dt.normalize() <= cut).to_numpy()
    np.testing.assert_array_equal(before[early], after[early])
    np.testing.assert_array_equal(before[early], without[early])
    assert (after[~early] == -1).any()


def test_a_join_may_use_the_column_of_an_earlier_one():
    rows = pd.DataFrame({"county": [1001.0, 2002.0, 3003.0, 1001.0]})
    Path("states.csv").write_text("county,state\n02002,AK\n01001,AL\n")
    Path("taxes.csv").write_text("state,rate\nAL,4\nAK,0\n")
    text = 'join file("states.csv", on = county)\njoin file("taxes.csv", on = state, prefix = "tax_")\n'
    header, found = assembled(text, rows, ["tax_rate"])
    assert header == ["county", "state", "tax_rate"]
    np.testing.assert_array_equal(found[:, 0], [4, 0, np.nan, 4])


@pytest.fixture
def files():
    long_table().to_csv("long.csv", index=False)
    vix_table().to_csv("vix.csv", index=False)
    wide = long_table().pivot(index="date", columns="ticker", values="ret").reset_index()
    return pd.merge_asof(wide, vix_table().sort_values("date"), on="date", allow_exact_matches=False)


def test_a_saved_fit_replays_both(files, monkeypatch):
    solve('data "long.csv"\n' + WIDE + JOIN + FIT).save("fit.npz")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    fit, plain = stratdsl.load_fit("../fit.npz"), solve(FIT, files)
    np.testing.assert_allclose(fit.theta, plain.theta)
    for data in ("../long.csv", long_table(), [long_table(), vix_table()], files, files.drop(columns="vix")):
        assert fit.score(data) == pytest.approx(plain.score(files))
        found = fit.predict(data, given="A")
        np.testing.assert_allclose(found.B_mean, plain.predict(files, given="A").B_mean)
        assert list(found.date) == list(DAYS)
        np.testing.assert_allclose(fit.sample(data, seed=1).C, plain.sample(files, seed=1).C)
    assert fit.score([long_table(), vix_table(1)]) != pytest.approx(plain.score(files))


def test_the_command_line_takes_the_joined_file_again(files, capsys):
    Path("m.strat").write_text('data "long.csv"\n' + WIDE + JOIN + FIT)
    assert main(["solve", "m.strat", "--out", "fit.npz", "--no-cross-check"]) == 0
    assert main(["predict", "fit.npz", "long.csv", "--out", "vix.csv"]) == 2
    Path("vix.csv").rename("new.csv")
    assert main(["score", "fit.npz", "long.csv"]) == 2
    assert "vix.csv, which is gone; pass it as `--join PATH`" in capsys.readouterr().err
    assert main(["score", "fit.npz", "long.csv", "--join", "new.csv"]) == 0
    assert main(["check", "m.strat", "--join", "new.csv"]) == 0
    out, err = capsys.readouterr()
    assert "2 rows of 60 found no match by `date` in new.csv" in err
    assert f"60 read, 2 unmatched, {58 - len(files.dropna())} missing, {len(files.dropna())} used" in out


def test_impute_fills_the_wide_table(files):
    model, data = FIT.replace("C)", 'C, missing = "keep")'), [long_table(), vix_table()]
    ours, plain = solve(WIDE + JOIN + model, data).impute(data), solve(model, files).impute(files)
    np.testing.assert_allclose(ours[["A", "A_std"]].astype(float), plain[["A", "A_std"]].astype(float))


def test_a_label_without_new_rows_is_a_column_of_missing_cells(files):
    fit = solve(WIDE + JOIN + FIT.replace("C)", 'C, missing = "keep")'), "long.csv")
    with pytest.warns(stratdsl.StratWarning, match="has no row for `B`, so those cells are missing"):
        found = fit.score(long_table().query("ticker != 'B'"))
    assert found["nll"] == pytest.approx(fit.score(files.assign(B=np.nan))["nll"])
    with pytest.raises(stratdsl.StratError, match="needs the column `A`"):
        fit.score(long_table().assign(ticker=lambda rows: rows.ticker + "X"))


def test_the_key_may_also_be_cut_into_windows(files):
    fit = solve(JOIN + "strata s = bins(date, 2)\nloss gaussian(vix)", files.drop(columns="vix"))
    assert fit.levels["s"][0].startswith("[2021-01-")
    assert fit.score(files)["rows"] == fit.rows.sum()


def test_a_joined_frame_must_be_given_again(files):
    fit = solve(WIDE + JOIN + FIT, [long_table(), vix_table()])
    with pytest.raises(stratdsl.StratError, match="took `vix` from a joined data frame"):
        fit.score(long_table())


def test_folds_see_the_same_rows(files):
    tail = "split blocks(date, 5, 0.8, 0, 0.2)\nparam w = 1 in 0.1 .. 10\n" + FIT.replace("(fear)", "(fear, w)")
    ours = stratdsl.parse(WIDE + JOIN + tail).tune("long.csv", folds=2, trials=2)
    plain = stratdsl.parse(tail).tune(files, folds=2, trials=2)
    assert [trial["score"] for trial in ours.trials] == pytest.approx([trial["score"] for trial in plain.trials])


def test_a_file_that_is_out_of_date_or_dated_too_early_is_named(files):
    old, monthly = (
        vix_table().query("date < '2021-01-30'"),
        {"date": ["2020-12", "2021-01", "2021-02"], "vix": [1, 2, 3]},
    )
    assert "may be out of date" in str(solve(WIDE + JOIN + FIT, ["long.csv", old]).warnings)
    assert "this looks ahead" in str(solve(WIDE + JOIN + FIT, ["long.csv", monthly]).warnings)
    assert "out of date" not in str(solve(WIDE + JOIN + FIT, "long.csv").warnings)


def test_a_file_that_is_joined_twice_gives_each_warning_once():
    pd.DataFrame({"date": pd.date_range("2020-01-01", periods=400), "y": np.arange(400) % 7}).to_csv("rows.csv")
    Path("vix.csv").write_text("date,vix\n2020-02-01,1\n2020-03-01,3\n2020-04-01,2\n")
    fit = solve(JOIN + JOIN.replace(")", ', prefix = "again_")') + "loss squared(y, again_vix)", "rows.csv")
    with pytest.warns(stratdsl.StratWarning) as caught:
        fit.score("rows.csv")
    for said in (fit.warnings, [str(own.message) for own in caught]):
        assert [str(said).count(text) for text in ("looks ahead", "found no match", "out of date")] == [1, 1, 1]


@pytest.mark.parametrize(
    ("text", "other", "message"),
    [
        ("on = date", "date,v\n2021-01-02,1\n2 Jan 2021,2", "o.csv, line 3 repeats `date` = `2021-01-02`, from "),
        ("on = date", "date,RET\n2021-01-02,1", "would add `RET`, which the data already has"),
        ("on = date", "day,v\n2021-01-02,1", "give that as `key = ...`"),
        ("on = dat", "date,v\n2021-01-02,1", "has no column `dat`; did you mean `date`?"),
        ("on = date", "date,v\n1999-01-02,1", "that file's first key is `1999-01-02`"),
        ('on = date, missing = "error"', "date,v\n2021-01-02,1", "found no match by `date`"),
        ("on = ticker, earlier = true", "ticker,v\nA,1", "`earlier` needs a key of times or numbers"),
        ("on = date, key = [a, b]", "", "one name for each column of `on`"),
    ],
)
def test_mistakes_in_a_join(text, other, message):
    Path("o.csv").write_text(other)
    assert message in refusal(f'join file("o.csv", {text})\nloss gaussian([ret, v])', long_table())


def test_mistakes_in_a_reshape(monkeypatch):
    Path("l.csv").write_text("date,ticker,ret\n2021-01-04,A,1\n2021-01-05,A,2\n2021-01-04,a,3\n")
    model = WIDE + "loss gaussian(A)"
    assert "l.csv, line 4 repeats `date` = `2021-01-04` and `ticker` = `a`, from l.csv, line 2" in refusal(
        model, "l.csv"
    )
    assert "no column `ret`; the columns are `date`, `A`" in refusal(WIDE + "loss gaussian(ret)", long_table())
    assert "only one of" in refusal("reshape wide(date, date, ret)\nloss gaussian(A)")
    assert "both a label" in refusal(model, long_table().replace({"ticker": {"B": "Date"}}))
    monkeypatch.setattr("stratdsl.parallel.resources.available_memory", lambda: 1000)
    assert "GB of memory" in refusal(model, long_table())


def test_a_misspelled_label_is_named():
    long = long_table().replace({"ticker": {"A": "Acme"}})
    long.loc[long.ticker.eq("Acme").idxmax(), "ticker"] = "Acme."
    assert "`Acme.` is nearly `Acme`" in str(solve(WIDE + "loss gaussian(Acme)", long).warnings)


def test_the_new_words_are_still_names_of_columns():
    names = ["join", "reshape", "source", "on", "wide", "matrices", "categories"]
    rows = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 7)), columns=names)
    assert solve("loss squared(join, features = [reshape .. matrices, categories])", rows).theta.shape == (7, 1)


@pytest.mark.parametrize(("cell", "advice"), [("gap", "set `na` in"), ("-999", "write `na = [-999]` in")])
def test_advice_on_a_joined_file_names_its_own_statement(files, cell, advice):
    vix = vix_table().astype({"vix": object})
    vix.iloc[[3, 9, 20], 1] = cell
    vix.to_csv("vix.csv", index=False)
    text = 'data "long.csv"\n' + WIDE + JOIN + FIT
    assert f"{advice} `join file(...)`" in (refusal(text) if cell == "gap" else str(solve(text).warnings))
    assert "doubtful" not in str(solve(text.replace("earlier = true", f'earlier = true, na = ["{cell}"]')).warnings)


def test_the_estimator_takes_the_wide_table_only(files):
    pytest.importorskip("sklearn")
    from stratdsl.sklearn import StratifiedModel

    estimator = StratifiedModel('data "long.csv"\n' + WIDE + JOIN + FIT)
    wide = long_table().pivot(index=["date"], columns="ticker", values="ret").reset_index()
    np.testing.assert_allclose(estimator.fit(wide).fit_.theta, solve(estimator.model).theta)
    assert estimator.predict(wide).shape == (len(wide), 3)
    for use in (estimator.score, estimator.predict, estimator.fit):
        with pytest.raises(stratdsl.StratError, match="cannot `reshape` them; make X wide"):
            use(long_table())
