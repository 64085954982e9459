"""Whether two strata differ: each entry's difference, with its interval."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, quote, warn
from stratdsl.fit.parameters import intervals, tables
from stratdsl.fit.parameters.stratum import by_levels
from stratdsl.fit.record import Record


def compare(record: Record, a: Any, b: Any, what: str | None, level: float) -> pd.DataFrame:
    """Tabulate each entry of a view: its labels, `a`, `b`, `difference` (a - b), `lower`, `upper` and `differs`."""
    recipe = record.recipe
    intervals.draws_of(record)
    if recipe.count == 1:
        raise StratError("this fit has one stratum, so there is nothing to compare; `export --level` has its intervals")
    strata = np.array([_stratum(record, given) for given in (a, b)])
    values, what = tables.view(record, what, strata), what or recipe.loss.predictive.views[0]
    lower, upper = intervals.difference(record, what, strata, level)
    differs = (lower.real > 0) | (upper.real < 0) | (lower.imag > 0) | (upper.imag < 0)
    numbers = {"a": values[0], "b": values[1], "difference": values[0] - values[1], "lower": lower, "upper": upper}
    labels = tables.entry_columns(tables.entry_axes(record, what), np.arange(values[0].size))
    warn(intervals.cautions(record))
    return pd.DataFrame(labels | {name: column.ravel() for name, column in (numbers | {"differs": differs}).items()})


def _stratum(record: Record, given: Any) -> int:
    """Find a stratum from text such as `season=1,hour=6`, a mapping from factors to values, or a position."""
    if isinstance(given, str):
        given = _parse(given, [axis.name for axis in record.recipe.axes])
    return by_levels(record, given) if isinstance(given, Mapping) else tables.find_stratum(record, given, {})


def _parse(text: str, factors: list[str]) -> dict[str, str]:
    """A comma starts a new factor only before a name and an equals sign, so a label may hold one."""
    if "=" not in text and len(factors) == 1:
        return {factors[0]: text.strip()}
    values: dict[str, str] = {}
    for item in re.split(r",(?=[^,=]*=)", text):
        name, equals, value = (part.strip(" `") for part in item.partition("="))
        if not equals or name in values:
            example = ",".join(f"{factor}=..." for factor in factors)
            raise StratError(f"{quote(text)} does not name a stratum; give each factor once, as in {example}")
        values[name] = value
    return values
