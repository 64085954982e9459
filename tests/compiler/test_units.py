"""Advice and warnings that depend on the data's units."""

import re

import numpy as np
import pytest

from tests.support import GRID, refusal, solve, table


def scaled(unit):
    data = table(400)
    data[["a", "b", "c"]] *= unit
    return data


def outweighed(text, data):
    return [warning for warning in solve(text, data, max_iterations=5).warnings if "outweighs" in warning]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
@pytest.mark.parametrize("mean", ["false", "true"])
def test_the_advised_trace_bounds_the_problem_and_keeps_the_covariance(unit, mean):
    data, text = scaled(unit).eval("d = a + b"), f"loss gaussian([a, b, d], mean = {mean})\n"
    fit = solve(text + re.search(r"`(regularize trace.*?)`", refusal(text, data))[1], data)
    rows = data[["a", "b", "d"]] - (mean == "true") * data[["a", "b", "d"]].mean()
    np.testing.assert_allclose(fit.covariance().squeeze(), rows.T @ rows / 400, rtol=0.01)
    assert fit.warnings == []


def test_columns_in_unlike_units_are_told_to_standardize():
    data = table().eval("d = 1e5 * (a + b)")
    assert "`prepare standardize(...)`, as the columns differ" in refusal("loss gaussian([a, b, d])", data)


@pytest.mark.parametrize(
    ("loss", "term"),
    [
        *[("gaussian(a .. c)", term) for term in ("trace", "sum_squares", "l1", "offdiag_l1", "group_l1", "norm2")],
        ("gaussian(a .. c, mean = true)", "trace"),
        ("squared([y, y2], a .. c)", "sum_squares"),
        ("squared(y, a .. c)", "differences"),
        ("logistic(yes, a .. c)", "l1"),
        ("logistic(kind, a .. c)", "sum_squares"),
    ],
)
def test_a_penalty_that_outweighs_the_data_is_named_with_a_strength_that_does_not(loss, term):
    text = f"{GRID}loss {loss}\nregularize {term}(%s)"
    assert outweighed(text % 0.1, scaled(1)) == []
    [warning] = outweighed(text % 0.1, scaled(1e-6))
    assert f"`{term}` outweighs the data" in warning
    assert outweighed(text % warning.split()[-1], scaled(1e-6)) == []
    assert outweighed("prepare standardize(a .. c)\n" + text % 0.1, scaled(1e-6)) == []


def test_a_ridge_outweighs_large_counts():
    text = f"{GRID}loss poisson(n)\nregularize sum_squares(0.1)"
    assert (len(outweighed(text, table())), len(outweighed(text, table().eval("n = 100000 * n")))) == (0, 1)
