"""Multinomial logistic regression on one stratum, beside scikit-learn's solvers at equal accuracy.

Each gets the loosest tolerance, of a ladder of them, at which its objective is within 1e-6 a row of our lower bound.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import stratdsl
from tests.benchmarks.measure import timed

ROWS, FEATURES, CLASSES = 10_000, 40, 10


def rows():
    random = np.random.default_rng(0)
    mixing = np.eye(FEATURES) + 0.15 * random.standard_normal((FEATURES, FEATURES))
    x = random.standard_normal((ROWS, FEATURES)) @ mixing
    y = (x @ random.normal(0, 0.2, (FEATURES, CLASSES)) + random.gumbel(size=(ROWS, CLASSES))).argmax(axis=1)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    model = stratdsl.parse(f"loss logistic(y, x0 .. x{FEATURES - 1})\nregularize sum_squares(1)")
    bound = model.solve(data).lower_bound
    ours = timed(partial(model.solve, data))[0]
    for solver in ("lbfgs", "newton-cholesky"):
        for tol in np.logspace(-3, -9, 7):
            seconds, fit = timed(partial(LogisticRegression(solver=solver, tol=tol, max_iter=10_000).fit, x, y))
            objective = np.square(fit.coef_).sum() / 2 - fit.predict_log_proba(x)[np.arange(ROWS), y].sum()
            if objective - bound <= 1e-6 * ROWS:
                yield f"410 coefficients, our whole call over {solver}'s", f"{ours / seconds:.1f} times"
                break
