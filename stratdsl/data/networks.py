"""Irregular graphs: edge lists, and networkx graphs from Python."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import FileOptions, Source, label_text, open_files
from stratdsl.data.readers.numbers import is_number
from stratdsl.errors import StratError, printable, quote
from stratdsl.graphs.calls import Edges, Network, add_edge
from stratdsl.grouping import label_key


def read_edges(call: Edges) -> Network:
    """A row with one label declares a level that has no edges."""
    assert call.file is not None
    try:
        source = open_files(call.file, FileOptions(decimal=call.decimal, encoding=call.encoding))
        names = _without_row_numbers(source)
        network = _network(source, names)
    except StratError as error:
        raise StratError(_for_edges(str(error))) from None
    origin, notes = f"the edge list {printable(Path(call.file).name)}", list(map(_for_edges, source.notes))
    # A level missing from the list ends the run before any warning is shown, so the origin tells the doubt too.
    if notes:
        origin += " (which was read as Windows-1252, for want of an `encoding` in `edges(...)`)"
    nodes = set(map(label_key, network))
    if any(label_key(label_text(name)) in nodes for name in names[:2]) or is_number(names[-1]):
        notes.append(
            f"the first row of {source.name}, {quote(names[0])} and {quote(names[1])}, is read as its header; "
            "if it is an edge, put a header such as `from,to` above it"
        )
        origin += " (whose first row is read as its header)"
    return Network(call.strata, network, origin, tuple(notes))


def _for_edges(message: str) -> str:
    return message.replace("`data file(...)`", "`edges(...)`")


def _blocks(source: Source, columns: list[Column]) -> Iterator[Block]:
    return (block for partition in source.partitions() for block in partition.read(columns))


def _without_row_numbers(source: Source) -> list[str]:
    """The header, less a first column with no name that counts the rows, as pandas and R write one."""
    if len(source.header) > 2 and source.header[0] == "column_1":
        column = Column("column_1", Kind.LABEL)
        labels = [label for block in _blocks(source, [column]) for label in block.values[column]]
        if any(labels == list(map(str, range(first, first + len(labels)))) for first in (0, 1)):
            return source.header[1:]
    return source.header


def _network(source: Source, names: list[str]) -> nx.Graph:
    if len(names) not in (2, 3):
        raise StratError(
            f"{source.name} has {len(names)} columns; an edge list has a header, two columns of labels and "
            "an optional third of weights"
        )
    columns = [Column(name, kind) for name, kind in zip(names, (Kind.LABEL, Kind.LABEL, Kind.NUMBER), strict=False)]
    network, spellings = nx.Graph(), dict[str, str]()
    for block in _blocks(source, columns):
        weights = block.values[columns[2]] if len(columns) == 3 else np.ones(len(block))
        for row, pair in enumerate(zip(block.values[columns[0]], block.values[columns[1]], strict=True)):
            ends = [spellings.setdefault(label_key(end), end) for end in pair if isinstance(end, str)]
            network.add_nodes_from(ends)
            if len(ends) == 2:
                add_edge(network, ends[0], ends[1], float(weights[row]), block.place(row))
    if not network:
        raise StratError(f"{source.name} lists no edges")
    return network


def labelled(network: Any, factor: str) -> nx.Graph:
    """A user's networkx graph, undirected and with text for nodes. An edge's `weight` attribute is its weight."""
    place = f"the graph for {quote(factor)}"
    if not isinstance(network, nx.Graph) or not network:
        raise StratError(f"{place} must be a networkx graph with at least one node")
    labels = {node: label_text(node) for node in network}
    result = nx.empty_graph(labels.values())
    for a, b, weight in network.edges(data="weight", default=1.0):
        try:
            number = float(weight)
        except (TypeError, ValueError):
            number = np.nan
        add_edge(result, labels[a], labels[b], number, place)
    return result
