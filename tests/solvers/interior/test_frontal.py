import networkx as nx
import numpy as np
import pytest

from stratdsl.solvers.interior.frontal import Elimination

GRAPHS = {
    "one node": nx.empty_graph(1),
    "no edges": nx.empty_graph(7),
    "path": nx.path_graph(300),
    "grid": nx.grid_2d_graph(9, 11),
    "complete": nx.complete_graph(12),
    "several components": nx.gnm_random_graph(60, 55, seed=0),
    "random": nx.gnm_random_graph(60, 200, seed=1),
}


def system(name, size, hubs):
    """Each link adds the square of some random rows, so its block is not symmetric."""
    random, graph = np.random.default_rng(0), nx.convert_node_labels_to_integers(GRAPHS[name])
    count = len(graph) + hubs
    pairs = [*graph.edges, *((k, hub) for hub in range(len(graph), count) for k in graph)]
    heads, tails = random.permuted(np.array(pairs, int).reshape(-1, 2), axis=1).T
    dense = np.eye(count * size).reshape(count, size, count, size)
    for pair in zip(heads, tails, strict=True):
        rows = dict(zip(pair, random.standard_normal((2, size, size)), strict=True))
        for a in pair:
            for b in pair:
                dense[a, :, b] += rows[a].T @ rows[b]
    return Elimination(count, size, heads, tails, hubs, 1e12), dense, heads, tails


@pytest.mark.parametrize("hubs", [0, 2])
@pytest.mark.parametrize("size", [1, 3, 17])
@pytest.mark.parametrize("name", GRAPHS)
def test_it_solves_the_system(name, size, hubs):
    elimination, dense, heads, tails = system(name, size, hubs)
    nodes, wanted = np.arange(len(dense)), np.random.default_rng(1).standard_normal((len(dense), size))
    factors = elimination.factor(dense[nodes, :, nodes], dense[heads, :, tails])
    np.testing.assert_allclose(factors.solve(np.einsum("aibj,bj->ai", dense, wanted)), wanted, atol=1e-9)
    assert sum(root.size + below.size for _, root, below in factors.columns) == elimination.numbers


def test_an_indefinite_matrix_has_no_factors():
    elimination, dense, heads, tails = system("grid", 3, 0)
    nodes = np.arange(len(dense))
    assert elimination.factor(dense[nodes, :, nodes], 9 * dense[heads, :, tails]) is None


def test_planning_stops_at_its_budget():
    heads, tails = np.array(nx.gnm_random_graph(3000, 30_000, seed=0).edges).T
    assert 1e6 < Elimination(3000, 1, heads, tails, 0, 1e6).flops < 2e6
