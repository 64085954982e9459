"""Irregular graphs: from a file of neighbours, or a networkx graph from Python."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from stratdsl.data.readers import FileOptions, label_text
from stratdsl.data.strata.neighbours import GWT, Arc, read_neighbours
from stratdsl.errors import StratError, printable, quote
from stratdsl.graphs.calls import Edges, Network, add_edge
from stratdsl.numerics.grouping import label_key


def read_edges(call: Edges) -> Network:
    assert call.file is not None
    try:
        listing = read_neighbours(call.file, FileOptions(decimal=call.decimal, encoding=call.encoding))
    except StratError as error:
        raise StratError(_for_edges(str(error))) from None
    notes = list(map(_for_edges, listing.notes))
    network = _undirected(listing.nodes, listing.arcs, printable(call.file), notes)
    if not network:
        raise StratError(f"{printable(call.file)} lists no edges")
    weights = {(a, b): weight for a, b, weight, _ in listing.arcs if a != b}
    if listing.kind == GWT and len(set(weights.values())) > 1 and not _row_standardized(weights):
        notes.append(
            f"the third column of {printable(call.file)} is read as weights, so larger numbers couple more strongly; "
            "if it holds distances, as GeoDa writes them, save the file as GAL, or as an edge list of their inverses"
        )
    caveats = "".join(f" ({caveat})" for caveat in listing.caveats)
    origin = f"the {listing.kind} {printable(Path(call.file).name)}{caveats}"
    return Network(call.strata, network, origin, tuple(notes), listing.islands)


def _for_edges(message: str) -> str:
    return message.replace("`data file(...)`", "`edges(...)`")


def from_networkx(network: Any, factor: str) -> Network:
    """Give a user's graph, undirected and with text for nodes. An edge's `weight` attribute is its weight."""
    place, arcs, notes = f"the graph for {quote(factor)}", [], list[str]()
    if not isinstance(network, nx.Graph) or not network:
        raise StratError(f"{place} must be a networkx graph with at least one node")
    labels = {node: label_text(node) for node in network}
    for a, b, weight in network.edges(data="weight", default=1.0):
        try:
            number = float(weight)
        except (TypeError, ValueError):
            number = math.nan
        arcs.append(Arc(labels[a], labels[b], number, place))
    return Network(factor, _undirected(labels.values(), arcs, place, notes), "the graph", tuple(notes))


def _undirected(nodes: Iterable[str], arcs: Sequence[Arc], name: str, notes: list[str]) -> nx.Graph:
    """Build the graph, with each label in its first spelling."""
    spellings = dict[str, str]()

    def spelled(label: str) -> str:
        return spellings.setdefault(label_key(label), label)

    network = nx.empty_graph(list(map(spelled, nodes)))
    arcs = [Arc(spelled(a), spelled(b), weight, place) for a, b, weight, place in arcs]
    weights = {(a, b): weight for a, b, weight, _ in arcs}
    if len(weights) == len(arcs) and _row_standardized(weights):
        arcs = [arc._replace(weight=(arc.weight + weights.get((arc.b, arc.a), 0)) / 2) for arc in arcs]
        notes.append(
            f"{name} is row-standardized, so an edge's two directions differ in weight, and it takes their average; "
            "for equal edges, give the weights as 0 and 1"
        )
    for arc in arcs:
        add_edge(network, *arc)
    return network


def _row_standardized(weights: dict[tuple[str, str], float]) -> bool:
    """Tell whether some edge's directions differ because each level's weights sum to 1, up to two decimals each."""
    rows = defaultdict[str, list[float]](list)
    for (a, _), weight in weights.items():
        if weight:
            rows[a].append(weight)
    differ = any(weights.get((b, a), weight) != weight for (a, b), weight in weights.items())
    return differ and all(min(row) > 0 and abs(sum(row) - 1) <= min(0.0051 * len(row), 0.1) for row in rows.values())
