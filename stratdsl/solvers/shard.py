"""One thread's or worker's part of a problem, and the objective.

Proxes work on a shard, which has some strata and all entries. The graph works on a pencil, which has all K strata
and some entries. `layout` transposes between the two.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from stratdsl.graphs.null_space import null_space_of
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence
from stratdsl.parallel.communicator import Communicator, Layout
from stratdsl.solvers.coupling import QuadraticCoupling
from stratdsl.solvers.problem import Problem
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import chain, fold


class Shard:
    """`count` consecutive strata, whose rows `data` numbers from zero. Methods are collective."""

    def __init__(
        self, problem: Problem, data: Summary, count: int, comm: Communicator, folds_ridge: bool = True
    ) -> None:
        self.problem, self.data, self.comm, self.count = problem, data, comm, count
        self.graph, self.space = problem.graph, problem.loss.space
        self.layout = Layout(comm, count, self.space.size, self.space.groups)
        folded, others = fold(problem.regularizers, problem.loss.absorbs - (set() if folds_ridge else {"ridge"}))
        self.term = problem.loss.term(data, count, folded)
        self.chains = chain([term.bind(replace(term.setting, total=comm.sum)) for term in others])
        self.regularizers = [term for group in self.chains for term in group]
        labels = self.graph.components
        self.components = Components(labels[self.layout.strata], int(labels.max()) + 1, comm)
        self.everywhere = Components(np.zeros(count, np.intp), 1, comm)
        self.ridge = self.term.ridge * self.space.is_penalized
        coupling = problem.coupling.on(self.space, self.layout.entries)
        self.edge_norm = coupling if isinstance(coupling, EdgeNorm) and self.graph.links else None
        self.coupled = problem.coupled * 1.0
        self.coupling = QuadraticCoupling(self.space, self.graph, problem.parts, self.coupled, self.layout)
        self.null_space = null_space_of(problem.parts, self.space, self.components, self.layout.strata)

    @property
    def smooths(self) -> bool:
        """Whether the coupling is a Laplacian on first differences, with theta not confined to a basis."""
        graph = self.problem.parts[0].graph
        return bool(graph.links) and graph.averages and not (self.edge_norm or self.problem.basis)

    @property
    def sampled(self) -> Array:
        """This shard's part of up to 1,000 strata that are spread evenly over every factor."""
        count, run = self.graph.count, self.layout.strata
        strata = np.unique((golden_sequence(np.arange(1000)) * count).astype(np.intp))
        return strata[(run.start <= strata) & (strata < run.stop)] - run.start

    def in_pencil(self, per_entry: Array) -> Array:
        """The part of a (size,) array that belongs to this pencil's entries."""
        return per_entry[self.layout.entries]

    def theta0(self) -> Array:
        """(1, *shape) one theta_k inside the loss's domain, of about the optimum's size."""
        lipschitz_all = sum(term.asymptotic_gradient for term in self.regularizers if term.confines.all())
        lipschitz_some = sum(term.asymptotic_gradient for term in self.regularizers if not term.confines.all())
        return self.comm.broadcast(self.term.start(self.everywhere, lipschitz_all, lipschitz_some))

    def objective(self, theta: Array) -> float:
        """The whole problem's objective, from this shard's (strata, *shape) part of theta."""
        penalized = self.space.penalized(theta)
        value = self.term.value(theta) + sum(term.value(penalized) for term in self.regularizers)
        if self.term.ridge:
            value += self.term.ridge / 2 * float(np.square(penalized).sum())
        total = self.comm.sum(value + self._coupling(theta))
        return math.inf if math.isnan(total) else float(total)

    def coupling_gradient(self, theta: Array, flows: Array | None) -> Array:
        """L theta, or under a norm on the edges the divergence of their `flows`."""
        if flows is not None:
            return self.space.unpack(self.layout.to_shard(self.graph.incidence.T @ flows))
        return self.space.unpack(self.coupling.times(self.space.pack(theta)))

    def _coupling(self, theta: Array) -> float:
        if not self.graph.links:
            return 0.0
        if self.edge_norm is None:
            return self.coupling.energy(self.space.pack(theta)) / 2
        pencil = self.layout.to_pencil(self.space.pack(theta, self.coupled))
        heads, tails, weights = self.graph.edges
        norms = self.edge_norm.norms(pencil[heads] - pencil[tails], self.in_pencil(self.space.stretch), self.comm.sum)
        return float(weights @ norms) / self.comm.size


def cut(occupied: Array, count: int, pieces: int) -> list[tuple[int, int]]:
    """Runs of strata that make about equal work, none of them empty. `occupied` lists the strata with rows."""
    work = np.ones(count)
    work[occupied] = 2
    stops = np.searchsorted(np.cumsum(work), work.sum() * np.arange(1, pieces) / pieces, side="right")
    ends = np.unique(np.r_[0, stops, count]).tolist()
    return list(itertools.pairwise(ends))
