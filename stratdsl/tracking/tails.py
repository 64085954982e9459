"""A portfolio's value at risk and expected shortfall, in units of its forecast volatility, and Kupiec's test."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array


def is_enough(rows: int, level: float) -> bool:
    """Say whether some of this many earlier returns should be beyond the quantile."""
    return (rows + 1) * (1 - level) > 0.999


def _losses(standardized: Array) -> Array:
    """Returns that were too small for their forecasts are scaled up, since an optimized portfolio is fitted to them."""
    return -standardized / np.clip(np.sqrt(np.mean(standardized**2, axis=-1, keepdims=True)), 1e-100, 1)


def quantiles(standardized: Array, level: float) -> Array:
    """Return the value at risk along the last axis. A new loss is below the k-th of T with the chance k / (T + 1)."""
    return np.maximum(np.quantile(_losses(standardized), level, axis=-1, method="weibull"), 0)


def from_returns(standardized: Array, level: float) -> tuple[float, float]:
    """Return the two figures from one portfolio's earlier standardized returns."""
    losses, quantile = _losses(standardized), float(quantiles(standardized, level))
    return quantile, float(losses[losses >= quantile].mean()) if losses.max() >= quantile else quantile


def from_distribution(df: float, level: float) -> tuple[float, float]:
    """Return the two figures for a t of unit variance, or a Gaussian if df is infinite."""
    from scipy import stats

    distribution = stats.t(df) if math.isfinite(df) else stats.norm()
    quantile = distribution.ppf(level)
    shortfall = distribution.pdf(quantile) / (1 - level) * (1 + quantile**2 / df) / (1 - 1 / df)
    return float(quantile / distribution.std()), float(shortfall / distribution.std())


def kupiec(breaches: int, rows: int, level: float) -> float:
    """Return the p-value of the likelihood ratio test that a row is a breach with the chance 1 - level."""
    from scipy.special import chdtrc, rel_entr

    ratio = rel_entr([breaches, rows - breaches], [rows * (1 - level), rows * level]).sum()
    return float(chdtrc(1, 2 * max(ratio, 0)))
