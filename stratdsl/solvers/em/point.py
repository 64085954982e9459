"""Where EM stands between two steps."""

from dataclasses import dataclass
from typing import Any

from stratdsl.numerics.arrays import Array

MAX_STEPS = 500


@dataclass(frozen=True)
class Point:
    theta: Array  # (strata with rows, *shape)
    df: float


@dataclass(frozen=True)
class Restart:
    convex: Any
    point: Point
