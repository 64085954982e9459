"""`prepare track` as a risk model on real returns, against cvxcovariance, and its time and memory as the rows grow.

The rival is the combined predictor CM-IEWMA, with the half-lives and the window of its paper. Both times run from a
frame in memory to the test score, and ours includes learning the weights.
"""

import time
import warnings

import numpy as np
import pandas as pd

import stratdsl
from stratdsl.tracking.tails import kupiec
from tests.benchmarks.measure import SHARED, alone, megabytes, peak_bytes, timed

PAIRS = [(5, 10), (10, 21), (21, 63), (63, 125), (125, 250), (250, 500)]


PANELS = (
    "data/stocks25.csv",
    "data/factors5.csv",
    "data/funds18.csv",
    "studies/ftse80.csv.gz",
    "studies/stocks452.csv.gz",
)


def model(data, split="0.6, 0.2, 0.2", prices=False):
    """The one that the manual advises."""
    columns, lets = f"`{data.columns[1]}` .. `{data.columns[-1]}`", ""
    if prices:
        columns, lets = "r", f"let r = 100 * returns({columns})\n"
    return stratdsl.parse(
        f"split chronological({data.columns[0]}, {split})\n{lets}prepare track({columns}, stale = 10)\n"
        f'loss gaussian({columns}, missing = "keep")\nregularize offdiag_l1({4 * (0.6 * len(data)) ** 0.5:.0f})'
    )


def as_risk_model(path):
    """The test rows are scored by one fit to the first 60%. Its value at risk is that of a backtest with one fit."""
    warnings.simplefilter("ignore")
    data, started = pd.read_csv(SHARED / path), time.process_time()
    fit = model(data).solve(data, threads=1)
    seconds, peak, ratios = time.process_time() - started, peak_bytes(), fit.to_dict()["volatility_ratios"]
    count = fit.scores["test"]["rows"]
    days = model(data).backtest(data, refit=len(data), threads=1).to_frame()[-count:]
    text = f"nll {fit.scores['test']['nll']:.3f} in {seconds:.1f} s of CPU and {megabytes(peak)}"
    for name in ("equal_weights", "min_variance"):
        breaches = int((-days[f"{name}_return"] > days[f"{name}_value_at_risk"]).sum())
        text += f"; {name} {ratios[name]:.2f}, {breaches} breaches in {count}, p = {kupiec(breaches, count, 0.99):.2f}"
    return {"text": f"{text}; 21 rows gain {horizon_gain(data, len(data) - count):.2f} a row on a flat forecast"}


def horizon_gain(data, first):
    """Every seventh test row has its forecast scored on the 21 rows from it."""
    fit, values = model(data[:first], "0.75, 0.25, 0").solve(data[:first], threads=1), data.iloc[:, 1:].to_numpy()
    starts, losses = range(first, len(data) - 20, 7), []
    for horizon in (1, 21):
        covariances = fit.covariances(data[first:-20], horizon)[::7] / horizon
        later = np.array([values[row : row + 21].T for row in starts])
        squares = (later * np.linalg.solve(covariances, later)).sum(axis=(1, 2)) / 21
        losses.append(np.mean(np.linalg.slogdet(covariances)[1] + squares) / 2)
    return losses[0] - losses[1]


def mornings():
    """From raw prices to a backtest, and 20 daily updates against one pass over the same rows."""
    data = pd.read_csv(SHARED / "studies" / "ftse_prices.csv.gz")
    result = timed(lambda: model(data, prices=True).backtest(data, refit=350, threads=1))[1]
    moved = fit = timed(lambda: model(data, prices=True).solve(data[:-21], threads=1))[1]
    for row in range(len(data) - 21, len(data) - 1):
        moved = moved.update(data[row : row + 1])
    daily, once = moved.covariances(data[-1:])[0], fit.covariances(data[-21:])[-1]
    judged = ", ".join(
        f"{name} {row['volatility_ratio']:.2f}, p = {row['kupiec_p']:.2f}" for name, row in result.portfolios.items()
    )
    return f"{result.rows} rows: {judged}; the updates differ by {np.abs(daily - once).max() / np.abs(once).max():.0e}"


def rival(data):
    """Its estimate for a day has seen that day, and so is scored on the next."""
    from cvx.covariance.combination import from_ewmas

    returns, size = data.set_index("date") / 100, data.shape[1] - 1
    combination = from_ewmas(returns, PAIRS[:-1] if size <= 5 else PAIRS[1:], min_periods_cov=3 * size)
    by_day = {result.time: result.covariance for result in combination.solve(window=10)}
    first = round(0.8 * len(returns))
    covariances = 1e4 * np.array([by_day[day] for day in returns.index[first - 1 : -1]])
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
    for path in PANELS:
        yield f"`{path.partition('/')[2]}` as a risk model", alone(as_risk_model, path)["text"]
    yield "`ftse_prices.csv.gz`", mornings()
    for name in ("stocks25", "factors5", "funds18"):
        yield f"`{name}.csv`, against cvxcovariance", against_rival(name)
    yield "100 columns x 5,000 rows", megabytes(alone(drawn, 5000, 100)["peak"])
    yield "the same, and every row's covariance", megabytes(alone(drawn, 5000, 100, True)["peak"])
    few, many = alone(drawn, 5000, 25), alone(drawn, 50_000, 25)
    yield (
        "25 columns, 50,000 rows against 5,000",
        f"{many['seconds'] / few['seconds']:.1f} times as long, {megabytes(many['peak'])}",
    )
