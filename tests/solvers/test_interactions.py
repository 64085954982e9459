"""`coupling laplacian(interactions = c)`, against the operator written out from its definition, and against cvxpy."""

import functools
import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.compiler.program import Program
from stratdsl.graphs.factors import CompleteFactor, CycleFactor, IrregularFactor, PathFactor
from stratdsl.graphs.interactions import product
from stratdsl.graphs.product import smoothest
from stratdsl.graphs.second_order import SecondOrderPath
from stratdsl.language.diagnostics import Document
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning.trials import Trials
from tests.solvers.cases import STRATA, has_scale
from tests.support import LOSS_CALLS, assert_backends_agree, assert_certified, refusal, solve, table

INF = math.inf


def path_matrix(size, order=1):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def dense(matrices, c):
    """sum_f L_f ⊗ (c I + (1 - c) M) over the other factors, and the projection on sums of main effects."""
    means = [np.full(matrix.shape, 1 / len(matrix)) for matrix in matrices]
    operator, additive = 0, (1 - len(matrices)) * functools.reduce(np.kron, means)
    for axis, matrix in enumerate(matrices):
        others = [mean if c == INF else c * np.eye(len(mean)) + (1 - c) * mean for mean in means]
        operator = operator + functools.reduce(np.kron, [*others[:axis], matrix, *others[axis + 1 :]])
        additive = additive + functools.reduce(np.kron, [*means[:axis], np.eye(len(matrix)), *means[axis + 1 :]])
    return operator, additive if c == INF else np.eye(len(additive))


def factor_cases():
    islands = nx.disjoint_union(nx.path_graph(3), nx.empty_graph(2))
    large, long = IrregularFactor(islands), SecondOrderPath(5)
    large.spectral = long.spectral = False
    of_islands = nx.laplacian_matrix(islands).toarray()
    return {
        "complete": (CompleteFactor(4), 4 * np.eye(4) - 1),
        "islands": (IrregularFactor(islands), of_islands),
        "factorized": (large, of_islands),
        "second order": (SecondOrderPath(5), path_matrix(5, 2)),
        "banded": (long, path_matrix(5, 2)),
        "no graph": (None, np.zeros((3, 3))),
    }


@pytest.mark.parametrize("c", [0.3, 7, INF])
@pytest.mark.parametrize("kind", factor_cases())
def test_the_operator_is_the_definition(kind, c):
    factor, matrix = factor_cases()[kind]
    links = [(PathFactor(2), 2.0), factor and (factor, 3.0), (CycleFactor(3), 0.5)]
    graph = product((2, len(matrix), 3), links, c)
    operator, within = dense([2 * path_matrix(2), 3 * matrix, 0.5 * (3 * np.eye(3) - 1)], c)
    x = within @ np.random.default_rng(0).normal(size=(graph.count, 2))
    np.testing.assert_allclose(graph.apply(x), operator @ x, atol=1e-10)
    assert graph.energy(x) == pytest.approx(np.vdot(x, operator @ x))
    roots = np.vstack([d.signs(graph.count).toarray() * np.sqrt(d.weights)[:, None] for d in graph.differences])
    np.testing.assert_allclose(roots.T @ roots @ x, operator @ x, atol=1e-10)
    right = np.random.default_rng(1).normal(size=x.shape)
    solved = graph.solver(np.array([0.4, 0]), np.array([2.0, 1]))(right.copy())
    for column, system in enumerate([0.4 * within + 2 * operator, operator]):
        np.testing.assert_allclose(solved[:, column], np.linalg.pinv(system, 1e-11) @ right[:, column], atol=1e-9)
    values = np.linalg.eigvalsh(operator + 1e9 * (np.eye(len(within)) - within))
    basis = smoothest(graph, 6)
    np.testing.assert_allclose(basis.values, values[: basis.rank], atol=1e-5)
    np.testing.assert_allclose(operator @ basis.vectors, basis.vectors * basis.values, atol=1e-8)
    if c < INF:
        assert graph.mean_degree == pytest.approx(np.diag(operator).mean())


@pytest.mark.parametrize("c", [5, INF])
@pytest.mark.parametrize("graph", ["path(i, 2, order = 2) * path(j, 0.7, order = 2)", "path(i, 2) * path(j, 0.7)", ""])
def test_least_squares_gives_the_dense_solution(graph, c):
    data, order = table(), 1 + ("order" in graph)
    if not graph:  # two factors without a graph: a two-way analysis of variance
        data = data.assign(j=np.arange(len(data)) % 3)
    text = f"{STRATA}{graph and 'graph ' + graph}\ncoupling laplacian(interactions = {c})\nloss squared(y)"
    fit = solve(text, data, tol=1e-11)
    operator, within = dense([weight * path_matrix(3, order) * bool(graph) for weight in (2, 0.7)], c)
    design = np.eye(9)[3 * data.i + data.j] @ within
    wanted = np.linalg.pinv(2 * design.T @ design + operator, 1e-11) @ (2 * design.T @ data.y)
    assert fit.status == "optimal"
    np.testing.assert_allclose(fit.theta.ravel(), wanted, atol=1e-4)


GRAPHS = [
    "path(i, 2) * cycle(j, 0.7)",
    "path(i, 2, order = 2) * path(j, 0.7, order = 2)",
    "star(i, 1, 2, scale = 0.3) * complete(j, 0.7, scale = 5)",
    "path(i, 2)",
]
OTHERS = ["", "regularize sum_squares(0.3) + l1(0.2)", ""]


@pytest.mark.usefixtures("common_models_once")
@pytest.mark.parametrize("c", [6, INF])
@pytest.mark.parametrize(("place", "loss"), list(enumerate(LOSS_CALLS)))
def test_every_loss_agrees_with_cvxpy(place, loss, c):
    graph = GRAPHS[(place + (c == INF)) % len(GRAPHS)]
    graph = graph if has_scale(loss) or "scale" not in graph else GRAPHS[0]
    rank = ", rank = 4" if place % 5 == 3 else ""
    text = f"{STRATA}graph {graph}\ncoupling laplacian(interactions = {c}{rank})\nloss {loss}\n{OTHERS[place % 3]}"
    assert_backends_agree(text, table(200))


def test_an_additive_model_is_unbounded_only_where_a_main_effect_is():
    data = pd.DataFrame({"i": [0, 0, 1, 1, 2, 2], "j": [0, 1, 1, 2, 2, 0], "n": [3, 0, 2, 5, 1, 4]})
    text = STRATA + "coupling laplacian(interactions = {})\nloss poisson(n, log = true)"
    assert_certified(solve(text.format("inf"), data))
    assert "unbounded" in refusal(text.format(5), data)
    assert "unbounded" in refusal(text.format("inf"), data.assign(n=data.n * (data.j > 0)))
    assert "do not determine 3 strata" in refusal(text.format("inf"), data[data.i < 2].assign(n=[3, 1, 2, 5]))


def test_it_is_refused_at_its_place_where_it_has_no_meaning():
    assert ":3:13: `l1` has no argument `interactions`" in refusal(
        f"{STRATA}coupling l1(interactions = 2)\nloss squared(y)"
    )
    assert "must be more than 0" in refusal(f"{STRATA}coupling laplacian(interactions = 0)\nloss squared(y)")


def test_the_summary_shares_out_the_variation_and_a_saved_fit_keeps_it(tmp_path):
    i, j = np.divmod(np.arange(9), 3)
    data = pd.DataFrame({"i": i, "j": j, "y": 3.0 * (i - 1) + 2 * (j - 1) + 1.5 * (i - 1) * (j - 1)})
    fit = solve(
        f"{STRATA}graph path(i, 1e-6) * path(j, 1e-6)\ncoupling laplacian(interactions = 2)\nloss squared(y)", data
    )
    fit.save(tmp_path / "f.npz")
    for each in (fit, stratdsl.load_fit(tmp_path / "f.npz")):
        shares = each.to_dict()["variation"]
        assert shares["main_effects"] == pytest.approx({"i": 18 / 29, "j": 8 / 29}, abs=1e-3)
        assert shares["interactions"] == pytest.approx(3 / 29, abs=1e-3)
        assert "i 62%, j 28%, interactions 10%" in str(each)


@pytest.mark.parametrize("c", [8, INF])
def test_intervals_are_those_of_the_dense_posterior(c):
    data = table(400).assign(y=np.random.default_rng(0).normal(size=400))
    text = f"{STRATA}graph path(i, 9) * path(j, 30)\ncoupling laplacian(interactions = {c})\nloss squared(y)"
    frame = solve(text, data, intervals=True).to_frame(level=0.9)
    operator, within = dense([9 * path_matrix(3), 30 * path_matrix(3)], c)
    design = np.eye(9)[3 * data.i + data.j] @ within
    variances = 2 * data.y.var() * np.diag(np.linalg.pinv(2 * design.T @ design + operator, 1e-11))
    np.testing.assert_allclose(frame.upper - frame.lower, 2 * 1.645 * np.sqrt(variances), rtol=0.15)


@pytest.mark.parametrize(
    ("weight", "interactions", "singular"), [("u", "c", False), ("u * c", "inf", False), ("u / 300", "c", True)]
)
def test_the_tuning_gradient_is_that_of_differences(weight, interactions, singular):
    """In the last case, a corner without rows continues the main effects as far as a singular precision."""
    random = np.random.default_rng(0)
    i, j = np.divmod(random.integers(8, size=900), 3)
    y = random.normal(size=(900, 2)) / np.sqrt(np.c_[3.2 - 1.4 * singular * np.maximum(i, j), 1 + i + j / 2])
    data = pd.DataFrame({"i": i, "j": j, "a": y[:, 0], "b": y[:, 1]})
    text = f"split random(0.6, 0.4)\nparam u = 30\nparam c = 40\n{STRATA}graph path(i, {weight}) * path(j, {weight})\n"
    program = Program.of(Document(f"{text}coupling laplacian(interactions = {interactions})\nloss gaussian([a, b])"))
    with read(program, Request(data)) as (compiler, plan):
        runs = Trials(compiler)

        def at(name, factor):
            return program.plan({name: factor * plan.params[name]}, compiler.header)

        attempt = runs.attempt(plan, None, [at(name, 1.2) for name in "uc"])
        losses = [[runs.attempt(at(name, factor), None, [plan]).loss for factor in (0.9, 1.1)] for name in "uc"]
    assert attempt.status == ("singular" if singular else "optimal")
    assert attempt.changes == pytest.approx(np.diff(losses).ravel(), rel=0.1)


def test_auto_finds_an_additive_truth_and_a_factor_that_does_not_matter():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(6, size=(900, 3)), columns=list("ijk"))
    truth = np.add.outer(np.sin(np.arange(6.0)), np.arange(6) / 3)
    data["y"] = truth[data.i, data.j] + random.normal(size=900)
    text = "".join(f"strata {name} = integers({name}, 0, 5)\n" for name in "ijk")
    text += "split random(0.7, 0.3)\ngraph path(i, auto) * path(j, auto) * path(k, auto)\nloss squared(y)\n"
    plain, fit = solve(text, data), solve(text + "coupling laplacian(interactions = auto)", data)
    errors = [np.sqrt(np.mean((each.theta.reshape(6, 6, 6) - truth[:, :, None]) ** 2)) for each in (plain, fit)]
    of_true_model = math.sqrt(11 / 630)  # by least squares, with its 11 coefficients and these training rows
    assert errors[1] < of_true_model < errors[0] and fit.params["laplacian.interactions"] > 5
    assert [factor["matters"] for factor in fit.factors.values()] == [True, True, False]


@pytest.mark.parametrize("c", [6, INF])
def test_threads_share_it_with_holes_and_a_scale(c, override):
    text = f"{STRATA}graph {GRAPHS[2]}\ncoupling laplacian(interactions = {c})\n"
    text += 'loss gaussian(a .. c, mean = true, missing = "keep")'
    data = table(200).assign(b=lambda rows: rows.b.mask(rows.yes == 1))
    theirs = solve(text, data, backend="cvxpy")
    override(entries_per_thread=1)
    ours = solve(text, data, threads=3)
    assert ours.status == theirs.status == "stationary"
    np.testing.assert_allclose(ours.theta, theirs.theta, atol=0.02)
