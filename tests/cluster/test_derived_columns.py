"""A window reaches across the files that different workers hold."""

import numpy as np
import pytest

import stratdsl
from tests.support import solve
from tests.workflows.test_let_and_keep import RAW, SPLIT, prices


@pytest.mark.filterwarnings("ignore:(dropped|the best) ")
@pytest.mark.parametrize(("step", "tunes"), [(1, False), (-1, True)], ids=["oldest first", "newest first"])
def test_a_cluster_derives_what_one_machine_does(client, tmp_path, step, tunes):
    for part in range(3):
        prices()[:90][::step][30 * part : 30 * part + 30].to_csv(tmp_path / f"part{part}.csv", index=False)
    files, model = str(tmp_path / "*.csv"), stratdsl.parse(SPLIT + RAW)
    here, there = (solve(SPLIT + RAW, files, scheduler=scheduler) for scheduler in (None, client))
    np.testing.assert_allclose(there.theta, here.theta, atol=1e-3)
    assert there.warnings == here.warnings
    assert there.score(prices()[90:]) == pytest.approx(here.score(prices()[90:]), rel=1e-3)
    if tunes:
        tuned = [model.tune(files, folds=2, trials=2, scheduler=scheduler).trials for scheduler in (None, client)]
        assert [trial["score"] for trial in tuned[1]] == pytest.approx([trial["score"] for trial in tuned[0]], rel=1e-3)
