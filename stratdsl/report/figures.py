"""`Fit.plot`: from what was asked for to a figure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stratdsl.data.readers import label_text
from stratdsl.errors import StratError, listing, quote, quoted, suggest
from stratdsl.fit.parameters import tables
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.report import drawing
from stratdsl.report.charts import CHARTS, drawn
from stratdsl.report.quantities import ROWS, Overall, Quantity, grid, quantities
from stratdsl.report.scales import Scale, of_factor

_MOST_SLICES = 12


def plot(record: Record, what: str | None, entry: Any, at: Mapping[str, Any] | None) -> Figure:
    known = {quantity.name: quantity for quantity in [*quantities(record.recipe), ROWS]}
    if what is not None and what not in (names := [*known, *CHARTS]):
        raise StratError(f"this fit has no plot {quote(what)}; it has {quoted(names, 12)}")
    if what in CHARTS:
        if entry is not None or at is not None:
            raise StratError(f"the plot {quote(what)} is of the whole fit; leave out `entry` and `at`")
        return _charts(record, what)
    quantity, fixed = known[what or next(iter(known))], _fixed(record, {} if at is None else at)
    if len(fixed) < len(record.recipe.axes):
        return _over_strata(record, quantity, _choice(quantity, entry), fixed)
    if entry is not None:
        raise StratError("there is one stratum to draw, and all its entries are shown; leave out `entry`")
    return _one_stratum(record, quantity, fixed)


def _charts(record: Record, what: str) -> Figure:
    if not (charts := drawn(record, what)):
        raise StratError(f"there is no {what} to plot: {CHARTS[what][1]}")
    figure, panels = drawing.panels(len(charts), what)
    for panel, chart in zip(panels, charts, strict=True):
        drawing.curves(panel, chart)
    return figure


def _fixed(record: Record, at: Mapping[str, Any]) -> dict[int, int]:
    """Return the level of each factor that `at` names, both by position."""
    if not isinstance(at, Mapping):
        raise StratError('`at` maps factors to values, as in at={"season": "2024-03-01"}')
    tables.require_factors(record.recipe, at)
    axes = enumerate(record.recipe.axes)
    return {i: tables.find_level(record, axis, at[axis.name]) for i, axis in axes if axis.name in at}


def _choice(quantity: Quantity, entry: Any) -> Overall:
    """Return the one number per stratum that `entry` asks for."""
    if entry is None and quantity.overall:
        return quantity.overall
    axes = list(quantity.axes.items())
    given = [] if entry is None else list(entry) if isinstance(entry, tuple | list) else [entry]
    if len(given) > len(axes) or (quantity.is_correlation and len(given) < 2):
        form = f"names its {listing([name for name, _ in axes])}" if axes else "is not needed"
        raise StratError(f"for {quote(quantity.name)}, `entry` {form}")
    places = [0] * len(axes)
    for i, label in enumerate(item if isinstance(item, str) else label_text(item) for item in given):
        if label not in axes[i][1]:
            raise StratError(f"no {axes[i][0]} {quote(label)}{suggest(label, axes[i][1])}")
        places[i] = axes[i][1].index(label)
    chosen = ", ".join(labels[place] for (_, labels), place in zip(axes, places, strict=True))
    return Overall(
        f"{quantity.title}: {chosen}" if axes else quantity.title, lambda values: values.T[tuple(places[::-1])]
    )


def _title(record: Record, subject: str, fixed: Mapping[int, int]) -> str:
    axes = record.recipe.axes
    where = ", ".join(f"{axes[i].name} = {axes[i].names[level]}" for i, level in sorted(fixed.items()))
    return f"{subject} at {where}" if where else subject


def _over_strata(record: Record, quantity: Quantity, choice: Overall, fixed: dict[int, int]) -> Figure:
    """Draw a line for one free factor, a heat map for two, and a heat map for each of some levels of a third."""
    shape, axes = record.recipe.shape, record.recipe.axes
    free = [i for i in range(len(shape)) if i not in fixed]
    busiest = np.unravel_index(record.rows.argmax(), shape)
    fixed, free = fixed | {i: int(busiest[i]) for i in free[3:]}, free[:3]
    steps = {i: math.ceil(shape[i] / _MOST_SLICES) for i in free[2:]}
    places = [[fixed[i]] if i in fixed else range(0, size, steps.get(i, 1)) for i, size in enumerate(shape)]
    values = quantity.over(record, grid(shape, places).ravel(), choice.reduce)
    values = values.reshape([len(places[i]) for i in free])
    scales = [of_factor(record, axes[i], slice(None, None, steps.get(i))) for i in free]
    title = _title(record, choice.title, fixed)
    if len(free) > 1:
        return _heat_maps(title, scales, np.atleast_3d(values))
    figure, (panel,) = drawing.panels(1, title)
    common = quantity.common(record)
    drawing.line(panel, scales[0], values, None if common is None else float(choice.reduce(common)[0]))
    return figure


def _heat_maps(title: str, scales: Sequence[Scale], values: Array) -> Figure:
    figure, panels = drawing.panels(values.shape[2], title)
    for place, panel in enumerate(panels):
        image = drawing.heat_map(panel, scales[0], scales[1], values[:, :, place], **drawing.colours(values))
        if len(scales) > 2:
            panel.set_title(drawing.plain(f"{scales[2].name} = {scales[2].levels[place]}"), fontsize="medium")
    figure.colorbar(image, ax=panels)
    return figure


def _one_stratum(record: Record, quantity: Quantity, fixed: Mapping[int, int]) -> Figure:
    stratum = grid(record.recipe.shape, [[fixed[i]] for i in sorted(fixed)]).ravel()
    values = quantity.over(record, stratum, lambda values: values)[0]
    if np.isnan(values).all():
        raise tables.singular_error(record.recipe, stratum[0], quantity.title)
    figure, (panel,) = drawing.panels(1, _title(record, quantity.title, fixed))
    labels, common = list(quantity.axes.values()) or [(quantity.title,)], quantity.common(record)
    if values.ndim == 2 and values.shape[1] > 1:
        figure.colorbar(drawing.matrix(panel, labels, values, quantity.is_correlation), ax=panel)
    else:
        drawing.bars(panel, labels[0], values.ravel(), None if common is None else common.ravel())
    return figure
