"""How often 90% intervals cover a known smooth truth, with tuned weights; and what they cost."""

import warnings

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import SHARED, best_solve, timed

LEVELS, ROWS, REPEATS = 30, 1500, 40
EMPTY = [13, 14, 15]
WAVE = np.sin(2 * np.pi * np.arange(LEVELS) / LEVELS + 1)
CORRELATION, RATE, SLOPE = 0.3 + 0.4 * WAVE, 3 * np.exp(0.5 * WAVE), 1 + 0.6 * WAVE
STRATA = f"param w = auto\nstrata s = integers(s, 0, {LEVELS - 1})\ngraph path(s, weight = w)\n"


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


PAIR, OF_X = ("correlation", "row == 'x' and column == 'y'", CORRELATION), ("theta", "feature == 'x'", SLOPE)
OF_RATE = "theta", "s >= 0", RATE
IN_TIME = "order time(t)\nsplit blocks(t, 50, train = 0.75, validate = 0.25)\n"
CASES = {
    "a correlation": ("loss gaussian([x, y])", pair, *PAIR),
    "a rate": ("loss poisson(y, exposure = e)", counts, *OF_RATE),
    "a coefficient": ("loss squared(y, features = x)", line, *OF_X),
    "a logistic coefficient": ("loss logistic(y, features = x)", labels, *OF_X),
    "a correlation, from a t with 5 degrees of freedom": ("loss gaussian([x, y])", lambda *a: pair(*a, 5), *PAIR),
    "a rate, with 2.5 times a Poisson's variance": (
        "loss poisson(y, exposure = e)",
        lambda *a: counts(*a, 2),
        *OF_RATE,
    ),
    "a coefficient, with autocorrelation 0.8": (IN_TIME + "loss squared(y, features = x)", persistent, *OF_X),
}
SLOW_CASES = {
    "a correlation, under `student`": ("loss student([x, y])", lambda *a: pair(*a, 5), *PAIR),
    "a correlation, with 30% of a column empty": ('loss gaussian([x, y], missing = "keep")', holed, *PAIR),
    "a median's coefficient": ("loss quantile(y, 0.5, features = x)", line, *OF_X),
    "a coefficient, under `l1` coupling": ("loss squared(y, features = x)\ncoupling l1()", line, *OF_X),
}


def coverage(text, simulate, what, entry, truth, repeats=REPEATS):
    """The share of intervals that cover: in all strata, in the empty ones, and for differences across half the path."""
    model, covered, differences = stratdsl.parse(STRATA + text), [], []
    for seed in range(repeats):
        random = np.random.default_rng(seed)
        s = random.choice(np.setdiff1d(np.arange(LEVELS), EMPTY), ROWS)
        s = np.repeat(s[: ROWS // 10], 10) if "order" in text else s
        with warnings.catch_warnings(action="ignore"):
            fit = model.solve(pd.DataFrame({"s": s} | simulate(random, s)), threads=1, intervals=True)
            table = fit.to_frame(what, level=0.9).query(entry)
            for a in range(seed % 5, LEVELS // 2, 5):
                row = fit.compare(a, a + LEVELS // 2, what).assign(s=a).query(entry).iloc[0]
                differences.append(row.lower <= truth[a] - truth[a + LEVELS // 2] <= row.upper)
        covered.append((table.lower <= truth) & (truth <= table.upper))
    return np.mean(covered), np.mean(np.array(covered)[:, EMPTY]), np.mean(differences)


def rows():
    for cases, repeats in ((CASES, REPEATS), (SLOW_CASES, REPEATS // 4)):
        for name, case in cases.items():
            yield (
                name,
                "{:.0%} covered; {:.0%} in empty strata; {:.0%} of differences".format(*coverage(*case, repeats)),
            )
    if SHARED.is_dir():
        model = stratdsl.load(SHARED / "models" / "sectors.strat")
        seconds = timed(lambda: model.solve(intervals=True))[1].to_dict()["seconds"]["intervals"]
        yield "sectors", f"{seconds / best_solve(model.solve)[0]:.0f} plain solves"
