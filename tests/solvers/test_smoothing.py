"""`scale` and `order = 2`, for every loss: against cvxpy, and against the penalty written out in full."""

import pytest

from tests.support import LOSS_CALLS, assert_backends_agree, refusal, table

STRATA = "strata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 2)\n"
SCALED = "path(i, 2, scale = 0.1) * cycle(j, 0.7, scale = 5)"
SECOND = "path(i, 2, order = 2) * cycle(j, 0.7, order = 2)"
BOTH = "path(i, 2, scale = 0.3, order = 2) * path(j, 0.7, scale = 5, order = 2)"
FREE_SCALE = "path(i, 2, scale = 0) * complete(j, 0.7)"
FREE_SHAPE = "path(i, 0, scale = 3) * star(j, 1, 0.7)"


def has_scale(loss):
    return loss.startswith("gaussian") or ("a .. c" in loss and "intercept = false" not in loss)


@pytest.mark.parametrize("graph", [SCALED, SECOND, BOTH, FREE_SCALE, FREE_SHAPE])
@pytest.mark.parametrize("loss", LOSS_CALLS)
def test_loss_with_smoothing(loss, graph):
    text = f"{STRATA}graph {graph}\nloss {loss}"
    if "scale" in graph and not has_scale(loss):
        assert ":3:7: `scale` weights the size of a precision or a regression's intercept" in refusal(text, table())
    else:
        assert_backends_agree(text, table(200), unique="kind" not in loss)


@pytest.mark.parametrize(
    "more", ["regularize sum_squares(0.3) + l1(0.2)", "regularize l1(0.5)", "coupling laplacian(rank = 5)"]
)
@pytest.mark.parametrize("loss", LOSS_CALLS)
def test_smoothing_with_other_terms(loss, more):
    graph = "path(i, 2, scale = 0.3, order = 2) * cycle(j, 0.7, scale = 5)" if has_scale(loss) else SECOND
    assert_backends_agree(f"{STRATA}graph {graph}\nloss {loss}\n{more}", table(200))
