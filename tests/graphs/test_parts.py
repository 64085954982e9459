"""The coupling's operators and solves, against the same matrices written out in full."""

import networkx as nx
import numpy as np
import pytest

from stratdsl.graphs import parts, sparse
from stratdsl.graphs.factors import CycleFactor, IrregularFactor, PathFactor
from stratdsl.graphs.parts import JointSolver, Part
from stratdsl.graphs.product import Graph, smoothest
from stratdsl.graphs.second_order import SecondOrderCycle, SecondOrderPath
from stratdsl.numerics.conjugate_gradients import conjugate_gradients
from stratdsl.parallel.communicator import Layout, Serial, run_threads
from tests.support import all_pairs

RING = np.eye(5) - np.roll(np.eye(5), 1, axis=0)


def without_eigenvectors(factor):
    factor.spectral = False
    return factor


# Each factor, with its matrix of differences.
FACTORS = {
    "path": (PathFactor(4), np.diff(np.eye(4), axis=0)),
    "cycle": (CycleFactor(5), RING),
    "path2": (SecondOrderPath(6), np.diff(np.eye(6), 2, axis=0)),
    "cycle2": (SecondOrderCycle(5), RING @ RING),
    "long path2": (without_eigenvectors(SecondOrderPath(30)), np.diff(np.eye(30), 2, axis=0)),
    "large": (without_eigenvectors(IrregularFactor(nx.star_graph(5))), np.c_[-np.ones(5), np.eye(5)]),
}
PAIRS = [("path", "cycle"), ("path2", "cycle2"), ("path2", "path2"), ("large", "path2"), ("cycle", "long path2")]


def product(names, weights):
    (first, a), (second, b) = (FACTORS[name] for name in names)
    matrix = weights[0] * np.kron(a.T @ a, np.eye(second.size)) + weights[1] * np.kron(np.eye(first.size), b.T @ b)
    return Graph((first.size, second.size), list(zip((first, second), weights, strict=True))), matrix


@pytest.mark.parametrize("names", PAIRS)
def test_operators(names):
    graph, matrix = product(names, (2.0, 0.3))
    x = np.random.default_rng(0).standard_normal((graph.count, 3))
    np.testing.assert_allclose(graph.apply(x), matrix @ x, atol=1e-12)
    assert graph.energy(x) == pytest.approx(np.vdot(x, matrix @ x))
    assert graph.mean_degree == pytest.approx(np.diag(matrix).mean())
    signs = [(own.signs(graph.count).toarray(), own.weights) for own in graph.differences]
    np.testing.assert_allclose(sum(d.T * w @ d for d, w in signs), matrix, atol=1e-12)
    values, null = np.linalg.eigvalsh(matrix), graph.null_basis.toarray()
    assert np.linalg.matrix_rank(null) == null.shape[1] == np.count_nonzero(values < 1e-9)
    np.testing.assert_allclose(matrix @ null, 0, atol=1e-12)
    shifts = np.array([0, 1e-3, 7])
    expected = [np.linalg.pinv(s * np.eye(len(x)) + matrix, 1e-12) @ own for s, own in zip(shifts, x.T, strict=True)]
    np.testing.assert_allclose(graph.solver(shifts, np.ones(3))(x.copy()).T, expected, rtol=1e-7, atol=1e-8)
    basis = smoothest(graph, 5)
    np.testing.assert_allclose(basis.values, values[: len(basis.values)], atol=1e-10)
    np.testing.assert_allclose(matrix @ basis.vectors, basis.vectors * basis.values, atol=1e-7)


@pytest.mark.parametrize(
    ("names", "smoothing", "threads"),
    all_pairs(map(tuple, PAIRS), [((5e4, 40), (70, 0.2)), ((0, 1), (3, 1e3)), ((2, 1), (0, 0))], [1, 3, 8]),
)
def test_the_joint_solve_is_exact(names, smoothing, threads):
    weights, scales = smoothing
    (shape, by_weight), (scale, by_scale) = product(names, weights), product(names, scales)
    graph, random = product(names, np.maximum(weights, scales))[0], np.random.default_rng(0)
    directions = np.array([[0.6, 0], [0, 0], [0.8, 0], [0, 2**-0.5], [0, -(2**-0.5)], [0, 0]])
    shift, roots = random.uniform(0.5, 2, 6), np.array([1, 2, 0.1, 3, 0.5, 0])
    along = directions @ directions.T
    matrix = np.kron(np.eye(graph.count), np.diag(shift))
    for operator, projection in ((by_weight, np.eye(6) - along), (by_scale, along)):
        matrix += np.kron(operator, roots[:, None] * projection * roots)
    right, both = random.standard_normal((graph.count, 6)), (Part(shape, directions), Part(scale, directions, True))

    def program(comm):
        own = (layout := Layout(comm, 1, 6)).entries
        return JointSolver(graph, both, directions, layout, shift[own], roots[own] ** 2).solver(float)(
            right[:, own].copy()
        )

    found = np.hstack(run_threads(program, threads))
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(matrix, right.ravel()), atol=1e-8)


@pytest.mark.parametrize(("weight", "scale", "least"), [(0, 1, 1e-4), (1e-8, 1, 1e-8), (1e-4, 1e4, 1e-8)])
def test_the_joint_solve_is_exact_where_the_median_is_a_poor_preconditioner(weight, scale, least, monkeypatch):
    attempts = []

    def recorded(*arguments):
        attempts.append(conjugate_gradients(*arguments))
        return attempts[-1]

    monkeypatch.setattr(parts, "conjugate_gradients", recorded)
    factor, differences = without_eigenvectors(SecondOrderPath(400)), np.diff(np.eye(400), 2, axis=0)
    shape, graph = (Graph((400,), [(factor, own)]) for own in (weight, scale))
    u, shift = np.full((3, 1), 3**-0.5), np.array([3 * least, 1, 2])
    solver = JointSolver(graph, (Part(shape, u), Part(graph, u, True)), u, Layout(Serial(), 1, 3), shift, np.ones(3))
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[:2] = 0
    blocks = np.diag(shift) + values[:, None, None] * (weight * np.eye(3) + (scale - weight) * u @ u.T)
    solve = solver.solver(float)
    for right in np.random.default_rng(0).standard_normal((2, 400, 3)):
        expected = vectors @ np.linalg.solve(blocks, (vectors.T @ right)[..., None])[..., 0]
        np.testing.assert_allclose(solve(right), expected, atol=1e-6 * np.abs(expected).max())
    assert [attempt.converged for attempt in attempts].count(False) == 1


def test_a_long_path_keeps_its_smoothest_curve_accurate():
    """D'D has a condition number of 1e15 here. The curve is a polynomial in whole numbers, so D'D x is exact."""
    factor, k = SecondOrderPath(12_001), np.arange(-6000.0, 6001)[:, None]
    graph, curve = Graph((factor.size,), [(factor, 1.0)]), k**2 - np.mean(k**2)
    for shift in (0, 1e-15, 1e-9):
        found = graph.solver(np.array([shift]), np.ones(1))(graph.apply(k**2) + shift * curve)
        assert np.abs(found - curve).max() < 1e-6 * curve.max()


@pytest.mark.parametrize("module", [parts, sparse])
def test_conjugate_gradients_that_fall_short_give_no_answer(module, monkeypatch):
    def one_step(times, precondition, inner, right, tol, max_iterations):
        return conjugate_gradients(times, precondition, inner, right, tol, 1)

    monkeypatch.setattr(module, "conjugate_gradients", one_step)
    monkeypatch.setattr(sparse, "FACTORED_NODES", 0)
    factor = without_eigenvectors(IrregularFactor(nx.path_graph(30)))
    shape, scale = (Graph((30,), [(factor, weight)]) for weight in (1.0, 50.0))
    u, shift = np.full((3, 1), 3**-0.5), np.array([0.03, 1.3, 2.7])
    solver = JointSolver(scale, (Part(shape, u), Part(scale, u, True)), u, Layout(Serial(), 1, 3), shift, np.ones(3))
    with pytest.raises(np.linalg.LinAlgError):
        solver.solver(float)(np.random.default_rng(0).standard_normal((30, 3)))


def test_constant_columns_are_no_failure_of_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(sparse, "FACTORED_NODES", 0)
    graph = Graph((77,), [(without_eigenvectors(IrregularFactor(nx.path_graph(77))), 1.0)])
    shifts, right = np.random.default_rng(0).lognormal(0, 3, (2, 200))
    solved = graph.solver(shifts, np.ones(200))(np.tile(right, (77, 1)))
    np.testing.assert_allclose(solved, np.tile(right / shifts, (77, 1)), rtol=1e-10)
