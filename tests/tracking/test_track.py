"""`prepare track`: no forecast looks ahead, every output is in the data's units, and new rows continue the old."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.tracking import tracker
from tests.support import SHARED, all_pairs, assert_backends_agree, needs_shared, refusal, solve, table
from tests.tracking.series import BY_DAY, COLUMNS, SPLIT, TRACKED, densities, returns

DATA = returns()


@pytest.fixture(scope="module")
def fit():
    return solve(SPLIT + BY_DAY + TRACKED, DATA)


@pytest.fixture(scope="module")
def before(fit):
    return fit.covariances(DATA)


@pytest.mark.parametrize(
    ("row", "column", "value", "onwards"),
    all_pairs([0, 1, 5, 29, 179, 180, 299], COLUMNS, [np.nan, 0.0, 1e-9, -3.0, 1e6], [False, True]),
)
def test_no_forecast_moves_when_its_own_or_a_later_row_changes(fit, before, row, column, value, onwards):
    changed = DATA.copy()
    changed.loc[row : None if onwards else row, column] = value
    with warnings.catch_warnings(action="ignore", category=stratdsl.StratWarning):
        after = fit.covariances(changed)
    assert np.array_equal(after[: row + 1], before[: row + 1])
    assert row == 299 or not np.array_equal(after[row + 1], before[row + 1])
    assert np.isfinite(after).all()


@pytest.mark.parametrize("split", [SPLIT, "order time(date)\nsplit column(fold)\n"])
def test_nothing_is_learned_from_held_out_rows(split):
    chronological = split == SPLIT
    held = np.arange(300) >= 180 if chronological else np.random.default_rng(0).random(300) < 0.3
    data = DATA.assign(fold=np.where(held, "test", "train"))
    changed = data.copy()
    changed.loc[held, COLUMNS] *= 7
    one, other = (solve(split + BY_DAY + TRACKED, rows) for rows in (data, changed))
    assert one.objective == other.objective
    assert one.covariances(DATA) == pytest.approx(other.covariances(DATA), rel=1e-9)


def test_folds_never_see_the_test_rows():
    text = SPLIT + "param w = 10 in 1 .. 100\n" + BY_DAY.replace("30", "w") + TRACKED
    changed = DATA.copy()
    changed.loc[240:, COLUMNS] *= 7
    one, other = (stratdsl.parse(text).tune(rows, folds=2, trials=2).trials for rows in (DATA, changed))
    assert one == other


@pytest.mark.parametrize(
    "lines",
    [
        TRACKED,
        TRACKED + "regularize shrink(3) + sum_squares(1)",
        "prepare track([a, c])\nloss gaussian(a .. c)",
        "prepare track(a .. c)\nloss gaussian(a .. c, mean = true)",
        "prepare deseasonalize(a .. c, date)\nprepare whiten(a .. c)\nprepare winsorize(a)\n" + TRACKED,
        "prepare track(a .. c)\nprepare center(a)\nprepare whiten(a .. c)\nprepare winsorize(b)\nloss gaussian(a .. c)",
        "prepare track(a .. c)\nprepare deseasonalize(a .. c, date)\nloss gaussian(a .. c, mean = true)",
    ],
)
def test_nll_is_scipys_density_under_covariances(lines):
    data = DATA.assign(b=DATA.b + 0.3)
    solved = solve(SPLIT + BY_DAY + lines, data)
    fit = pickle.loads(pickle.dumps(solved))
    predicted, covariances = fit.predict(data), fit.covariances(data)
    expected = densities(data, covariances, predicted[[f"{name}_mean" for name in COLUMNS]].to_numpy())
    for name, rows in {"train": slice(180), "validate": slice(180, 240), "test": slice(240, None)}.items():
        assert solved.scores[name]["rows"] == len(expected[rows])
        assert solved.scores[name]["nll"] == pytest.approx(expected[rows].mean(), rel=1e-9)
    assert fit.score(data)["nll"] == pytest.approx(expected.mean(), rel=1e-9)
    assert -predicted.log_likelihood.to_numpy() == pytest.approx(expected, rel=1e-9)
    assert predicted.c_std.to_numpy() ** 2 == pytest.approx(covariances[:, 2, 2])


def test_units_do_not_matter(fit):
    units = np.array([1e-8, 1, 1e12])
    scaled = DATA.assign(**(DATA[COLUMNS] * units))
    other = solve(SPLIT + BY_DAY + TRACKED, scaled)
    assert other.covariances(scaled) / np.outer(units, units) == pytest.approx(fit.covariances(DATA), rel=1e-6)
    for name, score in fit.scores.items():
        assert other.scores[name]["nll"] - np.log(units).sum() == pytest.approx(score["nll"], abs=1e-6)


def test_later_rows_continue_from_the_saved_state(run, tmp_path):
    solve("order time(date)\n" + BY_DAY + TRACKED, DATA[:250]).save(tmp_path / "fit.npz")
    fit = stratdsl.load_fit(tmp_path / "fit.npz")
    whole = fit.covariances(DATA)
    assert fit.covariances(DATA[250:]) == pytest.approx(whole[250:], rel=1e-10)
    assert fit.covariances(DATA[250:][::-1])[::-1] == pytest.approx(whole[250:], rel=1e-10)
    assert fit.covariances(DATA[["date"]][250:251])[0] == pytest.approx(whole[250])
    # A stratum's own parameters are its forecast for the row after the last fitted one.
    assert fit.covariance(day=DATA.date[250]) == pytest.approx(whole[250])

    new = DATA[250:261].copy()
    new.loc[260, COLUMNS] = np.nan
    new.to_csv(tmp_path / "new.csv", index=False)
    ran = run(
        "predict", tmp_path / "fit.npz", tmp_path / "new.csv", "--what", "covariance", "--out", tmp_path / "c.csv"
    )
    written = pd.read_csv(tmp_path / "c.csv")
    assert (ran.status, ran.err) == (0, "")
    assert list(written.iloc[-2])[:4] == [11, str(DATA.date[260].date()), "c", "b"]
    assert written.value.to_numpy() == pytest.approx(whole[250:261].ravel())


def test_rows_that_cannot_continue_are_warned_of(fit):
    with pytest.warns(stratdsl.StratWarning, match="neither follow"):
        fit.covariances(DATA[100:])
    with pytest.warns(stratdsl.StratWarning, match="no times and do not begin"):
        solve(TRACKED, DATA[COLUMNS]).covariances(DATA[COLUMNS][100:])


def test_groups_are_tracked_apart():
    sites = {"x": DATA, "y": returns(seed=1).assign(a=lambda rows: 100 * rows.a)}
    data = pd.concat([rows.assign(site=name) for name, rows in sites.items()], ignore_index=True)
    fit = solve("order time(date, by = site)\n" + TRACKED, data.sample(frac=1, random_state=0))
    covariances = fit.covariances(data)
    assert covariances[300:] == pytest.approx(fit.covariances(data[300:]))
    assert covariances[500:, 0, 0].mean() > 1000 * covariances[200:300, 0, 0].mean()
    assert fit.scores["train"]["nll"] == pytest.approx(densities(data, covariances).mean())


@pytest.fixture(scope="module")
def without_a_flaw():
    clean = returns(1000)
    return clean, solve(SPLIT + TRACKED, clean).covariances(clean)


@pytest.mark.parametrize("flaw", ["holes", "late", "zeros", "leading zeros"])
def test_a_flawed_column_costs_the_later_rows_little(flaw, without_a_flaw):
    clean, best = without_a_flaw
    data = clean.copy()
    if flaw == "holes":
        data.loc[np.random.default_rng(0).choice(800, 100), "b"] = np.nan
    else:
        data.loc[200 * (flaw == "zeros") : 400, "b"] = np.nan if flaw == "late" else 0
    fit = solve(SPLIT + TRACKED, data)
    covariances = fit.covariances(data)
    assert np.linalg.eigvalsh(covariances).min() > 1e-3
    assert densities(data[800:], covariances[800:]).mean() < densities(data[800:], best[800:]).mean() + 0.1
    assert any("learns nothing" in note for note in fit.warnings) == ("zeros" in flaw)


def test_rounded_readings_repeat_by_chance_and_get_no_warning():
    data = returns(1000)
    data["b"] = np.random.default_rng(0).standard_normal(1000).round()
    assert (data.b[:600].rolling(4).std() == 0).sum() > 10
    assert not any("learns nothing" in note for note in solve(SPLIT + TRACKED, data).warnings)


def test_samples_have_each_rows_covariance(fit):
    drawn = fit.sample(DATA, seed=0)[COLUMNS].to_numpy()
    whitened = np.linalg.solve(np.linalg.cholesky(fit.covariances(DATA)), drawn[:, :, None])[:, :, 0]
    assert whitened.T @ whitened / 300 == pytest.approx(np.eye(3), abs=0.2)


def test_the_size_of_a_chunk_does_not_matter(fit, before, monkeypatch):
    monkeypatch.setattr(tracker, "CHUNK", 1000)
    assert fit.covariances(DATA) == pytest.approx(before, rel=1e-10)


def test_both_backends_agree():
    assert_backends_agree(SPLIT + BY_DAY + TRACKED + "regularize shrink(1)", DATA)


def test_the_gain_is_split_between_tracker_and_strata(fit):
    score = fit.scores["test"]
    assert score["untracked_nll"] == pytest.approx(solve(SPLIT + "loss gaussian(a .. c)", DATA).scores["test"]["nll"])
    assert score["common_nll"] == pytest.approx(solve(SPLIT + TRACKED, DATA).scores["test"]["nll"], abs=1e-4)
    assert f"Tracking gains {score['untracked_nll'] - score['common_nll']:.3f} (standard error 0." in repr(fit)


def test_an_untracked_fit_gives_each_row_its_stratums_covariance():
    data = table()
    fit = solve("strata i = integers(i, 0, 2)\nloss gaussian(a .. c)", data)
    with pytest.warns(stratdsl.StratWarning, match="left 1 row empty"):
        covariances = fit.covariances(data.assign(i=data.i.where(data.index != 0)))
    assert np.isnan(covariances[0]).all()
    assert covariances[1:] == pytest.approx(np.linalg.inv(fit.theta)[data.i[1:]])
    with pytest.raises(stratdsl.StratError, match="has no covariance"):
        solve("loss poisson(n)", data).covariances(data)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("prepare track([a, b])\nloss squared(c, [a, b])", DATA, "forecasts a covariance"),
        ("prepare track(a)\n" + TRACKED, DATA, "one `track`"),
        (TRACKED, DATA.assign(b=0.0), "`b` has no value but zero"),
        (TRACKED, DATA.assign(b=DATA.b * 1j), "complex"),
    ],
)
def test_refusals(text, data, message):
    assert message in refusal(text, data)


def test_rows_that_run_backwards_without_an_order_are_warned_of():
    assert any("runs backwards" in note for note in solve(TRACKED, DATA[::-1]).warnings)
    repeated = pd.concat([DATA, DATA])
    assert any("repeats" in note for note in solve("order time(date)\n" + TRACKED, repeated).warnings)


@needs_shared
@pytest.mark.parametrize(("name", "target"), [("stocks25", 40.62), ("factors5", 3.31), ("funds18", 18.80)])
def test_real_returns(name, target):
    data = pd.read_csv(SHARED / "data" / f"{name}.csv")
    columns = f"{data.columns[1]} .. {data.columns[-1]}"
    assert solve(f"{SPLIT}prepare track({columns})\nloss gaussian({columns})", data).scores["test"]["nll"] <= target
