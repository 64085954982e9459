"""The answer does not depend on how many threads share the strata."""

from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, product

import numpy as np
import pytest

from stratdsl.parallel.communicator import run_threads
from stratdsl.solvers import solve as solving
from tests.support import GRID, LOSS_CALLS, assert_certified, scale, solve, table

pytestmark = pytest.mark.usefixtures("common_models_once")

COUPLINGS = ["laplacian()", "laplacian(rank = 4)", "l1()", "norm2()"]
# The threads divide theta's entries too, so every coupling meets a matrix, and a scalar that leaves most with none.
CASES = [*product(["gaussian(a .. c, mean = true)", "poisson(n)"], COUPLINGS), *zip(LOSS_CALLS, cycle(COUPLINGS))]


@pytest.mark.parametrize(("loss", "coupling"), CASES)
def test_threads_reach_the_same_optimum(loss, coupling, override):
    override(entries_per_thread=1)
    text = f"{GRID}loss {loss}\ncoupling {coupling}\nregularize group_l1(0.5) + sum_squares(0.1)"
    alone, shared = solve(text, table(), threads=1), solve(text, table(), threads=4)
    assert_certified(shared)
    assert shared.objective == pytest.approx(alone.objective, abs=1e-6 * scale(alone))
    np.testing.assert_allclose(shared.theta, alone.theta, atol=2e-2)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("rank", [0, 2])
def test_one_members_failure_stops_them_all(rank, failure):
    def program(comm):
        for step in range(5):
            if comm.rank == rank and step == 2:
                raise failure
            comm.sum(1)

    with pytest.raises(failure):
        run_threads(program, 3)


def test_overlapping_solves_restore_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in solving._pools().select(user_api="blas").info()}

    second = solving.one_blas_thread()
    with solving._pools().limit(limits=2, user_api="blas"), ThreadPoolExecutor(1) as other:
        assert 2 in (before := threads())
        with solving.one_blas_thread():
            other.submit(second.__enter__).result()
            assert threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == before
