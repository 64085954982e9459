"""`interactions`, whose means along each factor cross the workers' shards."""

import numpy as np
import pytest

from tests.support import GRID, assert_certified, solve, table


@pytest.mark.parametrize("c", [6, "inf"])
def test_a_cluster_gives_the_local_fit(client, c):
    text = (
        GRID.replace("weight = 2", "2, scale = 0.3") + f"coupling laplacian(interactions = {c})\nloss gaussian(a .. c)"
    )
    shared, local = (solve(text, table(300), scheduler=scheduler, tol=1e-9) for scheduler in (client, None))
    assert_certified(shared, 1e-9)
    np.testing.assert_allclose(shared.theta, local.theta, atol=1e-3)
