"""Factors and names as the axes of a picture, for the report and `Fit.plot`."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stratdsl.data.strata import Axis
from stratdsl.errors import printable
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array

_LONGEST_MARK = 18
MOST_NODES = 300  # of a graph that is drawn


@dataclass(frozen=True)
class Scale:
    """An axis with level i at position i."""

    name: str
    levels: list[str]
    marks: list[str]  # mark i stands at position i + offset
    offset: float = 0
    ordered: bool = False  # whether a line may join each level to the next
    irregular: bool = False  # whether its graph joins levels that the list does not show to be neighbours


def of_labels(name: str, labels: Sequence[str]) -> Scale:
    levels = [printable(label) for label in labels]
    return Scale(printable(name), levels, shortened(levels))


def of_factor(record: Record, axis: Axis, shown: slice = slice(None)) -> Scale:
    """Return the axis of the levels that are `shown`. Bins are marked at their edges, spelled as in their labels."""
    name, levels = printable(axis.name), [printable(level) for level in axis.names[shown]]
    if axis.edges is not None:
        ends = [level[1:-1].split(", ") for level in levels]
        return Scale(name, levels, [low for low, _ in ends] + [ends[-1][1]], -0.5, True)
    size, steps = len(axis.levels), np.diff(edges(record, axis)).ravel()
    if len(steps) in (0, math.comb(size, 2)):  # no graph, or a complete one, says nothing of an order
        return Scale(name, levels, shortened(levels), ordered=axis.call.ordered)
    is_path_or_cycle = bool((steps == 1).sum() == size - 1 and np.isin(steps, (1, size - 1)).all())
    return Scale(name, levels, shortened(levels), ordered=is_path_or_cycle, irregular=not is_path_or_cycle)


def edges(record: Record, axis: Axis) -> Array:
    """Return the (edges, 2) levels that the factor's graph joins, the lower first."""
    return np.sort(np.array(record.neighbours.get(axis.name, ()), np.intp).reshape(-1, 2))


def layout(size: int, joined: Array) -> list[list[float]]:
    """Place a graph's nodes between -1 and 1 in the plane, about as far apart as they are on the graph."""
    import networkx as nx

    graph = nx.empty_graph(size)
    graph.add_edges_from(joined.tolist())
    lengths = dict(nx.shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in lengths.values())  # of nodes in different components
    distances = {i: {j: lengths[i].get(j, apart) for j in graph} for i in graph}
    places = np.array([*nx.kamada_kawai_layout(graph, distances, nx.spring_layout(graph, seed=0)).values()])
    places -= (places.min(axis=0) + places.max(axis=0)) / 2
    return list((places / np.abs(places).max()).round(3).tolist())


def shortened(labels: Sequence[str]) -> list[str]:
    """Cut each long label down to the part where it first differs from the others."""
    if max(map(len, labels), default=0) <= _LONGEST_MARK:
        return list(labels)
    shared = dict.fromkeys(labels, 0)  # the length of the longest start that another label has too
    for a, b in pairwise(sorted(labels)):
        length = next((i for i, letter in enumerate(a) if letter != b[i]), len(a))
        shared[a], shared[b] = max(shared[a], length), length
    marks = [_around(label, shared[label]) for label in labels]
    counts = Counter(marks)
    return [mark if counts[mark] == 1 else f"{mark} ({place})" for place, mark in enumerate(marks, 1)]


def _around(label: str, place: int) -> str:
    if len(label) > _LONGEST_MARK and place >= _LONGEST_MARK - 2:
        earliest = place - _LONGEST_MARK + 6
        word = re.compile(r"(?<=[\W_])[^\W_]").search(label, earliest, place + 1)
        label = "…" + label[word.start() if word else earliest :]
    return label if len(label) <= _LONGEST_MARK else label[: _LONGEST_MARK - 1] + "…"
