"""From hourly readings to a row a day."""

from pathlib import Path

import numpy as np
import pandas as pd

from models.shared.comparison import random_folds
from models.shared.sources import MONTREAL

HOURS = [f"h{hour:02}" for hour in range(24)]
SEED = 0


def frame(folder: Path) -> pd.DataFrame:
    """Each complete day's departures from the seasonal baseline, in °F, with its `date` and `fold`."""
    kelvin = pd.read_csv(folder / MONTREAL.name, index_col="datetime", parse_dates=True).Temperature.dropna()
    fahrenheit = 1.8 * kelvin - 459.67
    departures = less_baseline(fahrenheit.clip(*fahrenheit.quantile([0.01, 0.99])))
    times = departures.index
    days = departures.set_axis([times.normalize().rename("date"), times.hour]).unstack().dropna()
    rows = days.set_axis(HOURS, axis=1).reset_index()
    return rows.assign(fold=random_folds(len(rows), np.random.default_rng(SEED)))


def less_baseline(readings: pd.Series) -> pd.Series:
    """Less the least-squares constant and yearly sinusoid."""
    angle = 2 * np.pi * ((readings.index - readings.index[0]) / pd.Timedelta(days=365.25)).to_numpy()
    design = np.column_stack([np.ones_like(angle), np.cos(angle), np.sin(angle)])
    return readings - design @ np.linalg.lstsq(design, readings)[0]
