"""The simplest rival of a stratified covariance: a kernel-weighted mean of the training rows' outer products."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize


class KernelSmoother:
    """Sigma(z) = (sum_i k(z, z_i) y_i y_i' + prior S) / (sum_i k(z, z_i) + prior), for the pooled moment S.

    k is a product of Gaussians in the factors' levels. `periods` names the factors' columns, each with its period or
    None. `settings` has a bandwidth for each, and then the prior.
    """

    def __init__(
        self, rows: pd.DataFrame, columns: Sequence[str], periods: Mapping[str, int | None], settings: Sequence[float]
    ) -> None:
        self._rows, self._columns, self._periods, self.settings = rows, list(columns), periods, list(settings)
        self._train = rows[rows.fold == "train"]
        y = self._train[self._columns].to_numpy()
        self._products = (y[:, :, None] * y[:, None, :]).reshape(len(y), -1)

    def tune(self) -> None:
        """Choose the settings on the `validate` rows."""

        def score(logs: np.ndarray) -> float:
            self.settings = list(np.exp(logs))
            return self.score(self._rows[self._rows.fold == "validate"])["nll"]

        start = np.log(self.settings)
        options = {"maxfev": 60, "final_tr_radius": 0.03}
        score(minimize(score, start, method="COBYQA", options=options).x)

    def score(self, rows: pd.DataFrame) -> dict[str, float]:
        *bandwidths, prior = self.settings
        squares = np.zeros((len(rows), len(self._train)))
        for (name, period), bandwidth in zip(self._periods.items(), bandwidths, strict=True):
            distances = np.abs(rows[name].to_numpy()[:, None] - self._train[name].to_numpy())
            squares += np.square((np.minimum(distances, period - distances) if period else distances) / bandwidth)
        weights, y = np.exp(-squares / 2) + prior / len(self._train), rows[self._columns].to_numpy()[..., None]
        sigma = (weights @ self._products / weights.sum(axis=1, keepdims=True)).reshape(len(y), y.shape[1], -1)
        losses = (y * np.linalg.solve(sigma, y)).sum(axis=(1, 2)) + np.linalg.slogdet(2 * np.pi * sigma)[1]
        return {"nll": float(losses.mean() / 2)}
