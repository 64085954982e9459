"""Newton's equations, J'J step = right, where each term supplies rows of J.

Curvatures differ by more than double precision can hold, so J'J is formed only after each stratum's columns have been
made orthonormal. What rounding still loses is a motion of many strata together, which conjugate gradients recover.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse

from stratdsl.graphs.product import Basis, Solve
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, diagonals
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.frontal import Elimination
from stratdsl.solvers.shard import Shard
from stratdsl.terms.atoms import Norms, Over


@dataclass(frozen=True)
class JacobianRows:
    """(count, rows, size) blocks of J in the columns of `nodes`, and perhaps the same rows' blocks at other nodes.

    A node is a stratum, or after them a hub: the auxiliary unknowns that keep J sparse under a norm across strata.
    Under `interactions`, the coupling's `nodes` are the (count, strata) weights with which a block sees the strata.
    """

    nodes: Array
    blocks: Array
    others: "JacobianRows | None" = None

    @property
    def ends(self) -> "list[JacobianRows]":
        return [self, *(self.others.ends if self.others else [])]


class NewtonSystem(Protocol):
    flops: float  # of one step
    numbers: float  # that it keeps

    def factor(self, rows: Sequence[JacobianRows]) -> Solve: ...


class SparseSystem:
    """`heads` and `tails` are each pair of nodes that share rows, in the order in which they will come."""

    def __init__(self, count: int, size: int, hubs: int, heads: Array, tails: Array, most_flops: float) -> None:
        self._shape, self._hubs = (count + hubs, size), hubs
        self._elimination = Elimination(count + hubs, size, heads, tails, hubs, most_flops)
        self.numbers = self._elimination.numbers + (8.0 * count + 4 * len(heads)) * size**2
        self.flops = (
            self._elimination.flops
            + (20.0 * count + 10 * len(heads)) * size**3
            + settings.FLOPS_PER_NUMBER * self.numbers
        )

    def factor(self, rows: Sequence[JacobianRows]) -> Solve:
        scalings = self._scalings(rows)
        diagonal, links = np.zeros_like(scalings), [scalings[:0]]
        for block in rows:
            ends = [(end.nodes, end.blocks @ scalings[end.nodes]) for end in block.ends]
            for nodes, blocks in ends:
                diagonal += self._by_node(nodes, blocks.transpose(0, 2, 1) @ blocks)
            links += [head.transpose(0, 2, 1) @ tail for (_, head), (_, tail) in itertools.combinations(ends, 2)]
        linked, sizes = np.concatenate(links), diagonals(diagonal).copy()
        del ends, links
        for shift in settings.DIAGONAL_SHIFTS:
            diagonals(diagonal)[...] = sizes * (1 + shift)
            if factors := self._elimination.factor(diagonal, linked):
                break
        else:
            raise np.linalg.LinAlgError("Newton's equations are singular")

        def solve(right: Array) -> Array:
            padded = np.concatenate([right, np.zeros((self._hubs, right.shape[1]))])
            solved = factors.solve((padded[:, None] @ scalings)[:, 0])
            return (scalings @ solved[:, :, None])[: len(right), :, 0]

        return solve

    def _by_node(self, nodes: Array, values: Array) -> Array:
        count = len(nodes)
        sums = scipy.sparse.csc_array((np.ones(count), nodes, np.arange(count + 1)), (self._shape[0], count))
        return (sums @ values.reshape(count, -1)).reshape(-1, *values.shape[1:])

    def _scalings(self, rows: Sequence[JacobianRows]) -> Array:
        """For each node, inv(R) from the QR factors of its own rows, with its shared ones taken as diagonal."""
        count, size = self._shape
        alone = [block for block in rows if not block.others]
        shared = [end for block in rows if block.others for end in block.ends]
        squares = sum(self._by_node(end.nodes, np.einsum("kij,kij->kj", end.blocks, end.blocks)) for end in shared)
        lengths, scalings = np.sqrt(np.zeros(self._shape) + squares), np.empty((count, size, size))
        for run in chunks(count, size * size, 1 << 20):
            stacked = [lengths[run, :, None] * np.eye(size)]
            for block in alone:
                inside = slice(*np.searchsorted(block.nodes, [run.start, run.stop]))
                stacked.append(np.zeros((run.stop - run.start, block.blocks.shape[1], size)))
                stacked[-1][block.nodes[inside] - run.start] = block.blocks[inside]
            scalings[run] = np.linalg.inv(np.linalg.qr(np.concatenate(stacked, axis=1), mode="r"))
        return scalings


class DenseSystem:
    """Under `interactions`, whose rows of J are full, but the same at every step and multiples of one block."""

    def __init__(self, count: int, size: int, hubs: int, edges: int) -> None:
        self._columns, self._coupling = (count + hubs) * size, np.zeros(0)
        self.flops, self.numbers = self._columns**3 / 3, 4.0 * (self._columns**2 + edges * count)

    def factor(self, rows: Sequence[JacobianRows]) -> Solve:
        if not self._coupling.size:
            self._coupling = sum((self._gram(block) for block in rows if block.nodes.ndim == 2), np.zeros((1, 1)))
        local = scipy.sparse.vstack([self._sparse(block) for block in rows if block.nodes.ndim == 1])
        matrix = (local.T @ local).toarray()
        matrix[: len(self._coupling), : len(self._coupling)] += self._coupling
        diagonal = matrix.diagonal().copy()
        for shift in settings.DIAGONAL_SHIFTS:
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            with contextlib.suppress(np.linalg.LinAlgError):
                return partial(self._solve, scipy.linalg.cho_factor(matrix, check_finite=False))
        raise np.linalg.LinAlgError("Newton's equations are singular")

    def _solve(self, root: tuple[Array, bool], right: Array) -> Array:
        padded = np.pad(right.ravel(), (0, self._columns - right.size))
        return scipy.linalg.cho_solve(root, padded, check_finite=False)[: right.size].reshape(right.shape)

    def _gram(self, block: JacobianRows) -> Array:
        multiples = np.linalg.norm(block.blocks, axis=(1, 2)) / np.linalg.norm(block.blocks[0])
        across = block.nodes * multiples[:, None]
        return np.kron(across.T @ across, block.blocks[0].T @ block.blocks[0])

    def _sparse(self, block: JacobianRows) -> Any:
        starts, shape = np.arange(len(block.nodes) + 1), (math.prod(block.blocks.shape[:2]), self._columns)
        return sum(scipy.sparse.bsr_array((end.blocks, end.nodes, starts), shape).tocsr() for end in block.ends)


class BasisSystem:
    """Where theta's `coupled` entries lie in a basis. J is then dense, and its QR factors serve as they are."""

    def __init__(self, count: int, basis: Basis, coupled: Array, hubs: int, rows: float) -> None:
        self._count, self._basis, self._coupled, self._hubs = count, basis, coupled, hubs
        columns = float(basis.rank * coupled.sum() + count * (~coupled).sum() + hubs * len(coupled))
        self.flops, self.numbers = 4 * rows * columns**2, 4 * rows * columns

    def factor(self, rows: Sequence[JacobianRows]) -> Solve:
        count, entries = self._count, np.eye(len(self._coupled))
        confined = scipy.sparse.kron(self._basis.vectors, entries[:, self._coupled])
        free = scipy.sparse.kron(scipy.sparse.eye_array(count), entries[:, ~self._coupled])
        hubs = scipy.sparse.eye_array(self._hubs * len(entries))
        columns = scipy.sparse.block_diag([scipy.sparse.hstack([confined, free]), hubs]).toarray()
        by_node = columns.reshape(count + self._hubs, len(entries), -1)

        def seen(nodes: Array) -> Array:
            return by_node[nodes] if nodes.ndim == 1 else np.tensordot(nodes, by_node[:count], 1)

        parts = [sum(end.blocks @ seen(end.nodes) for end in block.ends) for block in rows]
        root = np.linalg.qr(np.concatenate([np.reshape(part, (-1, columns.shape[1])) for part in parts]), mode="r")
        strata = columns[: count * len(entries)]

        def solve(right: Array) -> Array:
            solved = scipy.linalg.cho_solve((root, False), right.ravel() @ strata, check_finite=False)
            return (strata @ solved).reshape(right.shape)

        return solve


def affordable_system(shard: Shard, memory: float, max_flops: float) -> NewtonSystem | None:
    """The system for Newton's equations, or None if it costs too much or some term has no atoms. Not collective."""
    described = [term.as_atoms() for term in shard.regularizers]
    if any(term_atoms is None for term_atoms in described):
        return None
    atoms = [atom for term_atoms in described for atom in term_atoms or ()]
    graph, size, basis = shard.graph, shard.space.size, shard.problem.basis
    parts = shard.problem.parts if shard.coupled.any() else ()
    edges = sum(part.graph.edge_count * (1 if part.graph.order == 1 else 3) for part in parts)
    hubs = sum(isinstance(atom, Norms) and atom.over is Over.STRATA for atom in atoms) * (graph.count > 1)
    blocks = float(graph.count * (3 + len(atoms)) + edges)
    if blocks > settings.MAX_BLOCKS or blocks * size**3 > max_flops or 8 * blocks * size**2 > memory:
        return None
    system: NewtonSystem
    if basis is None and graph.interactions != 1:
        system = DenseSystem(graph.count, size, hubs, edges)
    elif basis is None:
        pairs = [(np.tile(np.arange(graph.count), hubs), np.repeat(np.arange(hubs) + graph.count, graph.count))]
        for part in parts:
            pairs += [pair for stencil in part.graph.differences for pair in itertools.combinations(stencil.nodes.T, 2)]
        heads, tails = np.concatenate(pairs, axis=1)
        system = SparseSystem(graph.count, size, hubs, heads, tails, max_flops)
    else:
        system = BasisSystem(graph.count, basis, shard.problem.coupled, hubs, blocks * size)
    # Beside the system, the terms keep their rows and a few dozen arrays each.
    needed = 8 * (system.numbers + blocks * size * (size + 30))
    return system if system.flops <= max_flops and needed <= memory else None
