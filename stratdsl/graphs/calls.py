"""The calls of the `graph` statement."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, ClassVar, TypeAlias

from stratdsl.errors import StratError, quote, suggest
from stratdsl.graphs.factors import CompleteFactor, CycleFactor, Factor, IrregularFactor, PathFactor
from stratdsl.graphs.second_order import SecondOrderCycle, SecondOrderPath
from stratdsl.numerics.grouping import places
from stratdsl.support.registry import Argument, FactorName, FilePath, Label, Registry, Weight

if TYPE_CHECKING:
    import networkx as nx

Order: TypeAlias = Annotated[int, Argument("number", lo=1, hi=2, whole=True)]


@dataclass(frozen=True)
class GraphCall(ABC):
    name: ClassVar[str]
    strata: FactorName
    scale: Weight | None = field(default=None, kw_only=True)

    @abstractmethod
    def build(self, levels: Sequence[str]) -> Factor:
        """The graph on these levels, at unit weight."""


GRAPHS: Registry[GraphCall] = Registry("graph")


@functools.lru_cache(maxsize=8)
def _regular(kind: type[Factor], size: int) -> Factor:
    return kind(size)


@dataclass(frozen=True)
class _Chain(GraphCall):
    """Levels that are joined in their order."""

    weight: Weight = 1
    order: Order = field(default=1, kw_only=True)

    def _factor(self, first_order: type[Factor], second_order: type[Factor], size: int) -> Factor:
        if self.order == 2 and size < 3:
            raise StratError(
                f"`order = 2` needs three levels or more, and {quote(self.strata)} has {size}; leave it out"
            )
        return _regular(second_order if self.order == 2 else first_order, size)


@GRAPHS.register("path")
@dataclass(frozen=True)
class Path(_Chain):
    """Each level is joined to the next. With `order = 2`, second differences are penalized, and a line is free."""

    def build(self, levels: Sequence[str]) -> Factor:
        return self._factor(PathFactor, SecondOrderPath, len(levels))


@GRAPHS.register("cycle")
@dataclass(frozen=True)
class Cycle(_Chain):
    """A path, with the last level joined to the first. On two levels it is one edge, and on one level none."""

    def build(self, levels: Sequence[str]) -> Factor:
        return self._factor(CycleFactor if len(levels) > 2 else PathFactor, SecondOrderCycle, len(levels))


@GRAPHS.register("complete")
@dataclass(frozen=True)
class Complete(GraphCall):
    """Every level is joined to every other."""

    weight: Weight = 1

    def build(self, levels: Sequence[str]) -> Factor:
        return _regular(CompleteFactor, len(levels))


@GRAPHS.register("star")
@dataclass(frozen=True)
class Star(GraphCall):
    """The level `center` is joined to every other."""

    center: Label
    weight: Weight = 1

    def build(self, levels: Sequence[str]) -> Factor:
        import networkx as nx

        hub = _positions([self.center], levels, self.strata)[0]
        return IrregularFactor(nx.star_graph([hub, *(i for i in range(len(levels)) if i != hub)]))


@GRAPHS.register("edges")
@dataclass(frozen=True)
class Edges(GraphCall):
    """An edge list, an adjacency matrix, or a `.gal` or `.gwt` file. The weights in it multiply `weight`.

    Its nodes become the levels. An edge listed twice, or both ways, counts once. Without a file, the
    graph comes from Python. `decimal` and `encoding` are as in `file(...)`.
    """

    file: FilePath | None = None
    weight: Weight = 1
    decimal: str | None = None
    encoding: str | None = None

    def build(self, levels: Sequence[str]) -> Factor:
        raise StratError(
            f'`edges` needs a file, as in `edges({self.strata}, "edges.csv")`, or a networkx graph passed to `solve`'
        )


@dataclass(frozen=True)
class Network(GraphCall):
    """A file of neighbours that has been read, or a networkx graph from Python, with text for nodes."""

    name = "edges"
    network: "nx.Graph"
    origin: str
    notes: tuple[str, ...] = ()
    islands: int = 0  # how many more levels there are, which have no edges and which the file does not name

    def build(self, levels: Sequence[str]) -> Factor:
        import networkx as nx

        nodes = list(self.network)
        position = dict(zip(nodes, _positions(nodes, levels, self.strata, self.origin), strict=True))
        numbered = nx.empty_graph(len(levels))
        numbered.add_weighted_edges_from(
            (position[a], position[b], weight) for a, b, weight in self.network.edges(data="weight")
        )
        return IrregularFactor(numbered)


def add_edge(network: "nx.Graph", a: str, b: str, weight: float, place: str) -> None:
    """Add an undirected edge once."""
    earlier = network[a][b]["weight"] if network.has_edge(a, b) else weight
    if not 0 <= weight < math.inf or earlier != weight:
        edge = f"{place}: the edge from {quote(a)} to {quote(b)} has the weight {weight:g}"
        if not 0 <= weight < math.inf:
            raise StratError(f"{edge}; give it a finite number, zero or more")
        raise StratError(f"{edge}, but {earlier:g} earlier; list it once, with one weight")
    network.add_edge(a, b, weight=weight)


def _positions(labels: Sequence[str], levels: Sequence[str], factor: str, origin: str = "the graph") -> list[int]:
    positions = places(labels, levels)
    if -1 in positions:
        label = labels[positions.index(-1)]
        raise StratError(
            f"{origin} names {quote(label)}, which is not a level of {quote(factor)}{suggest(label, levels, 'levels')}"
        )
    return positions
