"""The block-diagonal matrix that takes every stratum's coefficients to its rows' predictions."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import Tiles, run_starts


class Design:
    """From the rows' sorted `strata` and their (rows, size) features `x`, for `count` strata."""

    def __init__(self, strata: Array, x: Array, count: int) -> None:
        import scipy.sparse

        self.strata, self.x, self.count = strata, x, count
        rows, size = x.shape
        layout = x.ravel(), (strata[:, None] * size + np.arange(size)).ravel(), size * np.arange(rows + 1)
        self.matrix = scipy.sparse.csr_array(layout, (rows, count * size))
        self._transpose, self._tiles = self.matrix.T, Tiles(strata)
        self._padded = self._tiles.pad(x)

    def __call__(self, theta: Array) -> Array:
        """Take (strata, size) theta to the (rows,) predictions x' theta."""
        return self.matrix @ theta.ravel()

    def adjoint(self, u: Array) -> Array:
        """Take (rows,) u to the (strata, size) X' u."""
        return (self._transpose @ u).reshape(self.count, -1)

    def sums(self, values: Array) -> Array:
        """Sum (rows,) values into (strata,)."""
        return np.bincount(self.strata, values, self.count).astype(float)

    def grams(self, weights: Array) -> Array:
        """Return the (strata, size, size) X' diag(weights) X."""
        weighted = self._padded * self._tiles.pad(weights)[:, :, None]
        return self._tiles.scatter(self._padded.transpose(0, 2, 1) @ weighted, self.count)

    def roots(self, weights: Array) -> Array:
        """Return (strata, size, size) R with R'R = `grams`, by QR, which keeps the light rows beside the heavy."""
        size, owners = self.x.shape[1], self._tiles.owners
        roots = np.zeros((self.count, size, size))
        blocks = self._padded * self._tiles.pad(np.sqrt(weights))[:, :, None]
        while len(owners):
            if blocks.shape[1] > size:
                blocks = np.asarray(np.linalg.qr(blocks, "r"))
            else:
                blocks = np.pad(blocks, ((0, 0), (0, size - blocks.shape[1]), (0, 0)))
            # A stratum with one block is done. The others' blocks are stacked in pairs.
            if len(starts := run_starts(owners)) == len(owners):
                roots[owners] = blocks
                break
            counts = np.diff(starts, append=len(owners))
            roots[owners[starts[counts == 1]]] = blocks[starts[counts == 1]]
            places, totals = np.arange(len(owners)) - np.repeat(starts, counts), np.repeat(counts, counts)
            first = np.flatnonzero((places % 2 == 0) & (totals > 1))
            paired = (places + 1 < totals)[first]
            owners, blocks = owners[first], np.hstack([blocks[first], blocks[first + paired] * paired[:, None, None]])
        return roots
