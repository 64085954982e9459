"""The rows and models behind the recorded files. Changing them would change what the files mean."""

import copy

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

FIRST, SECOND = RELEASES = "0c5dfe9", "1e45413"

# The second release saved a fit of each. `series` has their rows.
_HOURLY = "strata half = bins(lag(a), edges = [-9, 0, 9])\nstrata hour = hour({0})\norder time({0})\n"
_HOURLY += "graph path(half, 5) * cycle(hour, 50)\nloss squared(y, features = [ewma(a, 3), trailing_mean(b, 2)])"
SAVED = {
    "unzoned": _HOURLY.format("clock"),
    "west": _HOURLY.format("new_york"),
    "east": _HOURLY.format("tokyo"),
    "tracked": """
        order time(date)
        strata day = weekday(date)
        graph cycle(day, weight = 50)
        prepare track([a, b])
        loss gaussian([a, b])""",
    "tracked_zoned": "order time(tokyo)\nprepare track([a, b])\nloss gaussian([a, b])",
    "let": """
        order time(date, by = place)
        let r = 100 * returns([p, q])
        keep k < 2 or a > 0
        strata stress = quantiles(ewma(rms(r), halflife = 4), 3)
        graph path(stress, weight = 9, scale = 1, order = 2)
        loss gaussian(r)""",
    "join": """
        join file("other.csv", on = date, key = day, earlier = true)
        strata fear = quantiles(vix, 2)
        graph path(fear)
        loss squared(y, features = [a, vix, categories(place)])""",
    "reshape": "reshape wide(rows = date, columns = name, values = value)\nloss gaussian(a .. b, mean = true)",
    "intervals": "strata k = integers(k, 0, 2)\ngraph path(k, 3)\nloss squared(y, features = [a])",
    "student": "strata k = integers(k, 0, 2)\ngraph path(k, 3)\nloss student([a, b], df = 5, mean = true)",
    "holes": 'strata k = integers(k, 0, 2)\ngraph path(k, 3)\nloss gaussian([a, holed], missing = "keep")',
    "counts": "strata k = integers(k, 0, 2)\ngraph path(k)\nloss poisson(n, features = [a], exposure = w)",
    "quantile": "strata k = integers(k, 0, 2)\ngraph path(k)\nloss quantile(y, 0.7, features = [a])",
}
FITTED, NEW = slice(0, 108), slice(108, None)

# What the second release added to the command line: a model, and then the commands that are run on it.
COMMANDS = {
    "auto": [
        "param w = auto\nsplit random(0.6, 0.2, 0.2)\nstrata k = integers(k, 0, 2)\ngraph path(k, w)\n"
        "loss gaussian([a, b])",
        "solve m.strat --intervals --out f.npz --no-cross-check --json",
        "impute f.npz rows.csv",
        "compare f.npz k=0 k=2",
        "predict f.npz rows.csv --given a --level 0.9 --keep k place",
        "predict f.npz rows.csv --what covariance",
        "export f.npz --level 0.9",
        *(f"export f.npz --what {what}" for what in ("volatility", "edges", "rows", "calibration", "tuning")),
    ],
    "tracked": [
        "split chronological(date, 0.8, 0, 0.2)\nprepare track([a, b])\nloss gaussian([a, b])",
        "check m.strat --json",
        "solve m.strat --out f.npz --no-cross-check --json",
        "backtest m.strat --refit 24 --out days.csv --json",
        "export f.npz --what forecasts",
    ],
    "student": ["loss student([a, b], df = 5)", "solve m.strat --json"],
}


def rows(count=120):
    """NumPy promises that `RandomState` never changes its stream."""
    random = np.random.RandomState(0)
    a, b, noise = random.randn(3, count)
    columns = {"date": pd.date_range("2020-01-01", periods=count, freq="77h"), "a": a, "b": a + b, "y": a - b + noise}
    columns |= {"w": random.rand(count) + 0.5, "k": random.randint(0, 3, count), "n": random.poisson(3, count)}
    labels = {"place": random.choice(["east", "west"], count), "kind": random.choice(["1", "5", "10"], count)}
    return pd.DataFrame(columns | labels | {"yes": a + noise > 0})


def series(name, part):
    """The fitted or the new rows of a saved fit. The hours of New York cross the day when its clocks go forward."""
    data = rows().assign(date=pd.bdate_range("2020-01-01", periods=120))
    hours = pd.date_range("2021-03-11", periods=120, freq="h", tz="UTC")
    data = data.assign(clock=hours.tz_localize(None), new_york=hours.tz_convert("America/New_York"))
    data = data.assign(tokyo=[hour.isoformat() for hour in hours.tz_convert("Asia/Tokyo")])
    data = data.assign(p=np.exp(data.a.cumsum() / 100), q=np.exp(data.b.cumsum() / 100), holed=data.b.where(data.n > 1))
    if name == "join":
        return [data[part], pd.DataFrame({"day": data.date - pd.Timedelta(days=1), "vix": data.w})]
    if name == "reshape":
        return data[part].melt("date", ["a", "b"], var_name="name")
    return data[part]


def new_row_answers(name, fit):
    """What a saved fit says of the rows that follow its own, by the name of each method and column."""
    data = series(name, NEW)
    level = 0.9 if name == "intervals" else None
    tables = {"predict": fit.predict(data, level=level), "to_frame": fit.to_frame(level=level)[:6]}
    if name in ("student", "holes"):
        tables |= {"impute": fit.impute(data).filter(regex="^holed|_std$"), "given": fit.predict(data, "a")}
    if name == "intervals":
        tables["compare"] = fit.compare({"k": 0}, {"k": 2})
    numbers = {f"score {key}": [value] for key, value in fit.score(data).items()}
    for method, table in tables.items():
        numbers |= {f"{method} {column}": cells.tolist() for column, cells in table.select_dtypes(float).items()}
    if "gaussian" in SAVED[name]:
        numbers["covariances"] = fit.covariances(data)[[0, -1]].ravel().tolist()
    return numbers


def answers(thing, data):
    """A few numbers that an estimator, a backtest, a fit or a model gives."""
    if hasattr(thing, "covariance_"):
        later = copy.deepcopy(thing).partial_fit(data[["a", "b"]][NEW])
        return [*thing.covariance_.ravel(), *later.covariance_.ravel()]
    if isinstance(thing, dict):
        return [*thing.to_frame().select_dtypes(float).sum(), thing["rows"], *thing.fit.theta.ravel()]
    if hasattr(thing, "get_params") and not hasattr(thing, "fit_"):
        return [thing.get_params()["params__w"]]
    if hasattr(thing, "solve"):
        return thing.solve(data, tol=1e-12).theta.ravel().round(4).tolist()
    if not hasattr(thing, "fit_"):
        return [*thing.theta.ravel(), thing.score(data)["nll"], thing.objective, len(thing.trials)]
    predicted = thing.predict_proba(data) if hasattr(thing, "classes_") else thing.predict(data)
    labels = thing.predict(data)[5:10].astype(float) if hasattr(thing, "classes_") else []
    return [*predicted[5:10].ravel(), *labels, thing.score(data)]
