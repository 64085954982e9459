"""How good a radar's precision matrices are. `theta` is (*strata, n, n), or (n, n) for all strata alike."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import RocCurveDisplay

from models.shared.drawing import panels


def divergence(theta: np.ndarray, covariances: np.ndarray) -> float:
    """The paper's D: the mean over strata of (tr(covariance theta) - log det theta) / n. The truth minimizes it."""
    return float(np.mean((covariances * theta).sum(axis=(-2, -1)) - np.linalg.slogdet(theta)[1]) / theta.shape[-1])


def statistic(theta: np.ndarray, targets: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """(s' theta y)² / (s' theta s), for targets s of (*strata, n) and returns y of (*strata, draws, n)."""
    filters = theta @ targets[..., None]
    return ((returns @ filters) ** 2 / (targets[..., None, :] @ filters))[..., 0]


def roc_figure(present: np.ndarray, statistics: dict[str, np.ndarray]) -> Figure:
    figure, (axis,) = panels(1, 1, (5.6, 5.4))
    for name, values in statistics.items():
        RocCurveDisplay.from_predictions(present, values, name=name, ax=axis)
    axis.set(xlabel="false alarm rate", ylabel="detection rate")
    return figure
