"""Putting rows in groups, and summing over ragged groups without a loop over them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from stratdsl.numerics.arrays import Array


def label_key(label: str) -> str:
    """Return what two spellings of one label share, whatever their letter case, spacing and Unicode form."""
    return _folded(label if label.isascii() else unicodedata.normalize("NFC", "".join(map(_plain, label))))


def _folded(label: str) -> str:
    if label.startswith(("'-", "'+", "'=", "'@")):  # as it is written for a spreadsheet
        label = label[1:]
    return " ".join(label.casefold().split())


def _plain(character: str) -> str:
    """Undo full width and ligatures by NFKC, except where that would change the meaning, as in 10² and 1½."""
    meaningful = unicodedata.decomposition(character).startswith(("<super>", "<sub>", "<fraction>"))
    return character if meaningful else unicodedata.normalize("NFKC", character)


def _number_key(label: str) -> str:
    """Return a code without the leading zeros that it loses when it is read as a number."""
    key = label_key(label)
    return match[1] if (match := re.fullmatch(r"0*([0-9]+)(\.0*)?", key)) else key


def places(labels: Iterable[str], levels: Sequence[str]) -> list[int]:
    """Return each label's place among the levels, or -1.

    The closest match wins: the exact one, then another spelling, then the only level that is the same whole number.
    """
    labels = list(labels)
    matches = [-1] * len(labels)
    for key in (str, _folded, label_key, _number_key):
        if -1 in matches:
            keys = [*map(key, levels)]
            counts = Counter(keys if key is _number_key else ())
            index = {spelling: i for i, spelling in enumerate(keys) if counts[spelling] < 2}
            matches = [index.get(key(label), -1) if i < 0 else i for label, i in zip(labels, matches, strict=True)]
    return matches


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
        """Lay (rows, ...) out as (tiles, width, ...), filled out with zeros."""
        if len(self.owners) * self.width == len(rows):
            padded = np.array(rows, order="C")
        else:
            # Gathering rows is several times quicker than scattering them.
            sources = np.full(len(self.owners) * self.width, len(rows))
            sources[self._slots] = np.arange(len(rows))
            padded = np.concatenate([rows, np.zeros((1, *rows.shape[1:]), rows.dtype)]).take(sources, axis=0)
        return padded.reshape(len(self.owners), self.width, *rows.shape[1:])

    def unpad(self, padded: Array) -> Array:
        return padded.reshape(-1, *padded.shape[2:]).take(self._slots, axis=0)

    def total(self, per_tile: Array) -> Array:
        """Sum (tiles, ...) into (groups, ...)."""
        return run_sums(per_tile, self._first)

    def scatter(self, per_tile: Array, count: int) -> Array:
        """Sum (tiles, ...) into (count, ...), with zeros for the groups that have no rows."""
        sums = np.zeros((count, *per_tile.shape[1:]))
        sums[self.groups] = self.total(per_tile)
        return sums


def group_products(rows: Array, matrices: Array, groups: Array) -> Array:
    """Multiply each of the (rows, p) by its group's one of the (groups, p, q) matrices."""
    order = sorting(groups) if (np.diff(groups) < 0).any() else slice(None)
    tiles, products = Tiles(groups[order]), np.empty((len(rows), matrices.shape[2]), np.result_type(rows, matrices))
    products[order] = tiles.unpad(tiles.pad(rows[order]) @ matrices[tiles.owners])
    return products


def golden_sequence(places: Array) -> Array:
    """Return the fractional parts of these multiples of the golden ratio, which spread evenly with no period."""
    return places * ((math.sqrt(5) - 1) / 2) % 1


def sorting(labels: Array) -> Array:
    """Return the stable order of labels that are not negative. NumPy sorts 16-bit ones far faster, by radix."""
    return np.argsort(labels.astype(np.uint16) if labels.max(initial=0) < 1 << 16 else labels, kind="stable")


def run_starts(labels: Array) -> Array:
    """Return where each run of equal labels starts."""
    return np.concatenate([[len(labels) > 0], labels[1:] != labels[:-1]]).nonzero()[0]


def run_sums(values: Array, starts: Array) -> Array:
    """Return sums of consecutive runs along the first axis."""
    if len(starts) == len(values):
        return values
    if len(starts) == 1:
        return values.sum(axis=0, keepdims=True)
    if values[0].size < 16 or (lengths := np.diff(starts, append=len(values))).max() > 64:
        return np.add.reduceat(values, starts, axis=0)
    # reduceat walks down one column at a time, which is slow on wide rows: add the runs' i-th rows together instead.
    sums = values[starts]
    for offset in range(1, lengths.max()):
        longer = np.flatnonzero(lengths > offset)
        sums[longer] += values[starts[longer] + offset]
    return sums
