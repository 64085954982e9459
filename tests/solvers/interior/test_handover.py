"""The interior-point method, made to take over from the second iteration of ADMM.

`test_pairs.py` does the same for each loss with each regularizer and coupling.
"""

from itertools import cycle

import numpy as np
import pytest

from stratdsl.parallel import communicator
from stratdsl.solvers.handover import is_worthwhile
from stratdsl.solvers.interior.path import CentralPath
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.stopping.termination import Outlook, Phase
from stratdsl.terms.regularizers import REGULARIZERS
from stratdsl.terms.regularizers.norms import L1
from tests.solvers.cases import SUMS, assert_handover_agrees, smoothed_grid
from tests.support import GRID, LOSS_CALLS, LOSS_GROUPS, assert_certified, kind_of, solve, table

pytestmark = pytest.mark.usefixtures("matrix_file", "common_models_once")

FUSED = f"{GRID}loss gaussian(a .. c)\ncoupling l1()\nregularize offdiag_l1(3) + trace(0.3)"


@pytest.mark.parametrize(
    ("loss", "more"), list(zip(LOSS_CALLS, cycle(["coupling laplacian(rank = 5)", "regularize l1(0.5)"])))
)
def test_a_scale_and_second_differences(finished, loss, more):
    assert_same_optimum(finished, f"{smoothed_grid(loss)}loss {loss}\n{more}", table(200))


def assert_same_optimum(finished, text, data):
    theirs = solve(text, data)
    assert_certified(theirs)
    return assert_handover_agrees(finished, text, data, theirs), theirs


@pytest.mark.parametrize("loss", [loss for loss, *_ in LOSS_GROUPS if kind_of(loss) in REGULARIZERS["neg_log"].kinds])
def test_a_logarithm_beside_a_ridge(finished, loss):
    assert_same_optimum(finished, f"{GRID}loss {loss}\nregularize neg_log(0.4) + sum_squares(0.1)", table())


@pytest.mark.parametrize(("loss", "terms"), SUMS)
def test_sums_under_a_norm_on_the_edges(finished, loss, terms):
    assert_same_optimum(finished, f"{GRID}loss {loss}\nregularize {terms}\ncoupling norm2()", table())


@pytest.mark.parametrize("coupling", ["norm2()", "l1()", "laplacian(rank = 4)"])
def test_a_box_with_no_interior(finished, coupling):
    text = f"{GRID}loss squared(y, a .. c)\nregularize box(0.3, 0.3)\ncoupling {coupling}"
    assert_same_optimum(finished, text, table())


def test_zeros_and_fused_neighbours_are_exact(finished):
    ours, theirs = assert_same_optimum(finished, FUSED, table())
    assert 0 < (ours.theta == 0).sum() < ours.theta.size / 2
    np.testing.assert_array_equal(ours.theta == 0, theirs.theta == 0)
    np.testing.assert_array_equal(np.diff(ours.theta, axis=0) == 0, np.diff(theirs.theta, axis=0) == 0)


@pytest.mark.parametrize("terms", ["box(-0.2, 0.6)", "simplex()", "norm2(40)", "group_l1(60)"])
def test_limits_are_met_exactly(finished, terms):
    ours, theirs = assert_same_optimum(finished, f"{GRID}loss squared(y, a .. c)\nregularize {terms}", table())
    kinks = np.isin(theirs.theta, [-0.2, 0, 0.6])
    assert kinks.any()
    np.testing.assert_array_equal(ours.theta[kinks], theirs.theta[kinks])


def test_a_singular_stratum_is_reported(finished):
    ours, theirs = assert_same_optimum(finished, f"{GRID}loss gaussian(a .. c)\nregularize trace(30)", table())
    assert any("singular" in warning for warning in ours.warnings)
    assert ours.warnings == theirs.warnings


@pytest.mark.parametrize("terms", ["", "regularize nonnegative()"])
def test_strata_that_nothing_determines_keep_their_value(finished, terms):
    text = "strata i = integers(i, 0, 3)\nstrata j = integers(j, 0, 2)\ngraph path(j)\nloss gaussian(a .. c)\n"
    ours, theirs = assert_same_optimum(finished, text + terms, table())
    assert np.abs(ours.theta[3]).max() == pytest.approx(np.abs(theirs.theta[3]).max(), rel=0.3)


def test_a_diagonal_that_nothing_determines_does_not_drift(finished):
    ours, _ = assert_same_optimum(finished, f"{GRID}loss gaussian(a .. c)\ncoupling l1(diagonal = false)", table())
    assert ours.theta[1, 1].max() < 2 * ours.theta[0].max()


@pytest.mark.parametrize("loss", ["gaussian(a .. c)", "logistic(yes, a .. c)"])
def test_threads_share_its_answer(finished, override, loss):
    override(entries_per_thread=1)
    text = f"{GRID}loss {loss}\ncoupling l1()\nregularize group_l1(2)"
    shared, alone = finished(text, table(), threads=3), finished(text, table(), threads=1)
    assert_certified(shared)
    np.testing.assert_allclose(shared.theta, alone.theta, atol=1e-3)


def test_its_steps_count_towards_the_iteration_limit(finished):
    fit, best = finished(FUSED, table(), max_iterations=9), solve(FUSED, table())
    assert (fit.status, fit.iterations) == ("max_iterations", 9)
    assert fit.lower_bound <= best.objective <= fit.objective < np.inf
    assert np.linalg.eigvalsh(fit.theta).min() >= 0


@pytest.mark.parametrize("failure", [FloatingPointError, MemoryError, np.linalg.LinAlgError])
def test_admm_goes_on_if_it_fails(finished, monkeypatch, failure):
    def step(self, place):
        raise failure

    monkeypatch.setattr(CentralPath, "step", step)
    assert_certified(finished(FUSED, table(), resumes=True))


@pytest.mark.parametrize("lacking", ["time", "memory", "atoms"])
def test_it_is_not_tried_beyond_its_means(finished, monkeypatch, override, lacking):
    if lacking == "time":
        override(max_step_flops=1e4)
    elif lacking == "memory":
        monkeypatch.setattr(communicator, "available_memory", lambda: 1e5)
    else:
        monkeypatch.setattr(L1, "as_atoms", lambda self: None)
    fit = finished(FUSED, table(), resumes=True)
    assert_certified(fit)
    assert fit.to_dict()["solvers"] == ["admm"]


def test_the_solution_names_the_methods_that_ran(finished):
    assert solve(FUSED, table()).to_dict()["solvers"] == ["admm"]
    assert finished(FUSED, table()).to_dict()["solvers"] == ["admm", "interior_point"]


@pytest.mark.parametrize(
    ("cost", "done", "optimal", "due"),
    [
        (1000, 200, False, False),
        (1000, 300, False, True),
        (10_000, 2800, False, False),  # the 2,200 iterations that are left are the cheaper try
        (10_000, 3800, False, True),  # the next check would come too late
        (10_000, 3800, True, False),  # only strata with no unique optimum would gain
        (1000, 1100, True, True),
    ],
)
def test_a_plateau_is_handed_over_when_that_is_the_cheaper_way(cost, done, optimal, due):
    plateau = Outlook(Phase.CLOSING_GAP, done, 5000 - done, np.inf, done // 3, at_floor=False, accurate=optimal)
    assert is_worthwhile(plateau, lambda: cost, Settings()) is due
