"""`interactions` with every weight `auto`: test scores on real data, the error on an additive truth, and trials."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import stratdsl
from tests.benchmarks.measure import SHARED, timed

INTERACTIONS = "coupling laplacian(interactions = auto)\n"
BIKES = {
    "hour": "hour(time)",
    "working": "integers(working, 0, 1)",
    "period": "integers(period, 1, 24)",
    "weather": "integers(weather, 1, 3)",
    "warmth": "bins(temp, 8)",
    "damp": "bins(humidity, 5)",
}


def solved(text, data):
    return timed(lambda: stratdsl.parse("split column(fold)\n" + text).solve(data))


def bikes(count, coupling, loss):
    data, factors = pd.read_csv(SHARED / "studies" / "bikes.csv.gz"), list(BIKES)[:count]
    strata = "".join(f"strata {name} = {BIKES[name]}\n" for name in factors)
    graph = " * ".join(f"{'cycle' if name == 'hour' else 'path'}({name}, auto)" for name in factors)
    seconds, fit = solved(f"{strata}graph {graph}\n{coupling}loss {loss}", data)
    test = data[data.fold == "test"]
    hires, mean = test.hires.to_numpy(), fit.predict(test).hires_mean.to_numpy()
    deviance = 2 * np.mean(hires * np.log(hires / mean) - hires + mean)
    return f"test Poisson deviance {deviance:.2f}, {len(fit.trials)} trials, {seconds:.0f} s"


def grid(random, sizes, rows, arguments):
    """Rows at random levels, of which three quarters train, and the statements of their strata and graph."""
    names = "abcdef"[: len(sizes)]
    data = pd.DataFrame({name: random.integers(size, size=rows) for name, size in zip(names, sizes, strict=True)})
    strata = "".join(f"strata {name} = integers({name}, 0, {data[name].max()})\n" for name in names)
    text = strata + "graph " + " * ".join(f"path({name}, {arguments})" for name in names) + "\n" + INTERACTIONS
    return (
        tuple(data.to_numpy().T),
        data.assign(fold=np.where(np.arange(rows) < 0.75 * rows, "train", "validate")),
        text,
    )


def main_effects(random, sizes, steps):
    return sum(np.ix_(*(np.cumsum(random.normal(size=size)) * steps() for size in sizes)))


def error_over_a_glm(seed, sizes=(12, 8, 6, 5)):
    """The root mean square error of the log rate, over that of main effects fitted to the same training rows."""
    random = np.random.default_rng(seed)
    levels, data, text = grid(random, sizes, 4000, "auto")
    truth = 1 + main_effects(random, sizes, lambda: 0.2)
    data["y"] = random.poisson(np.exp(truth[levels]))
    cells = np.indices(sizes).reshape(len(sizes), -1)
    design = np.column_stack([np.ones(truth.size), *(np.eye(n)[at, 1:] for n, at in zip(sizes, cells, strict=True))])
    glm = sm.GLM(data.y[:3000], design[np.ravel_multi_index(levels, sizes)][:3000], sm.families.Poisson()).fit()
    ours = solved(text + "loss poisson(y, log = true)", data)[1].theta.ravel()
    return np.linalg.norm(ours - truth.ravel()) / np.linalg.norm(design @ glm.params - truth.ravel())


def trials(seed, sizes):
    random = np.random.default_rng(seed)
    levels, data, text = grid(random, sizes, 3000, "auto, scale = auto")
    first, second, third, slope = (
        main_effects(random, sizes, lambda: 10 ** random.uniform(-2, -0.3)) for _ in range(4)
    )
    data["x"], noise = random.normal(size=(2, len(data)))
    data["y"] = (first + 2 * second * third)[levels] + slope[levels] * data.x + noise
    return len(solved(text + "loss squared(y, x)", data)[1].trials)


def rows():
    yield "bikes, five factors, a plain Laplacian", bikes(5, "", "poisson(hires, log = true)")
    for count in (5, 6):
        yield f"bikes, {count} factors", bikes(count, INTERACTIONS, "negative_binomial(hires)")
    ratios = [error_over_a_glm(seed) for seed in range(100, 108)]
    yield "an additive truth over four factors", f"{np.mean(ratios):.2f} of a GLM's error, at most {max(ratios):.2f}"
    for sizes in ((12, 8, 6), (6, 5, 4, 3, 3, 2)):
        mean = np.mean([trials(seed, sizes) for seed in range(100, 108)])
        yield f"{2 * len(sizes)} weights and `interactions`", f"{mean:.1f} trials"
