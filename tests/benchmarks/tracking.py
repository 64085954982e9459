"""`prepare track` against cvxcovariance on real returns, and its time and memory as the rows grow.

The rival is the combined predictor CM-IEWMA, with the half-lives and the window of its paper. Both times run from a
frame in memory to the test score, and ours includes learning the weights.
"""

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import SHARED, alone, megabytes, timed

PAIRS = [(5, 10), (10, 21), (21, 63), (63, 125), (125, 250), (250, 500)]


def model(data):
    columns = f"{data.columns[1]} .. {data.columns[-1]}"
    return stratdsl.parse(
        f"split chronological(date, 0.6, 0.2, 0.2)\nprepare track({columns})\nloss gaussian({columns})"
    )


def rival(data):
    """Its estimate for a day has seen that day, and so is scored on the next."""
    from cvx.covariance.combination import from_ewmas

    returns, size = data.set_index("date") / 100, data.shape[1] - 1
    combination = from_ewmas(returns, PAIRS[:-1] if size <= 5 else PAIRS[1:], min_periods_cov=3 * size)
    found = {result.time: result.covariance for result in combination.solve(window=10)}
    first = round(0.8 * len(returns))
    covariances = 1e4 * np.array([found[day] for day in returns.index[first - 1 : -1]])
    rows = 100 * returns.to_numpy()[first:, :, None]
    squares = (rows * np.linalg.solve(covariances, rows)).sum(axis=(1, 2))
    return np.mean(squares + np.linalg.slogdet(covariances)[1] + size * np.log(2 * np.pi)) / 2


def against_rival(name):
    data = pd.read_csv(SHARED / "data" / f"{name}.csv", parse_dates=["date"])
    ours, fit = min((timed(lambda: model(data).solve(data)) for _ in range(3)), key=lambda pair: pair[0])
    theirs, nll = timed(lambda: rival(data))
    return f"test nll {fit.scores['test']['nll']:.3f} against {nll:.3f}; it takes {theirs / ours:.0f} times as long"


def drawn(rows, columns, covariances=False):
    random = np.random.default_rng(0)
    values = random.standard_normal((rows, columns)) + random.standard_normal((rows, 1))
    data = pd.DataFrame(values * np.exp(np.sin(np.arange(rows) / 50))[:, None]).add_prefix("x")
    data.insert(0, "date", range(rows))
    seconds, fit = timed(lambda: model(data).solve(data))
    assert not covariances or fit.covariances(data).shape == (rows, columns, columns)
    return {"seconds": seconds}


def rows():
    for name in ("stocks25", "factors5", "funds18"):
        yield f"`{name}.csv`, against cvxcovariance", against_rival(name)
    yield "100 columns x 5,000 rows", megabytes(alone(drawn, 5000, 100)["peak"])
    yield "the same, and every row's covariance", megabytes(alone(drawn, 5000, 100, True)["peak"])
    few, many = alone(drawn, 5000, 25), alone(drawn, 50_000, 25)
    yield (
        "25 columns, 50,000 rows against 5,000",
        f"{many['seconds'] / few['seconds']:.1f} times as long, {megabytes(many['peak'])}",
    )
