"""gglasso and regain on 50 drawn strata of 20 columns, and on 32 strata of real returns, at equal accuracy.

Each rival gets the loosest tolerance, of a ladder of them, at which its objective is within ours of the optimum:
1e-6 times rows times columns. Compiling is not timed. Our time is `seconds.solve`, which includes the statistics and
the certificate; the whole call also reads the frame, fits the common model and scores both.
"""

import contextlib
import io

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import SHARED, timed

STRATA, ROWS, COLUMNS = 50, 40, 20
QUARTERS, DAYS = 32, 63
FUSION = 0.1


def draw():
    """A banded precision matrix, which gains a second band half way along."""
    precisions = np.tile(np.eye(COLUMNS) + 0.3 * (np.eye(COLUMNS, k=1) + np.eye(COLUMNS, k=-1)), (STRATA, 1, 1))
    precisions[STRATA // 2 :] += 0.15 * (np.eye(COLUMNS, k=3) + np.eye(COLUMNS, k=-3))
    noise = np.random.default_rng(0).standard_normal((STRATA, ROWS, COLUMNS))
    return noise @ np.linalg.inv(np.linalg.cholesky(precisions))


def returns():
    """The last 32 runs of 63 days, for 20 stocks, each scaled to a unit variance."""
    values = pd.read_csv(SHARED / "data" / "stocks25.csv", index_col=0).to_numpy()[-QUARTERS * DAYS :, :COLUMNS]
    return (values / values.std(axis=0)).reshape(QUARTERS, DAYS, COLUMNS)


def cases(moments, rows, sparsity):
    """Our model's lines, the rival's solve at a tolerance, and the penalties a row."""
    from gglasso.solver.admm_solver import ADMM_MGL
    from regain.covariance.time_graphical_lasso_ import time_graphical_lasso

    off = 1 - np.eye(moments.shape[1])

    def gglasso(kind):
        start = np.tile(1 - off, (len(moments), 1, 1))
        return lambda tol: ADMM_MGL(moments, sparsity, FUSION, kind, start, tol=tol, rtol=tol)[0]["Theta"]

    def regain(psi):
        options = {"alpha": sparsity, "beta": FUSION, "psi": psi, "max_iter": 5000, "compute_objective": False}
        return lambda tol: time_graphical_lasso(moments, tol=tol, rtol=tol, **options)[0]

    g, w = rows * sparsity, rows * FUSION
    yield (
        "fused graphical lasso, by gglasso",
        f"graph path(k, {w})\ncoupling l1(diagonal = false)\nregularize offdiag_l1({g})",
        gglasso("FGL"),
        lambda theta: sparsity * abs(theta * off).sum() + FUSION * abs(np.diff(theta, axis=0) * off).sum(),
    )
    yield (
        "group graphical lasso, by gglasso",
        f"regularize offdiag_l1({g}) + group_l1({w})",
        gglasso("GGL"),
        lambda theta: sparsity * abs(theta * off).sum() + FUSION * np.linalg.norm(theta * off, axis=0).sum(),
    )
    yield (
        "time-varying graphical lasso (l1), by regain",
        f"graph path(k, {w})\ncoupling l1()\nregularize l1({g})",
        regain("l1"),
        lambda theta: sparsity * abs(theta).sum() + FUSION * abs(np.diff(theta, axis=0)).sum(),
    )
    yield (
        "time-varying graphical lasso (laplacian), by regain",
        f"graph path(k, {2 * w})\nregularize l1({g})",
        regain("laplacian"),
        lambda theta: sparsity * abs(theta).sum() + FUSION * (np.diff(theta, axis=0) ** 2).sum(),
    )


def compare(values, moments, repeats, lines, rival, penalty):
    (strata, rows, columns), data = values.shape, frame(values)
    model = stratdsl.parse(f"strata k = integers(k, 0, {strata - 1})\nloss gaussian(x0 .. x{columns - 1})\n{lines}")
    optimum = model.solve(data, tol=1e-8).objective
    for tol in 10 ** -np.arange(1, 10, 0.25 if repeats > 1 else 0.5):
        seconds, theta = timed(lambda tol=tol: rival(tol))
        excess = rows * ((moments * theta).sum() - np.linalg.slogdet(theta)[1].sum() + penalty(theta)) - optimum
        if abs(excess) <= 1e-6 * values.size:
            times = []
            for repeat in range(repeats):
                whole, fit = timed(lambda: model.solve(data))
                seconds = timed(lambda tol=tol: rival(tol))[0] if repeat else seconds
                times.append((seconds, fit.to_dict()["seconds"]["solve"], whole))
            theirs, ours, whole = np.min(times, axis=0)
            return f"{theirs / ours:.1f} times our solve, {theirs / whole:.1f} times our whole call ({whole:.2f} s)"
    return f"never within the tolerance: {excess:.2g} above the optimum"


def rows():
    yield from measured(draw(), range(4))
    if SHARED.is_dir():
        yield from ((f"{name}, on real returns", figure) for name, figure in measured(returns(), range(2)))


def frame(values):
    strata, rows, columns = values.shape
    return pd.DataFrame(values.reshape(-1, columns)).add_prefix("x").assign(k=np.repeat(range(strata), rows))


def measured(values, places, sparsity=0.1, repeats=15):
    """The cases at these places, on (strata, rows, columns) values."""
    moments = values.transpose(0, 2, 1) @ values / values.shape[1]
    for place, (name, *case) in enumerate(cases(moments, values.shape[1], sparsity)):
        if place in places:
            with contextlib.redirect_stdout(io.StringIO()):
                figure = timed(lambda case=case: compare(values, moments, repeats, *case))[1]
            yield name, figure
