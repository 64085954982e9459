"""The graphical lasso on thousands of columns, beside gglasso and scikit-learn, by the method of `rivals`.

There are 200 rows. In one case, blocks of 25 columns each share a factor, and the columns are shuffled. In the other,
each column follows the one before, so that no block splits off. That case is also run with 20 strata.
The rivals are given the second moment.
"""

import contextlib
import io

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks import rivals
from tests.benchmarks.measure import timed

ROWS, BLOCK = 200, 25


def blocks(columns):
    random = np.random.default_rng(0)
    values = random.standard_normal((ROWS, columns // BLOCK, BLOCK)) + random.standard_normal(
        (ROWS, columns // BLOCK, 1)
    )
    return values.reshape(ROWS, columns)[:, random.permutation(columns)] / 2**0.5


def chain(strata, columns):
    lags = np.abs(np.arange(columns) - np.arange(columns)[:, None])
    return np.random.default_rng(0).standard_normal((strata, ROWS, columns)) @ np.linalg.cholesky(0.6**lags).T


def block_sgl(moment, sparsity, tol):
    from gglasso.solver.single_admm_solver import block_SGL

    return block_SGL(moment, sparsity, np.eye(len(moment)), tol=tol, rtol=tol)["Theta"]


def scikit_learn(moment, sparsity, tol):
    from sklearn.covariance import graphical_lasso

    return graphical_lasso(moment, sparsity, tol=tol * len(moment), enet_tol=tol)[1]


def compare(values, sparsity, others, repeats):
    columns, moment = values.shape[1], values.T @ values / ROWS
    data = pd.DataFrame(values).add_prefix("x")
    model = stratdsl.parse(f"loss gaussian(x0 .. x{columns - 1})\nregularize offdiag_l1({ROWS * sparsity})")
    whole, fit = min((timed(lambda: model.solve(data)) for _ in range(repeats)), key=lambda pair: pair[0])
    assert fit.status == "optimal"
    ours = fit.to_dict()["seconds"]["solve"]
    for name, rival in others.items():
        figure = "never within the tolerance"
        for tol in 10 ** -np.arange(3, 9, 0.5):
            with contextlib.redirect_stdout(io.StringIO()):
                seconds, theta = timed(lambda rival=rival, tol=tol: rival(moment, sparsity, tol))
                penalty = sparsity * (np.abs(theta).sum() - np.trace(theta))
                objective = ROWS * (np.vdot(moment, theta) - np.linalg.slogdet(theta)[1] + penalty)
                if objective - fit.objective <= 1e-6 * ROWS * columns:
                    again = [timed(lambda r=rival, tol=tol: r(moment, sparsity, tol))[0] for _ in range(repeats - 1)]
                    theirs = min([seconds, *again])
                    figure = f"{theirs / ours:.2f} times our solve, {theirs / whole:.2f} times our whole call"
                    break
        yield name, f"{figure} ({whole:.2f} s)"


def rows():
    for name, figure in compare(blocks(2000), 0.35, {"gglasso": block_sgl}, 5):
        yield f"2,000 columns in blocks of {BLOCK}, by {name}", figure
    for name, figure in compare(chain(1, 1000)[0], 0.25, {"gglasso": block_sgl, "scikit-learn": scikit_learn}, 3):
        yield f"1,000 columns that do not split, by {name}", figure
    for name, figure in rivals.measured(chain(20, 300), (0, 2, 3), sparsity=0.25, repeats=1):
        yield f"20 strata of 300 columns: {name}", figure
