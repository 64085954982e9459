"""Screening complex columns, which the Gaussian takes to be circular: alike in every phase."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np

from stratdsl.data.columns import Block, Mask
from stratdsl.data.table import Table
from stratdsl.errors import StratError, quote, quoted
from stratdsl.numerics.arrays import Array

_FEWEST_ROWS = 8
_CHANCE = 1e-6  # of a warning about a circular column
_NEGLIGIBLE = 0.3  # a circularity coefficient that costs under 0.05 nats a row


def refuse_nearly_real(table: Table, names: Sequence[str]) -> None:
    """Refuse a column of which under a tenth of the cells are complex, or only one among three or more."""
    parts = list(table.scan(partial(_unreal, names)))
    cells, unreal = np.sum([part[0] for part in parts], axis=0)
    few = (10 * unreal < cells) | ((unreal == 1) & (cells >= 3))
    if (nearly_real := few & (unreal > 0)).any():
        j = int(nearly_real.argmax())
        place, value = next(part[1][j] for part in parts if j in part[1])
        raise StratError(
            f"{place}, column {quote(names[j])}: {quote(str(value).strip('()'))} is complex, but "
            f"{cells[j] - unreal[j]:,} of the column's {cells[j]:,} numbers are real; correct or empty the cell. If it "
            "is meant, model the real and imaginary parts as real columns"
        )


def _unreal(names: Sequence[str], block: Block) -> tuple[Array, dict[int, tuple[str, complex]]]:
    """Count each column's numbers and those that are not real, and give the first of those with its place."""
    numbers = block.numbers(names)
    present = ~np.isnan(numbers)
    unreal = present & (numbers.imag != 0)
    firsts = {j: int(unreal[:, j].argmax()) for j in np.flatnonzero(unreal.any(axis=0)).tolist()}
    counts = np.array([present.sum(axis=0), unreal.sum(axis=0)])
    return counts, {j: (block.place(row), complex(numbers[row, j])) for j, row in firsts.items()}


def about_circularity(table: Table, names: Sequence[str], used: Mask, one_mean: bool) -> str:
    """Give a warning about the columns whose circularity coefficient |E (y - mean)²| / E |y - mean|² is far from zero.

    For any circular law, |sum y²|² / sum |y|⁴ is about exponential, however the variance differs between rows.
    Unless the strata have `one_mean`, theirs may lie along a line, and only columns that are mostly real are named.
    """
    parts = [part for part in table.scan(partial(_sums, names, used)) if part is not None]
    if not parts or (rows := sum(part[0] for part in parts)) < _FEWEST_ROWS:
        return ""
    pseudo, power, fourth, imaginary = np.abs(sum(part[1] for part in parts))
    if not imaginary.any():
        return (
            "the columns are stored as complex numbers, but no cell has an imaginary part; "
            "store them as real numbers, as the complex Gaussian's likelihood does not suit them"
        )
    far = one_mean & (pseudo > _NEGLIGIBLE * power) & (pseudo**2 > -np.log(_CHANCE) * fourth)
    if not (flagged := far | (10 * imaginary < rows)).any():
        return ""
    place, flat = next(part[2] for part in parts if part[2]), quoted(compress(names, flagged))
    return (
        f"the columns are complex (as at {place}), so the fit takes them to be circular, alike in every phase, and "
        f"{flat} is not; correct any slip, or model the real and imaginary parts as real columns"
    )


def _sums(names: Sequence[str], used: Mask, block: Block) -> tuple[int, Array, str] | None:
    """Count the rows; sum y², |y|² and |y|⁴ about the mean, and the cells that are not real; and place the first."""
    if not len(block := block.select(used(block))):
        return None
    numbers = block.numbers(names)
    unreal = numbers.imag != 0
    squares = np.square(numbers - numbers.mean(axis=0))
    sums = [values.sum(axis=0) for values in (squares, np.abs(squares), np.abs(squares) ** 2, unreal)]
    return len(block), np.array(sums), block.place(int(unreal.any(axis=1).argmax())) if unreal.any() else ""
