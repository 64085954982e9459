"""What `scale` and `order = 2` cost a solve, as ratios to the plain Laplacian, and what `mean = auto` scores."""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import stratdsl
from tests.benchmarks.measure import SHARED, best_solve

# Each model's columns, and for each factor its call, its weight and its scale.
MODELS = {
    "sectors": ("XLB .. XLU", [("path(vix", 191, 12), ("path(volume", 15, 3.3)]),
    "weather": ("h00 .. h23", [("cycle(day", 48208, 70)]),
    "radar": ("y00 .. y29", [("path(range", 2123, 4.6), ("cycle(azimuth", 41, 0.2), ("path(doppler", 22, 1.6)]),
}
CASES = {"`scale`": "{}, {}, scale = {})", "`order = 2`": "{}, {}, order = 2)"}
FOLDS = ["train", "train", "train", "validate", "test"]
AIR = """
split column(fold)
strata hour = hour(time)
strata month = month(time)
strata breeze = quantiles(wind, 6)
graph cycle(hour, auto, scale = auto) * cycle(month, auto, scale = auto) * path(breeze, auto, scale = auto)
coupling laplacian(interactions = auto)
prepare whiten(pm .. dew)
loss gaussian(pm .. dew, mean = {})
"""


def measured(name, form):
    columns, factors = MODELS[name]
    text = (SHARED / "models" / f"{name}.strat").read_text().replace('"..', f'"{SHARED.as_posix()}')
    graph = " * ".join(form.format(*factor) for factor in factors)
    text = re.sub(r"(?ms)^graph .*", f"graph {graph}\nprepare whiten({columns})\nloss gaussian({columns})", text)
    return best_solve(partial(stratdsl.parse(text).solve, threads=1), 3)


def distant_means(mean):
    """The test nll with twelve distant means and one covariance, and that of group means with a pooled covariance."""
    random, columns = np.random.default_rng(0), ["a", "b"]
    groups, means = random.integers(12, size=3000), 5 * random.standard_normal((12, 2))
    values = means[groups] + random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(groups))
    frame = pd.DataFrame(values, columns=columns).assign(g=groups, fold=np.resize(FOLDS, len(groups)))
    trained, tested = frame.fold == "train", frame.fold == "test"
    residuals = values - frame[trained].groupby("g")[columns].mean().to_numpy()[groups]
    pooled = multivariate_normal(cov=np.cov(residuals[trained].T, ddof=12))
    text = (
        f"split column(fold)\nstrata g = categories(g)\ngraph complete(g, auto)\nloss gaussian([a, b], mean = {mean})"
    )
    return stratdsl.parse(text).solve(frame).scores["test"]["nll"], -pooled.logpdf(residuals[tested]).mean()


def moving_means():
    for mean in ("true", "auto"):
        fit = stratdsl.parse(AIR.format(mean)).solve(SHARED / "studies" / "air.csv.gz")
        yield f"air, `mean = {mean}`", f"test nll {fit.scores['test']['nll']:.3f}"
        nll, pooled = distant_means(mean)
        yield f"twelve distant means, `mean = {mean}`", f"test nll {nll:.3f}; group means have {pooled:.3f}"


def rows():
    yield from moving_means()
    for name in MODELS:
        unit, plain = measured(name, "{}, {})")
        for case, form in CASES.items():
            seconds, fit = measured(name, form)
            yield (
                f"{name}, {case}",
                f"{seconds / unit:.1f} times; {fit.iterations} iterations against {plain.iterations}",
            )
