"""The blocks beside the loss: regularizers that share a prox, and a norm on the edges."""

from collections.abc import Sequence

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import adjoint, chunks
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Operator
from stratdsl.terms.regularizers import Regularizer
from stratdsl.terms.space import Space


class ChainProx(Operator):
    """The prox of a sum of regularizers, as the composition of their own, on (strata, size) working coordinates."""

    def __init__(self, space: Space, rotation: Array | None, scale: Array, terms: Sequence[Regularizer]) -> None:
        super().__init__(space, rotation, scale)
        self.terms = terms
        steps = space.penalized(space.expand(scale[None] ** -2.0))[0]
        self.steps = steps if rotation is None and all(term.entrywise for term in terms) else steps.flat[0]
        self._single = all(term.single_precision for term in terms) and 1e-12 < scale.min() <= scale.max() < 1e12

    def __call__(self, v: Array, out: Array) -> None:
        inverse = (1 / self.scale).astype(v.dtype if self._single else float)
        whole = any(term.spans_strata for term in self.terms)
        for run in [slice(None)] if whole else chunks(len(v), v.shape[1] * v.dtype.itemsize, 1 << 18):
            theta = self.space.rotate(
                self.space.unpack(v[run], inverse), None if self.rotation is None else adjoint(self.rotation)
            )
            penalized = moved = self.space.penalized(theta)
            for term in self.terms:
                moved = term.prox(moved, self.steps)
            if self.space.bordered:
                penalized[...] = moved
            out[run] = self.space.pack(
                self.space.rotate(theta if self.space.bordered else moved, self.rotation), self.scale
            )

    def stages(self, v: Array) -> tuple[Array, list[Array]]:
        """The prox's output as theta, and each term's subgradient (input - output) / step, in double precision."""
        theta = self.from_working(v)
        moved, duals = self.space.penalized(theta), []
        for term in self.terms:
            before, moved = moved, term.prox(moved, self.steps)
            duals.append((before - moved) / self.steps)
        if self.terms[-1].constraint:
            # Those subgradients were taken before the projection. The constraint's normal absorbs the difference.
            for place, term in enumerate(self.terms[:-1]):
                duals[-1] += duals[place]
                duals[place] = term.subgradient(moved, duals[place])
                duals[-1] -= duals[place]
        self.space.penalized(theta)[...] = moved
        return theta, duals


class EdgeBlock:
    """A variable sqrt(w_ij) (theta_i - theta_j) per edge, so that the consensus step still solves with L.

    An l1 coupling on a path has an exact prox in linear time. It is not used, because it saves under a quarter of the
    iterations on real returns, and is a sequential loop, which NumPy cannot batch.
    """

    def __init__(self, shard: Shard, scale: Array) -> None:
        assert shard.edge_norm is not None
        self._norm, self._total = shard.edge_norm, shard.comm.sum
        self.scale = shard.in_pencil(scale * shard.coupled)
        self._stretch = shard.in_pencil(shard.space.stretch)
        self.radii = np.sqrt(shard.graph.edges[2])[:, None]
        self._steps = self.radii / (shard.in_pencil(scale) if self._norm.entrywise else scale[0])
        self._single = np.clip(self._steps, 1e-30, 1e30).astype(np.float32)

    def __call__(self, v: Array, out: Array) -> None:
        out[...] = self._norm.prox(
            v, self._single if v.dtype == np.float32 else self._steps, self._stretch, self._total
        )

    def flows(self, v: Array) -> Array:
        """(edges, entries) the dual variable v - prox(v), recomputed in double precision so that it is feasible."""
        exact = v.astype(float)
        return (exact - self._norm.prox(exact, self._steps, self._stretch, self._total)) * self.scale
