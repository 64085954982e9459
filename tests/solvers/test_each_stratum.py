"""`optimal` holds for each stratum, however little it adds to the objective."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.solvers import newton
from tests.support import SHARED, all_pairs, in_turn, needs_shared, solve

COLUMNS = ["a", "b", "n", "yes", "y", "kind", "m"]
LOSSES = {
    "gaussian": "gaussian([a, b]",
    "poisson": "poisson(n",
    "bernoulli": "bernoulli(yes",
    "squared": "squared(y, [a, b]",
    "logistic": "logistic(yes, [a, b]",
    "log_linear": "poisson(n, features = [a, b], exposure = m",
    "binomial": "logistic(n, [a, b], trials = m",
    "huber": "huber(y, 1, [a, b]",
    "quantile": "quantile(y, 0.7, [a, b]",
    "categorical": "categorical(kind",
}
# A quantile under a norm on the edges has faces of optima, along which Newton's method has no curvature to go by.
WEIGHTS = {"heavy": (7, 8), "light": (-6, -5), "mixed": (-6, 8)}
SCALES = {"gaussian": [[2**-0.5, 0, 2**-0.5]], "squared": [[0, 0, 1]], "logistic": [[0, 0, 1]]}
CORNERS = [0, 3, 12, 15]


def random_problem(loss, coupling, weights, seed, order=1, ratio=None):
    """A 4 x 4 grid, half of it empty. Under a Laplacian, strata may have fewer rows than parameters.

    `ratio` is that of `scale` to `weight`. With `order` 2 the corners have rows. Newton's method puts no limits on
    an empty stratum, so it is no reference for a seed at which one is singular.
    """
    random = np.random.default_rng(seed)
    few = coupling == "laplacian" and loss in ("gaussian", "squared") and order == 1
    cells = sorted(random.permutation(16), key=lambda cell: order == 2 and cell not in CORNERS)[:8]
    cells = np.repeat(cells, random.integers(1, 4, 8) if few else 30)
    x, level = random.standard_normal((len(cells), 2)), random.uniform(0.5, 2, 16)[cells]
    data = pd.DataFrame(x * level[:, None], columns=["a", "b"]).assign(
        n=1 + random.poisson(3 * level),
        yes=1 * (x[:, 0] * level + 3 * random.standard_normal(len(cells)) > 0),
        y=level * (1 + x[:, 1]) + random.standard_normal(len(cells)),
        kind=random.integers(0, 3, len(cells)),
        w=10 ** random.uniform(*WEIGHTS[weights], 16)[cells],
        i=cells // 4,
        j=cells % 4,
        m=lambda own: own.n + 1 + np.arange(len(cells)) % 5,
    )
    wi, wj = 10 ** random.uniform(-1, 1) * random.uniform(0.5, 2, 2)
    first, second = (f"{w}, order = {order}" + (f", scale = {w * ratio}" if ratio else "") for w in (wi, wj))
    text = (
        f"strata i = integers(i, 0, 3)\nstrata j = integers(j, 0, 3)\ngraph path(i, {first}) * path(j, {second})\n"
        f"coupling {coupling}()\nloss {LOSSES[loss]}, weights = w)"
    )
    edges = [(4 * a + b, 4 * c + d, wi if b == d else wj) for (a, b), (c, d) in nx.grid_2d_graph(4, 4).edges]
    if order == 2 or ratio:
        steps, size = np.diff(np.eye(4), order, axis=0), 1 if loss in ("poisson", "bernoulli") else 3
        along = np.outer(SCALES[loss], SCALES[loss]) * (ratio**0.5 - 1) if ratio else 0
        across = np.r_[wi**0.5 * np.kron(steps, np.eye(4)), wj**0.5 * np.kron(np.eye(4), steps)]
        edges = np.kron(across, np.eye(size) + along).astype(np.longdouble)
    groups = {
        k: (own[COLUMNS].to_numpy(np.longdouble), own.w.to_numpy(np.longdouble)) for k, own in data.groupby(cells)
    }
    return text, data, (getattr(newton, loss), groups, edges, coupling)


def errors(fit, loss, problem):
    """Each stratum's, in its own metric, and zero where the optimum need not be unique."""
    ours = fit.theta.reshape(16, -1)
    if loss == "gaussian":
        best = newton.optimum(ours[:, [0, 1, 3]] * [1, 2**0.5, 1], *problem)[:, [0, 1, 1, 2]] / [1, 2**0.5, 2**0.5, 1]
        found = np.abs(np.linalg.eigvals(np.linalg.solve(best.reshape(16, 2, 2), ours.reshape(16, 2, 2))) - 1).max(1)
    elif loss == "categorical":
        found = np.ptp(ours - newton.optimum(ours, *problem), axis=1) / 2
    else:
        best = newton.optimum(ours, *problem)
        found = np.linalg.norm(ours - best, axis=1) / np.maximum(np.linalg.norm(best, axis=1), 0.1)
    return found * ((fit.rows.ravel() > 0) | (problem[-1] == "laplacian"))


@pytest.mark.parametrize(
    ("loss", "coupling", "weights"),
    all_pairs([loss for loss in LOSSES if loss != "quantile"], ["laplacian", "l1", "norm2"], WEIGHTS)
    + [("quantile", "laplacian", weights) for weights in WEIGHTS],
)
def test_every_stratum_is_within_one_percent(loss, coupling, weights):
    text, data, problem = random_problem(loss, coupling, weights, seed=list(WEIGHTS).index(weights))
    fit = solve(text, data)
    assert fit.status == "optimal"
    assert errors(fit, loss, problem).max() < 0.01


@pytest.mark.parametrize(
    ("loss", "smoothing", "weights"),
    in_turn([(loss, (2, None)) for loss in LOSSES], WEIGHTS)
    + all_pairs(SCALES, [(1, 1e-3), (1, 1e3), (2, 0.01), (2, None)], WEIGHTS),
    ids=str,
)
def test_the_same_with_a_scale_or_second_differences(loss, smoothing, weights):
    (order, ratio), seed = smoothing, {"heavy": 0, "light": 1, "mixed": 4}[weights]
    text, data, problem = random_problem(loss, "laplacian", weights, seed, order, ratio)
    fit = solve(text, data)
    assert fit.status == "optimal"
    assert errors(fit, loss, problem).max() < 0.01


@pytest.mark.parametrize(
    ("loss", "tol", "ratio"), all_pairs(["gaussian", "squared", "logistic"], [0.1, 1e-3], [None, 0.02, 50])
)
def test_a_loose_tolerance_leaves_every_stratum_within_one_percent(loss, tol, ratio):
    text, data, problem = random_problem(loss, "laplacian", "light", 1, ratio=ratio)
    fit = solve(text, data.assign(w=data.w * 1e5), tol=tol, cross_check=False)
    model, groups, *coupling = problem
    heavier = {k: (rows, weights * 1e5) for k, (rows, weights) in groups.items()}
    assert fit.status == "optimal"
    assert errors(fit, loss, (model, heavier, *coupling)).max() < 0.01


def rates(levels, seen):
    """Rates out of large populations, which climb along a path."""
    data = pd.DataFrame({"k": seen, "rate": np.linspace(1e-4, 7e-4, len(seen)), "people": 1e6})
    return f"strata k = integers(k, 0, {levels - 1})\nloss poisson(rate, weights = people)\n", data


@pytest.mark.parametrize("weight", [1e-3, 10, 1e5, 1e9])
def test_a_long_run_of_empty_strata_is_the_line_between_its_ends(weight):
    text, data = rates(600, [0, 1, 2, 597, 598, 599])
    fit = solve(f"{text}graph path(k, {weight})", data)
    assert fit.status == "optimal"
    np.testing.assert_allclose(fit.theta[2:598], np.linspace(fit.theta[2], fit.theta[597], 596), rtol=0.01)


@pytest.mark.parametrize("weight", [1e-3, 10, 1e5, 1e9])
def test_under_second_differences_a_line_runs_on_past_the_last_rows(weight):
    text, data = rates(300, [0, 1, 2, 3, 4, 5])
    fit = solve(f"{text}graph path(k, {weight}, order = 2)", data)
    assert fit.status == "optimal"
    np.testing.assert_allclose(fit.theta, 1e-4 + 1.2e-4 * np.arange(300), rtol=0.01)


def test_strata_that_stay_inaccurate_are_named(override):
    override(max_step_flops=0)
    text, data = rates(5, [0, 2, 3, 4])
    fit = solve(f"{text}graph path(k, 1e-9)", data, max_iterations=30)
    assert fit.status != "optimal"
    assert "1 stratum of little curvature may be over 1% from the optimum: (k = 1)" in fit.warnings[-1]


def test_cvxpy_is_not_called_optimal_on_strata_that_it_cannot_resolve():
    text, data = rates(30, [0, 1, 2, 29])
    fit = solve(f"{text}graph path(k, 1e-3)", data, backend="cvxpy")
    assert fit.status == "inaccurate"
    assert fit.warnings[-1].endswith("use the admm backend")


def test_trials_are_accurate_enough_to_rank():
    """The validation rows are in empty strata, whose values depend on the ratio of the two weights."""
    i, j = np.divmod(np.arange(36), 6)
    data = pd.DataFrame(
        {"i": i, "j": j, "rate": 1e-4 * 1.5**i, "people": 1e6, "fold": np.where((i + j) % 2, "train", "validate")}
    )
    text = (
        "split column(fold)\nparam w = 1 in 0.01 .. 100\nstrata i = integers(i, 0, 5)\nstrata j = integers(j, 0, 5)\n"
        "graph path(i) * path(j, w)\nloss poisson(rate, weights = people)"
    )
    trials = stratdsl.parse(text).tune(data, trials=6).trials
    exact = [solve(text, data, params=trial["params"]).scores["validate"]["nll"] for trial in trials]
    assert [trial["score"] for trial in trials] == pytest.approx(exact, abs=np.ptp(exact) / 50)


@needs_shared
@pytest.mark.parametrize("name", ["sectors", "radar"])
def test_the_papers_models(name):
    model = stratdsl.load(SHARED / "models" / f"{name}.strat")
    ratios = np.linalg.eigvals(np.linalg.solve(model.solve(tol=1e-11).theta, model.solve().theta))
    assert np.abs(ratios - 1).max() < 0.01


def test_rows_that_dwarf_the_edges_do_not_overflow_single_precision():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((4000, 5)), columns=list("abcde")).assign(k=np.arange(4000) % 100)
    for weight in (1e1, 1e2, 1e3):
        text = "strata k = integers(k, 0, 100)\ngraph path(k, 100)\nloss gaussian(a .. e, weights = w)"
        assert solve(text, data.assign(w=weight)).status == "optimal"


@pytest.mark.parametrize("huge", [False, True])
def test_a_large_grid_with_stiff_strata_is_accurate_in_each(huge, override):
    from tests.benchmarks.scale import grid_model, grid_rows

    model, data = grid_model(24), grid_rows(24, 700)
    best = model.solve(data, tol=1e-11, cross_check=False).theta
    override(huge_state=0 if huge else np.inf, sampled_numbers=5000 if huge else 10**9)
    for tol in (1e-6, 1e-9):
        fit = model.solve(data, tol=tol, cross_check=False)
        assert fit.status == "optimal"
        assert np.abs(np.linalg.eigvals(np.linalg.solve(best, fit.theta - best))).max() < 0.01


@pytest.mark.parametrize("power", [0.3, 3], ids=["as set", "so far apart that they diverge"])
def test_asymmetric_steps_reach_the_optimum_of_symmetric_ones(power, override):
    from tests.benchmarks.scale import grid_model, grid_rows

    model, data = stratdsl.parse(grid_model(20).text.replace("= 100", "= 3000")), grid_rows(20, 500)
    override(ratio_power=0)
    symmetric = model.solve(data, cross_check=False)
    override(ratio_power=power, max_ratio=1e4)
    fit = model.solve(data, cross_check=False)
    assert fit.status == "optimal" and fit.lower_bound <= symmetric.objective
    assert np.abs(np.linalg.eigvals(np.linalg.solve(symmetric.theta, fit.theta)) - 1).max() < 0.01
    assert (fit.iterations < symmetric.iterations) == (power < 1)


def test_a_smooth_error_is_seen_in_a_row_that_is_much_flatter_than_in_the_common_model(override):
    """Raising the penalties leaves such an error in place, and nothing else in the strata."""
    from tests.benchmarks.scale import grid_model, grid_rows

    model, data = stratdsl.parse(grid_model(40).text.replace("= 100", "= 3")), grid_rows(40, 16_000)
    best = model.solve(data, tol=1e-11, cross_check=False).theta
    override(middle=0.6, first_check=1 / 30)
    fit = model.solve(data, cross_check=False)
    assert fit.status == "optimal"
    assert np.abs(np.linalg.eigvals(np.linalg.solve(best, fit.theta - best))).max() < 0.01
