"""A fit's parameters as labelled tables, and finding one stratum."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Column
from stratdsl.data.readers import convert_values
from stratdsl.data.recipe import Recipe
from stratdsl.data.strata import Axis
from stratdsl.errors import StratError, listing, quote, quoted, suggest, warn
from stratdsl.fit.parameters import intervals
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.uncertainty.draws import of_strata

TYPICAL = "typical_covariance"


def view(record: Record, what: str | None, strata: Array | slice = slice(None)) -> Array:
    """Return one of the loss's views, for some flattened strata."""
    loss = record.recipe.loss
    if what == TYPICAL:
        if record.typical is None:
            raise StratError(
                f"only a fit with `prepare track` has a {quote(what)}, and an older one must be solved again"
            )
        return record.typical[strata]
    if what is not None and what not in loss.predictive.views:
        raise StratError(f"a {quote(loss.name)} fit has no {quote(what)}; it has {quoted(loss.predictive.views, 9)}")
    return loss.predictive.view(of_strata(record.fitted, strata), what or loss.predictive.views[0])


def entry_axes(record: Record, what: str | None) -> dict[str, tuple[str, ...]]:
    """Return the labels along each axis of one stratum's view."""
    axes = list(record.recipe.labelled(record.recipe.loss.axes).items())[: view(record, what, slice(1)).ndim - 1]
    return {"column": axes[0][1]} if what == "volatility" else dict(axes)


def entry_columns(axes: Mapping[str, Sequence[str]], places: Array) -> dict[str, Any]:
    """Return the label along each axis at these flattened places."""
    codes = np.unravel_index(places, [*map(len, axes.values())] or [1])
    return {name: labelled(labels, along) for (name, labels), along in zip(axes.items(), codes, strict=False)}


def by_stratum(recipe: Recipe, strata: Array, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return a table of each factor's level at these flattened strata, and then the columns."""
    factors = entry_columns({axis.name: axis.levels for axis in recipe.axes}, strata)
    return pd.DataFrame(factors | {free_name(name, set(factors)): values for name, values in columns.items()})


def singular_error(recipe: Recipe, stratum: int, what: str) -> StratError:
    return StratError(
        f"the stratum {recipe.describe(stratum)} is singular, so it has no {what}; "
        "fit again with `shrink(...)` in `regularize`, or with stronger coupling"
    )


def tidy(record: Record, what: str | None, level: float | None = None) -> Iterator[pd.DataFrame]:
    """Yield a row for each entry: a column for each factor and each of the parameter's axes, and then `value`.

    With a `level`, `lower` and `upper` follow.
    """
    recipe, what = record.recipe, record.recipe.loss.predictive.views[0] if what is None else what
    entries, unknown = entry_axes(record, what), 0
    size = math.prod(map(len, entries.values()))
    for run in chunks(recipe.count, size, 1 << 20):
        values = view(record, what, run)
        unknown += int(np.isnan(values.reshape(len(values), -1)).any(axis=1).sum())
        positions, places = np.divmod(np.arange(run.start * size, run.stop * size), size)
        columns = entry_columns(entries, places) | {"value": values.ravel()}
        if level is not None:
            columns["lower"], columns["upper"] = map(np.ravel, intervals.view_band(record, what, level, run))
        yield by_stratum(recipe, positions, columns)
    if level is not None:
        warn(intervals.cautions(record))
    if what == TYPICAL and not record.rows.all():
        warn([f"strata without training rows are left empty: {recipe.describe_all(np.flatnonzero(record.rows == 0))}"])
    if unknown and record.fitted["singular"].any():
        strata = recipe.describe_all(np.flatnonzero(record.fitted["singular"]))
        meaning = recipe.loss.predictive.singular_means
        warn([f"the values of singular strata are left empty, as they have {meaning}: {strata}"])


def free_name(name: str, taken: set[str]) -> str:
    return free_name(name + "_", taken) if name in taken else name


def labelled(labels: Sequence[str], codes: Array) -> Any:
    """Return the labels at `codes`, with whole numbers as numbers, unless that would change how one is written."""
    if all(label.removeprefix("-").isdecimal() and len(label) < 19 and str(int(label)) == label for label in labels):
        return np.array(labels, np.int64)[codes]
    return pd.Categorical.from_codes(codes, labels, ordered=True)


def find_stratum(record: Record, index: Any, values: Mapping[str, Any]) -> int:
    """Find a stratum by position, or by a raw value for each factor."""
    recipe = record.recipe
    names = [axis.name for axis in recipe.axes]
    if "index" in names and index is not None and len(values) == len(names) - 1 and not isinstance(index, tuple):
        index, values = None, {**values, "index": index}
    if index is not None:
        if values:
            raise StratError("give either `index` or a value for each factor, not both")
        return _by_position(index, recipe.shape)
    require_factors(recipe, values)
    if missing := [quote(name) for name in names if name not in values]:
        raise StratError(f"give a value for {listing(missing)}, or a position as `index`")
    return _by_position([find_level(record, axis, values[axis.name]) for axis in recipe.axes], recipe.shape)


def require_factors(recipe: Recipe, given: Iterable[str]) -> None:
    names = [axis.name for axis in recipe.axes]
    for name in given:
        if name not in names:
            raise StratError(f"no factor {quote(name)}{suggest(str(name), names, 'factors')}")


def find_level(record: Record, axis: Axis, value: Any) -> int:
    """Return the position along a factor at which a row with this raw value would fall, or that has this name."""
    if isinstance(value, str) and value.title() in axis.call.level_names:
        return axis.names.index(value.title())
    typed = convert_values([value], Column(axis.name, axis.call.kind, axis.call.loose), record.options)
    if pd.isna(typed[0]):
        raise StratError(f"the value for {quote(axis.name)} is missing")
    if (place := int(axis.locate(typed)[0])) < 0:
        raise StratError(axis.refusal(typed[0]))
    return place


def _by_position(index: Any, shape: tuple[int, ...]) -> int:
    try:
        places = [operator.index(place) for place in (index if np.ndim(index) else [index])]
        if len(places) == len(shape) and all(-size <= place < size for place, size in zip(places, shape, strict=True)):
            return int(np.ravel_multi_index(places, shape, mode="wrap")) if shape else 0
    except TypeError:
        pass
    raise StratError(f"the index {quote(index)} is no position in strata of shape {shape}; positions count from 0")
