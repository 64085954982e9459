"""From each factor's graph and its two weights to the problem's coupling."""

from collections.abc import Sequence
from typing import NamedTuple

from stratdsl.graphs.factors import Factor
from stratdsl.graphs.product import Graph
from stratdsl.terms.space import Space


class Link(NamedTuple):
    factor: Factor
    weight: float
    scale: float | None


def weighted(
    shape: Sequence[int], links: Sequence[Link | None], space: Space
) -> tuple[Graph, tuple[Graph, Graph] | None]:
    """`Problem.graph` and `Problem.apart`."""
    by_weight = Graph(shape, [link and (link.factor, link.weight) for link in links])
    if all(link is None or link.scale is None for link in links):
        return by_weight, None
    scales = [link and (link.factor, link.weight if link.scale is None else link.scale) for link in links]
    if space.scale_directions.shape[1] == space.size:  # theta is nothing but its scale
        return Graph(shape, scales), None
    larger = [link and (link.factor, max(link.weight, link.scale or 0)) for link in links]
    return Graph(shape, larger), (by_weight, Graph(shape, scales))
