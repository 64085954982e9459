"""Matrices that are block diagonal once their rows and columns are put in order."""

import numpy as np

from stratdsl.numerics.arrays import Array

_WIDE = 128  # columns, below which factorizing a matrix costs less than looking for its blocks


def connected_components(adjacent: Array) -> list[Array]:
    """List the sorted nodes of each component of a symmetric (n, n) boolean matrix, reading each row once."""
    unseen, components = np.ones(len(adjacent), bool), []
    for node in range(len(adjacent)):
        if unseen[node]:
            unseen[node], fronts = False, [np.array([node])]
            while len(front := np.flatnonzero(adjacent[fronts[-1]].any(axis=0) & unseen)):
                unseen[front] = False
                fronts.append(front)
            components.append(np.sort(np.concatenate(fronts)))
    return components


def principal(stack: Array, columns: Array) -> Array:
    """Take from (K, n, n) the (K, blocks, size, size) submatrices on each row of the (blocks, size) `columns`."""
    return stack[:, columns[:, :, None], columns[:, None, :]]


def diagonal_blocks(stack: Array) -> list[tuple[Array | slice, Array]]:
    """List each size of block that symmetric (K, n, n) matrices share: its columns, and (K, blocks, size, size).

    The columns are flat, block after block. Narrow or connected matrices are one block, and are not copied.
    """
    if stack.shape[1] < _WIDE or len(blocks := connected_components((stack != 0).any(axis=0))) == 1:
        return [(slice(None), stack[:, None])]
    sizes = sorted({len(block) for block in blocks})
    groups = [np.array([block for block in blocks if len(block) == size]) for size in sizes]
    return [(columns.ravel(), principal(stack, columns)) for columns in groups]
