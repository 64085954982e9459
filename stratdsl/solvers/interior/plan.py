"""Whether a problem's Newton steps are affordable, and the system that will solve them."""

import numpy as np

from stratdsl.solvers.interior.system import Confined, Sparse, System
from stratdsl.solvers.shard import Shard
from stratdsl.terms.atoms import Norms, Over

# For one step: about twenty seconds.
_MOST_FLOPS = 1e12
# Beyond this many blocks of rows, even listing and ordering them takes longer.
_MOST_BLOCKS = 2e6


def affordable_system(shard: Shard, memory: float) -> System | None:
    """None too if some term has no atoms. `shard` may be any member's, and nothing here is collective."""
    described = [term.as_atoms() for term in shard.regularizers]
    if any(own is None for own in described):
        return None
    atoms = [atom for own in described for atom in own or ()]
    graph, size, basis = shard.graph, shard.space.size, shard.problem.basis
    edges = graph.edge_count * bool(shard.coupled.any())
    hubs = sum(isinstance(atom, Norms) and atom.over is Over.STRATA for atom in atoms) * (graph.count > 1)
    blocks = float(graph.count * (3 + len(atoms)) + edges)
    if blocks > _MOST_BLOCKS or blocks * size**3 > _MOST_FLOPS or 8 * blocks * size**2 > memory:
        return None
    system: System
    if basis is None:
        heads, tails = graph.edges[0][:edges], graph.edges[1][:edges]
        heads = np.r_[np.tile(np.arange(graph.count), hubs), heads]
        tails = np.r_[np.repeat(np.arange(hubs) + graph.count, graph.count), tails]
        system = Sparse(graph.count, size, hubs, heads, tails, _MOST_FLOPS)
    else:
        system = Confined(basis, shard.problem.coupled, hubs, blocks * size)
    # Beside the system, the pieces keep their rows and a few dozen arrays each.
    needed = 8 * (system.numbers + blocks * size * (size + 30))
    return system if system.flops <= _MOST_FLOPS and needed <= memory else None
