"""Single matplotlib panels. The figures are made without pyplot, so they share no state."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from stratdsl.errors import printable
from stratdsl.fit.record import as_written
from stratdsl.numerics.arrays import Array
from stratdsl.report.charts import BLUE, ORANGE, Chart
from stratdsl.report.scales import Scale, of_labels

_FORMATS = {"line": "-", "dots": "o", "both": ".-", "guide": "--"}


class NotebookFigure(Figure):
    """A notebook draws a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def plain(text: str, most: int = 100) -> str:
    """Return text that matplotlib will not take for mathematics."""
    shown = printable(text)
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    across = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4)  # which leaves the fewest gaps
    down = math.ceil(count / across)
    size = (7, 5) if count == 1 else (4 * across + 0.5, 3.2 * down + 0.4)
    figure = NotebookFigure(figsize=size, layout="constrained")
    figure.suptitle(plain(title, 200))
    return figure, [figure.add_subplot(down, across, place + 1) for place in range(count)]


def _mark(axis: Axis, scale: Scale) -> None:
    step = math.ceil(len(scale.marks) / (12 if scale.ordered else 50))
    marks = [plain(mark) for mark in scale.marks[::step]]
    axis.set_ticks(np.arange(0, len(scale.marks), step) + scale.offset, marks)
    if len(marks) > 25:
        axis.set_tick_params(labelsize="x-small")
    axis.set_label_text(plain(scale.name))
    if getattr(axis, "axis_name", "") == "x" and sum(map(len, marks)) > 32:
        axis.set_tick_params(labelrotation=90)


def line(panel: Axes, scale: Scale, values: Array, common: float | None) -> None:
    panel.plot(values, ("-" if len(values) > 60 else ".-") if scale.ordered else "o", color=BLUE, label="stratified")
    _mark(panel.xaxis, scale)
    if common is not None:
        panel.axhline(common, color=ORANGE, linestyle="--", label="common model")
        panel.legend(frameon=False)


def colours(values: Array) -> dict[str, Any]:
    """Choose a colour scale, centred on zero if the values have both signs."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def heat_map(panel: Axes, across: Scale, up: Scale, values: Array, **style: Any) -> Any:
    """`values` is (across, up)."""
    panel.set_facecolor("0.8")  # shows through where a stratum is singular
    image = panel.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest", **style)
    _mark(panel.xaxis, across)
    _mark(panel.yaxis, up)
    return image


def matrix(panel: Axes, labels: Sequence[Sequence[str]], values: Array, is_correlation: bool) -> Any:
    style = colours(np.array([-1.0, 1.0]) if is_correlation else values)
    image = heat_map(panel, of_labels("", labels[1]), of_labels("", labels[0]), values.T, **style)
    panel.invert_yaxis()
    return image


def bars(panel: Axes, labels: Sequence[str], values: Array, common: Array | None) -> None:
    panel.barh(np.arange(len(values)), values, color=BLUE, label="this stratum")
    _mark(panel.yaxis, of_labels("", labels))
    panel.invert_yaxis()
    if common is not None:
        panel.plot(common, np.arange(len(values)), "D", color=ORANGE, label="common model")
        panel.legend(frameon=False)


def curves(panel: Axes, chart: Chart) -> None:
    for curve in chart.curves:
        x = as_written(np.array(curve.x), True) if chart.dated else curve.x
        panel.plot(x, curve.y, _FORMATS[curve.style], color=curve.colour, label=curve.name)
    panel.set(title=plain(chart.title), xlabel=plain(chart.x), ylabel=plain(chart.y))
    if chart.log_x:
        panel.set_xscale("log")
    if chart.log_y:
        panel.set_yscale("log")
    if len(chart.curves) > 1:
        panel.legend(frameon=False)
