"""How often 90% intervals cover a known smooth truth, without a graph and with tuned weights; and what they cost."""

import warnings

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import SHARED, best_solve, timed

LEVELS, ROWS, REPEATS = 30, 1500, 40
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
    "a rate, under `negative_binomial`": (
        "loss negative_binomial(y, exposure = e)",
        lambda *a: counts(*a, 2),
        *("rate", *OF_RATE[1:]),
    ),
    "a probability": ("loss bernoulli(y)", shares, "theta", "s >= 0", RATE / 10),
    "a class's probability": ("loss categorical(y)", shares, "probability", "level in ['1', 1]", RATE / 10),
    "a coefficient, with five visits a subject": (
        "split groups(id, 1)\nloss squared(y, features = x)",
        subjects,
        *OF_X,
    ),
    "a coefficient, with autocorrelation 0.8": (IN_TIME + "loss squared(y, features = x)", persistent, *OF_X),
}
SLOW_CASES = {
    "a correlation, under `student`": ("loss student([x, y])", lambda *a: pair(*a, 5), *PAIR),
    "a correlation, with 30% of a column empty": ('loss gaussian([x, y], missing = "keep")', holed, *PAIR),
    "a mean, under `mean = auto`": ("loss gaussian([x, y], mean = auto)", shifted, "mean", "row == 'x'", RATE),
    "a correlation, under `mean = auto`": ("loss gaussian([x, y], mean = auto)", shifted, *PAIR),
    "a coefficient, with `interactions`": (TWO_FACTORS + "loss squared(y, features = x)", two_factors, *OF_X),
    "a coefficient, under `huber`": ("loss huber(y, 2.7, features = x)", line, *OF_X),
    "a median's coefficient": ("loss quantile(y, 0.5, features = x)", line, *OF_X),
    "a coefficient, under `l1` coupling": ("loss squared(y, features = x)\ncoupling l1()", line, *OF_X),
}


def coverage(text, simulate, what, entry, truth, seeds, smoothed=True):
    """The share of intervals that cover, for values and for differences across half the path, and their mean width."""
    graph, place, covered, differences, widths = SMOOTHED if smoothed else "", {}, [], [], []
    if TWO_FACTORS in text:
        graph, place, entry = graph.replace("w)", "w) * path(u, auto)"), {"u": 0}, f"{entry} and u == 0"
    model, strata = stratdsl.parse(STRATA + graph + text), np.setdiff1d(np.arange(LEVELS), EMPTY if smoothed else [])
    for seed in seeds:
        random = np.random.default_rng(seed)
        s = random.choice(strata, ROWS if smoothed else 4 * ROWS)
        s = np.repeat(s[: len(s) // 10], 10) if "order" in text else s
        with warnings.catch_warnings(action="ignore"):
            fit = model.solve(pd.DataFrame({"s": s} | simulate(random, s)), threads=1, intervals=True)
            table = fit.to_frame(what, level=0.9).query(entry)
            for a in range(LEVELS // 2):
                b = a + LEVELS // 2
                row = fit.compare({"s": a} | place, {"s": b} | place, what).assign(s=a, u=0).query(entry).iloc[0]
                differences.append(row.lower <= truth[a] - truth[b] <= row.upper)
        covered.append((table.lower <= truth) & (truth <= table.upper))
        widths.append(table.upper - table.lower)
    return (
        f"{np.mean(covered):.0%} of values and {np.mean(differences):.0%} of differences; width {np.mean(widths):.3f}"
    )


def rows():
    for cases, repeats in ((CASES, REPEATS), (SLOW_CASES, REPEATS // 4)):
        for name, case in cases.items():
            yield f"{name}, smoothed", coverage(*case, range(repeats))
            if "coupling" not in case[0]:
                yield f"{name}, plain", coverage(*case, range(repeats), smoothed=False)
    if SHARED.is_dir():
        model = stratdsl.load(SHARED / "models" / "sectors.strat")
        seconds = timed(lambda: model.solve(intervals=True))[1].to_dict()["seconds"]["intervals"]
        yield "sectors", f"{seconds / best_solve(model.solve)[0]:.0f} plain solves"
