"""A problem as pieces: each atom of each term, on the entries that the term sees, and the coupling."""

from collections.abc import Iterator, Sequence

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior.cones import Ball, Mapped, Orthant, Square
from stratdsl.solvers.interior.maps import Across, Within
from stratdsl.solvers.interior.pieces import Constant, Curve, Drag, Piece, Place
from stratdsl.solvers.interior.semidefinite import Semidefinite
from stratdsl.solvers.shard import Shard
from stratdsl.terms.atoms import Atom, Linear, Logarithm, LogDeterminant, Norms, Over, Smooth, Squares

_AMPLE = 1e3  # the least first mu, in units
_AXES = {Over.NONE: None, Over.STRATUM: 1, Over.STRATA: 0}


class Model:
    """The pieces start at `place`, centred for `mu`. `shard` holds all the strata, and has no `ridge`."""

    def __init__(self, shard: Shard, place: Place, mu: float) -> None:
        self._shard, self._place, self._mu = shard, place, mu
        space = shard.space
        positions = space.expand(np.arange(space.size)[None])
        self._hubs = 0
        self.loss = self._pieces(shard.term.as_atoms(), positions)
        self.regularizers = [
            self._pieces(term.as_atoms() or (), space.penalized(positions)) for term in shard.regularizers
        ]
        self.edges = self._edges() if shard.graph.links and shard.coupled.any() else None
        self.local = [*self.loss, *(piece for own in self.regularizers for piece in own)]
        self.drag = Drag()
        self.pieces: list[Piece] = [self.drag, *self.local]
        if self.edges:
            self.pieces.append(self.edges)

    def _pieces(self, atoms: Sequence[Atom], positions: Array) -> list[Piece]:
        return [self._piece(atom, positions.ravel()) for atom in atoms]

    def _piece(self, atom: Atom, positions: Array) -> Piece:
        """`positions` has the packed place of each entry that the atom sees."""
        space, count, place, mu = self._shard.space, self._shard.count, self._place, self._mu
        match atom:
            case Linear():
                return Constant(space.pack(atom.slope))
            case Smooth():
                return Curve(atom)
            case LogDeterminant():
                return Semidefinite(atom, space, place, mu)
            case Squares():
                entries = np.eye(space.size)[positions] / space.stretch
                return Square(Within(count, atom.matrix @ entries, atom.target), atom.g, place)
            case Logarithm():
                entries = np.eye(space.size)[np.unique(positions)] / space.stretch
                image = Within(count, atom.sign * entries, atom.sign * atom.edge)
                return Orthant(image, np.reshape(atom.weight, (-1, 1)), place, mu)
            case Norms():
                # An entry off a symmetric matrix's diagonal counts twice, unless both copies share one norm.
                factors = atom.g * (1 if atom.over is Over.STRATUM else space.stretch)
                entries = np.eye(space.size)[np.unique(positions[atom.entries.ravel()])] * factors
                ball = Ball(Within(count, entries), _AXES[atom.over], place, mu)
                if ball.axis == 0:
                    ball.hub, self._hubs = count + self._hubs, self._hubs + 1
                return ball

    def _edges(self) -> Mapped:
        shard, norm = self._shard, self._shard.edge_norm
        heads, tails, weights = shard.graph.edges
        entries = np.eye(shard.space.size)[shard.coupled > 0]
        if norm is None:
            return Square(Across(shard.count, entries, heads, tails, np.sqrt(weights)[:, None]), 1, self._place)
        image = Across(
            shard.count, entries * (shard.space.stretch if norm.entrywise else 1), heads, tails, weights[:, None]
        )
        return Ball(image, None if norm.entrywise else 1, self._place, self._mu)

    def ample_mu(self) -> float:
        """One at which the barriers outweigh the terms, as they must for the first steps to be long."""
        norms = [float(np.abs(piece.s).max()) for piece in self.pieces if isinstance(piece, Ball)]
        linear = [(piece.y * self._place.x).sum(axis=1).max() for piece in self.loss if isinstance(piece, Constant)]
        return float(max([_AMPLE * self._place.unit, *norms, *linear]))

    def slopes(self, place: Place) -> Iterator[list[Array]]:
        """Each regularizer's slope. Some strata can balance none at all, so then without that of idle limits."""
        space = self._shard.space
        yield [space.penalized(self.slope(own)) for own in self.regularizers]
        if any(isinstance(piece, Orthant) for own in self.regularizers for piece in own):
            yield [space.penalized(self.slope(own, place)) for own in self.regularizers]

    def slope(self, pieces: Sequence[Piece], binding_at: Place | None = None) -> Array:
        """(strata, *shape) of some pieces' sum."""
        total = np.zeros_like(self._place.x)
        for piece in pieces:
            total += piece.slope(piece.binding(binding_at) if binding_at and isinstance(piece, Orthant) else piece.y)
        return self._shard.space.unpack(total)

    def flows(self) -> Array | None:
        """Under a norm on the edges: their multipliers, for the graph's incidence matrix."""
        if not (self.edges and self._shard.edge_norm):
            return None
        return self.edges.y @ self.edges.image.matrix * np.sqrt(self._shard.graph.edges[2])[:, None]
