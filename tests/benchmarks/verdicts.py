"""How often strata that mean nothing are said to win, and real ones are, in a seeded simulation."""

import warnings

import numpy as np
import pandas as pd

import stratdsl

RUNS, ROWS = 100, 600
STRATA = "strata z = integers(z, 0, 5)\ngraph path(z, weight = w)\nloss gaussian([a, b])\nregularize shrink(1)\n"
SPLITS = {
    "normal": "split random({})",
    "heavy tails": "split random({})",
    "serial": "split chronological(t, {})",
    "serial, heavy tails": "split chronological(t, {})",
    "groups": "split groups(g, {})",
}


def simulate(noise, seed, effect=0.0, rows=ROWS):
    """`z` is drawn apart from the columns. Where those are dependent, it keeps its level for 10 rows at a time."""
    random, steady = np.random.default_rng(seed), noise.startswith(("serial", "groups"))
    z = random.integers(0, 6, rows // 10).repeat(10) if steady else random.integers(0, 6, rows)
    values = random.standard_t(3, (rows, 2)) if "heavy" in noise else random.standard_normal((rows, 2))
    if noise.startswith("serial"):  # the logarithm of the volatility is an AR(1)
        values *= np.exp(np.convolve(random.normal(0, 0.15, rows + 199), 0.95 ** np.arange(200), "valid"))[:, None]
    if noise == "groups":
        values *= np.exp(random.normal(0, 0.5, rows // 10)).repeat(10)[:, None]
    values *= np.exp(effect * z)[:, None]
    return pd.DataFrame(values, columns=["a", "b"]).assign(z=z, t=np.arange(rows), g=np.arange(rows) // 10)


def wins(noise, weight, fractions, runs=RUNS, effect=0.0):
    model = stratdsl.parse(f"param w = {weight}\n{SPLITS[noise].format(fractions)}\n{STRATA}")
    with warnings.catch_warnings(action="ignore"):
        fits = (model.solve(simulate(noise, seed, effect), threads=1) for seed in range(runs))
        return sum("Stratifying beat" in repr(fit) for fit in fits)


def rows(runs=RUNS):
    ways = {
        "untuned": (100, "0.6, 0, 0.4"),
        "tuned, judged on `test`": ("auto", "0.5, 0.25, 0.25"),
        "tuned, judged on `validate`": ("auto", "0.6, 0.4"),
        "tuned, judged by cross-validation": ("auto", "1"),
    }
    for way, (weight, fractions) in ways.items():
        counts = [f"{noise} {wins(noise, weight, fractions, runs)}" for noise in SPLITS]
        yield f"wins in {runs} by strata that mean nothing, {way}", "; ".join(counts)
    yield f"wins in {runs} when volatility grows by 22% a level", str(wins("normal", *ways["untuned"], runs, 0.2))
