"""Complex rows on a cluster, whose workers each hold some of the entries."""

import pytest

from tests.cluster.support import assert_same_optimum
from tests.support import solve
from tests.terms.test_complex import model, samples


@pytest.mark.parametrize("coupling", ["laplacian()", "l1()"])
def test_files_give_the_local_optimum(client, tmp_path, coupling):
    for seed in range(2):
        samples(seed=seed).to_csv(tmp_path / f"{seed}.csv", index=False)
    text = "prepare standardize(a .. c)\n" + model("group_l1(2) + trace(0.1)", coupling, ", mean = true")
    assert_same_optimum(*(solve(text, str(tmp_path / "*.csv"), scheduler=own) for own in (client, None)))
