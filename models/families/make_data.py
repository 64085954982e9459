"""Draws the small CSV files beside this one: `python -m models.families.make_data`."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

SENSORS = list("abcde")


def sensors(random: np.random.Generator) -> pd.DataFrame:
    """Five sensors over six periods. Their precision is a chain, whose link from b to c breaks after period 2."""
    precisions = np.tile(np.eye(5) + 0.45 * (np.eye(5, k=1) + np.eye(5, k=-1)), (6, 1, 1))
    precisions[3:, [1, 2], [2, 1]] = 0
    readings = [random.multivariate_normal(np.zeros(5), np.linalg.inv(p), 100, method="cholesky") for p in precisions]
    return pd.DataFrame(np.vstack(readings), columns=SENSORS).assign(period=np.repeat(np.arange(6), 100))


def roads() -> pd.DataFrame:
    """Two districts of four shops, each joined within, and one road between them."""
    return nx.to_pandas_edgelist(nx.relabel_nodes(nx.barbell_graph(4, 0), lambda shop: f"s{shop}"))


def shops(random: np.random.Generator, count: int = 800) -> pd.DataFrame:
    """Outcomes of several kinds, which depend on the shop's district and on the hour."""
    shop, hour = random.integers(8, size=count), random.integers(24, size=count)
    price, advert = random.standard_normal((2, count))
    district, wave = np.where(shop < 4, -1, 1), np.sin(2 * np.pi * hour / 24)
    appeal = np.column_stack([2 * wave + price, -2 * wave - price, wave * advert]) + random.gumbel(size=(count, 3))
    columns = {"shop": [f"s{i}" for i in shop], "hour": hour, "price": price, "advert": advert}
    columns["sales"] = (district - 2) * price + advert + random.standard_normal(count)
    columns["visits"] = random.poisson(4 + 3 * wave)
    columns["bought"] = (2 * wave * advert - price > random.logistic(size=count)).astype(int)
    columns["sold_out"] = random.binomial(1, 0.5 + 0.3 * district)
    columns["drink"] = np.array(["coffee", "juice", "tea"])[appeal.argmax(axis=1)]
    columns["buyers"] = np.random.default_rng(1).binomial(columns["visits"], 1 / (1 + np.exp(price - wave)))
    return pd.DataFrame(columns)


def fund(random: np.random.Generator) -> pd.DataFrame:
    """A fund that moves from stocks to bonds over eight quarters, and never holds gold."""
    quarter, returns = np.repeat(np.arange(8), 30), random.standard_normal((240, 3))
    mixed = (1 - quarter / 7) * returns[:, 0] + quarter / 7 * returns[:, 1] + 0.2 * random.standard_normal(240)
    return pd.DataFrame(returns, columns=["stocks", "bonds", "gold"]).assign(fund=mixed, quarter=quarter)


def antennas(random: np.random.Generator) -> pd.DataFrame:
    """Noise and a jammer at four antennas. From one antenna to the next, its phase advances by 0.2 times the sweep."""
    sweep, draws = np.repeat(np.arange(6), 40), random.standard_normal((240, 5, 2)) @ [1, 1j] / np.sqrt(2)
    samples = draws[:, :4] + 2 * draws[:, 4:] * np.exp(0.2j * np.outer(sweep, np.arange(4)))
    return pd.DataFrame(samples, columns=["a0", "a1", "a2", "a3"]).map("{:.2f}".format).assign(sweep=sweep)


def stocks(random: np.random.Generator, count: int = 400) -> pd.DataFrame:
    """Returns from a t with 4 degrees of freedom, which grow with the regime. The first half of the rows lack c."""
    regime = random.integers(4, size=count)
    normal = random.standard_normal((count, 3)) + random.standard_normal((count, 1))
    returns = normal * ((0.5 + regime / 6) * np.sqrt(4 / random.chisquare(4, count)))[:, None]
    returns[: count // 2, 2] = np.nan
    return pd.DataFrame(returns, columns=list("abc")).assign(regime=regime)


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    tables = {"sensors": sensors(random), "roads": roads(), "shops": shops(random), "fund": fund(random)}
    tables["antennas"] = antennas(np.random.default_rng(1))
    tables["stocks"] = stocks(np.random.default_rng(2))
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.2f", lineterminator="\n")


if __name__ == "__main__":
    main(Path(__file__).parent)
