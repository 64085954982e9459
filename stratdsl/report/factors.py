"""A factor as the axis of a picture, with level i at position i."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.data.strata import Axis
from stratdsl.errors import printable
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True)
class Scale:
    name: str
    levels: list[str]
    marks: list[str]  # mark i stands at position i + offset
    offset: float
    ordered: bool


def scale(axis: Axis, step: int = 1) -> Scale:
    """Of every `step`-th level. Bins are marked at their edges, spelled as in their labels."""
    name, levels = printable(axis.name), [printable(level) for level in axis.levels[::step]]
    if axis.edges is None:
        return Scale(name, levels, levels, 0, axis.call.ordered or all(level.isdecimal() for level in levels))
    ends = [level[1:-1].split(", ") for level in levels]
    return Scale(name, levels, [low for low, _ in ends] + [ends[-1][1]], -0.5, True)


def grid(shape: Sequence[int], places: Sequence[Sequence[int]]) -> Array:
    """The flattened strata at each combination of these levels, with an axis for each factor."""
    return np.asarray(np.ravel_multi_index(np.ix_(*places), shape) if shape else 0)
