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
