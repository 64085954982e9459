"""A column that the training rows of some strata lack must never get a huge variance in silence."""

import numpy as np
import pandas as pd
import pytest

from tests.support import refusal, solve

STRATA = "strata s = integers(s, 0, 2)\n"
PATH = STRATA + "graph path(s, 10)\n"
GAUSSIAN = 'loss gaussian([a, b], missing = "keep")\n'
STUDENT = 'loss student([a, b], 5, mean = true, missing = "keep")\n'


def rows(has_b):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 2)), columns=["a", "b"])
    data = data.assign(t=range(90), s=np.arange(90) % 3)
    return data.assign(b=data.b.where(has_b(data)))


def variances(fit):
    return np.linalg.inv(fit.theta)[:, 1, 1]


@pytest.mark.parametrize(
    ("loss", "term"),
    [(GAUSSIAN, "trace(1)"), (STUDENT, "l1(0.1)"), (GAUSSIAN, "sum_squares(1) + nonnegative()"), (STUDENT, "norm2(1)")],
)
@pytest.mark.parametrize(("head", "place"), [(PATH, "row has `b`"), (STRATA, "(s = 1) and (s = 2) has `b`")])
def test_a_penalty_on_a_column_without_rows_is_refused_and_the_cure_works(head, place, loss, term):
    data, text = rows(lambda data: (data.s == 0) & (head == STRATA)), f"{head}{loss}regularize {term}"
    message = refusal(text, data)
    assert place in message and f"`{term.split('(')[0]}`" in message
    assert variances(solve(text + " + shrink(1)", data, tol=1e-4)).max() < 3


@pytest.mark.parametrize("term", ["offdiag_l1(1)", "group_l1(1)", "box(-5, 5)"])
def test_a_penalty_that_spares_the_diagonal_leaves_the_guess(term):
    data = rows(lambda data: data.s < 0)
    np.testing.assert_allclose(variances(solve(f"{PATH}{GAUSSIAN}regularize {term}", data)), (data.a**2).mean(), 0.02)


def test_a_coupling_too_weak_to_hold_the_column_up_gets_a_warning():
    data, text = rows(lambda data: data.s == 0), f"{GAUSSIAN}regularize trace(1)"
    weak = solve(f"{STRATA}graph path(s, 0.1)\n{text}", data, tol=1e-3)
    assert any("(s = 2), no training row has `b`, and `trace`" in warning for warning in weak.warnings)
    strong = solve(f"{STRATA}graph path(s, 100)\n{text}", data)
    assert strong.warnings == [] and variances(strong).max() < 3


def test_auto_leaves_out_the_folds_that_lack_the_column():
    head = f"split chronological(t, train = 0.9, test = 0.1)\nparam w = auto in 30 .. 1e4\n{STRATA}graph path(s, w)\n"
    text = f"{head}{GAUSSIAN}regularize trace(1)"
    fit = solve(text, rows(lambda data: data.t >= 36))
    assert variances(fit).max() < 3
    assert any("2 of the 5 folds" in warning and "`b`" in warning for warning in fit.warnings)
    assert "every fold" in refusal(text, rows(lambda data: data.t >= 75))
