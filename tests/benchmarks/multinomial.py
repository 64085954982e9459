"""Multinomial logistic regression on one stratum, beside scikit-learn's solvers at equal accuracy.

Each gets the loosest tolerance, of a ladder of them, at which its objective is within 1e-6 a row of our lower bound.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import stratdsl
from tests.benchmarks.measure import timed

SIZES = (10_000, 40, 10), (50_000, 30, 6), (3000, 100, 8), (2000, 20, 5)  # rows, features and classes


def rows():
    for size in SIZES:
        yield from compare(*size)


def compare(count, features, classes):
    random = np.random.default_rng(0)
    mixing = np.eye(features) + 0.15 * random.standard_normal((features, features))
    x = random.standard_normal((count, features)) @ mixing
    y = (x @ random.normal(0, 0.2, (features, classes)) + random.gumbel(size=(count, classes))).argmax(axis=1)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    model = stratdsl.parse(f"loss logistic(y, x0 .. x{features - 1})\nregularize sum_squares(1)")
    bound = model.solve(data).lower_bound
    ours = min(timed(partial(model.solve, data))[0] for _ in range(3))
    for solver in ("lbfgs", "newton-cholesky"):
        for tol in np.logspace(-3, -9, 7):
            run = partial(LogisticRegression(solver=solver, tol=tol, max_iter=10_000).fit, x, y)
            seconds, fit = min((timed(run) for _ in range(3)), key=lambda pair: pair[0])
            objective = np.square(fit.coef_).sum() / 2 - fit.predict_log_proba(x)[np.arange(count), y].sum()
            if objective - bound <= 1e-6 * count:
                case = f"{(features + 1) * classes} coefficients and {count:,} rows"
                yield f"{case}, our whole call over {solver}'s", f"{ours / seconds:.1f} times"
                break
