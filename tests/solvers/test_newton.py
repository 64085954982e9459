"""Newton's method: where `auto` picks it, how it hands over, and wide sparse precisions against scikit-learn.

`assert_backends_agree` holds it and ADMM to cvxpy for every loss, in `test_pairs.py` and elsewhere.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import graphical_lasso

import stratdsl
from stratdsl.terms.curvature import SparseCongruence
from stratdsl.terms.space import PRECISION, Space
from tests.support import GRID, assert_backends_agree, assert_certified, scale, solve, table

COUNTS = f"{GRID}loss poisson(n, features = a .. c)\n"


def solvers(fit):
    return fit.to_dict()["solvers"]


def chain(columns, strata=1, rows=150, factor=0.0):
    """Each column follows the one before, so no block splits off."""
    random, lags = np.random.default_rng(0), np.abs(np.arange(columns) - np.arange(columns)[:, None])
    values = random.standard_normal((strata * rows, columns)) @ np.linalg.cholesky(0.6**lags).T
    values += factor * random.standard_normal((len(values), 1))
    return pd.DataFrame(values).add_prefix("x").assign(k=np.arange(len(values)) % strata)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (COUNTS, "newton"),
        (COUNTS + "regularize l1(2) + sum_squares(0.1)", "newton"),
        (COUNTS + "solver admm()", "admm"),
        (COUNTS + "regularize nonnegative()", "admm"),
        (COUNTS + "coupling norm2()", "admm"),
        (f"{GRID}loss poisson(n)", "admm"),
        (f"{GRID}loss squared(y, a .. c)", "admm"),
        (f"{GRID}loss gaussian(a .. c)\nregularize offdiag_l1(1)", "admm"),
    ],
)
def test_the_method_that_runs(text, expected):
    fit = solve(text, table())
    assert solvers(fit) == [expected]
    assert f"of {expected}" in str(fit)


@pytest.mark.parametrize(("solver", "expected"), [("auto", True), ("admm", False)])
def test_a_search_keeps_to_the_solver(solver, expected):
    text = f"strata i = integers(i, 0, 2)\ngraph path(i, auto)\nloss poisson(n, features = a)\nsolver {solver}()"
    fit = solve("split column(fold)\n" + text, table().assign(fold=np.resize(["train", "train", "validate"], 90)))
    assert (max(trial["iterations"] for trial in fit.trials) <= 6) == expected
    assert ("newton" in solvers(fit)) == expected


@pytest.mark.parametrize("limit", ["newton_steps", "newton_products"])
def test_admm_takes_over_where_it_stalls(override, limit):
    override(**{limit: 1})
    fit = assert_backends_agree(COUNTS, table())
    assert solvers(fit) == ["newton", "admm"]


def test_the_limit_on_iterations_is_no_success():
    fit, optimum = solve(COUNTS, table(), max_iterations=3), solve(COUNTS, table()).objective
    assert (fit.status, fit.iterations, solvers(fit)) == ("max_iterations", 3, ["newton"])
    assert fit.lower_bound < optimum < fit.objective


def test_a_lasso_has_the_zeros_that_admm_finds():
    text = f"{GRID}loss poisson(n, features = a .. c)\nregularize l1(2) + l1(1)"
    ours, theirs = (solve(text, table(), backend=backend, tol=1e-10) for backend in ("auto", "admm"))
    assert solvers(ours) == ["newton"]
    assert 0.1 < (ours.theta == 0).mean() < 0.7
    np.testing.assert_array_equal(ours.theta == 0, theirs.theta == 0)


@pytest.mark.parametrize("more", ["", "regularize l1(1)", "coupling laplacian(interactions = 3)"])
def test_shards_take_the_same_steps(override, more):
    override(entries_per_thread=1)
    one, three = (solve(COUNTS + more, table(), threads=threads) for threads in (1, 3))
    assert (solvers(three), three.iterations) == (["newton"], one.iterations)
    np.testing.assert_allclose(three.theta, one.theta, atol=1e-7)


def test_a_checkpoint_resumes_it(tmp_path):
    path, whole = tmp_path / "checkpoint", solve(COUNTS, table())
    solve(COUNTS, table(), checkpoint=path, max_iterations=3)
    resumed = solve(COUNTS, table(), checkpoint=path)
    assert_certified(resumed)
    assert solvers(resumed) == ["newton"]
    assert resumed.iterations < whole.iterations
    assert_certified(solve(COUNTS, table(), checkpoint=path, backend="admm"))


@pytest.mark.parametrize(("mean", "unit"), [("false", 1.0), ("true", 1e-6)])
def test_a_wide_lasso_matches_scikit_learn(mean, unit):
    data = chain(110).drop(columns="k")
    fit = solve(f"loss gaussian(x0 .. x109, mean = {mean})\nregularize offdiag_l1({150 * 0.25 * unit**2})", unit * data)
    rows = (data - data.mean() * (mean == "true")).to_numpy()
    theirs = graphical_lasso(rows.T @ rows / 150, 0.25, tol=1e-7, enet_tol=1e-9)[1]
    assert_certified(fit)
    assert solvers(fit) == ["newton"]
    np.testing.assert_allclose(fit.theta.squeeze() * unit**2, theirs, atol=3e-3)
    assert ((fit.theta.squeeze() == 0) != (theirs == 0)).mean() < 1e-3


@pytest.mark.parametrize("weight", [10, 2000])
def test_wide_strata_under_a_laplacian(weight):
    text = f"strata k = integers(k, 0, 2)\ngraph path(k, {weight})\nloss gaussian(x0 .. x99)\nregularize l1(36)"
    ours, theirs = (solve(text, chain(100, 3), backend=backend) for backend in ("auto", "admm"))
    assert_certified(ours)
    assert solvers(ours)[0] == "newton"
    assert max(ours.lower_bound, theirs.lower_bound) <= min(ours.objective, theirs.objective) + 1e-11 * scale(ours)


def test_a_dense_lasso_is_left_to_admm():
    fit = solve("loss gaussian(x0 .. x99)\nregularize offdiag_l1(30)", chain(100, factor=1.0))
    assert_certified(fit)
    assert solvers(fit) == ["admm"]


def test_sparse_products_match_dense_ones():
    random, space = np.random.default_rng(0), Space(PRECISION, (7, 7))
    matrices, free = space.unpack(random.normal(size=(3, 28))) + 2 * np.eye(7), random.random((3, 28)) < 0.3
    x = random.normal(size=free.shape) * free
    expected = space.pack(matrices @ space.unpack(x) @ matrices) * free
    np.testing.assert_allclose(SparseCongruence(space, free)(matrices, x), expected, atol=1e-5)


def test_a_start_outside_a_limited_rank_is_not_used():
    """The smoothest eigenvectors change with the weights, so an earlier trial's theta is not among their sums."""
    strata = "strata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 2)\nparam w = 1 in 0.01 .. 100\n"
    text = f"{strata}graph path(i, w) * path(j, 1.5)\ncoupling laplacian(rank = 2)\nloss poisson(n, features = a)"
    model = stratdsl.parse("split column(fold)\n" + text)
    data = table().assign(fold=np.resize(["train", "train", "validate"], 90))
    with warnings.catch_warnings(action="ignore"):
        for trial in model.tune(data, trials=4).trials:
            assert trial["score"] == pytest.approx(model.solve(data, trial["params"]).scores["validate"]["nll"], 1e-2)
