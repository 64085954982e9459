"""Checks across columns: a row of totals, a matrix in place of rows, and collinearity up to rounding."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import unit_diagonal

_CHANCE = 1e-3  # that a row matches the sums by accident
_DIGITS = 12  # beyond which a number counts as not rounded
_FOOT = 3  # rows at the end, where totals may be followed by means
_HEAD = 500  # rows in which to look for a matrix that is wider than the model


@dataclass(frozen=True)
class Candidate:
    """A row that stands where totals would, or holds a column's largest value."""

    row: int  # in its block
    place: str
    values: Array
    onward: Array | float  # at the block's foot, each column's sum from this row on


@dataclass(frozen=True)
class Excerpt:
    """A few rows of a block, with its sums. Arrays have a last axis of columns."""

    origin: str
    rows: int
    sums: Array
    largest: Array  # in size
    candidates: list[Candidate]
    head: Array  # the first rows, complete or not
    sample: Array  # of the usable rows

    @staticmethod
    def of(block: Block, names: Sequence[str], usable: Array, share: int, width: int) -> "Excerpt":
        """`share` is the size of the sample, and `width` that of the file's header."""
        columns, count = [block.values[Column(name, Kind.NUMBER)] for name in names], len(block)

        def take(rows: Array | slice) -> Array:
            return np.array([column[rows] for column in columns]).T if columns else np.zeros((0, 0))

        filled = columns if usable.all() else [np.nan_to_num(column) for column in columns]
        peaks = [int(max(column.argmax(), column.argmin(), key=lambda row: abs(column[row]))) for column in filled]
        rows = sorted(row for row in {0, *peaks[:3], *range(max(count - _FOOT, 0), count)} if usable[row])
        sums = np.array([column.sum() for column in filled])
        candidates = []
        for row in rows:
            onward = np.array([column[row:].sum() for column in filled]) if row >= count - _FOOT else 0.0
            candidates.append(Candidate(row, block.place(row), np.array([column[row] for column in columns]), onward))
        largest = np.array([abs(column[row]) for column, row in zip(filled, peaks, strict=True)])
        sampled = np.flatnonzero(usable)
        if len(sampled) > share:
            sampled = np.random.default_rng(0).choice(sampled, share, replace=False)
        head = take(slice(max(min(width, _HEAD), len(names)) if block.lines[0] <= _HEAD else 0))
        return Excerpt(block.origin, count, sums, largest, candidates, head, take(sampled))


def rounding(sample: Array) -> Array:
    """Give each column's root mean square unit in the last place, for fixed decimals, significant digits or float32."""
    sample = sample[:: max(len(sample) // 100, 1)]
    sizes = np.where(np.abs(sample) > 1e-100, np.abs(sample), np.nan)
    leading = 10 ** np.floor(np.log10(sizes))
    top = np.fmax.reduce(leading, axis=0, initial=1e-100)
    units = np.where((sample.astype(np.float32) == sample).all(axis=0), leading * 2e-7, 0.0)
    digits = 10.0 ** -np.arange(_DIGITS)[:, None, None]
    for candidates in (np.minimum(top * digits, 1.0), leading * digits):  # each is (digits, 1 or rows, columns)
        # The first few rows rule out most, and all in a column that was never rounded.
        for digit in np.flatnonzero(_are_whole(sizes[:4] / candidates[:, :4]).any(axis=1)):
            exact = _are_whole(sizes / candidates[digit])
            units = np.where(exact, np.fmax(units, candidates[digit]), units)
            if exact.all():
                break
    return np.sqrt(np.square(np.nan_to_num(units)).mean(axis=0))


def _are_whole(numbers: Array) -> Array:
    """Tell which columns of (..., rows, columns) have only whole numbers, or NaN."""
    return ~(np.abs(numbers - np.rint(numbers)) > 1e-3).any(axis=-2)


def total_rows(excerpts: Sequence[Excerpt], sample: Array) -> list[tuple[str, Array]]:
    """Give the place and values of each row that holds its file's other rows' sums, in half the columns or more."""
    files = (list(parts) for _, parts in itertools.groupby(excerpts, key=lambda excerpt: excerpt.origin))
    return [row for parts in files for row in _totals_in_file(parts, sample)] if sample.size else []


def _totals_in_file(parts: list[Excerpt], sample: Array) -> Iterator[tuple[str, Array]]:
    sums, rows = np.cumsum([part.sums for part in parts], axis=0), np.cumsum([part.rows for part in parts])
    largest, count = np.max([part.largest for part in parts], axis=0), int(rows[-1])
    for part, through, stop in zip(parts, sums, rows, strict=True):
        for candidate in part.candidates:
            values, row = candidate.values, stop - part.rows + candidate.row
            others, at_edge = sums[-1] - values, row == 0 or row >= count - _FOOT
            targets = [others, others / 2]  # subtotals among the other rows double their sum
            if row >= max(count - _FOOT, 3):
                targets.append(through - candidate.onward)
            if count > 3 and any(_adds_up(values, target, largest, sample, count, at_edge) for target in targets):
                yield candidate.place, values


def _adds_up(values: Array, sums: Array, largest: Array, sample: Array, rows: int, at_edge: bool) -> bool:
    sizes, misses = np.abs(values), np.abs(values - sums)
    if 2 * (close := misses < 0.01 * sizes).sum() < len(values):
        return False
    units = np.maximum(rounding(np.vstack([values, sample])), 1e-9 * sizes)
    # The sums may have been taken before rounding, whose errors add up as the root of their number.
    matched = close & (misses <= units * (1 + np.sqrt(rows))) & (sizes >= 5 * units)
    if 2 * matched.sum() < len(values):
        return False
    chance = np.prod(np.maximum(misses, units)[matched] / sizes[matched])
    stands_out = bool((sizes >= largest)[matched].all())
    # The sum of one column of returns is about the size of its worst day.
    if matched.sum() == 1 and not at_edge and (sample[:, matched] * values[matched] < 0).any():
        return False
    # Any row could match by accident, but few stand at an edge, and fewer still hold the largest values.
    tries = (1 if at_edge else rows) * (1 / rows if stands_out else 10)
    return bool(chance * tries < _CHANCE)


def is_matrix(head: Array, places: Array, short: bool) -> bool:
    """Tell whether some of the first rows, spaced as the columns' `places` are, could be a covariance matrix.

    `short` is whether the file has no more rows than columns. Only then may a triangle be blank.
    """
    size, fewest = len(places), 2 if short else 3
    if size < fewest:
        return False
    for offset in range(len(head) - places.max()):
        first, second = head[offset + places[0], 1], head[offset + places[1], 0]
        if abs(first - second) > 1e-6 * abs(first):
            continue
        matrix, upper = head[offset + places], np.triu_indices(size, 1)
        if short:
            matrix = np.where(np.isnan(matrix), matrix.T, matrix)
        variances, between = np.diag(matrix), matrix[upper]
        if not ((variances > 0).all() and np.allclose(matrix, matrix.T, rtol=1e-6, atol=0) and between.any()):
            continue
        # Small whole numbers can be symmetric by accident.
        telling = (short or len(np.unique(between)) > 2) and (size > fewest or (matrix % 1).any())
        if telling and (between**2 < np.outer(variances, variances)[upper]).all():
            return True
    return False


def dependent_columns(sample: Array, centred: bool) -> list[int]:
    """Give the columns of a combination that varies no more than their rounding makes it, but is not exactly constant.

    Rounding to a unit u adds the variance u² / 12. In those units such a combination has a variance of about 1.
    """
    rows, size = sample.shape
    if size < 2 or rows < size + 5:
        return []
    units = rounding(sample)
    sample = sample - sample.mean(axis=0) if centred else sample
    spreads = sample.std(axis=0)
    # A coarse column, such as an indicator, varies little more than its rounding whatever the others do.
    fine = np.flatnonzero(spreads > (5 if rows >= 5 * size else 50) * units)
    if len(fine) < 2:
        return []
    sample, noise = sample[:, fine], np.maximum(units[fine] / np.sqrt(12), 1e-10 * spreads[fine])
    freedom = rows - len(fine)
    limit = 1.3 + 4 * np.sqrt(2 / freedom)
    if np.linalg.eigvalsh(unit_diagonal(sample.T @ sample)[0])[0] > limit * np.max(noise / spreads[fine]) ** 2 + 1e-12:
        return []
    _, singular, vectors = np.linalg.svd(sample / noise, full_matrices=False)
    variances = singular**2 / freedom
    if not len(within_rounding := np.flatnonzero((variances > 1e-3) & (variances < limit))):
        return []
    # How much each column's own variation enters the combination, against the rounding that is left.
    shares = np.abs(vectors[within_rounding[-1]]) * spreads[fine] / noise
    involved = fine[shares > max(3, 0.01 * shares.max())].tolist()
    return involved if len(involved) > 1 else []
