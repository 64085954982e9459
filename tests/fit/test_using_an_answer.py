"""`predict --keep`, `fit.at`, the network, and exporting what the report draws."""

import io

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:left|the column `r`:stratdsl.StratWarning")
HEAD = "split random(0.7, 0, 0.3)\nlet r = 2 * [a, b, c]\nstrata season = quarter(day)\nstrata u = bins(u, 2, 0, 1)\n"
HEAD += "graph cycle(season, weight = 30) * path(u, weight = 30)\n"


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    a, b, c = random.standard_normal((3, 730))
    columns = {"a": a, "b": a + b, "c": c, "u": random.random(730), "kind": random.choice(list("pqr"), 730)}
    return pd.DataFrame({"id": np.arange(730) + 5, "day": pd.date_range("2020-01-01", periods=730)} | columns)


@pytest.fixture(scope="module")
def fit(data):
    return stratdsl.parse(HEAD + "loss gaussian(r, mean = true)\nregularize offdiag_l1(60)").solve(data, threads=1)


def test_keep_copies_columns_levels_and_derived_values(fit, data):
    rows = data.assign(mahalanobis=7, u=data.u.where(data.id != 6))
    plain, kept = fit.predict(rows), fit.predict(rows, keep=["id", "season", "u", "r.a", "mahalanobis"])
    assert list(kept)[:7] == ["day", "u_", "id", "mahalanobis_", "season", "u", "r.a"]
    pd.testing.assert_frame_equal(kept[list(plain)[2:]], plain.iloc[:, 2:])
    assert (kept.id.tolist(), kept.season.tolist()) == (data.id.tolist(), data.day.dt.quarter.tolist())
    assert (kept.u == "[0, 0.5)").tolist() == (rows.u < 0.5).tolist()
    assert kept.u.isna().tolist() == rows.u.isna().tolist()
    assert kept["r.a"].to_numpy() == pytest.approx(2 * data.a)
    assert list(fit.predict(data, keep="all"))[:7] == list(data)
    with pytest.raises(stratdsl.StratError, match=r"cannot keep `seasn`.*`season`"):
        fit.predict(data, keep="seasn")


def test_the_commands(fit, data, tmp_path, capsys):
    fit.save(saved := str(tmp_path / "fit.npz"))
    data[:5].to_csv(rows := str(tmp_path / "rows.csv"), index=False)

    def table(*words):
        assert main(list(words)) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    assert table("predict", saved, rows, "--keep", "id,season").id.tolist() == [5, 6, 7, 8, 9]
    assert table("predict", saved, rows, "--what", "covariance", "--keep", "id").id.tolist()[8:10] == [5, 6]
    assert list(table("export", saved, "--what", "edges")) == ["season", "u", "source", "target", "partial_correlation"]
    volatility = table("export", saved, "--what", "volatility")
    assert list(volatility) == ["season", "u", "column", "value"]
    assert volatility.value[:3].to_numpy() == pytest.approx(np.sqrt(np.diag(fit.covariance((0, 0)))))
    assert table("export", saved, "--what", "rows").value.tolist() == fit.rows.ravel().tolist()
    assert table("export", saved, "--what", "calibration").y.iloc[-1] == pytest.approx(1)


def test_at_takes_levels_or_raw_values(fit):
    one = fit.at(season=3, u="[0.5, 1]")
    assert one.covariance.to_numpy() == pytest.approx(fit.covariance((2, 1)))
    assert one.mean.to_dict() == dict(zip("abc", fit.mean[2, 1], strict=True))
    assert one.correlation.loc["a", "b"] == fit.at(season="2020-08-01", u=0.7).correlation.loc["a", "b"]
    assert one.rows == fit.rows[2, 1]
    with pytest.raises(stratdsl.StratError, match="not a level of `season`"):
        fit.at(season=5, u=0.7)
    with pytest.raises(stratdsl.StratError, match="give a level for `u`"):
        fit.at(season=1)


def test_other_losses(data):
    def solve(loss):
        return stratdsl.parse(f"{HEAD}loss {loss}").solve(data, threads=1)

    classes, counts, regression = solve("categorical(kind)"), solve("poisson(id)"), solve("squared(b, features = a)")
    assert classes.at(season=1, u=0).probability.sum() == pytest.approx(1)
    assert classes.to_frame("probability").value.sum() == pytest.approx(8)
    assert counts.at(season=2, u=0).theta == counts.theta[1, 0]
    assert regression.at(season=1, u=0).theta.loc["a", "b"] == regression.theta[0, 0, 0, 0]
    with pytest.raises(stratdsl.StratError, match="has no network"):
        counts.to_frame("edges")
    with pytest.warns(stratdsl.StratWarning, match="every pair of columns is an edge"):
        assert len(solve("student(r)").to_frame("edges")) == 24


def test_the_network_is_the_nonzero_partial_correlations(fit):
    edges, graph = fit.to_frame("edges"), fit.network(season=1, u=0.2)
    assert 8 <= len(edges) == np.count_nonzero(np.triu(fit.theta, 1)) < 24
    assert list(graph) == list("abc")
    assert graph.number_of_edges() == np.count_nonzero(np.triu(fit.theta[0, 0], 1))
    assert graph["a"]["b"]["partial_correlation"] == edges.partial_correlation[0] > 0.3
