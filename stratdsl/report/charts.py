"""Calibration, convergence and tuning as plain curves, which any plotting library can draw."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stratdsl.errors import plural, printable
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array

BLUE, ORANGE, GREY, GREEN = "#1f5fa8", "#d9731a", "#8a94a0", "#3c9160"
_MOST_POINTS = 1000
_MOST_SPLITS = 6


@dataclass(frozen=True)
class Curve:
    name: str
    x: list[float]
    y: list[float]
    style: Literal["line", "dots", "both", "guide"]
    colour: str = BLUE


@dataclass(frozen=True)
class Chart:
    title: str
    x: str
    y: str
    curves: list[Curve]
    log_x: bool = False
    log_y: bool = False
    dated: bool = False  # whether x is in days since 1970


def calibration(record: Record) -> list[Chart]:
    loss, charts = record.recipe.loss, []
    for split, models in list(record.calibration.items())[:_MOST_SPLITS]:
        curves = [Curve("ideal", [0, 1], [0, 1], "guide", GREY)]
        for key, name, colour in (("common", "common model", ORANGE), ("fit", "stratified", BLUE)):
            if sum(models[key]["weight"]) > 0:
                x, y = _reliability(models[key], loss.predictive.calibration_cumulative)
                curves.append(Curve(name, x.tolist(), y.tolist(), "both", colour))
        charts.append(Chart(printable(split), *loss.predictive.calibration_axes, curves))
    return charts


def _reliability(bins: Mapping[str, list[float]], cumulative: bool) -> tuple[Array, Array]:
    weight = np.array(bins["weight"])
    if cumulative:
        return np.linspace(0, 1, len(weight) + 1), np.append(0, weight.cumsum() / weight.sum())
    return np.array(bins["claimed"])[weight > 0], np.array(bins["observed"])[weight > 0]


def convergence(record: Record) -> list[Chart]:
    iterations, residuals, objectives, bounds = record.history.T
    with np.errstate(invalid="ignore"):
        gap, charts = _positive("gap", iterations, objectives - bounds), []
    if gap.x:
        allowed = record.tol * record.scale
        guide = Curve("tolerance", [0, float(iterations[-1])], [allowed] * 2, "guide", GREY)
        charts.append(Chart("proven gap", "iteration", "objective less lower bound", [guide, gap], log_y=True))
    if (residual := _positive("residual", iterations, residuals)).x:
        charts.append(Chart("residual", "iteration", "residual", [residual], log_y=True))
    return charts


def _positive(name: str, x: Array, y: Array) -> Curve:
    """Return the points that a logarithmic axis can show: evenly thinned, with the first and the last."""
    kept = np.flatnonzero(np.isfinite(y) & (y > 0))
    kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), _MOST_POINTS)).round().astype(int)]
    return Curve(name, x[kept].tolist(), y[kept].tolist(), "both" if len(kept) < 40 else "line")


def tuning(record: Record) -> list[Chart]:
    trials = [trial for trial in record.trials if math.isfinite(trial["score"])]
    scores, charts = [trial["score"] for trial in trials], []
    for name in trials[0]["params"] if trials else ():
        values, best = [trial["params"][name] for trial in trials], int(np.argmin(scores))
        curves = [Curve("trial", values, scores, "dots"), Curve("best", [values[best]], [scores[best]], "dots", ORANGE)]
        wide = min(values) > 0 and max(values) > 20 * min(values)
        label = f"validation {record.recipe.loss.predictive.metric}"
        charts.append(Chart(printable(name), printable(name), label, curves, wide))
    return charts


def forecasts(record: Record) -> list[Chart]:
    if (windows := record.volatility) is None:
        return []
    times, curves = windows["times"], [Curve("realized", windows["times"], windows["realized"], "line", GREY)]
    models = ("ewma", "EWMA", GREEN), ("common", "common model", ORANGE), ("fit", "forecast", BLUE)
    for key, name, colour in models:
        if key in windows and (key != "common" or record.recipe.count > 1):
            curves.append(Curve(name, times, windows[key], "line", colour))
    if "held_out" in windows:
        guide = Curve("held out from here", [windows["held_out"]] * 2, [0, max(windows["realized"])], "guide", ORANGE)
        curves.append(guide)
    title = f"volatility of the mean of the columns, in windows of {plural(windows['rows'], 'row')}"
    return [Chart(title, printable(record.recipe.order.time or "row"), "volatility", curves, dated=windows["dated"])]


CHARTS: dict[str, tuple[Callable[[Record], list[Chart]], str]] = {
    "forecasts": (forecasts, "the fit is not tracked, and is not from a backtest of a covariance"),
    "calibration": (calibration, "no rows are held out, or the loss makes no claims that could be checked"),
    "convergence": (convergence, "the solve recorded no iterations"),
    "tuning": (tuning, "the fit was not tuned"),
}
"""By name: how each is made, and why there may be none."""


def drawn(record: Record, what: str) -> list[Chart]:
    """Return the charts for a picture. With one stratum the common model is the fit, and is drawn once."""
    charts = CHARTS[what][0](record)
    if what != "calibration" or record.recipe.count > 1:
        return charts
    return [replace(chart, curves=[chart.curves[0], replace(chart.curves[-1], name="this model")]) for chart in charts]
