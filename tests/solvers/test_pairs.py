"""Every allowed pairing of a loss with a regularizer or a coupling, from the registries.

Each is solved at default settings and by cvxpy. Half are also solved by the interior-point method alone, so that it
meets every term, and the others to a tight tolerance, at which the parameters are compared.
"""

from itertools import cycle

import numpy as np
import pytest

from stratdsl.terms.couplings import COUPLINGS
from stratdsl.terms.losses import LOSSES
from stratdsl.terms.regularizers import REGULARIZERS
from tests.docs.reference import built_in
from tests.solvers.cases import COUPLING_CASES, REGULARIZER_CASES, SUMS, assert_handover_agrees
from tests.support import (
    GRID,
    LOSS_CALLS,
    LOSS_CASES,
    LOSS_GROUPS,
    all_pairs,
    assert_backends_agree,
    in_turn,
    kind_of,
    refusal,
    solve,
    table,
)

pytestmark = pytest.mark.usefixtures("matrix_file", "common_models_once")


# Two of each in turn, so that both meet each of two calls that alternate. The place shifts from one loss to the next.
REGULARIZED = [
    (loss, name, (place // 2 + group) % 2 == 0)
    for group, calls in enumerate(LOSS_GROUPS)
    for place, (loss, name) in enumerate(zip(cycle(calls), REGULARIZER_CASES))
]


def test_every_registered_term_has_a_case():
    assert built_in(LOSSES).keys() == {*LOSS_CASES, "student"}  # which is not convex, and has tests of its own
    assert built_in(REGULARIZERS).keys() == set(REGULARIZER_CASES)
    assert built_in(COUPLINGS).keys() == set(COUPLING_CASES)


def test_both_methods_meet_every_regularizer_on_a_loss_that_takes_it():
    met = {(name, method) for loss, name, method in REGULARIZED if kind_of(loss) in REGULARIZERS[name].kinds}
    assert len(met) == 2 * len(REGULARIZER_CASES)


@pytest.mark.parametrize(("loss", "name", "hand_over"), REGULARIZED)
def test_loss_with_regularizer(finished, loss, name, hand_over):
    text = f"{GRID}loss {loss}\nregularize {REGULARIZER_CASES[name]}"
    if kind_of(loss) not in REGULARIZERS[name].kinds:
        assert f":6:12: `{name}` means nothing on" in refusal(text, table())
        return
    if name == "neg_log" and "kind" in loss:
        # Adding a constant to every class's logit costs nothing, and `neg_log` rewards it.
        assert "unbounded" in refusal(text, table())
        text += " + sum_squares(0.1)"
    unique = name == "sum_squares" or "kind" not in loss
    fit = assert_backends_agree(text, table(), unique=unique and not hand_over)
    if hand_over or not unique:
        assert_handover_agrees(finished, text, table(), fit)


@pytest.mark.parametrize(
    ("loss", "coupling", "regularize"),
    all_pairs(
        LOSS_CALLS,
        [call for calls in COUPLING_CASES.values() for call in calls],
        ["", "regularize sum_squares(0.3) + l1(0.2)"],
    ),
)
def test_loss_with_coupling(finished, loss, coupling, regularize):
    text = f"{GRID}loss {loss}\ncoupling {coupling}\n"
    fit = assert_backends_agree(text + regularize, table(), unique=bool(regularize))
    if not regularize:
        assert_handover_agrees(finished, text, table(), fit)


@pytest.mark.parametrize(
    ("loss", "terms", "coupling"), in_turn(SUMS, ["laplacian()"]) + in_turn(SUMS, ["l1()", "laplacian(rank = 4)"])
)
def test_sums(finished, loss, terms, coupling):
    text = f"{GRID}loss {loss}\nregularize {terms}\ncoupling {coupling}"
    fit = assert_backends_agree(text, table())
    if coupling != "laplacian()":  # the norms and the limited rank give the interior-point method more to do
        assert_handover_agrees(finished, text, table(), fit)


@pytest.mark.parametrize("regularize", ["", "trace(0.5)", "offdiag_l1(0.3)", "l1(0.2)", "sum_squares(0.5)"])
@pytest.mark.parametrize("mean", ["false", "true"])
def test_fusing_off_the_diagonal_only(regularize, mean):
    text = f"{GRID}loss gaussian(a .. c, mean = {mean})\ncoupling l1(diagonal = false)\n"
    assert_backends_agree(text + (regularize and f"regularize {regularize}"), table())


@pytest.mark.parametrize("coupling", ["laplacian()", "norm2()", "laplacian(rank = 4)"])
@pytest.mark.parametrize("backend", ["admm", "cvxpy"])
def test_the_answer_meets_its_constraints(coupling, backend):
    text = f"{GRID}loss squared([y, y2], a .. c)\ncoupling {coupling}\nregularize simplex() + box(0.05, 0.8)"
    theta = solve(text, table(), backend=backend).theta[:, :, :-1]
    assert theta.min() >= 0.05
    assert theta.max() <= 0.8
    np.testing.assert_allclose(theta.sum(axis=2), 1, atol=1e-12)


@pytest.mark.parametrize("coupling", ["l1()", "norm2()"])
def test_fused_neighbours_are_exactly_equal(coupling):
    text = f"strata i = integers(i, 0, 2)\ngraph path(i, weight = 1000)\ncoupling {coupling}\nloss gaussian(a .. c)"
    theta = solve(text, table()).theta
    assert (theta == theta[0]).all()
    rows = table()[list("abc")].to_numpy()
    np.testing.assert_allclose(theta[0], np.linalg.inv(rows.T @ rows / len(rows)), atol=5e-3)


@pytest.mark.parametrize("loss", ["categorical(kind)", "logistic(kind, a .. c)"])
@pytest.mark.parametrize("backend", ["admm", "cvxpy"])
def test_logits_sum_to_zero_where_nothing_pins_them(loss, backend):
    np.testing.assert_allclose(solve(f"{GRID}loss {loss}", table(), backend=backend).theta.sum(axis=-1), 0, atol=1e-9)
