"""Sparse Cholesky factorization of a matrix of dense blocks, by the multifrontal method of Duff and Reid.

SciPy has only a sparse LU, which works number by number: on such matrices it takes six times as long.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import spilu

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior import settings


@dataclass(frozen=True)
class Front:
    """Nodes that are eliminated together, and the later ones that they touch. Nodes go by their rank."""

    pivots: Array
    border: Array
    children: list[int]


class Elimination:
    """The order in which to eliminate `count` nodes of `size` unknowns, where `heads` and `tails` are linked.

    The last `hubs` nodes, which may touch all the others, go last.
    """

    def __init__(self, count: int, size: int, heads: Array, tails: Array, hubs: int, most_flops: float) -> None:
        self.size = size
        self.ranks = np.r_[_minimum_degree(count - hubs, heads, tails), count - hubs : count]
        early, late = np.sort([self.ranks[heads], self.ranks[tails]], axis=0)
        self.fronts: list[Front] = []
        self.flops = self.numbers = 0.0
        self._grow(scipy.sparse.csr_array((np.ones(len(early)), (early, late)), (count, count)), most_flops)
        owners = np.zeros(count, np.intp)
        for place, front in enumerate(self.fronts):
            owners[front.pivots] = place
            wide, tall = len(front.pivots) * size, len(front.border) * size
            self.numbers += wide * (wide + tall)
        order = np.argsort(owners[early], kind="stable")
        self._links = np.split(order, np.searchsorted(owners[early][order], np.arange(1, len(self.fronts))))
        self._early, self._late, self._flipped = early, late, self.ranks[heads] < self.ranks[tails]
        self._repeats = len(np.unique(early.astype(np.int64) * count + late)) < len(early)

    def _grow(self, later: scipy.sparse.csr_array, most_flops: float) -> None:
        """Find the fronts, children first. It gives up, with only some, once they cost more than `most_flops`."""
        waiting: dict[int, list[tuple[list[int], set[int], list[int]]]] = defaultdict(list)
        for node, (start, stop) in enumerate(itertools.pairwise(later.indptr.tolist())):
            below = waiting.pop(node, [])
            border = set(later.indices[start:stop].tolist()).union(*(theirs for _, theirs, _ in below)) - {node}
            self.flops += (len(border) + 1) ** 2 * self.size**3
            if self.flops > most_flops:
                return
            pivots = [node]
            children: list[int] = []
            for child_pivots, child_border, grandchildren in sorted(below, key=lambda child: -len(child[1])):
                zeros = len(border) + len(pivots) - len(child_border)
                if zeros <= len(border) // 16 or (len(child_pivots) + len(pivots)) * self.size <= settings.MIN_FRONT:
                    pivots, children = child_pivots + pivots, children + grandchildren
                else:
                    children.append(self._close(child_pivots, child_border, grandchildren))
            if border:
                waiting[min(border)].append((pivots, border, children))
            else:
                self._close(pivots, border, children)

    def _close(self, pivots: list[int], border: set[int], children: list[int]) -> int:
        self.fronts.append(Front(np.sort(pivots), np.array(sorted(border), np.intp), children))
        return len(self.fronts) - 1

    def factor(self, diagonal: Array, links: Array) -> "Factors | None":
        """From each node's block, and each link's at (head, tail). None if the matrix is not positive definite."""
        size, diagonal = self.size, diagonal[np.argsort(self.ranks)]
        columns: dict[int, tuple[Array, Array]] = {}
        updates: dict[int, Array] = {}
        for place in self._depth_first():
            front, linked = self.fronts[place], self._links[place]
            nodes, count = np.r_[front.pivots, front.border], len(front.pivots)
            # Only lower triangles are kept up: `left` has the pivots' columns, and `corner` the border's.
            left = np.zeros((len(nodes) * size, count * size), order="F")
            corner = np.zeros((len(front.border) * size,) * 2, order="F")
            blocks = left.T.reshape(count, size, len(nodes), size)
            blocks[range(count), :, range(count)] = diagonal[front.pivots]
            early, late = np.searchsorted(nodes, [self._early[linked], self._late[linked]])
            turned = np.where(self._flipped[linked, None, None], links[linked], links[linked].transpose(0, 2, 1))
            if self._repeats:
                np.add.at(blocks.transpose(0, 2, 1, 3), (early, late), turned)
            else:
                blocks[early, :, late] = turned
            for child in front.children:
                _extend_add(left, corner, np.searchsorted(nodes, self.fronts[child].border), updates.pop(child), size)
            root, failed = lapack.dpotrf(left[: count * size], lower=True)
            if failed:
                return None
            below = left[count * size :]
            if len(below):
                below = blas.dtrsm(1.0, root, below, side=True, lower=True, trans_a=True)
                updates[place] = blas.dsyrk(-1.0, below, beta=1.0, c=corner, lower=True, overwrite_c=True)
            columns[place] = root, below if len(below) else below.copy()
        return Factors(self.ranks, [(self.fronts[place], *blocks) for place, blocks in columns.items()])

    def _depth_first(self) -> list[int]:
        """An order in which few updates wait for their parents."""
        order, pending = [], [place for place, front in enumerate(self.fronts) if not len(front.border)]
        while pending:
            order.append(pending.pop())
            pending += self.fronts[order[-1]].children
        return order[::-1]


@dataclass(frozen=True)
class Factors:
    ranks: Array
    columns: list[tuple[Front, Array, Array]]

    def solve(self, right: Array) -> Array:
        """For (nodes, size)."""
        x = np.empty_like(right)
        x[self.ranks], size = right, right.shape[1]
        for front, root, below in self.columns:
            solved = blas.dtrsv(root, x[front.pivots].ravel(), lower=True)
            x[front.pivots] = solved.reshape(-1, size)
            x[front.border] -= (below @ solved).reshape(-1, size)
        for front, root, below in reversed(self.columns):
            reduced = x[front.pivots].ravel() - x[front.border].ravel() @ below
            x[front.pivots] = blas.dtrsv(root, reduced, lower=True, trans=True).reshape(-1, size)
        return x[self.ranks]


def _minimum_degree(count: int, heads: Array, tails: Array) -> Array:
    """Each node's rank. SuperLU gives its ordering only with a factorization, so it is told to drop all fill."""
    inside = (heads < count) & (tails < count)
    links = scipy.sparse.csc_array((np.ones(inside.sum()), (heads[inside], tails[inside])), (count, count))
    links = links + links.T
    matrix = (scipy.sparse.diags_array(links.sum(axis=0) + 1) - links).tocsc()
    options = {"SymmetricMode": True}
    return spilu(matrix, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c


def _extend_add(left: Array, corner: Array, places: Array, update: Array, size: int) -> None:
    """Add a child's update at these places of its parent's front, a run of consecutive ones at a time."""
    width = left.shape[1]
    breaks = np.flatnonzero((np.diff(places) > 1) | (places[1:] * size == width)) + 1
    runs = [
        (start * size, stop * size, int(places[start]) * size)
        for start, stop in itertools.pairwise([0, *breaks.tolist(), len(places)])
    ]
    for first, (start, stop, column) in enumerate(runs):
        target, skipped = (left, 0) if column < width else (corner, width)
        columns = target[:, column - skipped : column - skipped + stop - start]
        for top, bottom, row in runs[first:]:
            columns[row - skipped : row - skipped + bottom - top] += update[top:bottom, start:stop]
