"""The variance of the total of a series whose terms depend on each other."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array

_MOST_CELLS = 2048


@dataclass(frozen=True)
class SumsByKey:
    """Sums by time or by group, which add up over blocks of rows in any order.

    Too many keys are merged with their neighbours, at a width that is a power of two.
    """

    keys: Array  # (cells,), rising
    sums: Array  # (columns, cells)
    width: float = 0.0

    @staticmethod
    def of(keys: Array, sums: Array, width: float = 0.0) -> "SumsByKey":
        keys, which = np.unique(np.floor(keys / width) * width if width else keys, return_inverse=True)
        sums = np.array([np.bincount(which, column, len(keys)) for column in sums])
        if len(keys) <= _MOST_CELLS:
            return SumsByKey(keys, sums, width)
        # At any smaller width, every few-th key would still have a cell of its own.
        least = np.diff(keys[:: (len(keys) - 1) // _MOST_CELLS]).min()
        return SumsByKey.of(keys, sums, max(2 * width, 2.0 ** math.floor(math.log2(least))))

    def __add__(self, other: "SumsByKey") -> "SumsByKey":
        keys, sums = np.append(self.keys, other.keys), np.hstack([self.sums, other.sums])
        return SumsByKey.of(keys, sums, max(self.width, other.width))


class LongRun(NamedTuple):
    variance: float
    df: int  # its degrees of freedom
    persistence: float  # the correlation at lag one


def long_run(series: Array) -> LongRun:
    """Estimate it for a centred series u of length T, or sum it over the columns of a (T, columns) array.

    It is the mean square of the v slowest cosine projections, sqrt(2) sum_t u_t cos(pi j (t + 1/2) / T): the
    equal-weighted cosine estimator, with v = 0.4 T^(2/3). A series with lag-one correlation r has a flat spectrum only
    up to about v = T (1 - r) / (2 pi), so no more are taken.
    """
    length, squares = len(series), float(np.vdot(series, series))
    persistence = float(np.vdot(series[1:], series[:-1])) / squares if squares else 0.0
    df = max(int(min(0.4 * length ** (2 / 3), length * (1 - persistence) / (2 * math.pi))), 3)
    frequencies = np.arange(1, df + 1)
    spectrum = np.fft.fft(series.T, 2 * length).take(frequencies, axis=-1, mode="wrap")
    projections = (spectrum * np.exp(-0.5j * math.pi * frequencies / length)).real
    return LongRun(2 * float(np.square(projections).sum()) / df, df, persistence)
