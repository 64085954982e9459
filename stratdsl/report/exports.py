"""`export`: a table of any of the loss's views, or of anything else that the report draws."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, quote
from stratdsl.fit.parameters import network, tables
from stratdsl.fit.record import Record, as_written
from stratdsl.report.charts import CHARTS

OTHERS = ("edges", "rows", *CHARTS)


def table(record: Record, what: str | None, level: float | None = None) -> Iterable[pd.DataFrame]:
    if what not in OTHERS or what in record.recipe.loss.predictive.views:
        return tables.tidy(record, what, level)
    if what == "edges":
        return network.edge_list(record, level)
    if level is not None:
        raise StratError(f"{quote(what)} has no intervals; leave out the level")
    if what == "rows":
        return [tables.by_stratum(record.recipe, np.arange(record.recipe.count), {"value": record.rows})]
    return [_curves(record, what)]


def _curves(record: Record, what: str) -> pd.DataFrame:
    make, why_not = CHARTS[what]
    frames = []
    for chart in make(record):
        for curve in (curve for curve in chart.curves if curve.style != "guide"):
            x = as_written(np.array(curve.x), True) if chart.dated else curve.x
            frames.append(pd.DataFrame({"chart": chart.title, "curve": curve.name, "x": x, "y": curve.y}))
    if not frames:
        raise StratError(f"there is no {what} to export: {why_not}")
    return pd.concat(frames, ignore_index=True)
