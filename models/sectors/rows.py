"""The published returns, as rows to fit."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from models.shared.sources import SECTORS, SPY

FUNDS = ["XLB", "XLV", "XLP", "XLY", "XLE", "XLF", "XLI", "XLK", "XLU"]


def frame(folder: Path) -> pd.DataFrame:
    """A row a day: returns in percent, the bins of the day before, and a `fold`, which for 2018 is `holdout`."""
    rows = pd.read_csv(folder / SECTORS.name, header=0, names=["date", *FUNDS, "vix_bin", "volume_bin"])
    rows = rows.astype({"date": "datetime64[s]", "vix_bin": int, "volume_bin": int}).assign(fold="holdout")
    # This 70/15/15 split leaves the 1,395 empty strata that the paper counts.
    train, rest = train_test_split(np.flatnonzero(rows.date.dt.year < 2018), test_size=0.3, random_state=10)
    test, validate = train_test_split(rest, test_size=0.5, random_state=10)
    for fold, days in {"train": train, "validate": validate, "test": test}.items():
        rows.loc[days, "fold"] = fold
    return rows


def index_returns(folder: Path) -> pd.Series:
    """The daily returns in the file for SPY, as fractions, by date."""
    return pd.read_csv(folder / SPY.name, index_col="caldt", parse_dates=True, date_format="%m/%d/%Y").sprtrn
