"""Forecast against realized volatility through time, for the mean of the columns: an equally weighted portfolio."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array

_MOST_WINDOWS, _USUAL_WINDOW = 300, 21


def windows(times: Array, realized: Array, variances: Mapping[str, Array], dated: bool) -> dict[str, Any] | None:
    """Return root mean squares over runs of rows in time, as `Record.volatility` holds them. All arrays are (rows,)."""
    rows = np.flatnonzero(np.isfinite([times, realized, *variances.values()]).all(axis=0))
    if not len(rows):
        return None
    rows = rows[np.argsort(times[rows], kind="stable")]
    length = max(min(_USUAL_WINDOW, len(rows) // 20), -(-len(rows) // _MOST_WINDOWS), 1)
    runs = np.array_split(rows, len(rows) // length)
    squares = {"realized": realized**2, **variances}
    curves = {name: [float(np.sqrt(values[run].mean())) for run in runs] for name, values in squares.items()}
    return {"times": [float(times[run[len(run) // 2]]) for run in runs], "dated": dated, "rows": length, **curves}


def as_written(times: Array, dated: bool) -> Array:
    """Days since 1970 as times again, and whole numbers as such."""
    if dated:
        return np.round(times * 86_400_000).astype("datetime64[ms]")
    return times.astype(np.int64) if np.array_equal(times, np.round(times)) else times
