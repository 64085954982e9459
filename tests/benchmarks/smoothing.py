"""What `scale` and `order = 2` cost a solve, as ratios to the plain Laplacian at the same `weight`."""

import re
from functools import partial

import stratdsl
from tests.benchmarks.measure import SHARED, best_solve

# Each model's columns, and for each factor its call, its weight and its scale.
MODELS = {
    "sectors": ("XLB .. XLU", [("path(vix", 191, 12), ("path(volume", 15, 3.3)]),
    "weather": ("h00 .. h23", [("cycle(day", 48208, 70)]),
    "radar": ("y00 .. y29", [("path(range", 2123, 4.6), ("cycle(azimuth", 41, 0.2), ("path(doppler", 22, 1.6)]),
}
CASES = {"`scale`": "{}, {}, scale = {})", "`order = 2`": "{}, {}, order = 2)"}


def measured(name, form):
    columns, factors = MODELS[name]
    text = (SHARED / "models" / f"{name}.strat").read_text().replace('"..', f'"{SHARED.as_posix()}')
    graph = " * ".join(form.format(*factor) for factor in factors)
    text = re.sub(r"(?ms)^graph .*", f"graph {graph}\nprepare whiten({columns})\nloss gaussian({columns})", text)
    return best_solve(partial(stratdsl.parse(text).solve, threads=1), 3)


def rows():
    for name in MODELS:
        unit, plain = measured(name, "{}, {})")
        for case, form in CASES.items():
            seconds, fit = measured(name, form)
            yield (
                f"{name}, {case}",
                f"{seconds / unit:.1f} times; {fit.iterations} iterations against {plain.iterations}",
            )
