"""A wide problem that is solved block by block has the answer, and the certificate, of the whole."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import multivariate_normal

import stratdsl
from stratdsl.graphs.calls import Path
from stratdsl.graphs.product import Graph
from stratdsl.solvers.decomposition import batches, rules
from stratdsl.solvers.decomposition import solve as decomposition
from stratdsl.solvers.problem import Problem

SIZES = 3, 3, 2, 1, 1
COLUMNS = sum(SIZES)
STRATA = "strata k = integers(k, 0, 3)\n"
PLAIN, MEAN = (f"loss gaussian(x0 .. x{COLUMNS - 1}{more})\n" for more in ("", ", mean = true"))


def frame(sizes=SIZES, rows=450):
    """Shuffled blocks of correlated columns with small means. The third of four strata has no rows."""
    random = np.random.default_rng(0)
    x = np.hstack([random.standard_normal((rows, size)) + 1.5 * random.standard_normal((rows, 1)) for size in sizes])
    k = np.array([0, 1, 3])[np.arange(rows) % 3]
    x = x[:, random.permutation(sum(sizes))] / 1.8 + 0.05 * k[:, None]
    return pd.DataFrame(x).add_prefix("x").assign(k=k)


@pytest.fixture
def solves(monkeypatch, override):
    """Lets narrow problems split, and lists the (blocks, size) of each solve of blocks."""
    shapes, restricted = [], decomposition.restricted
    override(fewest_screened_columns=2, set_up_cost=0)
    monkeypatch.setattr(decomposition, "restricted", lambda *own: shapes.append(own[-1].shape) or restricted(*own))
    return shapes


def assert_agree(split, whole, fused=False):
    assert split.status == whole.status == "optimal"
    assert split.lower_bound <= whole.objective + 1e-9 and whole.lower_bound <= split.objective + 1e-9
    assert split.objective - split.lower_bound <= 1e-8 * 450 * COLUMNS
    unique = [0, 1, 3] if fused else slice(None)
    np.testing.assert_allclose(split.theta[unique], whole.theta[unique], atol=3e-3)
    assert split.scores["train"] == pytest.approx(whole.scores["train"], abs=1e-3)


@pytest.mark.filterwarnings("ignore:under a limited rank", "ignore:1 stratum has no training rows")
@pytest.mark.parametrize(
    "text",
    [
        PLAIN + "regularize offdiag_l1(100)",
        MEAN + "regularize l1(100) + trace(3) + sum_squares(2)",
        STRATA + PLAIN + "graph path(k, 20)\nregularize offdiag_l1(50) + shrink(5)",
        STRATA + MEAN + "graph path(k, 20)\nregularize offdiag_l1(50) + shrink(5)",
        STRATA + PLAIN + "graph path(k, 20)\ncoupling laplacian(rank = 2)\nregularize offdiag_l1(50)",
        STRATA + PLAIN + "graph path(k, 30)\ncoupling l1(diagonal = false)\nregularize offdiag_l1(25) + shrink(2)",
        STRATA + MEAN + "graph cycle(k, 10)\ncoupling l1()\nregularize offdiag_l1(45)",
        STRATA + PLAIN + "regularize offdiag_l1(10) + group_l1(50) + shrink(1)",
    ],
)
def test_split_and_whole_solves_agree(text, solves, override):
    model = stratdsl.parse(text)
    split = model.solve(frame(), tol=1e-8)
    assert solves
    override(fewest_screened_columns=100)
    assert_agree(split, model.solve(frame(), tol=1e-8), "coupling l1" in text)


def test_threads_screen_and_solve_together(solves, override):
    model = stratdsl.parse(STRATA + MEAN + "graph path(k, 30)\ncoupling l1()\nregularize offdiag_l1(30) + group_l1(5)")
    alone = model.solve(frame(), tol=1e-8, threads=1)
    solves.clear()
    override(entries_per_thread=1)
    assert_agree(model.solve(frame(), tol=1e-8, threads=2), alone, fused=True)
    assert solves


def test_columns_that_the_coupled_means_link_are_joined(solves, override):
    """Within a stratum x0 and x1 are unrelated, but the coupling pulls their means off together."""
    data = frame([1] * COLUMNS)
    data[["x0", "x1"]] += data.k.to_numpy()[:, None]
    model = stratdsl.parse(STRATA + MEAN + "graph path(k, 3000)\nregularize offdiag_l1(50)")
    split = model.solve(data, tol=1e-8)
    assert solves[0][1] == 1 and max(size for _, size in solves) > 1 and (split.theta[:, 0, 1] < -0.01).all()
    override(fewest_screened_columns=100)
    assert_agree(split, model.solve(data, tol=1e-8))


@pytest.mark.parametrize(
    "lines",
    [
        "graph path(k, 5)\nregularize offdiag_l1(50) + norm2(1)",
        "graph path(k, 5)\ncoupling norm2()\nregularize offdiag_l1(50)",
        "graph path(k, 5, scale = 50)\nregularize offdiag_l1(50)",
    ],
)
def test_terms_that_tie_the_blocks_together_are_not_split(lines, solves):
    assert stratdsl.parse(STRATA + PLAIN + lines).solve(frame()).status == "optimal"
    assert sum(blocks * size for blocks, size in solves) <= COLUMNS  # only the common model's


def test_like_blocks_share_a_solve_and_stray_ones_are_joined():
    blocks = np.split(np.arange(236), np.cumsum([10] * 20 + [3, 2, 1]))
    variances = np.r_[np.ones(100), np.full(100, 1e4), np.ones(36)]
    solves = batches.batches(blocks, variances, 1, 2500, side_by_side=True)
    assert sorted(own.shape for own in solves) == [(1, 36), (10, 10), (10, 10)]
    assert sorted(np.concatenate([own.ravel() for own in solves])) == list(range(236))


def test_the_fused_rule_is_exact_on_a_path():
    count, weight, radius = 5, 0.7, 0.5
    graph = Graph((count,), [(Path("k", 1).build(tuple("abcde")), weight)])
    values = np.random.default_rng(0).standard_normal((count, 40))
    carried = rules._carried(Problem(None, (), None, graph), values, np.full(values.shape, radius))
    equations = np.c_[np.eye(count), np.diff(np.eye(count), axis=0).T]
    bounds = [(-radius, radius)] * count + [(-weight, weight)] * (count - 1)
    feasible = [linprog(np.zeros(len(bounds)), A_eq=equations, b_eq=-own, bounds=bounds).success for own in values.T]
    assert carried.tolist() == feasible and 5 < sum(feasible) < 35


def test_a_wide_fit_meets_the_optimality_conditions_and_is_scored_as_a_whole():
    data = frame([10] * 12 + [7, 2, 1, 1], 300).drop(columns="k")
    fit = stratdsl.parse("loss gaussian(x0 .. x130, mean = true)\nregularize offdiag_l1(100)").solve(data, tol=1e-9)
    theta, x = fit.theta.reshape(131, 131), data.to_numpy()
    slope = 300 * (np.cov(x.T, bias=True) - np.linalg.inv(theta)) / 100
    signs = np.sign(theta) * (1 - np.eye(131))
    assert fit.status == "optimal" and np.abs(slope).max() < 1.001
    np.testing.assert_allclose(slope[theta != 0], -signs[theta != 0], atol=1e-3)
    nll = -multivariate_normal(x.mean(axis=0), np.linalg.inv(theta)).logpdf(x).mean()
    assert fit.scores["train"]["nll"] == pytest.approx(nll, rel=1e-9)


def test_tune_scores_the_same(solves, override):
    model = stratdsl.parse(
        f"param g = 50 in 40 .. 90\n{PLAIN}split random(train = 0.7, validate = 0.3)\nregularize offdiag_l1(g)"
    )
    split = model.tune(frame(), trials=3)
    assert len(solves) > 3
    override(fewest_screened_columns=100)
    whole = model.tune(frame(), trials=3)
    assert split.params == whole.params
    assert split.scores["validate"] == pytest.approx(whole.scores["validate"], abs=1e-3)
