"""A call of every regularizer and coupling, some sums, and a grid with `scale` and `order = 2`."""

from tests.support import assert_certified, scale

REGULARIZER_CASES = {
    "trace": "trace(0.8)",
    "sum_squares": "sum_squares(0.6)",
    "l1": "l1(0.9)",
    "offdiag_l1": "offdiag_l1(0.9)",
    "shrink": "shrink(0.7)",
    "norm2": "norm2(1.5)",
    "group_l1": "group_l1(4)",
    "differences": "differences(2)",
    "quadratic": 'quadratic(1.5, "A.csv")',
    "neg_log": "neg_log(0.4)",
    "zeros": 'zeros("pairs.csv")',
    "nonnegative": "nonnegative()",
    "box": "box(-0.2, 0.6)",
    "simplex": "simplex()",
}
COUPLING_CASES = {"laplacian": ["laplacian()", "laplacian(rank = 4)"], "l1": ["l1()"], "norm2": ["norm2()"]}
SUMS = [
    ("gaussian(a .. c, mean = true)", 'zeros("pairs.csv") + offdiag_l1(0.3) + shrink(0.5)'),
    ("gaussian(a .. c)", 'zeros("pairs.csv") + group_l1(1) + box(-0.3, 5)'),
    ("gaussian(a .. c)", "trace(0.2) + sum_squares(0.1) + l1(0.1) + offdiag_l1(0.3) + shrink(0.2)"),
    ("gaussian(a .. c)", "offdiag_l1(0.3) + group_l1(1) + norm2(0.5)"),
    ("gaussian(a .. c, mean = true)", "shrink(0.5) + norm2(0.5) + offdiag_l1(0.2) + nonnegative()"),
    ("gaussian(a .. c)", "trace(30) + offdiag_l1(0.1) + box(-0.01, 5)"),
    ("squared([y, y2], a .. c)", "l1(1) + box(-1, 0.5) + nonnegative()"),
    ("squared(y, a .. c)", "simplex() + box(0.1, 0.6) + l1(1)"),
    ("squared(y, a .. c)", "simplex() + neg_log(0.3) + differences(1)"),
    ("squared(y, a .. c)", "neg_log(0.3) + l1(1) + box(0, 0.7)"),
    ("logistic(yes, a .. c)", "norm2(0.4) + box(-0.3, 0.3) + group_l1(0.5)"),
    ("categorical(kind)", 'differences(1) + quadratic(1, "A.csv") + l1(0.3)'),
    ("poisson(n)", "l1(0.5) + neg_log(0.2) + sum_squares(0.2) + box(0.9, 2)"),
    ("bernoulli(yes)", "box(0.45, 0.55) + group_l1(1)"),
]
STRATA = "strata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 2)\n"


def assert_handover_agrees(finished, text, data, theirs):
    """The interior-point method's own fit, which must agree with `theirs`, the fit at default settings."""
    ours = finished(text, data)
    assert_certified(ours)
    assert 2 < ours.iterations < 50
    assert max(ours.lower_bound, theirs.lower_bound) <= min(ours.objective, theirs.objective) + 1e-11 * scale(ours)
    return ours


def has_scale(loss):
    """Whether this call fits a precision, or a regression with an intercept."""
    return "a .. c" in loss and "intercept = false" not in loss


def smoothed_grid(loss):
    first, second = (", scale = 0.3", ", scale = 5") if has_scale(loss) else ("", ", order = 2")
    return f"{STRATA}graph path(i, 2, order = 2{first}) * cycle(j, 0.7{second})\n"
