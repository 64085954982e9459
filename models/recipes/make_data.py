"""Draws the small CSV files beside this one: `python -m models.recipes.make_data`."""

from pathlib import Path

import numpy as np
import pandas as pd

REGIONS = ["coast", "delta", "plain", "hills", "lakes", "peaks"]
SENSORS = ["inlet", "pump", "valve", "tank", "outlet"]
FAULTY_ROWS = [130, 410, 655]


def prices(random: np.random.Generator, days: int = 1000) -> pd.DataFrame:
    """Five stocks with one market factor, whose variance persists. One is listed late, and one delisted."""
    dates, beta = pd.bdate_range("2020-01-06", periods=days), np.array([0.6, 0.8, 1.0, 1.2, 1.4])
    variance, returns = np.ones(6), np.empty((days, 5))
    for day in range(days):
        shocks = np.sqrt(variance) * random.standard_normal(6)
        variance = 0.02 + 0.15 * (shocks**2 + shocks[0] ** 2) / 2 + 0.84 * variance
        returns[day] = beta * shocks[0] + shocks[1:]
    closes = 100 * np.cumprod(1 + 0.008 * returns, axis=0)
    closes[:700, 3] = closes[850:, 1] = np.nan
    return pd.DataFrame(closes.round(2), dates.rename("date"), ["ASH", "ELM", "FIR", "OAK", "YEW"]).reset_index()


def death_rate(age: np.ndarray, year: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Deaths per person and year. They rise with age, fall by 2% a year, and rise from the coast to the peaks."""
    return np.exp(-9.5 + 0.085 * age - 0.02 * (year - 2010) + 0.08 * region)


def deaths(random: np.random.Generator) -> pd.DataFrame:
    """Deaths and population in ten bands of age, twelve years and six regions, the last of which is small."""
    age, year, region = (grid.ravel() for grid in np.mgrid[40:90:5, 2010:2022, :6])
    population = np.round(np.array([9000, 6000, 4000, 2500, 1500, 400])[region] * np.exp(-0.03 * (age - 40)))
    columns = {"age": [f"{lo}-{lo + 4}" for lo in age], "year": year, "region": np.array(REGIONS)[region]}
    counts = random.poisson(population * death_rate(age, year, region))
    return pd.DataFrame(columns).assign(population=population.astype(int), deaths=counts)


def borders() -> pd.DataFrame:
    """Each region borders the next."""
    return pd.DataFrame({"region": REGIONS[:-1], "neighbour": REGIONS[1:]})


def sensors(random: np.random.Generator, count: int = 900) -> pd.DataFrame:
    """Five sensors along a pipe, each tied to the next, except that a closed valve parts itself from the tank.

    A tenth of the cells are empty. In `FAULTY_ROWS` the inlet and the pump move apart, each within its usual range.
    """
    closed = np.arange(count) // 50 % 2
    precisions = np.tile(np.eye(5) - 0.55 * (np.eye(5, k=1) + np.eye(5, k=-1)), (2, 1, 1))
    precisions[1, [2, 3], [3, 2]] = 0
    roots = np.linalg.cholesky(np.linalg.inv(precisions))
    readings = np.einsum("rij,rj->ri", roots[closed], random.standard_normal((count, 5)))
    readings[random.random(readings.shape) < 0.1] = np.nan
    readings[FAULTY_ROWS] = [3.2, -3.2, 1.5, 0, 0]
    table = pd.DataFrame(([20, 45, 38, 30, 22] + readings * [0.5, 2, 1.5, 1, 0.5]).round(2), columns=SENSORS)
    table.insert(0, "time", pd.date_range("2024-03-01", periods=count, freq="h"))
    table.insert(1, "state", np.array(["open", "closed"])[closed])
    return table


def main(folder: Path) -> None:
    tables = {draw.__name__: draw(np.random.default_rng(0)) for draw in (prices, deaths, sensors)}
    tables["borders"] = borders()
    last = tables["prices"].set_index("date")[-1:]
    tables["today"] = (0.97 * last).round(2).shift(freq="B").reset_index()
    tables["book"] = pd.DataFrame({"stock": ["ASH", "OAK", "YEW"], "weight": [0.7, 0.5, -0.2]})
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main(Path(__file__).parent)
