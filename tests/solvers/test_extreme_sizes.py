"""Numbers too small or too large to compute with are refused by name, and those within the limits are fitted."""

import numpy as np
import pandas as pd
import pytest

from tests.support import refusal, solve

PATH = "strata g = integers(g, 0, 3)\ngraph path(g)\nloss "


def rows():
    random = np.random.default_rng(0)
    x, z = random.standard_normal((2, 40))
    return pd.DataFrame({"g": np.arange(40) % 4, "y": 1.0 + random.poisson(3, 40), "x": x, "z": z, "w": 1.0, "e": 1.0})


@pytest.mark.parametrize("size", [1e-300, 1e-160, 1e160])
@pytest.mark.parametrize(
    ("loss", "column"),
    [
        ("poisson(y, exposure = e)", "e"),
        ("poisson(y, features = [x])", "x"),
        ("squared(z, [x])", "z"),
        ("gaussian([x, z], weights = w)", "w"),
        ("logistic(y, [x], trials = e)", "e"),
    ],
)
def test_a_column_of_extreme_size_is_refused_by_name(loss, column, size):
    data = rows()
    data[column] *= size
    assert f"`{column}` is " in refusal(PATH + loss, data)


def test_tiny_exposures_in_one_stratum_are_refused():
    data = rows()
    data.loc[data.g == 2, "e"] = 1e-160
    assert "`e` is 1e-160; it must be above 1e-70" in refusal(PATH + "poisson(y, exposure = e)", data)


def test_rates_are_right_at_the_limit():
    fit = solve("strata g = integers(g, 0, 3)\nloss poisson(y, exposure = e)", rows().assign(e=1e-69))
    np.testing.assert_allclose(fit.theta, rows().groupby("g").y.mean() * 1e69, rtol=1e-3)


def test_single_tiny_cells_are_ordinary():
    text, data = PATH + "squared(z, [x], weights = w)", rows()
    data.loc[:5, "w"] = data.loc[6:9, "x"] = 1e-300
    np.testing.assert_allclose(solve(text, data).theta, solve(text, data.replace(1e-300, 0)).theta, atol=1e-4)


def test_the_advice_works():
    tiny = rows().assign(x=rows().x * 1e-160)
    assert "multiply it by a constant with `let`" in refusal(PATH + "squared(z, [x])", tiny)
    rescaled = solve(f"let u = x * 1e160\n{PATH}squared(z, [u])", tiny)
    np.testing.assert_allclose(rescaled.theta, solve(PATH + "squared(z, [x])", rows()).theta, atol=1e-6)
