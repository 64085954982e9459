"""Doubtful numbers get one warning, and honest ones none."""

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers import open_frame
from stratdsl.data.table import LocalTable
from stratdsl.screening import Screening, doubtful
from stratdsl.screening.columns import Profile
from stratdsl.terms.losses import LOSSES
from tests.support import SHARED, needs_shared, refusal, solve

SEEDS = range(12)


def screened(numbers, block_rows=None):
    numbers = np.asarray(numbers, float).reshape(len(numbers), -1)
    names, step = [f"x{j}" for j in range(numbers.shape[1])], block_rows or len(numbers)
    columns = [Column(name, Kind.NUMBER) for name in names]
    blocks = [
        Block(dict(zip(columns, numbers[rows].T, strict=True)), rows + 2, "d.csv")
        for rows in np.split(np.arange(len(numbers)), range(step, len(numbers), step))
    ]
    source, loss = open_frame(pd.DataFrame(0.0, [0], ["label", *names])), LOSSES["gaussian"](tuple(names), True)
    return Screening(source, LocalTable(blocks), loss, columns, [], Formulas()).warnings()


def put(values, random, value, count=1):
    values = np.array(values, float)
    values[random.choice(len(values), count, replace=False)] = value
    return values


def zeroed(values, start, stop):
    values[start:stop] = 0
    return values


def with_totals(rows, decimals, *below):
    return np.vstack([rows, rows.sum(axis=0), *below]).round(decimals)


def subtotalled(rows):
    parts = [np.vstack([part, part.sum(axis=0)]) for part in np.array_split(rows, 4)]
    return np.vstack([*parts, rows.sum(axis=0)])


def drifting(random, n, memory=0.95):
    values = random.standard_normal(n)
    for i in range(1, n):
        values[i] = memory * values[i - 1] + np.sqrt(1 - memory**2) * values[i]
    return values


def shares(random, n, decimals):
    return (100 * random.dirichlet([3, 4, 5, 2], n)).round(decimals)


def centred(random, n):
    rows = random.normal(0, 10, (n, 5))
    return rows - rows.mean(axis=1, keepdims=True)


def covariance(random, size):
    return np.cov(random.standard_normal((size, 50))).round(4)


CODE, ZEROS, SLIP, TOTAL, ROUNDING, MATRIX = "code for", "on end", "a slip", "totals", "rounding", "symmetric"
GUILTY = {
    "-999 once": (CODE, lambda r, n: put(r.normal(20, 8, n).round(1), r, -999)),
    "-200 below a wide column": (CODE, lambda r, n: put(r.gamma(2, 200, n).round(), r, -200, n // 10)),
    "-9999 in most rows": (CODE, lambda r, n: put(r.normal(0, 1, n), r, -9999, n * 2 // 3)),
    "-99.99 in returns": (CODE, lambda r, n: put(r.standard_t(4, n).round(2), r, -99.99, 5)),
    "99 on a scale": (CODE, lambda r, n: put(r.integers(1, 6, n), r, 99, 4)),
    "98 and 99": (CODE, lambda r, n: put(put(r.integers(0, 11, n), r, 98, 5), r, 99, 5)),
    "999.9 in wind": (CODE, lambda r, n: put(r.gamma(3, 2, n).round(1), r, 999.9, 2)),
    "-1 among ages": (CODE, lambda r, n: put(r.integers(18, 80, n), r, -1, 6)),
    "-9999 in rain": (CODE, lambda r, n: put((r.gamma(1, 5, n) * (r.random(n) < 0.4)).round(1), r, -9999, 3)),
    "0 among pressures": (CODE, lambda r, n: put(r.normal(1013, 8, n).round(1), r, 0, 5)),
    "a netCDF fill": (CODE, lambda r, n: put(r.normal(280, 8, n), r, 9.96921e36, 2)),
    "returns that begin late": (ZEROS, lambda r, n: zeroed(r.normal(0, 0.01, n).round(5), 0, n // 2)),
    "returns that end early": (ZEROS, lambda r, n: zeroed(r.normal(0, 1, n).round(2), n - 15, n)),
    "an outage": (ZEROS, lambda r, n: zeroed(r.normal(50, 5, n).round(1), 20, 32)),
    "prices that begin late": (ZEROS, lambda r, n: zeroed(30 * np.exp(r.normal(0, 0.01, n).cumsum()), 0, 20)),
    "a lost decimal point": (SLIP, lambda r, n: put(r.normal(120, 15, n).round(), r, 12080)),
    "a slip downwards": (SLIP, lambda r, n: put(r.normal(0, 1, n), r, -412.7)),
    "two slips": (SLIP, lambda r, n: put(put(r.normal(70, 9, n).round(1), r, 7310), r, 68400)),
    "a price among returns": (SLIP, lambda r, n: put(r.standard_t(5, n) / 100, r, 131.25)),
    "totals": (TOTAL, lambda r, n: with_totals(r.gamma(9, 10, (n, 3)), 1)),
    "totals first": (TOTAL, lambda r, n: with_totals(r.gamma(9, 10, (n, 2)), 2)[::-1]),
    "totals of a few counts": (TOTAL, lambda r, n: with_totals(r.poisson(40, (12, 1)), 0)),
    "totals of returns": (TOTAL, lambda r, n: with_totals(r.normal(0, 1, (n, 4)), 3)),
    "totals, sorted in": (TOTAL, lambda r, n: r.permutation(with_totals(r.gamma(2, 10, (n, 2)), 1))),
    "totals and then means": (TOTAL, lambda r, n: with_totals(r.normal(9, 1, (n, 2)), 2, [9, 9])),
    "subtotals too": (TOTAL, lambda r, n: subtotalled(r.poisson(90, (n, 2)))),
    "shares": (ROUNDING, lambda r, n: shares(r, n, 1)),
    "whole percentages": (ROUNDING, lambda r, n: shares(r, n, 0)),
    "three decimals": (ROUNDING, lambda r, n: np.c_[centred(r, n), r.normal(0, 1, n)].round(3)),
    "six digits": (ROUNDING, lambda r, n: np.char.mod("%.5e", 1e-6 * centred(r, n)).astype(float)),
    "single precision": (ROUNDING, lambda r, n: centred(r, n).astype(np.float32)),
    "a covariance": (MATRIX, lambda r, n: covariance(r, int(r.integers(2, 9)))),
    "some of its columns": (MATRIX, lambda r, n: covariance(r, 4)[:, 1:]),
    "a triangle": (MATRIX, lambda r, n: np.where(np.tri(4), covariance(r, 4), np.nan)),
    "two matrices": (MATRIX, lambda r, n: np.r_[covariance(r, 4), covariance(r, 4)]),
}
INNOCENT = {
    "city sizes": lambda r, n: r.permutation(np.r_[r.integers(0, 700, n), np.repeat([900, 1600, 2800, 3500, 7300], 4)]),
    "a crash day": lambda r, n: put(r.standard_t(4, n).round(2), r, -22.61),
    "a crash in calm returns": lambda r, n: put(r.normal(0, 0.005, n), r, -0.3),
    "sparse counts": lambda r, n: r.poisson(0.03, (n, 2)),
    "bursts of counts": lambda r, n: r.negative_binomial(0.1, 0.02, n),
    "counts with extra zeros": lambda r, n: r.poisson(20, n) * (r.random(n) < 0.7),
    "an epidemic": lambda r, n: r.poisson(np.exp(np.linspace(-8, 6, n))),
    "rainfall": lambda r, n: (8 * np.maximum(drifting(r, n, 0.8) - 0.5, 0) ** 2).round(1),
    "snow": lambda r, n: (30 * np.maximum(drifting(r, n, 0.98), 0)).round(1),
    "sunshine": lambda r, n: (np.maximum(np.sin(np.arange(n) * np.pi / 12 + 0.1), 0) * r.uniform(300, 800, n)).round(),
    "whole degrees": lambda r, n: (5 * drifting(r, n, 0.995)).round(),
    "indicators": lambda r, n: np.eye(4)[np.sort(r.integers(0, 4, n))][:, 1:],
    "a rating": lambda r, n: r.integers(1, 10, (n, 3)),
    "doses": lambda r, n: r.choice([0, 1, 10, 100, 1000], n),
    "price points": lambda r, n: r.choice([4.99, 9.99, 19.99, 99.99], n),
    "heavy-tailed prices": lambda r, n: r.lognormal(10, 2, n).round(-2),
    "Pareto losses": lambda r, n: (1 + r.pareto(1.1, n)).round(2),
    "rare claims": lambda r, n: (r.lognormal(7, 1.5, n) * (r.random(n) < 0.1)).round(),
    "clipped values": lambda r, n: np.clip(x := r.standard_t(2, n).round(1), *np.quantile(x, [0.02, 0.98])),
    "top-coded ages": lambda r, n: np.minimum(r.normal(70, 15, n).round(), 99),
    "a sorted column": lambda r, n: np.sort(np.maximum(r.normal(1, 1, n), 0).round(2)),
    "close columns": lambda r, n: (r.normal(0, 10, (n, 1)) + r.normal(0, 0.03, (n, 4))).round(2),
    "an exact sum": lambda r, n: r.integers(0, 500, (n, 2)) @ [[1, 0, 1], [0, 1, 1]],
    "centred columns": lambda r, n: centred(r, n).T[:, :3].round(2),
    "as many rows as columns": lambda r, n: r.normal(0, 1, (3, 3)).round(2),
    "a running total": lambda r, n: r.gamma(2, 3, (n, 2)).cumsum(axis=0).round(1),
    "extreme units": lambda r, n: r.normal(0, 1, (n, 3)) * [1e60, 1, 1e-200],
    "a constant": lambda r, n: np.c_[np.zeros(n), np.full(n, -999)],
}


def drawn(make, seed):
    random = np.random.default_rng(seed)
    return make(random, int(random.choice([60, 150, 400, 2000])))


@pytest.mark.parametrize("kind", GUILTY)
def test_each_fault_gets_its_one_warning_however_the_rows_are_cut(kind):
    phrase, make = GUILTY[kind]
    for seed in SEEDS:
        numbers = drawn(make, seed)
        [warning] = screened(numbers)
        assert phrase in warning
        if phrase != MATRIX and seed < 4:
            assert screened(numbers, max(len(numbers) // 7, 5)) == [warning]


@pytest.mark.parametrize("kind", INNOCENT)
def test_honest_columns_are_quiet(kind):
    assert [warning for seed in SEEDS for warning in screened(drawn(INNOCENT[kind], seed))] == []


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal([120, 80], [15, 10], (300, 2)).round(), columns=["upper", "lower"])
    return frame.assign(band=random.integers(0, 4, 300), fold=np.tile(["train", "validate", "test"], 100))


MODEL = """split column(fold)
param w = 10 in 1 .. 100
strata band = integers(band, 0, 3)
graph path(band, weight = w)
prepare standardize(upper .. lower)
loss gaussian(upper .. lower, mean = true)
"""


def test_a_held_out_slip_is_named_by_every_command_and_replaces_the_advice(rows, tmp_path, run):
    rows.loc[2, "upper"] = 12080
    rows.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "m.strat").write_text(f'data "d.csv"\n{MODEL}')
    for command in (["check"], ["solve"], ["tune", "--trials", "3"]):
        [warning] = doubtful(run(*command, tmp_path / "m.strat", "--json").json["warnings"])
        assert "d.csv, line 4: `upper` is 12080, though" in warning
    lost = [run("solve", tmp_path / "m.strat", "--set", f"w={w}").out for w in (1, 100)]
    assert any("First settle the warning" in text for text in lost)
    assert not any("stronger coupling" in text for text in lost)


def test_the_way_out_of_a_code_works_and_new_rows_are_screened_too(rows, tmp_path):
    rows.loc[[5, 9, 30], "lower"] = -99.9
    rows.to_csv(tmp_path / "d.csv", index=False)
    fit = solve(MODEL, tmp_path / "d.csv")
    assert "line 7: `lower` is -99.9" in fit.warnings[0]
    assert "`na = [-99.9]`" in fit.warnings[0]
    assert fit.rows.sum() == 100
    with pytest.warns(stratdsl.StratWarning, match="row 6: `lower` is -99.9"):
        fit.score(rows)
    mended = solve(f'data file("{tmp_path / "d.csv"}", na = [-99.9])\n{MODEL}')
    assert (mended.rows.sum(), doubtful(mended.warnings)) == (98, [])


def test_a_condition_is_screened_and_an_unused_row_is_not(rows):
    rows = rows.assign(z=np.linspace(0, 30, 300), w=1.0)
    rows.loc[7, ["z", "w"]] = -999, 0
    for strata in ("bins(z, 3)", "quantiles(lag(z), 3)"):
        assert "row 8: `z` is -999" in doubtful(solve(f"strata z = {strata}\nloss squared(upper)", rows).warnings)[0]
    assert "row 8: `z` is -999" in refusal("strata z = bins(z, 2)\nloss categorical(fold)", rows)
    assert solve("loss squared(upper, [z], weights = w)", rows).warnings == []


def test_an_error_keeps_the_doubt_that_explains_it():
    matrix = pd.DataFrame(covariance(np.random.default_rng(0), 3), columns=list("abc"))
    assert "form a symmetric matrix" in refusal("loss gaussian(a .. c, mean = true)", matrix)


@needs_shared
def test_real_files_are_quiet():
    for path in sorted((SHARED / "data").rglob("*.csv")):
        numbers = pd.read_csv(path, sep=";" if "cardio" in path.name else ",").select_dtypes("number")
        assert numbers.empty or screened(numbers.to_numpy()) == [], path.name


@pytest.mark.parametrize("decimals", [0, 2, 9])
def test_a_long_block_has_its_exact_ends_though_only_a_sample_is_sorted(decimals):
    values = np.random.default_rng(0).standard_t(3, 30_000).round(decimals)
    column = Column("a", Kind.NUMBER)
    profile = Profile.of(Block({column: values}, np.arange(len(values)), "rows.csv"), column)
    distinct, counts = np.unique(values, return_counts=True)
    ends = np.unique(np.r_[: min(64, len(distinct)), max(len(distinct) - 64, 0) : len(distinct)])
    assert (profile.values.tolist(), profile.counts.tolist()) == (distinct[ends].tolist(), counts[ends].tolist())
    assert profile.zeros == (values == 0).sum()
    assert profile.sketch[128] == pytest.approx(np.median(values), abs=0.1)
