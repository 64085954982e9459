"""The exponentially weighted mean of y y', which is the usual yardstick for a covariance forecast."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks

HALF_LIVES = 5 * 2 ** (np.arange(19) / 2)  # from 5 to 2,560 rows


def forecasts(rows: Array, half_life: float, start: Array) -> tuple[Array, Array, Array]:
    """Each row's Gaussian nll, minimum-variance weights (rows, n), and the variance of the mean of its columns.

    The forecast is the weighted mean of y y' over earlier complete rows, with `start` (n, n) as n rows before the
    first. A row with holes is scored by its other cells.
    """
    size, decay, seen = rows.shape[1], 0.5 ** (1 / half_life), ~np.isnan(rows)
    losses, weights, variances = np.empty(len(rows)), np.empty(rows.shape), np.empty(len(rows))
    mean, mass, ridge = start.copy(), float(size), 1e-10 * np.diag(np.diag(start))
    for run in chunks(len(rows), size**2, 1 << 19):
        own, known = np.nan_to_num(rows[run]), seen[run]
        covariances = np.empty((len(own), size, size))
        for covariance, row, complete in zip(covariances, own, known.sum(axis=1) == size, strict=True):
            covariance[...] = mean
            if complete:
                mass = decay * mass + 1
                mean += (row[:, None] * row - mean) / mass
        covariances += ridge
        weights[run], variances[run] = minimum_variance(covariances), covariances.mean(axis=(1, 2))
        if not known.all():
            covariances = np.where(known[:, :, None] & known[:, None, :], covariances, np.eye(size))
        squares = (np.linalg.solve(covariances, own[:, :, None])[:, :, 0] * own).sum(axis=1)
        losses[run] = (squares + np.linalg.slogdet(covariances)[1] + known.sum(axis=1) * math.log(2 * math.pi)) / 2
    return losses, weights, variances


def minimum_variance(covariances: Array) -> Array:
    """inv(S) 1 / (1' inv(S) 1), as (rows, n), for each S of (rows, n, n)."""
    weights = np.linalg.solve(covariances, np.ones((*covariances.shape[:2], 1)))[:, :, 0]
    return weights / weights.sum(axis=1, keepdims=True)
