"""The trading policy of Tuck and Boyd, section 3.1."""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

AVERSION, LEVERAGE = 0.15, 2
TRADING_DAYS = 252


def markowitz(covariances: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Maximizes means' w - AVERSION w' covariance w, over sum(w) = 1 and |w|_1 <= LEVERAGE.

    Takes (..., n, n) and (n,), both for returns in percent, and gives (..., n).
    """
    stack = covariances.reshape(-1, len(means), len(means))
    weights = cp.Variable(stack.shape[:2])
    variance = cp.quad_form(cp.vec(weights, order="C"), sparse.block_diag(stack, format="csc"), assume_PSD=True)
    limits = [cp.sum(weights, axis=1) == 1, cp.sum(cp.abs(weights), axis=1) <= LEVERAGE]
    problem = cp.Problem(cp.Maximize(cp.sum(weights @ means) - AVERSION * variance), limits)
    problem.solve(solver=cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise ArithmeticError(f"the portfolio problem ended as {problem.status}")
    return weights.value.reshape(covariances.shape[:-1])


def uniform_risk(covariances: np.ndarray) -> np.ndarray:
    """The standard deviation of the return with equal weights."""
    return np.sqrt(covariances.mean(axis=(-2, -1)))


def performance(returns: pd.Series) -> dict[str, float]:
    """From daily returns as fractions."""
    return {
        "annualized risk": returns.std(ddof=0) * TRADING_DAYS**0.5,
        "annualized return": returns.mean() * TRADING_DAYS,
        "final value": (1 + returns).prod(),
    }
