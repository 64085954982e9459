"""`auto` on the paper's three data sets, with `weight` and `scale` both `auto` on every factor."""

import pandas as pd

import stratdsl
from tests.benchmarks.measure import ROOT, SHARED, timed

MODELS = ["sectors", "weather", "radar"]


def gain(fit):
    return fit.scores["test"]["common_nll"] - fit.scores["test"]["nll"]


def case(name):
    """A cold solve is one at the chosen values. Both it and the search start from a data frame."""
    model, data = stratdsl.load(ROOT / "models" / name / "auto.strat"), pd.read_csv(SHARED / "data" / f"{name}.csv")
    seconds, fit = timed(lambda: model.solve(data))
    cold = min(timed(lambda: model.solve(data, fit.params))[0] for _ in range(3))
    return f"test nll {fit.scores['test']['nll']:.3f}, {len(fit.trials)} trials, {seconds / cold:.0f} cold solves"


def unprepared(unit):
    text = (ROOT / "models" / "sectors" / "auto.strat").read_text().replace("prepare whiten", "# ")
    data = pd.read_csv(SHARED / "data" / "sectors.csv")
    data.loc[:, "XLB":"XLU"] *= unit
    fit = timed(lambda: stratdsl.parse(text).solve(data))[1]
    return f"gains {gain(fit):.3f} over the common model, {len(fit.trials)} trials"


def rows():
    for name in MODELS:
        yield f"`{name}/auto.strat`", case(name)
    for unit in (1, 1e-5, 1e4):
        yield f"sectors times {unit:g}, with no `prepare`", unprepared(unit)
