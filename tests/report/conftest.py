"""Small fits of every kind, each solved once."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.extend import ColumnName, RowLoss
from stratdsl.terms.losses import LOSSES

ODD = ["</script><b>x</b>", "<img src=x onerror=alert(1)>", r"$\frac{$ &lt; %{z} <!--"]
SPLIT = "split random(0.6, 0.2, 0.2)\n"
ONE = "strata u = bins(u, edges = [0, 0.25, 0.5, 1])\ngraph path(u)\n"
TWO = "strata u = bins(u, 4, 0, 1)\nstrata g = categories(g)\ngraph path(u) * complete(g)\n"
FOUR = "".join(f"strata {n} = integers({n}, 0, {top})\n" for n, top in zip("ijkl", (2, 3, 1, 1), strict=True))
GAUSSIAN = "loss gaussian(a .. c, mean = true)\nregularize shrink(1)\n"
MODELS = {
    "none": GAUSSIAN,
    "one": SPLIT + ONE + GAUSSIAN,
    "two": SPLIT + TWO + GAUSSIAN,
    "four": SPLIT + FOUR + "graph path(i) * path(j) * path(k) * path(l)\n" + GAUSSIAN,
    "column": SPLIT + ONE + "loss gaussian(a)",
    "rank": SPLIT + TWO + "coupling laplacian(rank = 2)\n" + GAUSSIAN,
    "singular": SPLIT + "strata i = integers(i, 0, 3)\nloss gaussian(a .. c)\nregularize trace(1)",
    "unconverged": SPLIT + TWO + GAUSSIAN + "solver admm(max_iterations = 2)",
    "cvxpy": SPLIT + ONE + "loss squared(a)\nsolver cvxpy()",
    "tuned": "split random(0.7, 0.3)\nparam w = 1 in 0.1 .. 100\nstrata u = bins(u, 4, 0, 1)\n"
    "graph path(u, weight = w)\nloss gaussian(a .. c)",
    "squared": SPLIT + TWO + "loss squared([b, c], features = [a, u])",
    "logistic": SPLIT + ONE + "loss logistic(yes, features = [a, b])",
    "classes": SPLIT + ONE + "loss logistic(g, features = a)\nregularize sum_squares(1)",
    "poisson": SPLIT + TWO + "loss poisson(count)",
    "bernoulli": SPLIT + ONE + "loss bernoulli(yes)",
    "categorical": SPLIT + ONE + "loss categorical(g)",
    "custom": SPLIT + ONE + "loss level(a)",
    "odd": f"split column(fold)\nstrata `{ODD[0]}` = categories(odd)\nstrata `{ODD[2]}` = categories(odd)\n"
    f"loss gaussian([`{ODD[0]}`, `{ODD[1]}`, `{ODD[2]}`])\nregularize shrink(1)  # {ODD[1]}",
}


@dataclass(frozen=True)
class Level(RowLoss):
    name = "level"
    c: ColumnName
    names = ("level",)

    @property
    def columns(self):
        return (self.c,)

    def value(self, theta, values):
        return (theta - values)[:, 0] ** 2 / 2

    def gradient(self, theta, values):
        return theta - values

    def hessian(self, theta, values):
        return np.ones((len(theta), 1, 1))


@pytest.fixture(scope="session")
def frame():
    random, count = np.random.default_rng(0), 900
    u, (a, b, c) = random.random(count), random.standard_normal((3, count))
    numbers = {"a": a * (1 + 3 * u), "b": b + (4 * u - 2) * a, "c": 1e3 * c + 300 * b}
    return pd.DataFrame(
        numbers
        | dict(zip(ODD, (a + 9, b, c), strict=True))
        | {name: random.integers(0, size, count) for name, size in zip("ijkl", (3, 4, 2, 2), strict=True)}
        | {"u": u, "g": random.choice(["east", "north", "south"], count), "odd": random.choice(ODD, count)}
        | {"yes": (random.random(count) < u) * 1, "count": random.poisson(1 + 5 * u)}
        | {"fold": random.choice(["train", ODD[1]], count)}
    )


@pytest.fixture(scope="session")
def fits(frame):
    @cache
    def fit(name):
        # The loss is known only while it is needed, since other tests go through every registered one.
        with warnings.catch_warnings(action="ignore"), LOSSES.built_in_only():
            LOSSES.register("level")(Level)
            model = stratdsl.parse(MODELS[name])
            return model.tune(frame, trials=5, threads=1) if name == "tuned" else model.solve(frame, threads=1)

    return fit


@pytest.fixture(params=MODELS)
def every_fit(request, fits):
    return fits(request.param)


@pytest.fixture
def odd():
    return ODD
