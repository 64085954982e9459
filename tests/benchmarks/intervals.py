"""How often 90% intervals cover a known smooth truth, without a graph and with tuned weights; and what they cost.

`python -m tests.benchmarks.intervals WORD ...` runs only the cases whose names have one of the words.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import SHARED, best_solve, timed

LEVELS, ROWS, PLAIN_SEEDS = 30, 1500, 10
FIRST_SEED = 1000  # the intervals' constants were chosen on lower ones
EMPTY = [13, 14, 15]
WAVE = np.sin(2 * np.pi * np.arange(LEVELS) / LEVELS + 1)
CORRELATION, RATE, SLOPE = 0.3 + 0.4 * WAVE, 3 * np.exp(0.5 * WAVE), 1 + 0.6 * WAVE
STRATA = f"strata s = integers(s, 0, {LEVELS - 1})\n"
SMOOTHED = "param w = auto\ngraph path(s, weight = w)\n"
TWO_FACTORS = "strata u = integers(u, 0, 3)\ncoupling laplacian(interactions = auto)\n"


def pair(random, s, df=None):
    x, z = random.standard_normal((2, len(s)))
    size = np.sqrt(df / random.chisquare(df, len(s))) if df else 1
    return {"x": size * x, "y": size * (CORRELATION[s] * x + np.sqrt(1 - CORRELATION[s] ** 2) * z)}


def holed(random, s):
    own = pair(random, s)
    return own | {"y": np.where(random.random(len(s)) < 0.3, np.nan, own["y"])}


def counts(random, s, shape=None):
    exposure = random.uniform(0.5, 1.5, len(s))
    frailty = random.gamma(shape, 1 / shape, len(s)) if shape else 1
    return {"y": random.poisson(RATE[s] * exposure * frailty), "e": exposure}


def log_linear(random, s):
    x = random.standard_normal(len(s))
    return {"x": x, "y": random.poisson(np.exp(SLOPE[s] * x / 2))}


def line(random, s):
    x = random.standard_normal(len(s))
    return {"x": x, "y": 2 + SLOPE[s] * x + 2 * random.standard_normal(len(s))}


def persistent(random, s):
    from scipy.signal import lfilter

    x, noise = lfilter([0.6], [1, -0.8], random.standard_normal((2, len(s))))
    return {"t": np.arange(len(s)), "x": x, "y": 2 + SLOPE[s] * x + noise}


def labels(random, s):
    x = random.standard_normal(len(s))
    return {"x": x, "y": 1 * (random.logistic(size=len(s)) < SLOPE[s] * x)}


def shares(random, s):
    return {"y": 1 * (random.random(len(s)) < RATE[s] / 10)}


def subjects(random, s):
    """Each has five visits, in one stratum."""
    subject = np.arange(len(s)) // 5
    x, offset = random.standard_normal((2, len(s)))[:, subject]
    return {
        "s": s[5 * subject],
        "id": subject,
        "x": x,
        "y": SLOPE[s[5 * subject]] * x + offset + random.normal(size=len(s)),
    }


def shifted(random, s):
    columns = pair(random, s)
    return columns | {"x": columns["x"] + RATE[s]}


def two_factors(random, s):
    columns, u = line(random, s), random.integers(4, size=len(s))
    return columns | {"u": u, "y": columns["y"] + u * columns["x"] / 4}


PAIR, OF_X = ("correlation", "row == 'x' and column == 'y'", CORRELATION), ("theta", "feature == 'x'", SLOPE)
OF_RATE = "theta", "s >= 0", RATE
IN_TIME = "order time(t)\nsplit blocks(t, 50, train = 0.75, validate = 0.25)\n"
GAUSSIAN, POISSON, SQUARED = "loss gaussian([x, y])", "loss poisson(y, exposure = e)", "loss squared(y, features = x)"
BY_STAGES = "loss gaussian([x, y], mean = auto)"
heavy_pair, overdispersed = partial(pair, df=5), partial(counts, shape=2)

# Each case has its seeds when smoothed, which are fewer where tuning is slow; its model and rows; and what is judged.
CASES = {
    "`squared`": (40, SQUARED, line, OF_X),
    "`squared`, with `interactions`": (30, TWO_FACTORS + SQUARED, two_factors, OF_X),
    "`squared`, with five visits a subject": (30, "split groups(id, 1)\n" + SQUARED, subjects, OF_X),
    "`squared`, with autocorrelation 0.8": (30, IN_TIME + SQUARED, persistent, OF_X),
    "`squared`, under `l1` coupling": (20, SQUARED + "\ncoupling l1()", line, OF_X),
    "`gaussian`": (30, GAUSSIAN, pair, PAIR),
    "`gaussian`, of a t with 5 degrees of freedom": (40, GAUSSIAN, heavy_pair, PAIR),
    "`gaussian`, with 30% of a column empty": (15, 'loss gaussian([x, y], missing = "keep")', holed, PAIR),
    "`gaussian`, with `mean = auto`": (15, BY_STAGES, shifted, PAIR),
    "the mean, with `mean = auto`": (15, BY_STAGES, shifted, ("mean", "row == 'x'", RATE)),
    "`student`": (15, "loss student([x, y])", heavy_pair, PAIR),
    "`poisson`": (30, POISSON, counts, OF_RATE),
    "`poisson`, with 2.5 times its variance": (30, POISSON, overdispersed, OF_RATE),
    "`poisson`, with a feature": (20, "loss poisson(y, features = x)", log_linear, (*OF_X[:2], SLOPE / 2)),
    "`negative_binomial`": (15, "loss negative_binomial(y, exposure = e)", overdispersed, ("rate", *OF_RATE[1:])),
    "`bernoulli`": (30, "loss bernoulli(y)", shares, ("theta", "s >= 0", RATE / 10)),
    "`categorical`": (30, "loss categorical(y)", shares, ("probability", "level in ['1', 1]", RATE / 10)),
    "`logistic`": (20, "loss logistic(y, features = x)", labels, OF_X),
    "`huber`": (8, "loss huber(y, 2.7, features = x)", line, OF_X),
    "`quantile`": (8, "loss quantile(y, 0.5, features = x)", line, OF_X),
}


def trial(text, simulate, judged, smoothed, seed):
    """The share of values covered, that of differences across half the path, and the values' mean width."""
    (what, entry, truth), graph, place, half = judged, SMOOTHED if smoothed else "", {}, LEVELS // 2
    if TWO_FACTORS in text:
        graph, place, entry = graph.replace("w)", "w) * path(u, auto)"), {"u": 0}, f"{entry} and u == 0"
    random = np.random.default_rng(seed)
    s = random.choice(np.setdiff1d(np.arange(LEVELS), EMPTY if smoothed else []), ROWS if smoothed else 4 * ROWS)
    s = np.repeat(s[: len(s) // 10], 10) if "order" in text else s
    data, differences = pd.DataFrame({"s": s} | simulate(random, s)), []
    fit = stratdsl.parse(STRATA + graph + text).solve(data, threads=1, intervals=True)
    table = fit.to_frame(what, level=0.9).query(entry)
    for a in range(0, half, 2 if smoothed else 1):  # smoothed neighbours err together, so half of them say as much
        row = fit.compare({"s": a} | place, {"s": a + half} | place, what).assign(s=a, u=0).query(entry).iloc[0]
        differences.append(row.lower <= truth[a] - truth[a + half] <= row.upper)
    covered = (table.lower <= truth) & (truth <= table.upper)
    return np.mean(covered), np.mean(differences), np.mean(table.upper - table.lower)


def coverage(case, smoothed, seeds):
    """The trials' means, with the standard errors of the two shares."""
    with warnings.catch_warnings(action="ignore"):
        trials = np.array([trial(*case, smoothed, FIRST_SEED + seed) for seed in range(seeds)])
    (values, differences, width), errors = trials.mean(axis=0), trials.std(axis=0, ddof=1) / seeds**0.5
    return f"values {values:.2f} ± {errors[0]:.2f}; differences {differences:.2f} ± {errors[1]:.2f}; width {width:.3f}"


def rows(words=()):
    for name, (seeds, *case) in CASES.items():
        if not words or any(word in name for word in words):
            yield f"{name}, smoothed", coverage(case, True, seeds)
            if "coupling" not in case[0]:
                yield f"{name}, plain", coverage(case, False, PLAIN_SEEDS)
    if SHARED.is_dir() and not words:
        model = stratdsl.load(SHARED / "models" / "sectors.strat")
        seconds = timed(lambda: model.solve(intervals=True))[1].to_dict()["seconds"]["intervals"]
        yield "sectors", f"{seconds / best_solve(model.solve)[0]:.0f} plain solves"


if __name__ == "__main__":
    for name, figure in rows(sys.argv[1:]):
        print(f"| {name} | {figure} |", flush=True)
