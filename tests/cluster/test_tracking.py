"""A tracked model on a cluster, whose workers each hold a part of the series."""

import pytest

import stratdsl
from tests.tracking.series import BY_DAY, SPLIT, TRACKED, returns


def test_a_tracked_fit_and_its_backtest_match_one_machines(client, tmp_path):
    data, files = returns(200), str(tmp_path / "part*.csv")
    data[100:].to_csv(tmp_path / "part0.csv", index=False)
    data[:100].to_csv(tmp_path / "part1.csv", index=False)
    model = stratdsl.parse(SPLIT + BY_DAY + TRACKED)
    ours, local = model.solve(files, scheduler=client), model.solve(data)
    assert ours.scores["test"] == pytest.approx(local.scores["test"], rel=1e-4)
    assert ours.covariances(data) == pytest.approx(local.covariances(data), rel=1e-2, abs=1e-3)
    walked = model.backtest(files, refit=40, scheduler=client)
    assert walked["nll"] == pytest.approx(model.backtest(data, refit=40)["nll"], rel=1e-4)
