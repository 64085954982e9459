"""Each loss's prox against cvxpy, and its rows' losses against scipy's densities."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import special, stats

import stratdsl
from stratdsl.numerics.linalg import positive_root, recompose, square_root
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.admm.penalty import initial_penalties
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.classes import log_softmax
from stratdsl.terms.losses.gaussian.prox import GaussianProx
from stratdsl.terms.space import PRECISION, Space
from stratdsl.workflows.request import Request, read
from tests.scores import means
from tests.support import GRID, LOSS_CALLS, solve, table

# From these seeds' points, a rate is so large that its curvature rounds away the prox's own.
STEEP = [("poisson(n, features = a .. c, exposure = w)", 1e-3, seed) for seed in (1, 4)]


@pytest.mark.parametrize(("loss", "penalty", "seed"), [*itertools.product(LOSS_CALLS, [1e-3, 1], [0]), *STEEP])
def test_prox(loss, penalty, seed):
    with read(stratdsl.parse(f"{GRID}loss {loss}")._program, Request(table())) as (compiler, plan):
        compiled = compiler.compile(plan)
    data = compiled.statistics.apply(lambda summary: summary)
    shard = Shard(compiled.problem, data, 9, Serial())
    space, metric = shard.space, initial_penalties(shard, shard.theta0(), Settings())
    prox = shard.term.operator(metric.rotation, np.sqrt(metric.initial[0] * penalty))
    v, ours = np.random.default_rng(seed).standard_normal((9, space.size)) * 2, np.empty((9, space.size))
    prox(v, ours)
    x = cp.Variable(v.shape)
    theta = x @ prox.from_working(np.eye(space.size)).reshape(space.size, -1)
    objective, constraints = compiled.recipe.loss.datafit.expression(theta, data)
    cp.Problem(cp.Minimize(objective + cp.sum_squares(x - v) / 2), constraints).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(ours, x.value, atol=2e-3)
    x.value = ours
    assert shard.term.value(prox.from_working(ours)) == pytest.approx(objective.value, rel=1e-6)


@pytest.mark.parametrize(("dtype", "accuracy", "error"), [("f4", 2e-6, 2e-5), ("f8", 1e-15, 1e-13)])
@pytest.mark.parametrize("largest", [1.001, 3, 50, 3000])
@pytest.mark.parametrize("count", [5, 300], ids=["by products", "by Zolotarev's approximation"])
def test_square_root(count, largest, dtype, accuracy, error):
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((count, 8, 8)))[0]
    values = largest ** np.c_[np.zeros(count), np.ones(count), np.random.default_rng(1).random((count, 6))]
    root = square_root(recompose(values, vectors).astype(dtype), largest, accuracy)
    np.testing.assert_allclose(root, recompose(values**0.5, vectors), atol=error * largest**0.5)


@pytest.mark.parametrize(("dtype", "error"), [("f4", 1e-4), ("f8", 1e-11)])
@pytest.mark.parametrize("count", [12, 90, 600])
@pytest.mark.parametrize("centre", [0, 300, -300])
def test_the_gaussian_prox_against_an_eigendecomposition(centre, count, dtype, error):
    """Far from zero, a definite input takes the square root, and any other falls back on eigenvalues."""
    random, space = np.random.default_rng(0), Space(PRECISION, (4, 4))
    weights = np.arange(count) % 3 * 1.0
    v = space.pack(space.symmetrized(random.standard_normal((count, 4, 4))) * 3 + centre * np.eye(4)).astype(dtype)
    moments = np.zeros((np.count_nonzero(weights), 4, 4))
    out = np.empty_like(v)
    GaussianProx(space, None, np.ones(space.size), moments, weights, np.zeros((4, 4)))(v, out)
    values, vectors = np.linalg.eigh(space.unpack(v))
    wanted = recompose(positive_root(values, weights[:, None]), vectors)
    sizes = np.abs(wanted).max(axis=(1, 2), keepdims=True) + 1e-9
    np.testing.assert_allclose(space.unpack(out) / sizes, wanted / sizes, atol=error)


LIKELIHOODS = ("gaussian", "logistic", "poisson", "bernoulli", "categorical")


def densities(fit, data, loss):
    theta, x = fit.theta[data.i, data.j], np.column_stack([data[list("abc")], np.ones(len(data))])
    kinds = np.searchsorted(["low", "mid", "top"], data.kind)
    if loss.startswith("gaussian"):
        means = np.zeros((len(data), 3)) if fit.mean is None else fit.mean[data.i, data.j]
        rows = zip(x[:, :3], means, np.linalg.inv(theta), strict=True)
        return np.array([stats.multivariate_normal.logpdf(*row) for row in rows])
    if "trials" in loss:
        return stats.binom.logpmf(data.n, data.m, theta if theta.ndim == 1 else special.expit((theta * x).sum(axis=1)))
    if "exposure" in loss:
        return stats.poisson.logpmf(data.n, data.w * (theta if theta.ndim == 1 else np.exp((theta * x).sum(axis=1))))
    if loss.startswith("logistic(yes"):
        return stats.bernoulli.logpmf(data.yes, special.expit((theta * x).sum(axis=1)))
    if "kind" in loss:
        logits = theta if theta.ndim == 2 else np.einsum("ri,rij->rj", x, theta)
        return special.log_softmax(logits, axis=1)[np.arange(len(data)), kinds]
    return (
        stats.poisson.logpmf(data.n, theta) if loss.startswith("poisson") else stats.bernoulli.logpmf(data.yes, theta)
    )


@pytest.mark.parametrize("loss", [loss for loss in LOSS_CALLS if loss.startswith(LIKELIHOODS)])
def test_nll_is_the_weighted_mean_density(loss):
    fit, new = solve(f"{GRID}loss {loss}", table(300)), table(seed=1).query("i + j < 4")
    expected = -np.average(densities(fit, new, loss), weights=new.w if "weights" in loss else None)
    assert fit.score(new)["nll"] == pytest.approx(expected)


def test_rmse_and_the_common_model():
    data, new = table(), table(seed=1)
    fit = solve(f"{GRID}loss squared([y, y2], a .. c)", data)
    design = [np.column_stack([rows[list("abc")], np.ones(90)]) for rows in (data, new)]
    pooled = np.linalg.lstsq(design[0], data[["y", "y2"]])[0]
    ours, targets = np.einsum("ri,rij->rj", design[1], fit.theta[new.i, new.j]), new[["y", "y2"]].to_numpy()
    expected = {"rows": 90, "rmse": ours, "common_rmse": design[1] @ pooled}
    expected |= {key: np.sqrt(((expected[key] - targets) ** 2).mean()) for key in ("rmse", "common_rmse")}
    assert means(fit.score(new)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("loss", [loss for loss in LOSS_CALLS if "weights" in loss])
def test_a_weight_of_two_is_the_row_twice(loss):
    data = table().assign(w=np.arange(90) % 3)
    text = f"{GRID}loss {loss}\nregularize sum_squares(0.1)"
    weighted, repeated = (
        solve(text, data, tol=1e-10),
        solve(text, data.loc[data.index.repeat(data.w)].assign(w=1), tol=1e-10),
    )
    assert weighted.objective == pytest.approx(repeated.objective, abs=1e-6)
    assert list(means(weighted.scores["train"]).values())[1:] == pytest.approx(
        list(means(repeated.scores["train"]).values())[1:], rel=1e-4
    )


def test_a_class_that_is_all_but_certain_keeps_its_digits():
    logs = log_softmax(np.array([[50.0, 0, 0], [3, 3, -np.inf]]))
    np.testing.assert_allclose(logs, [[-2 * np.exp(-50), -50, -50], [-np.log(2), -np.log(2), -np.inf]], rtol=1e-14)
