"""One stratum's parameters, as labelled pandas objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.readers import label_text
from stratdsl.errors import StratError, listing, quote, suggest
from stratdsl.fit.parameters import tables
from stratdsl.fit.record import Record


def by_levels(record: Record, given: Mapping[str, Any]) -> int:
    """Find the stratum at a label for each factor. A value that is no label is read as a row's would be."""
    recipe, stratum = record.recipe, 0
    tables.require_factors(recipe, given)
    if missing := [quote(axis.name) for axis in recipe.axes if axis.name not in given]:
        raise StratError(f"give a level for {listing(missing)}")
    for axis in recipe.axes:
        value = given[axis.name]
        label = value if isinstance(value, str) else label_text(value)
        try:
            place = axis.levels.index(label) if label in axis.levels else tables.find_level(record, axis, value)
        except StratError:
            hint = suggest(str(label), axis.names, "levels")
            raise StratError(f"{quote(value)} is not a level of {quote(axis.name)}{hint}") from None
        stratum = stratum * len(axis.levels) + place
    return stratum


class Stratum:
    """What `fit.at` gives. A matrix is a data frame, a vector a series, and a single number a float.

    It has each of the fit's `export` quantities as an attribute, such as `covariance`, `correlation`, `precision`,
    `volatility` and `theta`. `mean` is None unless means are fitted, and `rows` counts the training rows.
    """

    def __init__(self, record: Record, stratum: int) -> None:
        self._record, self._stratum = record, stratum
        self.rows = int(record.rows[stratum])

    def __getattr__(self, what: str) -> Any:
        if what.startswith("_"):
            raise AttributeError(what)
        record, recipe = self._record, self._record.recipe
        if what not in (views := self._views):
            if what == "mean":
                return None
            raise AttributeError(f"a {quote(recipe.loss.name)} fit has no {quote(what)}; it has {', '.join(views)}")
        values = np.array(tables.view(record, what, np.array([self._stratum]))[0])
        if record.fitted["singular"][self._stratum] and np.isnan(values).any():
            raise tables.singular_error(recipe, self._stratum, what)
        if what == tables.TYPICAL and not self.rows:
            raise StratError(
                f"no training row is in {recipe.describe(self._stratum)}, so it has no {what}; use fewer bins"
            )
        axes = [pd.Index(labels, name=name) for name, labels in recipe.labelled(recipe.loss.axes).items()]
        if values.ndim == 2:
            return pd.DataFrame(values, *axes)
        return pd.Series(values, *axes[:1], name=what) if values.ndim else float(values)

    @property
    def _views(self) -> tuple[str, ...]:
        recipe = self._record.recipe
        return (*recipe.loss.predictive.views, *([tables.TYPICAL] if recipe.preparation.tracking else []))

    def __dir__(self) -> list[str]:
        return ["rows", *self._views]

    def __repr__(self) -> str:
        where = self._record.recipe.describe(self._stratum)
        return f"<stratum {where}, with {self.rows:,} training rows: {', '.join(dir(self))}>"
