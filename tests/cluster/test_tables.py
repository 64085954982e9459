"""Labelled, reshaped and joined rows give the same fit on a cluster as on one machine."""

import numpy as np
import pandas as pd
import pytest

import stratdsl

MODEL = """
join file("{0}/vix.csv", on = date, earlier = true)
split blocks(date, 6, 0.8, 0, 0.2)
param w = 1 in 0.1 .. 10
strata era = quantiles(date, 2)
graph path(era, w)
"""


@pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
@pytest.mark.parametrize(
    "rest",
    ["loss squared(ret, [vix, categories(ticker)])", "reshape wide(date, ticker, ret)\nloss squared(A, [B, vix])"],
)
def test_tuning_over_folds_agrees(client, tmp_path, rest):
    random, days = np.random.default_rng(0), pd.date_range("2021-01-01", periods=60)
    pd.DataFrame({"date": days, "vix": random.random(60)}).to_csv(tmp_path / "vix.csv", index=False)
    for name in "AB":
        pd.DataFrame({"date": days, "ret": random.normal(size=60)}).to_csv(tmp_path / f"{name}.csv", index=False)
    model = stratdsl.parse(f'data file("{tmp_path}/[AB].csv", source = ticker)' + MODEL.format(tmp_path) + rest)
    here, there = (model.tune(folds=2, trials=2, scheduler=scheduler) for scheduler in (None, client))
    assert there.warnings == here.warnings
    assert "found no match" in here.warnings[0]
    assert [t["score"] for t in there.trials] == pytest.approx([t["score"] for t in here.trials], rel=1e-3)
    np.testing.assert_allclose(there.theta, here.theta, atol=5e-3)


def test_matrices_agree(client, tmp_path):
    for i in (1, 2, 3):
        rows = pd.DataFrame(np.random.default_rng(i).normal(0, i, (40, 3)), columns=list("abc"))
        rows.cov().to_csv(tmp_path / f"cov{i}.csv")
    text = f'data matrices("{tmp_path}/cov*.csv", rows = 40, source = who)\nstrata s = categories(who)\n'
    model = stratdsl.parse(text + "graph path(s, 3)\nloss gaussian(a .. c)")
    here, there = (model.solve(tol=1e-9, scheduler=scheduler) for scheduler in (None, client))
    assert there.rows.tolist() == [40, 40, 40]
    assert there.scores["train"] == pytest.approx(here.scores["train"], rel=1e-5)
    np.testing.assert_allclose(there.theta, here.theta, atol=1e-3)


@pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
def test_zones_and_the_calendar_reach_across_files(client, tmp_path):
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin")
    rows = pd.DataFrame({"t": times, "i": range(60)})
    rows[:27].to_csv(tmp_path / "a.csv", index=False)  # it ends between the two hours that are both 02:00
    rows[27:50].assign(t=times[27:50].tz_convert("America/Denver")).to_csv(tmp_path / "b.csv", index=False)
    model = stratdsl.parse("order time(t)\nlet step = i - lag(i)\nloss squared(step)")
    fit = model.solve(tmp_path / "[ab].csv", scheduler=client)
    assert (fit.theta.item(), fit.rows.sum()) == pytest.approx((1, 49))
    with pytest.warns(stratdsl.StratWarning, match="skip 3 rows"):
        fit.score(rows[53:])
