"""Returns whose volatility persists, and models of them."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

COLUMNS = list("abc")
SPLIT = "split chronological(date, 0.6, 0.2, 0.2)\n"
TRACKED = "prepare track(a .. c)\nloss gaussian(a .. c)\n"
BY_DAY = "strata day = weekday(date)\ngraph path(day, weight = 30)\n"


def returns(rows=300, seed=0):
    random = np.random.default_rng(seed)
    volatility = np.exp(np.sin(np.arange(rows) / 25 + seed))[:, None]
    values = volatility * random.standard_normal((rows, 3)) @ [[1, 0.8, 0.3], [0, 0.6, 0.4], [0, 0, 1]]
    return pd.DataFrame(values, columns=COLUMNS).assign(date=pd.bdate_range("2020-01-01", periods=rows))


def densities(data, covariances, means=None):
    """Each row's nll, by SciPy."""
    residuals = data[COLUMNS].to_numpy() - (0 if means is None else means)
    return np.array(
        [-multivariate_normal(cov=matrix).logpdf(row) for matrix, row in zip(covariances, residuals, strict=True)]
    )


def panel(rows, size, seed=0):
    """Columns x0, x1, ... with a market and sectors, and their constant covariance."""
    random = np.random.default_rng(seed)
    loadings = np.c_[random.uniform(0.6, 1, size), np.eye(4)[np.arange(size) % 4] / 2]
    truth = loadings @ loadings.T + np.diag(random.uniform(0.7, 1, size) ** 2)
    values = random.standard_normal((rows, size)) @ np.linalg.cholesky(truth).T
    return pd.DataFrame(values).add_prefix("x").assign(date=pd.bdate_range("2020-01-01", periods=rows)), truth


def tomorrow(data):
    return pd.DataFrame({"date": [data.date.max() + pd.offsets.BDay()]})
