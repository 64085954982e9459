"""A problem in the interior-point method's terms, and the point and the scaling with which it starts."""

from collections.abc import Iterator, Sequence

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.cones import AffineTerm, Orthant, QuadraticTerm, SecondOrderCone
from stratdsl.solvers.interior.maps import EdgeMap, StratumMap
from stratdsl.solvers.interior.residuals import ResidualTerm
from stratdsl.solvers.interior.semidefinite import SemidefiniteCone
from stratdsl.solvers.interior.terms import Iterate, LinearCost, PathTerm, ProximalTerm, SmoothCost
from stratdsl.solvers.shard import Shard
from stratdsl.terms.atoms import Atom, Linear, Logarithm, LogDeterminant, Norms, Over, Residuals, Smooth, Squares
from stratdsl.terms.losses.terms import Rotation

_AXES = {Over.NONE: None, Over.STRATUM: 1, Over.STRATA: 0}


class Formulation:
    """A `PathTerm` for each atom and for the coupling, centred for `mu`. `shard` has all the strata and no ridge."""

    def __init__(self, shard: Shard, iterate: Iterate, mu: float) -> None:
        self._shard, self._iterate, self._mu = shard, iterate, mu
        space = shard.space
        positions = space.expand(np.arange(space.size)[None])
        self._hubs = 0
        self.loss = self._terms(shard.term.as_atoms(), positions)
        self.regularizers = [
            self._terms(term.as_atoms() or (), space.penalized(positions)) for term in shard.regularizers
        ]
        coupling = self._coupling() if shard.coupled.any() else []
        self.edges = coupling[0] if coupling and shard.edge_norm else None
        self.local = [*self.loss, *(term for group in self.regularizers for term in group)]
        self.proximal = ProximalTerm()
        self.terms: list[PathTerm] = [self.proximal, *self.local, *coupling]

    def _terms(self, atoms: Sequence[Atom], positions: Array) -> list[PathTerm]:
        return [self._term(atom, positions.ravel()) for atom in atoms]

    def _term(self, atom: Atom, positions: Array) -> PathTerm:
        """`positions` has the packed index of each entry that the atom sees."""
        space, count, iterate, mu = self._shard.space, self._shard.count, self._iterate, self._mu
        match atom:
            case Linear():
                return LinearCost(space.pack(atom.coefficients))
            case Residuals():
                return ResidualTerm(atom, iterate, mu)
            case Smooth():
                return SmoothCost(atom)
            case LogDeterminant():
                return SemidefiniteCone(atom, space, iterate, mu)
            case Squares():
                entries = np.eye(space.size)[positions] / space.stretch
                return QuadraticTerm(StratumMap(count, atom.matrix @ entries, atom.target), atom.g, iterate)
            case Logarithm():
                entries = np.eye(space.size)[np.unique(positions)] / space.stretch
                image = StratumMap(count, atom.sign * entries, atom.sign * atom.edge)
                return Orthant(image, np.reshape(atom.weight, (-1, 1)), iterate, mu)
            case Norms():
                entries = np.eye(space.size)[np.unique(positions[atom.entries.ravel()])]
                entries, groups = (entries, None) if atom.over is Over.STRATUM else self._one_by_one(entries)
                cone = SecondOrderCone(StratumMap(count, atom.g * entries), _AXES[atom.over], iterate, mu, groups)
                if cone.axis == 0:
                    cone.hub, self._hubs = count + self._hubs, self._hubs + 1
                return cone

    def _one_by_one(self, entries: Array) -> tuple[Array, Array | None]:
        """Rows that pick packed entries, weighted for a norm of each, and which rows are the parts of one modulus.

        An entry off a matrix's diagonal counts twice.
        """
        space = self._shard.space
        if not space.hermitian:
            return entries * space.stretch, None
        return entries * np.sqrt(np.bincount(space.groups)[space.groups]), space.groups[entries.argmax(axis=1)]

    def _coupling(self) -> list[AffineTerm]:
        """A term for each part and each order of differences."""
        shard, norm, terms = self._shard, self._shard.edge_norm, list[AffineTerm]()
        for part in shard.problem.parts:
            entries = part.coordinates(np.diag(shard.coupled)).T
            entries = entries[entries.any(axis=1)]
            entries, groups = self._one_by_one(entries) if norm and norm.entrywise else (entries, None)
            for stencil in part.graph.differences:
                image = EdgeMap(
                    shard.count, entries, stencil, (stencil.weights if norm else np.sqrt(stencil.weights))[:, None]
                )
                if norm is None:
                    terms.append(QuadraticTerm(image, 1, self._iterate))
                else:
                    terms.append(SecondOrderCone(image, None if norm.entrywise else 1, self._iterate, self._mu, groups))
        return terms

    def initial_mu(self) -> float:
        """A mu at which the barriers outweigh the terms, as they must for the first steps to be long."""
        norms = [float(np.abs(term.s).max()) for term in self.terms if isinstance(term, SecondOrderCone)]
        norms += [term.largest for term in self.loss if isinstance(term, ResidualTerm)]
        linear = [(term.y * self._iterate.x).sum(axis=1).max() for term in self.loss if isinstance(term, LinearCost)]
        return float(max([settings.INITIAL_MU * self._iterate.unit, *norms, *linear]))

    def subgradients(self, iterate: Iterate) -> Iterator[list[Array]]:
        """Each regularizer's subgradient; and then, if there are limits, the same with slack ones left out."""
        space = self._shard.space
        yield [space.penalized(self.gradient(group)) for group in self.regularizers]
        if any(isinstance(term, Orthant) for group in self.regularizers for term in group):
            yield [space.penalized(self.gradient(group, iterate)) for group in self.regularizers]

    def gradient(self, terms: Sequence[PathTerm], binding_at: Iterate | None = None) -> Array:
        """(strata, *shape) the gradient of some terms' sum."""
        total = np.zeros_like(self._iterate.x)
        for term in terms:
            total += term.gradient(term.binding(binding_at) if binding_at and isinstance(term, Orthant) else term.y)
        return self._shard.space.unpack(total)

    def multipliers(self) -> Array | None:
        """Those of the rows, if the loss has any."""
        return next((term.y for term in self.loss if isinstance(term, ResidualTerm)), None)

    def stiffness(self) -> Array | None:
        return next((term.stiffness() for term in self.loss if isinstance(term, ResidualTerm)), None)

    def flows(self) -> Array | None:
        """Under a norm on the edges: their multipliers, for the graph's incidence matrix."""
        if not (self.edges and self._shard.edge_norm):
            return None
        return self.edges.y @ self.edges.image.matrix * np.sqrt(self._shard.graph.edges[2])[:, None]


class Scaling:
    """The starting point `x`, from a rough theta, and the natural sizes of the parameters near any point."""

    def __init__(self, shard: Shard, theta0: Array, theta: Array) -> None:
        self._space, self.unit = shard.space, shard.problem.scale / shard.count
        self._occupied = shard.term.weights > 0
        theta = np.broadcast_to(theta, (shard.count, *shard.space.shape)).copy()
        if self._space.symmetric:
            spread = np.abs(diagonals(theta))
            diagonals(theta)[...] += spread.max(axis=0) if shard.problem.basis else spread + spread.mean(axis=0)
            theta *= settings.INITIAL_PRECISION
        else:
            self._least = self.unit / shard.term.preconditioner(theta0, shard.everywhere, Rotation.BARRED).curvature
            # A loss that hardly feels an entry suggests a size far beyond what the other terms allow it.
            if theta.any():
                self._least = np.minimum(self._least, np.square(theta).mean(axis=0).max())
        self.x = self._space.pack(theta)

    def iterate(self, x: Array, mu: float) -> Iterate:
        if not self._space.symmetric:
            return Iterate(x, np.sqrt(x * x + self._least), self.unit + mu, mu)
        roots, (rows, columns) = np.sqrt(np.abs(diagonals(self._space.unpack(x)))), self._space.triangle
        # Nothing need limit the precision of a stratum without rows, and its drift is no guide to the others' sizes.
        roots = np.minimum(roots, roots[self._occupied].max(axis=0))
        return Iterate(x, roots[:, rows] * roots[:, columns], self.unit + mu, mu)
