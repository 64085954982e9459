"""What fitted precision matrices say about rows."""

import math
from collections.abc import Iterator

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import Tiles, run_starts, sorting
from stratdsl.numerics.linalg import chunks, diagonals, inverse, unit_diagonal
from stratdsl.terms.losses.base import Parameters


def _runs(fitted: Parameters, strata: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Chunks of the rows whose stratum is not singular: the rows, their distinct precisions, and each row's one."""
    regular = np.flatnonzero(~fitted["singular"][strata])
    regular = regular[sorting(strata[regular])]
    for run in chunks(len(regular), fitted["theta"][0].size, 1 << 21):
        ordered = strata[regular[run]]
        yield (
            regular[run],
            fitted["theta"][ordered[run_starts(ordered)]],
            np.cumsum(np.diff(ordered, prepend=ordered[0]) > 0),
        )


def distances(fitted: Parameters, strata: Array, residuals: Array) -> tuple[Array, Array]:
    """Each row's squared Mahalanobis distance and negative log-likelihood: NaN and infinite in a singular stratum."""
    squares, losses = np.full(len(strata), np.nan), np.full(len(strata), np.inf)
    for rows, precisions, which in _runs(fitted, strata):
        factors = np.linalg.cholesky(precisions)
        tiles = Tiles(which)
        whitened = tiles.unpad(tiles.pad(residuals[rows]) @ factors[tiles.owners])
        squares[rows] = np.einsum("ri,ri->r", whitened, whitened)
        logs = np.log(diagonals(factors)).sum(axis=1)
        losses[rows] = (squares[rows] + residuals.shape[1] * math.log(2 * math.pi)) / 2 - logs[which]
    return squares, losses


def conditional(fitted: Parameters, strata: Array, residuals: Array, known: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the other columns' residuals, given those marked `known`."""
    shape = len(strata), np.count_nonzero(~known)
    means, deviations = np.full(shape, np.nan), np.full(shape, np.inf)
    for rows, precisions, which in _runs(fitted, strata):
        covariances = inverse(precisions[:, ~known][:, :, ~known])
        gains = -covariances @ precisions[:, ~known][:, :, known]
        means[rows] = (gains[which] @ residuals[rows][:, known, None])[:, :, 0]
        deviations[rows] = np.sqrt(diagonals(covariances))[which]
    return means, deviations


def draw(fitted: Parameters, strata: Array, random: np.random.Generator) -> Array:
    noise = random.standard_normal((len(strata), fitted["theta"].shape[1]))
    drawn = np.full(noise.shape, np.nan)
    for rows, precisions, which in _runs(fitted, strata):
        drawn[rows] = (noise[rows, None, :] @ np.linalg.inv(np.linalg.cholesky(precisions))[which])[:, 0]
    return drawn


def covariances(fitted: Parameters) -> Array:
    """NaN in a singular stratum, whose variance is infinite in some direction."""
    result = np.full(fitted["theta"].shape, np.nan)
    result[~fitted["singular"]] = inverse(fitted["theta"][~fitted["singular"]])
    return result


def partial_correlations(precisions: Array) -> Array:
    partial = 0.0 - unit_diagonal(precisions)[0]
    diagonals(partial)[...] = 1
    return partial
