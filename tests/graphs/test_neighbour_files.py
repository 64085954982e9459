"""One graph in each of the forms that people keep it in."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tests.support import refusal, solve

EDGES = [(1, 2), (1, 3), (2, 3), (3, 4), (4, 5)]
ADJACENCY = nx.to_pandas_adjacency(nx.Graph(EDGES), dtype=int)
STANDARDIZED = ADJACENCY.div(ADJACENCY.sum(axis=1), axis=0)
DATA = pd.DataFrame({"region": [1, 2, 3, 4, 5], "y": [0, 2, 4, 6, 8]})
GAL = "0 5 map region\n1 2\n2 3\n2 2\n1 3\n3 3\n1 2 4\n4 2\n3 5\n5 1\n4\n"


def numbered(header, first=1, tail=""):
    return header + "\n" + "".join(f"{i},{a},{b}{tail}\n" for i, (a, b) in enumerate(EDGES, first))


def listed(matrix, separator):
    return "".join(f"{a}{separator}{b}{separator}{w:.6f}\n" for (a, b), w in matrix.stack().items() if w)


def means(weights):
    """Of sum (y - theta)² + (1/2) sum w (theta_i - theta_j)²."""
    return np.linalg.solve(np.eye(5) + (np.diag(weights.sum(axis=1)) - weights) / 2, DATA.y)


@pytest.fixture
def model(tmp_path):
    def write(text, name="w.csv"):
        (tmp_path / name).write_text(text)
        return f'strata r = categories(region)\ngraph edges(r, "{tmp_path / name}")\nloss squared(y)'

    return write


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.csv", numbered("OID,src,nbr")),
        ("w.csv", numbered("OBJECTID,src,nbr", first=40)),
        ("w.csv", numbered("n,from,to,weight", first=0, tail=",1")),
        ("w.csv", ADJACENCY.to_csv()),
        ("w.csv", ADJACENCY.to_csv(index=False)),
        ("w.csv", ADJACENCY.to_csv(index_label="region", sep=";")),
        ("w.csv", ADJACENCY.iloc[[3, 0, 4, 2, 1]].to_csv()),
        ("w.csv", ADJACENCY.add_prefix("V").to_csv()),
        ("w.csv", (ADJACENCY + np.eye(5)).to_csv()),
        ("w.csv", ADJACENCY.where(np.tri(5) > 0).to_csv()),
        ("w.gal", GAL),
        ("w.GAL", GAL.replace("0 5 map region", "5").replace("\n", "\r\n")),
        ("w.gwt", "0 5 map region\n" + listed(ADJACENCY, " ")),
        ("w.gwt", listed(ADJACENCY, "\t")),
    ],
)
def test_every_form_gives_the_same_fit(model, name, text):
    fit = solve(model(text, name), DATA, tol=1e-12)
    np.testing.assert_allclose(fit.theta.ravel(), means(ADJACENCY), atol=1e-5)
    assert fit.warnings == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.csv", STANDARDIZED.round(6).to_csv()),
        ("w.csv", "focal,neighbor,weight\n" + listed(STANDARDIZED, ",")),
        ("w.gwt", "5\n" + listed(STANDARDIZED, " ")),
    ],
)
def test_row_standardized_weights_are_averaged(model, name, text):
    fit = solve(model(text, name), DATA, tol=1e-12)
    np.testing.assert_allclose(fit.theta.ravel(), means((STANDARDIZED + STANDARDIZED.T) / 2), atol=1e-4)
    assert ["row-standardized" in warning for warning in fit.warnings] == [True]


def test_a_first_column_that_may_count_the_rows(model):
    fit = solve(model(numbered("id,a,b")), DATA, tol=1e-12)
    np.testing.assert_allclose(fit.theta.ravel(), means(ADJACENCY), atol=1e-5)
    assert "`id` counts the rows, so the edges are read from `a` to `b`" in fit.warnings[0]
    assert "though `k` counts the rows" in solve(model(numbered("k,a,b")), DATA).warnings[0]
    for header in ("from,to,n", "id,next,weight"):
        fit = solve(model(f"{header}\n1,2,3\n2,3,3\n3,4,3\n4,5,3\n"), DATA, tol=1e-12)
        np.testing.assert_allclose(fit.theta.ravel(), means(3 * (np.eye(5, k=1) + np.eye(5, k=-1))), atol=1e-5)
        assert fit.warnings == []


@pytest.mark.parametrize("lines", ["1 2 30\n2 3 12.5\n4 5 7\n", "1 2 0.3\n2 3 0.125\n4 5 0.07\n"])
def test_a_gwt_file_may_hold_distances(model, lines):
    assert "if it holds distances" in solve(model("5\n" + lines, "w.gwt"), DATA).warnings[0]


def test_the_header_of_a_gwt_file_counts_its_islands(model):
    weights, lines = ADJACENCY.copy(), listed(ADJACENCY.iloc[:4, :4], " ")
    weights.loc[4, 5] = weights.loc[5, 4] = 0
    fit = solve(model("0 5 map region\n" + lines, "w.gwt"), DATA, tol=1e-12)
    np.testing.assert_allclose(fit.theta.ravel(), means(weights), atol=1e-5)
    assert "`5` is not a level" in refusal(model("0 4 map region\n" + lines, "w.gwt"), DATA)


def test_a_square_edge_list_is_no_matrix_and_an_island_is_a_level(model):
    assert solve(model("a,b,w\n1,2,1\n3,2,1\n4,5,1\n"), DATA).levels["r"] == tuple("12345")
    assert solve(model(GAL.replace("0 5", "0 6") + "6 0\n\n", "w.gal"), DATA).levels["r"] == tuple("123456")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", GAL.replace("3 3\n", "3 2\n"), "line 6: `3` should have 2 neighbours, but 3 follow"),
        ("w.gal", GAL.removesuffix("5 1\n4\n"), "counts 5 levels, but the file has 4"),
        ("w.gal", "from,to\n1,2\n", "line 1: a GAL file opens with"),
        ("w.gwt", "5\n1 2\n", "line 2: expected two labels and a weight"),
        ("w.csv", ADJACENCY.to_csv(header=False, index=False), "has no header; put the levels above"),
        ("w.gwt", "", "lists no edges"),
        ("w.csv", ",a,b\na,0,1\nb,2,0\n", "line 3: the edge from `b` to `a` has the weight 2, but 1 earlier"),
        ("w.csv", ",a,b\na,0,yes\nb,1,0\n", "line 2, column `b`"),
        ("w.csv", ADJACENCY.iloc[:3].to_csv(), "an adjacency matrix is square"),
    ],
)
def test_bad_files(model, name, text, message):
    assert message in refusal(model(text, name), DATA)


def test_spellings_of_a_networkx_node_are_one_level():
    data, text = DATA[:3].assign(region=list("abc")), "strata r = categories(region)\nloss squared(y)"
    fits = [solve(text, data, graphs={"r": nx.Graph([("a", "b"), (b, "c")])}) for b in "bB"]
    assert fits[1].levels["r"] == tuple("abc")
    np.testing.assert_allclose(fits[1].theta, fits[0].theta)
