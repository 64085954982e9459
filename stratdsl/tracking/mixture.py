"""The weights of a mixture of covariance forecasts, by maximum likelihood."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks

# At weights w: twice the negative log-likelihood, its gradient, and its expected Hessian.
_Likelihood: TypeAlias = Callable[[Array], tuple[float, Array, Array]]

# The prior's term is -_PRIOR * sum(log w). It keeps every expert in play, and the weights even where rows are few.
_PRIOR = 0.5


def variance_weights(experts: Array, squares: Array, weights: Array) -> Array:
    """Return the w > 0 that minimizes sum_i weights_i (log v_i + squares_i / v_i), where v = experts @ w.

    `experts` is (cells, experts), and the others are (cells,).
    """
    by_expert, roots = np.ascontiguousarray(experts.T), np.sqrt(weights)

    def likelihood(w: Array) -> tuple[float, Array, Array]:
        variances = w @ by_expert
        ratios, scales, hessian = squares / variances, roots / variances, np.zeros((len(w), len(w)))
        for run in chunks(len(variances), len(w)):
            shares = by_expert[:, run] * scales[run]
            hessian += shares @ shares.T
        return weights @ (np.log(variances) + ratios), by_expert @ (weights * (1 - ratios) / variances), hessian

    return _minimize(likelihood, experts.shape[1])


def covariance_weights(experts: Array, moments: Array, weights: Array) -> Array:
    """The w > 0 that minimizes sum_i weights_i (log det S_i + tr inv(S_i) M_i), where S_i = sum_h w_h experts_ih.

    `experts` is (rows, experts, n, n), `moments` holds the M_i as (rows, n, n), and `weights` is (rows,).
    """
    count, size = experts.shape[1:3]
    # The Hessian only shapes the steps, so a few rows give it well enough.
    few = slice(None, None, max(1, len(moments) * size // 2000))

    def likelihood(w: Array) -> tuple[float, Array, Array]:
        mixed = np.einsum("h,rhij->rij", w, experts)
        inverses = np.linalg.inv(mixed)
        value = weights @ (np.linalg.slogdet(mixed)[1] + (inverses * moments).sum(axis=(1, 2)))
        by_entry = (inverses - inverses @ moments @ inverses).reshape(len(moments), -1, 1)
        gradient = weights @ (experts.reshape(len(moments), count, -1) @ by_entry)[:, :, 0]
        shares = inverses[few, None] @ experts[few]
        products = shares.reshape(len(shares), count, -1) @ shares.transpose(0, 3, 2, 1).reshape(len(shares), -1, count)
        return value, gradient, weights.sum() * np.average(products, 0, weights[few])

    return _minimize(likelihood, count) if len(moments) else np.full(count, 1 / count)


def _minimize(likelihood: _Likelihood, count: int) -> Array:
    """Fisher scoring with a backtracking search. The prior also pulls the weights' sum towards 1."""

    def posterior(w: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = likelihood(w)
        value += _PRIOR * (count * w.sum() - np.log(w).sum())
        return value, gradient + _PRIOR * (count - 1 / w), hessian + np.diag(_PRIOR / w**2)

    w = np.full(count, 1 / count)
    value, gradient, hessian = posterior(w)
    for _ in range(60):
        step = -w * np.linalg.lstsq(hessian * np.outer(w, w), gradient * w)[0]
        if -gradient @ step < 0.01:
            break
        length = 1 / max(1, (-step / w).max() / 0.9)
        while not (trial := posterior(w + length * step))[0] <= value + 0.1 * length * (gradient @ step):
            if (length := length / 3) < 1e-9:
                return w
        w, (value, gradient, hessian) = w + length * step, trial
    return w
