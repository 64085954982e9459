"""The `data` statement, and the other files that a model names."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import networkx as nx
import numpy as np

from stratdsl.arrays import Array
from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import FileOptions, Source, label_text, open_files, open_frame, read_text
from stratdsl.errors import StratError, printable, quote
from stratdsl.graphs.calls import add_edge
from stratdsl.registry import Argument, Registry

SOURCES: "Registry[DataFile]" = Registry("source")


@SOURCES.register("file")
@dataclass(frozen=True)
class DataFile:
    """A path or glob, relative to the model file. `data "returns.csv"` is short for `data file("returns.csv")`."""

    name: ClassVar[str]
    path: Annotated[str, Argument("pattern")]
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: Annotated[Any, Argument("sheet", lo=1, whole=True)] = None
    dates: Annotated[str, Argument("text", choices=("day_first", "month_first"))] | None = None
    missing: Annotated[str, Argument("text", choices=("drop", "error"))] = "drop"

    def __post_init__(self) -> None:
        _ = self.options

    @property
    def options(self) -> FileOptions:
        return FileOptions(self.separator, self.decimal, self.encoding, self.sheet, self.dates)


def open_data(data: Any, options: FileOptions, expected: Sequence[str], base: Path | None = None) -> Source:
    """A path, a glob or a frame."""
    if isinstance(data, str | os.PathLike):
        return open_files(os.fspath(data), options, expected, base)
    return open_frame(data, options)


def read_edges(path: str) -> nx.Graph:
    """A row with one label declares a level that has no edges."""
    source = open_files(path)
    if len(source.header) not in (2, 3):
        raise StratError(
            f"{source.name} has {len(source.header)} columns; an edge list has a header, two columns of labels and "
            "an optional third of weights"
        )
    columns = [
        Column(name, kind) for name, kind in zip(source.header, (Kind.LABEL, Kind.LABEL, Kind.NUMBER), strict=False)
    ]
    network, spellings = nx.Graph(), dict[str, str]()
    for block in (block for partition in source.partitions() for block in partition.read(columns)):
        weights = block.values[columns[2]] if len(columns) == 3 else np.ones(len(block))
        for row, pair in enumerate(zip(block.values[columns[0]], block.values[columns[1]], strict=True)):
            ends = [spellings.setdefault(end.casefold(), end) for end in pair if isinstance(end, str)]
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


def read_matrix(path: str) -> Array:
    """A small table of numbers, with or without a header."""
    lines = [(number, line) for number, line in enumerate(read_text(path)[0].splitlines(), 1) if line.strip(" \t,;")]
    separator = next((mark for mark in ";\t," if any(mark in line for _, line in lines)), None)
    rows: list[list[float]] = []
    for number, line in lines:
        cells = [cell.strip(' "').replace(",", ".") for cell in line.split(separator)]
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            if number == lines[0][0] and not any(cell[:1].isdigit() for cell in cells):
                continue
            rows.append([np.nan])
        if not np.isfinite(rows[-1]).all() or len(rows[-1]) != len(rows[0]):
            raise StratError(f"{printable(path)}, line {number}: every row of a matrix needs the same count of numbers")
    if not rows:
        raise StratError(f"{printable(path)} holds no numbers")
    return np.array(rows)
