import functools
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from stratdsl.graphs import factors, sparse
from stratdsl.graphs.calls import GRAPHS
from stratdsl.graphs.factors import IrregularFactor
from stratdsl.graphs.product import Graph, smoothest
from tests.support import LOSS_CALLS, assert_backends_agree, assert_certified, kind_of, refusal, solve, table


def irregular(size):
    network = nx.gnm_random_graph(size, size, seed=1)
    nx.set_edge_attributes(network, {edge: 0.5 + sum(edge) % 3 for edge in network.edges}, "weight")
    return IrregularFactor(network)


REGULAR = {
    factors.PathFactor: nx.path_graph,
    factors.CycleFactor: nx.cycle_graph,
    factors.CompleteFactor: nx.complete_graph,
}


def product(*parts):
    """A graph, and its Laplacian from networkx."""
    graph = Graph([factor.size for factor, _ in parts], parts)
    networks = []
    for factor, weight in parts:
        networks.append(nx.empty_graph(factor.size))
        network = REGULAR[type(factor)](factor.size) if type(factor) in REGULAR else factor._network
        edges = network.edges(data="weight", default=1)
        networks[-1].add_weighted_edges_from((a, b, weight * w) for a, b, w in edges)
    whole = functools.reduce(nx.cartesian_product, networks)
    return graph, nx.laplacian_matrix(whole, nodelist=sorted(whole)).toarray()


PRODUCTS = {
    "path": lambda: [(factors.PathFactor(7), 2)],
    "even cycle": lambda: [(factors.CycleFactor(8), 2)],
    "odd cycle by path": lambda: [(factors.CycleFactor(5), 0.5), (factors.PathFactor(4), 3)],
    "complete by idle": lambda: [(factors.CompleteFactor(5), 1), (factors.PathFactor(3), 0)],
    "three with irregular": lambda: [(factors.PathFactor(2), 1), (irregular(24), 2), (factors.CycleFactor(3), 1)],
    "two irregular": lambda: [(irregular(6), 1), (irregular(9), 2)],
}


@pytest.fixture(params=["dense", "fast", "conjugate gradients"])
def method(request, monkeypatch):
    if request.param != "dense":
        monkeypatch.setattr("stratdsl.graphs.product.WHOLE_NUMBERS", 16)
        monkeypatch.setattr(factors, "DENSE_REGULAR", 0)
        monkeypatch.setattr("stratdsl.graphs.factors.DENSE_IRREGULAR", 0)
    if request.param == "conjugate gradients":
        monkeypatch.setattr(sparse, "FACTORED_NODES", 0)


@pytest.mark.parametrize("name", PRODUCTS)
def test_solves_and_energy_match_the_dense_laplacian(name, method):
    graph, laplacian = product(*PRODUCTS[name]())
    x = np.random.default_rng(0).standard_normal((graph.count, 5))
    shift, scale = np.array([1, 0.3, 0, 2, 0]), np.array([1, 70, 1, 0, 0])
    expected = [
        np.linalg.pinv(a * np.eye(len(x)) + b * laplacian, 1e-12) @ own
        for a, b, own in zip(shift, scale, x.T, strict=True)
    ]
    np.testing.assert_allclose(graph.solver(shift, scale)(x.copy()).T, expected, atol=1e-10)
    np.testing.assert_allclose(graph.apply(x), laplacian @ x, atol=1e-12)
    assert graph.energy(x) == pytest.approx(np.trace(x.T @ laplacian @ x))
    np.testing.assert_allclose((graph.incidence.T @ graph.incidence).toarray(), laplacian, atol=1e-12)
    assert graph.components.max() + 1 == (np.linalg.eigvalsh(laplacian) < 1e-9).sum()


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_basis_is_whole_eigenspaces(name, rank, method):
    graph, laplacian = product(*PRODUCTS[name]())
    basis, values = smoothest(graph, rank), np.linalg.eigvalsh(laplacian)
    np.testing.assert_allclose(basis.values, values[values <= values[rank - 1] + 1e-8], atol=1e-9)
    np.testing.assert_allclose(laplacian @ basis.vectors, basis.vectors * basis.values, atol=1e-7)
    np.testing.assert_allclose(basis.vectors.T @ basis.vectors, np.eye(len(basis.values)), atol=1e-7)


@pytest.mark.parametrize(("size", "edges"), [(1, 0), (2, 1), (3, 3)])
def test_short_cycles(size, edges):
    assert GRAPHS["cycle"]("s").build(["x"] * size).edge_count == edges


@pytest.fixture
def places(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text("from,to,strength\nNA,007,2\n007,NA,2\n007,east,0.5\nisle,islet,1\n")
    data = table()
    return data.assign(place=np.array(["NA", "007", "east"])[data.i])


EDGES = 'strata place = categories(place)\ngraph edges(place, "edges.csv", weight = 3)\n'


@pytest.mark.parametrize("graph", ["complete(i, 2) * star(j, 1, 3)", "star(j, center = 2) * path(i, 0)"])
def test_complete_and_star(graph):
    text = f"strata i = integers(i, 0, 2)\nstrata j = categories(j)\ngraph {graph}\nloss gaussian(a .. c)"
    assert_backends_agree(text, table(), unique=True)


def test_an_edge_list_and_a_networkx_graph_make_the_same_problem(places):
    fit = solve(f"{EDGES}loss poisson(n)", places, tol=1e-12)
    assert fit.levels == {"place": ("007", "NA", "east", "isle", "islet")}
    network = nx.Graph([("NA", "007", {"weight": 2}), ("007", "east", {"weight": 0.5}), ("isle", "islet")])
    other = solve(EDGES.replace('"edges.csv", ', "") + "loss poisson(n)", places, graphs={"place": network}, tol=1e-12)
    np.testing.assert_allclose(other.theta, fit.theta)
    rates, sums = fit.theta, places.groupby("place").n.agg(["size", "sum"]).to_numpy()
    loss = (sums[:, 0] * rates[:3] - sums[:, 1] * np.log(rates[:3])).sum()
    assert fit.objective == pytest.approx(loss + 3 * (rates[0] - rates[1]) ** 2 + 0.75 * (rates[0] - rates[2]) ** 2)


TERMS = ["", "l1(0.3)", "sum_squares(0.3)", "box(0.05, 0.9) + l1(0.1)", "box(0.05, inf)"]
# Without rows, a loss matters only by its kind of theta. So the last call of each kind meets all the terms.
BY_KIND = {kind_of(loss): loss for loss in LOSS_CALLS}
IN_TURN = zip(LOSS_CALLS, itertools.cycle(TERMS))


@pytest.mark.parametrize(("loss", "terms"), sorted({*itertools.product(BY_KIND.values(), TERMS), *IN_TURN}))
@pytest.mark.usefixtures("common_models_once")
def test_a_component_without_data_is_solved_and_named(places, loss, terms):
    fit = assert_backends_agree(f"{EDGES}loss {loss}\n{terms and 'regularize'} {terms}", places)
    warning = next(warning for warning in fit.warnings if "no path in the graph" in warning)
    assert "(place = isle) and (place = islet)" in warning
    assert ("rests on `" if terms else "keep the pooled value") in warning


@pytest.mark.parametrize("terms", ["l1(0.5) + box(0.02, inf)", "l1(1.5) + group_l1(5)"])
def test_a_component_without_data_under_neg_log(places, terms):
    assert_backends_agree(f"{EDGES}loss squared(y, a .. c)\nregularize neg_log(0.1) + {terms}", places)


def test_without_regularizers_a_component_without_data_keeps_the_pooled_value(places):
    np.testing.assert_allclose(solve(f"{EDGES}loss poisson(n)", places).theta[3:], places.n.mean())


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",from,to,w\n0,NA,007,2000\n1,007,восток,500\n".encode(), ""),
        ('"","from","to","w"\n"1",NA,007,2000\n"2",007,  ВОСТОК,500\n'.encode(), ""),
        ('from,to,w\nNA,007,"2,000"\n007,восток,500\n'.encode(), ', decimal = "."'),
        ("from,to,w\nNA,007,2000\n007,восток,500\n".encode("cp1251"), ', encoding = "cp1251"'),
    ],
)
def test_edge_lists_as_people_save_them(places, tmp_path, text, options):
    data, model = places.replace("east", "восток"), f"{EDGES}loss poisson(n)".replace("weight = 3", "weight = 0.01")
    (tmp_path / "edges.csv").write_text("from,to,w\nNA,007,2000\n007,восток,500\n", "utf-8")
    clean = solve(model, data)
    (tmp_path / "edges.csv").write_bytes(text)
    fit = solve(model.replace("weight = 0.01", f"weight = 0.01{options}"), data)
    assert (fit.objective, fit.warnings) == (pytest.approx(clean.objective), [])
    if options:
        assert "in `edges(...)`" in refusal(model, data)


def test_an_edge_list_with_no_header_is_not_cut_short_in_silence(places, tmp_path):
    (tmp_path / "edges.csv").write_text("NA,007\n007,east\nNA,east\n")
    assert "`NA` and `007`, is read as its header" in solve(f"{EDGES}loss poisson(n)", places).warnings[0]
    (tmp_path / "edges.csv").write_text("NA,007\n007,east\n")
    assert "whose first row is read as its header" in refusal(f"{EDGES}loss poisson(n)", places)


def test_a_label_that_the_edge_list_lacks_is_named_with_its_nearest_match(places):
    places.loc[4, "place"] = "easy"
    message = refusal(f"{EDGES}loss poisson(n)", places)
    assert "row 5, column `place`: `easy` is not a level" in message
    assert "the edge list edges.csv; did you mean `east`?" in message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,w\nx,y,1\ny,x,2\n", "line 3: the edge from `y` to `x` has the weight 2, but 1 earlier"),
        ("a,b,w\nx,y,-1\n", "line 2: the edge from `x` to `y` has the weight -1"),
        ("a\nx\n", "has 1 columns"),
    ],
)
def test_bad_edge_lists(places, tmp_path, text, message):
    (tmp_path / "edges.csv").write_text(text)
    assert message in refusal(f"{EDGES}loss poisson(n)", places)


def test_a_limited_rank_is_rounded_up_and_reported():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"k": random.integers(0, 12, 200), "n": random.poisson(3, 200)})
    fit = solve("strata k = integers(k, 0, 11)\ngraph cycle(k)\ncoupling laplacian(rank = 2)\nloss poisson(n)", data)
    assert fit.to_dict()["rank"] == 3
    assert fit.warnings == ["the rank is 3, not 2: rounded up to a whole eigenspace"]
    np.testing.assert_allclose(np.fft.rfft(fit.theta)[2:], 0, atol=1e-12)


@pytest.mark.parametrize("coupling", ["laplacian()", "laplacian(rank = 10)"])
def test_large_factors(coupling):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((3000, 2)), columns=["a", "b"]).assign(k=random.integers(0, 2500, 3000))
    text = f"strata k = integers(k, 0, 2499)\ngraph cycle(k, weight = 50)\nloss gaussian(a .. b)\ncoupling {coupling}"
    by_fft, by_factorization = solve(text, data), solve(text, data, graphs={"k": nx.cycle_graph(2500)})
    assert_certified(by_fft)
    assert_certified(by_factorization)
    assert by_factorization.objective == pytest.approx(by_fft.objective, abs=6e-3)


def with_copies(piece, copies):
    return nx.disjoint_union_all([nx.grid_2d_graph(9, 9), *[piece] * copies])


@pytest.mark.parametrize(
    ("network", "count"),
    [
        (with_copies(nx.empty_graph(1), 50), 56),
        (with_copies(nx.empty_graph(1), 50), 20),
        (with_copies(nx.path_graph(12), 30), 65),
        (nx.balanced_tree(6, 3), 50),
        (nx.star_graph(200), 40),
        (nx.complete_graph(100), 30),
        (nx.hypercube_graph(8), 40),
    ],
)
def test_every_copy_of_a_repeated_eigenvalue_is_found(network, count):
    factor = IrregularFactor(nx.convert_node_labels_to_integers(network))
    factor.spectral = False
    (values, vectors), laplacian = factor.smoothest(count), nx.laplacian_matrix(network).toarray()
    np.testing.assert_allclose(values, np.linalg.eigvalsh(laplacian)[:count], atol=1e-9)
    np.testing.assert_allclose(laplacian @ vectors, vectors * values, atol=1e-7)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-7)
