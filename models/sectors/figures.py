"""The sector study's figures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from models.shared.drawing import heat_maps, panels


def regime_maps(maps: Mapping[str, np.ndarray], scale: str) -> Figure:
    return heat_maps(maps, "volume bin", "VIX bin", scale)


def forecasts(year: pd.DataFrame, covariances: np.ndarray, past: pd.DataFrame) -> Figure:
    """The risk of equal weights: as forecast each day, as pooled, and as it turned out over the 11 days around."""
    figure, (axis,) = panels(1, 1, (10, 4))
    realized = (year.mean(axis=1) ** 2).rolling(11, center=True, min_periods=1).mean() ** 0.5
    axis.plot(realized, color="0.6", label="realized")
    axis.plot(year.index, np.sqrt(covariances.mean(axis=(1, 2))), label="tracked and stratified")
    axis.axhline((past.mean(axis=1) ** 2).mean() ** 0.5, color="C1", label="pooled covariance")
    axis.set_ylabel("daily risk (%)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def values(returns: Mapping[str, pd.Series]) -> Figure:
    figure, (axis,) = panels(1, 1, (10, 4))
    for name, daily in returns.items():
        axis.plot((1 + daily).cumprod(), label=name, linewidth=1.2)
    axis.set_ylabel("value of 1 invested")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def holdings(weights: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel a fund."""
    figure, axes = panels(3, 3, (10, 6), sharex=True, sharey=True)
    for name, daily in weights.items():
        for axis, fund in zip(axes, daily, strict=True):
            axis.plot(daily[fund], label=name, linewidth=1)
            axis.set_title(fund, fontsize=11)
    axes[0].xaxis.set_major_formatter(DateFormatter("%b"))
    figure.supylabel("weight in 2018", fontsize=11)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
