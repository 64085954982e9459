"""From each factor's graph and its two weights to the problem's coupling."""

from collections.abc import Sequence
from typing import NamedTuple

from stratdsl.graphs.factors import Factor
from stratdsl.graphs.interactions import AdditiveBasis, AdditiveGraph, product
from stratdsl.graphs.product import Basis, Graph, smoothest
from stratdsl.solvers.problem import Problem
from stratdsl.terms.couplings import Coupling, Laplacian
from stratdsl.terms.space import Space


class Link(NamedTuple):
    factor: Factor
    weight: float
    scale: float | None


def weighted(
    shape: Sequence[int], links: Sequence[Link | None], space: Space, coupling: Coupling
) -> tuple[Graph, tuple[Graph, Graph] | None]:
    """Return `Problem.graph` and `Problem.apart`."""
    interactions = coupling.interactions if isinstance(coupling, Laplacian) else 1
    by_weight = product(shape, [link and (link.factor, link.weight) for link in links], interactions)
    if all(link is None or link.scale is None for link in links):
        return by_weight, None
    scales = [link and (link.factor, link.weight if link.scale is None else link.scale) for link in links]
    by_scale = product(shape, scales, interactions)
    if space.scale_directions.shape[1] == space.size:  # theta is nothing but its scale
        return by_scale, None
    larger = [link and (link.factor, max(link.weight, link.scale or 0)) for link in links]
    return product(shape, larger, interactions), (by_weight, by_scale)


def basis_of(graph: Graph, coupling: Coupling) -> Basis | None:
    """Return what theta is confined to."""
    if isinstance(coupling, Laplacian) and coupling.rank:
        return smoothest(graph, coupling.rank)
    return AdditiveBasis(graph) if isinstance(graph, AdditiveGraph) else None


def rank_notes(problem: Problem) -> list[str]:
    """Return a note if the rank is not the one that was asked for."""
    basis, coupling = problem.basis, problem.coupling
    if basis is None or not isinstance(coupling, Laplacian) or not coupling.rank or coupling.rank == basis.rank:
        return []
    most = "that of the main effects" if isinstance(problem.graph, AdditiveGraph) else "the number of strata"
    reason = most if basis.rank < coupling.rank else "rounded up to a whole eigenspace"
    return [f"the rank is {basis.rank}, not {coupling.rank}: {reason}"]
