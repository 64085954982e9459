"""The rows and models behind the recorded files. Changing them would change what the files mean."""

import numpy as np
import pandas as pd

MODELS = {
    "gaussian": """
        strata season = month(date)
        strata regime = quantiles(lag(a), 2)
        graph cycle(season, weight = 20) * path(regime, weight = 5)
        prepare deseasonalize([a, b], date)
        prepare winsorize([a, b])
        prepare whiten([a, b])
        loss gaussian([a, b], mean = true, weights = w)
        regularize shrink(1)""",
    "squared": """
        strata trend = bins(trailing_mean(a, 3), edges = [-9, -0.3, 0.3, 9])
        strata day = weekday(date)
        graph path(trend) * cycle(day)
        coupling laplacian(rank = 5)
        prepare standardize([a, b])
        loss squared(y, features = [a, b])""",
    "logistic": """
        strata place = categories(place, levels = ["west", "east"])
        graph complete(place)
        prepare center([a])
        loss logistic(kind, features = [a, b])
        regularize sum_squares(1)""",
    "bernoulli": "strata hour = hour(date)\ngraph cycle(hour)\nloss bernoulli(yes)",
    "categorical": "strata week = week(date)\ngraph cycle(week, weight = 9)\nloss categorical(kind)",
    "poisson": "param w = 2 in 1 .. 9\nstrata k = integers(k, 0, 2)\ngraph path(k, weight = w)\nloss poisson(n)",
    "daily": "strata day = day_of_year(date)\ngraph cycle(day, weight = 99)\nloss squared(y)",
}


def rows(count=120):
    """NumPy promises that `RandomState` never changes its stream."""
    random = np.random.RandomState(0)
    a, b, noise = random.randn(3, count)
    columns = {"date": pd.date_range("2020-01-01", periods=count, freq="77h"), "a": a, "b": a + b, "y": a - b + noise}
    columns |= {"w": random.rand(count) + 0.5, "k": random.randint(0, 3, count), "n": random.poisson(3, count)}
    labels = {"place": random.choice(["east", "west"], count), "kind": random.choice(["1", "5", "10"], count)}
    return pd.DataFrame(columns | labels | {"yes": a + noise > 0})


def answers(thing, data):
    """A few numbers that an estimator, a fit or a model gives."""
    if hasattr(thing, "get_params") and not hasattr(thing, "fit_"):
        return [thing.get_params()["params__w"]]
    if hasattr(thing, "solve"):
        return thing.solve(data, tol=1e-12).theta.ravel().round(4).tolist()
    if not hasattr(thing, "fit_"):
        return [*thing.theta.ravel(), thing.score(data)["nll"], thing.objective, len(thing.trials)]
    predicted = thing.predict_proba(data) if hasattr(thing, "classes_") else thing.predict(data)
    labels = thing.predict(data)[5:10].astype(float) if hasattr(thing, "classes_") else []
    return [*predicted[5:10].ravel(), *labels, thing.score(data)]
