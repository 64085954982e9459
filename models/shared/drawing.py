"""Figures that need no display, in one style."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure, and its axes in a flat array."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def heat_maps(maps: Mapping[str, np.ndarray], x: str, y: str, scale: str, rows: int = 1, **style: Any) -> Figure:
    """A titled panel for each (y, x) array, on one colour scale."""
    columns, values = len(maps) // rows, np.array(list(maps.values()))
    figure, axes = panels(rows, columns, (3.4 * columns + 1.2, 3.3 * rows), sharex=True, sharey=True)
    style = {"vmin": np.nanmin(values), "vmax": np.nanmax(values), "origin": "lower", "aspect": "auto"} | style
    for axis, (title, own) in zip(axes, maps.items(), strict=True):
        image = axis.imshow(own, interpolation="nearest", **style)
        axis.set(xlabel=x, ylabel=y)
        axis.set_title(title, fontsize=11)
        axis.label_outer()
    figure.colorbar(image, ax=axes, label=scale)
    return figure
