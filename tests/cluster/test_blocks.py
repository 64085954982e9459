"""Workers screen a wide problem together, and solve its blocks."""

import numpy as np

import stratdsl
from stratdsl.solvers.decomposition import solve as decomposition
from tests.solvers.test_decomposition import frame as blocks


def test_blocks_on_a_cluster_agree_with_the_whole_problem_here(client, monkeypatch, override):
    data = blocks([4] * 10)
    model = stratdsl.parse(
        "strata k = integers(k, 0, 3)\nloss gaussian(x0 .. x39)\ngraph path(k, 30)\ncoupling l1()\n"
        "regularize offdiag_l1(35) + shrink(2)"
    )
    split, shapes, restricted = model.solve(data, scheduler=client), [], decomposition.restricted
    monkeypatch.setattr(decomposition, "restricted", lambda *own: shapes.append(own[-1].shape) or restricted(*own))
    model.solve(data)
    assert shapes[0] == (10, 4)
    override(fewest_screened_columns=100)
    whole = model.solve(data)
    assert split.status == whole.status == "optimal"
    assert split.lower_bound <= whole.objective and whole.lower_bound <= split.objective
    np.testing.assert_allclose(split.theta, whole.theta, atol=0.01)
