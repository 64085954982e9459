"""Gaussian fits against cvxpy, the formula itself, other packages and known optima."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import graphical_lasso

import stratdsl
from tests.support import GRID, SHARED, all_pairs, assert_backends_agree, assert_certified, needs_shared, solve, table

TERMS = ["trace", "sum_squares", "l1", "offdiag_l1", "shrink"]
# The number of factors, whether there is a mean, and whether each term is present.
SMALL = all_pairs(
    [1, 2, 3], ["false", "true"], *[[0, 1]] * 5, including=[(1, "false", *[0] * 5), (2, "true", *[1] * 5)]
)


@pytest.mark.parametrize("seed", range(len(SMALL)))
def test_random_small_problems(seed):
    random, (factors, mean, *present) = np.random.default_rng(seed), SMALL[seed]
    shape = random.integers(1, 4, size=factors)
    size = int(random.integers(1, 5))
    rows = size + 2 + int(random.integers(0, 2 * shape.prod()))
    data = pd.DataFrame(random.standard_normal((rows, size)) * random.uniform(0.3, 3, size)).add_prefix("y")
    data = data.assign(
        w=random.uniform(0.2, 2, rows), **{f"z{f}": random.integers(0, n, rows) for f, n in enumerate(shape)}
    )
    lines = [f"strata f{f} = integers(z{f}, 0, {n - 1})" for f, n in enumerate(shape)]
    graphs = [f"{random.choice(['path', 'cycle'])}(f{f}, {10 ** random.uniform(-1, 1.5)})" for f in range(len(shape))]
    terms = [f"{term}({10 ** random.uniform(-1.5, 0.5)})" for term in itertools.compress(TERMS, present)]
    lines += ["graph " + " * ".join(graphs), f"loss gaussian(y0 .. y{size - 1}, {mean}, weights = w)"]
    fit = assert_backends_agree("\n".join(lines + ["regularize " + " + ".join(terms)] * bool(terms)), data, unique=True)
    theta = fit.theta.reshape(-1, size, size)
    assert (theta == theta.transpose(0, 2, 1)).all()
    assert np.linalg.eigvalsh(theta).min() >= -1e-14


@pytest.mark.parametrize("mean", [False, True])
def test_the_objective_is_the_formula_at_the_returned_parameters(mean):
    data = table()
    terms = "trace(0.3) + sum_squares(0.2) + l1(0.1) + offdiag_l1(0.4) + shrink(0.5)"
    fit = solve(f"{GRID}loss gaussian(a .. c, mean = {str(mean).lower()}, weights = w)\nregularize {terms}", data)
    y, w = data[list("abc")].to_numpy(), data.w.to_numpy()
    centre = w @ y / w.sum() * mean
    pooled = (y - centre).T * w @ (y - centre) / w.sum()
    means = fit.mean if mean else np.zeros((3, 3, 3))
    nu = np.einsum("ijab,ijb->ija", fit.theta, means - centre)
    total = 0
    for i, j in itertools.product(range(3), repeat=2):
        theta, own = fit.theta[i, j], ((data.i == i) & (data.j == j)).to_numpy()
        log_det, residuals, offset = np.linalg.slogdet(theta)[1], y[own] - means[i, j], centre - means[i, j]
        total += w[own] @ ((residuals @ theta * residuals).sum(axis=1) - log_det)
        total += 0.3 * np.trace(theta) + 0.1 * (theta**2).sum() + 0.5 * abs(theta).sum() - 0.4 * np.trace(theta)
        total += 0.5 * (np.trace(pooled @ theta) + offset @ theta @ offset - log_det)
        for other, weight in [((i, (j + 1) % 3), 0.7)] + [((i + 1, j), 2)] * (i < 2):
            spread = 2 * ((nu[i, j] - nu[other]) ** 2).sum() / np.diag(pooled).mean()
            total += weight / 2 * (((theta - fit.theta[other]) ** 2).sum() + spread)
    assert fit.objective == pytest.approx(total, rel=1e-10)


def test_one_stratum_is_the_graphical_lasso():
    random = np.random.default_rng(1)
    rows = random.standard_normal((80, 8)) @ (np.eye(8) + 0.5 * np.eye(8, k=1))
    data = pd.DataFrame(rows).add_prefix("x")
    _, expected = graphical_lasso(rows.T @ rows / 80, alpha=0.1, tol=1e-9, enet_tol=1e-12)
    theta = solve("loss gaussian(x0 .. x7)\nregularize offdiag_l1(8)", data, tol=1e-10).theta
    np.testing.assert_allclose(theta, expected, atol=1e-4)
    assert 0 < (theta == 0).sum() < 56
    np.testing.assert_array_equal(theta == 0, expected == 0)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("FGL", "graph path(k, weight = 2)\ncoupling l1(diagonal = false)\nregularize offdiag_l1(4)"),
        ("GGL", "regularize offdiag_l1(4) + group_l1(2)"),
    ],
)
def test_fused_and_group_models_match_gglasso(kind, lines, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    solver = pytest.importorskip("gglasso.solver.admm_solver", reason="gglasso is not installed")
    random = np.random.default_rng(2)
    rows = random.standard_normal((4, 40, 5)) @ (np.eye(5) + 0.6 * np.eye(5, k=1))
    data = pd.DataFrame(rows.reshape(-1, 5)).add_prefix("x").assign(k=np.repeat(range(4), 40))
    moments, start = rows.transpose(0, 2, 1) @ rows / 40, np.tile(np.eye(5), (4, 1, 1))
    expected = solver.ADMM_MGL(moments, 4 / 40, 2 / 40, kind, start, tol=1e-10, rtol=1e-10)[0]["Theta"]
    theta = solve(f"strata k = integers(k, 0, 3)\nloss gaussian(x0 .. x4)\n{lines}", data, tol=1e-11).theta
    np.testing.assert_allclose(theta, expected, atol=1e-4)
    np.testing.assert_array_equal(theta == 0, expected == 0)


@needs_shared
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("name", "optimum", "values", "empty", "singular", "nll", "common"),
    [
        ("sectors", 17916.94343, 3166 * 9, 1395, 0, 10.0096, 10.0277),
        ("radar", 111310.91564, 1740 * 30, 639, 0, 57.650, 54.324),
        ("weather", 231715.18776, 1131 * 24, 4, 4, np.inf, 57.509),
    ],
)
def test_known_optima(name, optimum, values, empty, singular, nll, common, threads):
    with warnings.catch_warnings(action="ignore"):
        fit = stratdsl.load(SHARED / "models" / f"{name}.strat").solve(threads=threads)
    assert_certified(fit)
    assert fit.lower_bound <= optimum + 1e-5
    assert -1e-5 <= fit.objective - optimum <= 1e-6 * values
    strata = fit.to_dict()["strata"]
    assert (strata["empty"], strata["singular"]) == (empty, singular)
    assert fit.scores["test"]["nll"] == pytest.approx(nll, abs=2e-3)
    assert fit.scores["test"]["common_nll"] == pytest.approx(common, abs=1e-3)
    assert np.linalg.eigvalsh(fit.theta).min() >= 0
