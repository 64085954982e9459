"""Putting rows in groups, and summing over ragged groups without a loop over them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from stratdsl.arrays import Array


def label_key(label: str) -> str:
    """What two spellings of one label share."""
    return " ".join(label.casefold().split())


def places(labels: Iterable[str], levels: Sequence[str]) -> list[int]:
    """Each label's place among the levels, in any letter case and spacing if none matches exactly; else -1."""
    index = {label_key(level): i for i, level in enumerate(levels)} | {level: i for i, level in enumerate(levels)}
    return [index.get(label, index.get(label_key(label), -1)) for label in labels]


class Tiles:
    """Rows sorted by group, padded into equal tiles, so that sums over ragged groups are batched products."""

    def __init__(self, groups: Array) -> None:
        starts = run_starts(groups)
        counts = np.diff(starts, append=len(groups))
        self.groups = groups[starts]
        self.width = max(1, math.ceil(len(groups) / max(len(starts), 1)))
        tiles = -(-counts // self.width)
        self._first = np.cumsum(tiles) - tiles
        self.owners = np.repeat(self.groups, tiles)
        self._slots = np.arange(len(groups)) + np.repeat(self._first * self.width - starts, counts)

    def pad(self, rows: Array) -> Array:
        """(rows, ...) -> (tiles, width, ...), filled out with zeros."""
        padded = np.zeros((len(self.owners) * self.width, *rows.shape[1:]), rows.dtype)
        padded[self._slots] = rows
        return padded.reshape(len(self.owners), self.width, *rows.shape[1:])

    def unpad(self, padded: Array) -> Array:
        return padded.reshape(-1, *padded.shape[2:])[self._slots]

    def total(self, per_tile: Array) -> Array:
        """(tiles, ...) -> (groups, ...), summed."""
        return run_sums(per_tile, self._first)

    def scatter(self, per_tile: Array, count: int) -> Array:
        """(tiles, ...) -> (count, ...), summed, with zeros for the groups that have no rows."""
        sums = np.zeros((count, *per_tile.shape[1:]))
        sums[self.groups] = self.total(per_tile)
        return sums


def sorting(labels: Array) -> Array:
    """The stable order of labels that are not negative. NumPy sorts 16-bit ones by radix, which is far faster."""
    return np.argsort(labels.astype(np.uint16) if labels.max(initial=0) < 1 << 16 else labels, kind="stable")


def run_starts(labels: Array) -> Array:
    """Where each run of equal labels starts."""
    return np.flatnonzero(np.diff(labels, prepend=labels[:1] - 1))


def run_sums(values: Array, starts: Array) -> Array:
    """Sums of consecutive runs along the first axis."""
    if len(starts) == len(values):
        return values
    if len(starts) == 1:
        return values.sum(axis=0, keepdims=True)
    lengths = np.diff(starts, append=len(values))
    if values[0].size < 16 or lengths.max() > 64:
        return np.add.reduceat(values, starts, axis=0)
    # reduceat walks down one column at a time, which is slow on wide rows: add the runs' i-th rows together instead.
    sums = values[starts]
    for offset in range(1, lengths.max()):
        longer = np.flatnonzero(lengths > offset)
        sums[longer] += values[starts[longer] + offset]
    return sums
