"""The penalized Hessian, against the same matrix written out in full."""

import numpy as np
import pytest

from stratdsl.graphs.factors import CompleteFactor, PathFactor
from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Graph
from stratdsl.graphs.second_order import SecondOrderPath
from stratdsl.parallel.communicator import Layout, Serial, run_threads
from stratdsl.solvers.coupling import QuadraticCoupling
from stratdsl.solvers.hessian import Hessian
from stratdsl.terms.curvature import Blocks, Whitened
from stratdsl.terms.space import COEFFICIENTS, PRECISION, Space

VECTOR, MATRIX = Space(COEFFICIENTS, (3,)), Space(PRECISION, (2, 2))


def coupling(space, graph, comm, count):
    parts = (Part(graph, np.zeros((space.size, 0))),)
    return QuadraticCoupling(space, graph, parts, np.ones(space.size), Layout(comm, count, space.size))


def problem(space, order):
    """A graph, the curvature of any run of its 8 strata, and H + L in full. Two strata have no rows."""
    random, rows = np.random.default_rng(0), np.array([3, 0, 1, 9, 0, 2, 5, 1.0])
    roots = np.tril(random.normal(size=(8, space.rows, space.rows))) / 3 + np.eye(space.rows)
    if space is VECTOR:
        blocks = rows[:, None, None] * roots @ roots.mT
    else:
        units = np.array([[[1, 0], [0, 0]], [[0, 0.5**0.5], [0.5**0.5, 0]], [[0, 0], [0, 1]]])
        blocks = np.einsum("k,aij,kjl,blm,kmi->kab", rows, units, roots.mT @ roots, units, roots.mT @ roots)
    differences = np.diff(np.eye(8), order, axis=0)
    full = np.kron(7 * differences.T @ differences, np.eye(3))
    full += np.einsum("kl,kab->kalb", np.eye(8), blocks).reshape(24, 24)

    def curvature(run):
        return Blocks(space, blocks[run]) if space is VECTOR else Whitened(space, roots[run], rows[run], 0 * rows[run])

    return Graph((8,), [((PathFactor if order == 1 else SecondOrderPath)(8), 7.0)]), curvature, full


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("space", [VECTOR, MATRIX])
@pytest.mark.parametrize(("budget", "runs"), [(1e9, [(0, 8)]), (0, [(0, 8)]), (1e9, [(0, 1), (1, 2), (2, 8)])])
def test_every_way_of_solving_gives_the_dense_solution(space, order, budget, runs):
    graph, curvature, full = problem(space, order)
    right, free = np.random.default_rng(1).normal(size=(8, 2, 3)), np.arange(24).reshape(8, 3) % 7 > 0

    def program(comm):
        run = slice(*runs[comm.rank])
        operator = coupling(space, graph, comm, run.stop - run.start)
        hessian = Hessian(operator, curvature(run), 0.1, budget, free[run])
        assert hessian.factorizes == (budget > 0 and len(runs) == 1)
        x, succeeded = hessian.solve(right[run], 1e-10)
        assert succeeded
        return x

    solved, moving = np.concatenate(run_threads(program, len(runs))).mT.reshape(24, 2), free.ravel()
    wanted = np.linalg.solve((full + 0.1 * np.eye(24))[moving][:, moving], right.mT.reshape(24, 2)[moving])
    np.testing.assert_allclose(solved[moving], wanted, atol=1e-8)
    assert not solved[~moving].any()


@pytest.mark.parametrize("budget", [0, 1e9])
def test_a_matrix_that_is_not_positive_is_a_failure(budget):
    graph, curvature, _ = problem(VECTOR, 1)
    blocks = curvature(slice(None)).blocks.copy()
    blocks[0] = -2 * blocks[0]
    hessian = Hessian(coupling(VECTOR, graph, Serial(), 8), Blocks(VECTOR, blocks), budget=budget)
    assert not hessian.solve(np.ones((8, 1, 3)), 1e-8)[1]


@pytest.mark.parametrize(
    "factors",
    [[PathFactor(30)], [CompleteFactor(30)], [PathFactor(12), CompleteFactor(5)], [PathFactor(3), CompleteFactor(20)]],
)
def test_the_bandwidth_tells_the_size_of_a_factorization(factors):
    graph = Graph(tuple(factor.size for factor in factors), [(factor, 1.0) for factor in factors])
    operator = coupling(Space(COEFFICIENTS, (4,)), graph, Serial(), graph.count)
    matrix = operator.matrix().toarray() + np.kron(np.eye(graph.count), np.eye(4) + 1)
    filled = np.count_nonzero(np.linalg.cholesky(matrix))
    assert 0.5 < len(matrix) * operator.bandwidth / filled < 2
