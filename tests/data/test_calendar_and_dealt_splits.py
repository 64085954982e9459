"""Calendar factors against pandas, and the splits that keep runs or groups of rows together."""

import pickle

import numpy as np
import pandas as pd
import pytest

from stratdsl.compiler.program import Program
from stratdsl.data.expressions.functions import FUNCTIONS
from stratdsl.data.splits import SPLIT
from stratdsl.data.strata import STRATA
from stratdsl.language.diagnostics import Document
from stratdsl.workflows.request import Request, read
from tests.support import refusal, solve

TIMES = pd.Series(pd.date_range("1968-11-20 13:00", periods=900, freq="37h"))


def frame(seed=0):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"t": TIMES, "y": random.poisson(3, 900), "who": random.integers(0, 20, 900)})
    return rows.sample(frac=1, random_state=seed).reset_index(drop=True)


@pytest.mark.parametrize(
    ("call", "count", "field"),
    [
        ("year", 5, TIMES.dt.year),
        ("quarter", 4, TIMES.dt.quarter),
        ("day_of_month", 31, TIMES.dt.day),
        ("day_of_quarter", 92, (TIMES - TIMES.dt.to_period("Q").dt.start_time).dt.days + 1),
    ],
)
def test_a_calendar_factor_counts_rows_as_pandas_does(call, count, field):
    fit = solve(f"strata s = {call}(t)\nloss poisson(y)", frame())
    assert len(fit.levels["s"]) == count
    assert {int(s): n for s, n in zip(fit.levels["s"], fit.rows, strict=True) if n} == field.value_counts().to_dict()


def test_a_year_after_the_training_rows_takes_the_last_level():
    fit = solve("split chronological(t, 0.5, 0, 0.5)\nstrata s = year(t)\nloss poisson(y)", frame())
    assert fit.levels["s"] == ("1968", "1969", "1970")
    assert fit.scores["test"]["rows"] == 450
    assert fit.predict({"t": ["1999-01-01"]})["y_mean"][0] == fit.theta[-1]


def parts(split, rows, fold=None):
    """Each row's part, or -1 if it is in none."""
    with read(Program.of(Document(f"split {split}\nloss poisson(y)")), Request(rows)) as (compiler, plan):
        codes = pd.Series(-1, rows.index)
        for block in compiler.dataset(plan, fold).table.scan(lambda block: block):
            codes[block.lines - 1] = block.values[SPLIT]
    return codes


@pytest.mark.parametrize("split", ["blocks(t, 45, 0.6, 0.2, 0.2, seed = 3)", "groups(who, 0.6, 0.2, 0.2, seed = 3)"])
def test_sets_of_rows_stay_together_in_splits_and_in_folds(split, monkeypatch):
    monkeypatch.setattr("stratdsl.data.readers.table.BATCH_ROWS", 130)
    rows = frame()
    sets = rows.who if "who" in split else (rows.t.rank().astype(int) - 1) // 45
    dealt = np.empty(20, int)
    dealt[np.random.default_rng(3).permutation(20)] = np.repeat([0, 1, 2], [12, 4, 4])
    whole = parts(split, rows)
    assert (whole == dealt[sets]).all()
    folds = pd.DataFrame({i: parts(split, rows, (i, 4)) for i in range(4)})
    assert (folds.groupby(sets).nunique() == 1).all(axis=None)
    assert (folds[whole == 2] == -1).all(axis=None)
    assert (folds[whole < 2].sum(axis=1) == 1).all()


def test_equal_times_share_a_run():
    rows = frame().assign(t=lambda rows: rows.t.dt.to_period("W").dt.start_time)
    assert (parts("blocks(t, 7, 0.5, 0.5)", rows).groupby(rows.t).nunique() == 1).all()


def test_too_few_sets_are_refused():
    assert "gives 1 run, which leaves none for `test`" in refusal(
        "split blocks(t, 5000, 0.8, 0, 0.2)\nloss poisson(y)", frame()
    )
    with pytest.raises(ValueError, match="30 folds need as many groups"):
        parts("groups(who, 1)", frame(), (0, 30))


def test_pickle_finds_every_factor_and_function_by_its_name():
    calls = [registry[name] for registry in (STRATA, FUNCTIONS) for name in registry]
    assert pickle.loads(pickle.dumps(calls)) == calls
