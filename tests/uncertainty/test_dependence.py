"""Rows that belong together, the meaning of weights, overdispersed predictions, and the gain over another fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from tests.support import solve

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

GROUPED, ORDERED = "split groups(subject, train = 1)\n", "order time(visit, by = subject)\n"
LINE = "loss squared(y, features = [x, z])"


def visits(subjects=60, each=8, seed=0):
    """Subjects have their own offset and `x`, and the rows are shuffled."""
    random, subject = np.random.default_rng(seed), np.repeat(range(subjects), each)
    x, offset = random.normal(size=(2, subjects))[:, subject]
    z, noise = random.normal(size=(2, len(x)))
    rows = pd.DataFrame({"subject": subject, "visit": np.tile(range(each), subjects), "x": x, "z": z})
    rows = rows.assign(y=x + z + offset + noise, n=random.poisson(np.exp(1 + offset / 2)), w=1 + subject % 3)
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def half_widths(text, rows):
    table = solve(text, rows, intervals=True).to_frame(level=0.9)
    return (table.upper - table.lower).to_numpy() / 2


@pytest.mark.parametrize(("statement", "loss"), [(GROUPED, LINE), (ORDERED, "loss poisson(n, features = [x, z])")])
def test_one_stratum_has_statsmodels_cluster_errors(statement, loss):
    api, rows = pytest.importorskip("statsmodels.formula.api"), visits()
    model = api.ols("y ~ x + z", rows) if loss == LINE else api.poisson("n ~ x + z", rows)
    theirs = model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": rows.subject}).bse[["x", "z", "Intercept"]]
    np.testing.assert_allclose(half_widths(statement + loss, rows), stats.t.ppf(0.95, 59) * theirs, rtol=0.07)


def test_few_groups_get_a_warning():
    assert "few groups" in solve(GROUPED + LINE, visits(6), intervals=True).warnings[0]
    assert "too few to speak" in solve(ORDERED + LINE, visits(3, 50), intervals=True).warnings[0]


def test_few_groups_in_each_stratum_are_covered_and_get_a_warning():
    rows = visits(800, 4).assign(s=lambda rows: rows.subject // 4)
    fit = solve(f"{GROUPED}strata s = integers(s, 0, 199)\nloss squared(y - z, features = x)", rows, intervals=True)
    slopes = fit.to_frame(level=0.9).query("feature == 'x'")
    assert 0.83 < ((slopes.lower < 1) & (slopes.upper > 1)).mean() < 0.96
    assert "200 strata with few groups" in fit.warnings[0]


def test_a_difference_within_subjects_has_about_the_paired_error():
    rows = visits(100).assign(y=lambda rows: rows.z + 3 * rows.x)
    fit = solve(f"{GROUPED}strata v = integers(visit, 0, 7)\nloss squared(y)", rows, intervals=True)
    found, wide = fit.compare("v=0", "v=1").iloc[0], rows.pivot(index="subject", columns="visit", values="y")
    ends = stats.ttest_rel(wide[0], wide[1]).confidence_interval(0.9)
    assert found.upper - found.lower == pytest.approx(ends.high - ends.low, rel=0.07)


def test_an_order_that_misses_the_subjects_keeps_the_warning():
    rows = visits().sort_values("subject").rename(columns={"subject": "s"})
    assert "too narrow" in solve("order time(visit)\n" + LINE, rows, intervals=True).warnings[0]
    assert not solve("order time(visit, by = s)\n" + LINE, rows, intervals=True).warnings


def test_an_identifier_is_named_only_if_its_rows_are_alike():
    rows = visits()
    assert "`split groups(subject, train = 1)`" in solve(LINE, rows).warnings[0]
    assert not solve(GROUPED + LINE, rows).warnings
    assert not solve(LINE, rows.assign(subject=rows.index % 60)).warnings


def test_folds_and_matters_are_not_fooled_by_a_label_of_each_subject():
    text = "strata a = integers(a, 0, 29)\ngraph complete(a, auto)\nloss squared(y, features = [x, z])"
    rows = visits().assign(a=lambda rows: rows.subject % 30)
    assert solve(text, rows).factors["a"]["matters"]
    assert not solve(ORDERED + text, rows).factors["a"]["matters"]


def test_a_gain_has_the_error_of_its_subjects():
    fit, rows = solve(f"{ORDERED}strata w = integers(w, 1, 3)\nloss gaussian(y, mean = true)", visits()), visits(seed=1)
    other = solve("loss gaussian(y)", visits())
    gains = fit.predict(rows).log_likelihood - other.predict(rows).log_likelihood
    score = fit.score(rows, against=other)
    assert score["gain"] == pytest.approx(gains.mean())
    assert score["against_nll"] == pytest.approx(other.score(rows)["nll"])
    assert score["gain_se"] == pytest.approx(gains.groupby(rows.subject).mean().sem())


def test_against_uses_the_rows_that_both_can_score(run, tmp_path):
    rows = visits().drop(columns="subject")
    solve(LINE, rows).save(tmp_path / "new.npz")
    (old := solve("strata w = categories(w)\nloss squared(y)", rows[rows.w < 3])).save(tmp_path / "old.npz")
    rows.assign(z=rows.z.where(rows.visit > 0)).to_csv(tmp_path / "rows.csv", index=False)
    score = run("score", tmp_path / "new.npz", tmp_path / "rows.csv", "--against", tmp_path / "old.npz", "--json").json
    shared = rows.query("w < 3 and visit > 0")
    assert (score["rows"], score["against_rmse"]) == (len(shared), pytest.approx(old.score(shared)["rmse"]))
    with pytest.raises(stratdsl.StratError, match="cannot be compared"):
        old.score(rows, against=solve("loss squared(x)", rows))


def test_weights_mean_what_the_model_says():
    rows, text = visits().drop(columns="subject"), "loss squared(y, features = [x, z], weights = {})"
    repeated = half_widths(LINE, rows.loc[rows.index.repeat(rows.w)].sample(frac=1, random_state=0))
    np.testing.assert_allclose(half_widths(text.format("frequency(w + 1e-6)"), rows), repeated, rtol=0.1)
    relative = [half_widths(text.format(f"relative({scale} * w)"), rows) for scale in (100, 0.37)]
    np.testing.assert_allclose(*relative, rtol=1e-3)
    assert "frequency(w)" in str(solve(text.format("w"), rows))


@pytest.mark.parametrize("weights", ["count", "frequency(count)", "relative(count)"])
def test_a_gains_error_takes_the_weights_as_the_summary_says(weights):
    cells = pd.DataFrame({"s": [0, 0, 1, 1], "y": [0, 1, 0, 1], "count": [300, 200, 150, 350]})
    fit = solve(f"strata s = integers(s, 0, 1)\nloss bernoulli(y, weights = {weights})", cells)
    gains = np.log([0.6 / 0.45, 0.4 / 0.55, 0.3 / 0.45, 0.7 / 0.55])
    by_row = stats.sem(np.repeat(gains, cells["count"]))
    by_cell = 4 * stats.sem(cells["count"] / 1000 * (gains - np.average(gains, weights=cells["count"])))
    for score in (fit.score(cells), fit.scores["train"]):
        assert score["gain_se"] == pytest.approx(by_cell if "relative" in weights else by_row, rel=1e-4)


@pytest.mark.parametrize("loss", ["poisson(y, log = true)", "logistic(y, trials = n)"])
def test_overdispersed_counts_are_covered_at_every_size(loss):
    random = np.random.default_rng(0)
    n = np.array([40, 400, 4000])[s := random.integers(3, size=4000)]
    rows = pd.DataFrame({"s": s, "n": n, "y": random.binomial(n, random.beta(8, 72, len(n)))})
    fit = solve(f"split random(0.5, test = 0.5)\nstrata s = integers(s, 0, 2)\nloss {loss}", rows, intervals=True)
    predicted = fit.predict(rows, level=0.8)
    inside, strictly = (rows.y.between(predicted.y_lower, predicted.y_upper, ends) for ends in ("both", "neither"))
    assert inside.groupby(s).mean().min() > 0.77
    assert strictly.groupby(s).mean().max() < 0.83
    assert "is poor" not in str(fit)
    assert ("negative_binomial" in str(fit)) == ("poisson" in loss)
