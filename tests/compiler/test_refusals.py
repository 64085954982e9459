"""Problems that have no solution, or no room, are refused before any iteration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.support import GRID, assert_backends_agree, refusal, solve, table

APART = "strata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 2)\n"


@pytest.fixture
def rows():
    data = table()
    quasi = np.where(data.a > 1, 1, data.yes)
    return data.assign(
        zero=0.0, level=0.1, sum=data.a + data.b, split=1 * (data.a > 0), flag=1 * (data.a > 1), quasi=quasi
    )


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (f"{GRID}loss gaussian([a, zero])", ["`zero` is zero in every training row", "trace"]),
        (f"{GRID}loss gaussian([a, zero])\nregularize offdiag_l1(1) + shrink(1)", ["`zero` is zero"]),
        (f"{GRID}loss gaussian([a, level], mean = true)", ["`level` is constant"]),
        (f"{GRID}loss gaussian([a .. c, sum])", ["the columns `a`, `b` and `sum` are linearly dependent"]),
        (f"{GRID}loss gaussian([a .. c, sum], mean = true)\nregularize shrink(1)", ["`a`, `b` and `sum`"]),
        (f"{APART}loss gaussian(a .. c)", ["the stratum (i = 2, j = 2)", "too few training rows", "graph", "shrink"]),
        (f"{APART}loss gaussian(a .. c, mean = true)", ["the stratum (i = 2, j = 2)", "too few training rows"]),
        (f"{APART}graph path(i, 0) * path(j, 0)\nloss gaussian(a .. c)", ["(i = 2, j = 2)"]),
        (f"{GRID}loss logistic(split, a .. c)", ["separable by `a`", "sum_squares"]),
        (f"{GRID}loss logistic(quasi, [b, flag])", ["separable by `flag`"]),
        (f"{GRID}loss logistic(split, a)\nregularize nonnegative()", ["separable"]),
        (f"{APART}loss logistic(yes, a)\nregularize l1(1)", ["(i = 2, j = 2)", "separable by the intercept"]),
        (f"{APART}loss categorical(kind)", ["its logit falls for ever"]),
        (f"{APART}loss poisson(n)\nregularize neg_log(1)", ["(i = 1, j = 1)", "`neg_log` rewards"]),
        (f"{GRID}loss squared(y, [a, zero])\nregularize neg_log(1)", ["`neg_log` rewards"]),
    ],
)
@pytest.mark.parametrize("backend", ["admm", "cvxpy"])
def test_unbounded(rows, text, parts, backend, monkeypatch):
    monkeypatch.setattr("stratdsl.solvers.solve.run", lambda *arguments: pytest.fail("it iterated"))
    message = refusal(text, rows, backend=backend)
    assert "the problem is unbounded" in message
    for part in parts:
        assert part in message


@pytest.mark.parametrize(("row", "unbounded"), [([1, 2, -1], True), ([1, 2, 1], False)])
def test_one_row_bounds_a_nonnegative_precision_only_if_it_has_one_sign(row, unbounded):
    text, data = "loss gaussian(a .. c)\nregularize nonnegative()", pd.DataFrame([row], columns=list("abc"))
    if unbounded:
        assert "too few training rows" in refusal(text, data)
    else:
        # The best is diagonal, with each entry one over its column's square.
        assert solve(text, data).objective == pytest.approx(3 + np.log(4), abs=1e-5)


@pytest.mark.parametrize(("values", "unbounded"), [([1, 2, -1, -2], True), ([1, -2, -1, 2], False)])
def test_means_on_one_side_with_an_uncoupled_diagonal(values, unbounded):
    data = pd.DataFrame({"i": [0, 0, 1, 1], "j": [0, 1, 0, 1], "a": values})
    text = f"{APART}graph path(j)\ncoupling l1(diagonal = false)\nloss gaussian(a, mean = true)"
    if unbounded:
        assert "`a` varies within no stratum" in refusal(text, data)
        text += "\nregularize trace(0.1)"
    assert_backends_agree(text, data)


@pytest.mark.parametrize(
    "text",
    [
        f"{GRID}loss gaussian([a, zero])\nregularize trace(1)",
        f"{GRID}loss gaussian([a, zero])\nregularize box(-inf, 5)",
        f"{GRID}loss gaussian([a, level], mean = true)\nregularize sum_squares(1)",
        f"{GRID}loss gaussian([a .. c, sum])\nregularize offdiag_l1(0.5)",
        f"{APART}loss gaussian(a .. c)\nregularize shrink(1)",
        f"{APART}loss gaussian(a .. c)\nregularize group_l1(1)",
        f"{GRID}loss logistic(split, a .. c)\nregularize l1(0.1)",
        f"{GRID}loss logistic(split, a)\nregularize box(-inf, 0)",
        f"{GRID}loss squared(y, [a, b, sum, zero, level])",
        f"{APART}loss squared(y, [a, b, sum, level])\nregularize l1(0.5)",
        f"{APART}loss squared(y, a .. c)",
        f"{GRID}loss squared(sum, a .. c)",
        f"{GRID}loss poisson(zero)",
        f"{APART}loss poisson(flag)\nregularize box(0.01, inf)",
        f"{APART}loss bernoulli(flag)",
    ],
)
def test_bounded_after_all(rows, text):
    assert_backends_agree(text, rows)


def test_a_billion_strata():
    text = "".join(f"strata {name} = integers(i, 0, 999)\n" for name in "xyz") + "loss gaussian(a .. c)"
    assert "1,000,000,000 strata of 3 columns would need about" in refusal(text, table())
    assert "would need about" in refusal("strata x = bins(a, 1e12, 0, 1)\nloss poisson(n)", table())


def test_five_thousand_columns_in_ten_thousand_strata():
    data = pd.DataFrame(np.ones((2, 5000))).add_prefix("x")
    message = refusal("strata k = integers(x0, 0, 9999)\nloss gaussian(x0 .. x4999)", data)
    assert "10,000 strata of 5,000 columns would need about" in message
    assert "TB" in message


def test_levels_that_only_the_data_reveal():
    data = pd.DataFrame(dict.fromkeys("xyz", range(5000)))
    text = "".join(f"strata {name} = categories({name})\n" for name in "xyz") + "loss poisson(x)"
    assert "125,000,000,000 strata would need" in refusal(text, data)


@pytest.mark.parametrize(
    ("text", "where"),
    [(f"{APART}loss squared(y, a .. c)", " in (i = 2, j = 2):"), (f"{GRID}loss logistic(yes, [a, level])", ":")],
)
def test_coefficients_that_are_not_unique_are_warned_of(rows, text, where):
    assert f"the coefficients are not unique{where}" in solve(text, rows).warnings[-1]
    assert "not unique" not in "".join(solve(f"{text}\nregularize sum_squares(1)", rows).warnings)


def test_an_error_mentions_the_dropped_rows_that_may_be_its_cause(rows):
    message = refusal("loss logistic(yes, a)", rows.assign(a=rows.a.where(rows.yes == 0)))
    assert "needs two classes" in message
    assert "missing `a`" in message


@pytest.mark.parametrize(("failures", "message"), [(1, "separable by `a`"), (2, "failed in the arithmetic")])
def test_a_failed_linear_program_is_no_proof_of_a_minimum(failures, message, monkeypatch):
    linprog, calls = optimize.linprog, itertools.count()

    def failing(*arguments, **options):
        return optimize.OptimizeResult(status=4) if next(calls) < failures else linprog(*arguments, **options)

    monkeypatch.setattr(optimize, "linprog", failing)
    assert message in refusal("loss logistic(yes, a)", {"a": [-2, -1, 1, 2], "yes": [0, 0, 1, 1]})


@pytest.mark.parametrize("graph", ["path(i, 2)", "path(i, 2, order = 2)", "path(i, 2, scale = 0)"])
def test_only_dependent_features_make_coefficients_not_unique_in_any_null_space(graph):
    text, data = f"strata i = integers(i, 0, 2)\ngraph {graph}\nloss squared(y, [a, FEATURE])", table()
    assert solve(text.replace("FEATURE", "categories(kind)"), data).warnings == []
    assert "not unique" in solve(text.replace("FEATURE", "twice"), data.assign(twice=2 * data.a)).warnings[0]
