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
        [-multivariate_normal(cov=own).logpdf(row) for own, row in zip(covariances, residuals, strict=True)]
    )
