"""The weather study's figures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import stratdsl
from models.shared.drawing import heat_maps, panels
from models.weather.rows import HOURS

SEASONS = {"21 December": 355, "20 March": 79, "21 June": 172, "22 September": 265}


def correlations(fits: Mapping[str, stratdsl.Fit]) -> Figure:
    """A row for each fit, and a column for the first day of each season."""
    maps = {}
    for name, fit in fits.items():
        for title, day in SEASONS.items():
            covariance = fit.covariance(index=day - 1)
            deviations = np.sqrt(np.diag(covariance))
            maps[f"{title}\n{name}"] = covariance / np.outer(deviations, deviations)
    return heat_maps(maps, "hour (UTC)", "hour (UTC)", "correlation", rows=len(fits), origin="upper")


def forecasts(days: pd.DataFrame, predictions: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each of the days. A prediction has a column for each of the last hours."""
    figure, axes = panels(1, len(days), (10, 3.8))
    for axis, (row, day) in zip(axes, days.iterrows(), strict=True):
        axis.plot(day[HOURS].to_numpy(float), "k.-", label="observed")
        for name, predicted in predictions.items():
            axis.plot(range(24 - predicted.shape[1], 24), predicted.loc[row], label=name)
        axis.set(title=f"{day.date:%Y-%m-%d}", xlabel="hour (UTC)")
    axes[0].set_ylabel("departure from the baseline (°F)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
