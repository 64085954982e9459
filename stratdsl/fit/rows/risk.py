"""`risk`: a portfolio's volatility, value at risk and expected shortfall for the row after the last."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import FileOptions, match_column, read_cells
from stratdsl.data.recipe import Recipe
from stratdsl.data.tables.sources import open_data
from stratdsl.data.time.gaps import next_date
from stratdsl.errors import StratError, StratWarning, listing, plural, quote, quoted, suggest, warn
from stratdsl.fit.record import Record
from stratdsl.fit.rows.covariances import over_horizon
from stratdsl.fit.rows.new_rows import open_rows, placed
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.gaussian.marginal import degrees_of_freedom
from stratdsl.tracking import tails
from stratdsl.tracking.forecasts import TRACK


def read_weights(recipe: Recipe, weights: Any) -> Array:
    """A weight for each column, from a mapping, a series, or a file with a column of names and one of weights."""
    if not recipe.loss.predictive.has_covariance or recipe.loss.is_complex:
        raise StratError("a portfolio needs a `gaussian` or `student` fit of real columns")
    if isinstance(weights, str | os.PathLike):
        source = open_data(weights, FileOptions(), ())
        if len(source.header) != 2:
            raise StratError(f"{source.name} must have a header and two columns: each name, and then its weight")
        columns = [Column(source.header[0], Kind.LABEL), Column(source.header[1], Kind.NUMBER)]
        blocks = [block for partition in source.partitions() for block in partition.read(columns)]
        pairs = [pair for block in blocks for pair in zip(*map(block.values.__getitem__, columns), strict=True)]
    elif isinstance(weights, Mapping | pd.Series):
        pairs = list(weights.items())
    else:
        raise StratError('the weights must map names to numbers, as in {"AAPL": 0.6, "XOM": 0.4}')
    names = {recipe.short_names.get(name, name): place for place, name in enumerate(recipe.loss.numeric)}
    places, vector = {name: place for place, name in enumerate(recipe.loss.numeric)} | names, np.zeros(len(names))
    for name, weight in pairs:
        if (match := str(name) if str(name) in places else match_column(str(name), list(places))) is None:
            raise StratError(f"the fit has never seen the column {quote(name)}{suggest(str(name), names, 'columns')}")
        if not isinstance(weight, int | float | np.integer | np.floating) or not np.isfinite(weight):
            raise StratError(f"the weight of {quote(name)} must be a finite number, not {quote(weight)}")
        vector[places[match]] += weight
    if not vector.any():
        raise StratError("the portfolio is empty: no column has a weight other than zero")
    return vector


def risk(record: Record, weights: Any, data: Any, level: float, horizon: int) -> dict[str, Any]:
    """Losses are measured from the mean. Several rows of `data` move the forecast on to the last of them."""
    recipe, tracking, held = record.recipe, record.recipe.preparation.tracking, read_weights(record.recipe, weights)
    if not isinstance(level, float | np.floating) or not 0.5 < level < 1:
        raise StratError(f"the level must be between 0.5 and 1, as in 0.99, not {quote(level)}")
    fitted, names = over_horizon(record, horizon), recipe.labelled(recipe.loss.axes)["row"]
    (block, stratum), standardized = placed_next(record, data, horizon), np.zeros(0)
    if fitted["singular"][stratum]:
        raise StratError("the next row has no forecast: it falls in a singular stratum")
    if tracking and data is None:
        warn(tracking.doubt_silence(names, recipe.history.states[TRACK], held != 0))
    if tracking and tracking.retires and (retired := (held != 0) & ~block.values[TRACK].active[0]).any():
        held[retired], gone = 0, quoted(np.array(names)[retired])
        if not held.any():
            raise StratError(f"every column of the portfolio is inactive: {gone}")
        warn([f"left out the weight on {gone}, which `stale` has made inactive"])
    corrected = recipe.corrected(fitted, block, np.array([stratum]))
    loadings = corrected.loadings(held[None, None])
    volatility = float(np.sqrt(corrected.variances(loadings)[0, 0]))
    if tracking and (state := recipe.history.states[TRACK].get(*recipe.order.groups(block, True))) is not None:
        variance = recipe.corrected(record.common, block, np.zeros(1, np.intp)).variances(loadings)[0, 0]
        standardized = tracking.scenarios(state) @ loadings[0, 0] / np.sqrt(variance)
    if tails.is_enough(len(standardized), level):
        quantile, shortfall = tails.from_returns(standardized, level)
    else:
        quantile, shortfall = tails.from_distribution(degrees_of_freedom(record.fitted), level)
        if tracking:
            few = plural(len(standardized), "earlier row")
            warn([f"the fit keeps {few}, too few for the level {level:g}, so it uses the tail of its loss"])
    contributions = held * (corrected.matrices(slice(1))[0] @ held) / volatility
    return {
        "volatility": volatility,
        "value_at_risk": volatility * quantile,
        "expected_shortfall": volatility * shortfall,
        "contributions": dict(zip(names, (contributions + 0.0).tolist(), strict=True)),
    }


def placed_next(record: Record, data: Any = None, horizon: int = 1) -> tuple[Block, int]:
    """Return the row after the last as a block, and its stratum."""
    if record.recipe.preparation.tracking and not record.recipe.history.periods:
        raise StratError("a tracked fit without times has no next row; fit it again with `order time(...)`")
    with warnings.catch_warnings():
        if data is None:  # they would be about a row that the caller never wrote
            warnings.simplefilter("ignore", StratWarning)
        *_, (_, kept, block, batch) = placed(record, open_rows(record, _next_row(record, data)), [], [], horizon)
    if not kept[-1]:
        raise StratError("the next row has no forecast: it lacks a condition")
    return block.select(np.arange(len(block)) == len(block) - 1), int(batch.strata[-1])


def _next_row(record: Record, data: Any) -> Any:
    """Return the caller's rows, with the time after the fit's last if they have none."""
    recipe, (rows, joined) = record.recipe, record.assembly.split(data)
    time, periods = recipe.order.time, recipe.history.periods
    frame = pd.DataFrame({"(next row)": [0]})
    direct = recipe.formulas.sources([*recipe.conditions, *recipe.order.columns[1:]], through_earlier=False)
    lacking = [quote(column.name) for column in direct if column.name != time]
    if rows is None and lacking and not record.assembly.joins:
        raise StratError(f"the next row's date does not give its {listing(lacking)}; pass that as `data`, or by --data")
    if rows is not None:
        source = open_data(rows, record.options, ())
        sources = recipe.formulas.sources(recipe.order.columns[:1])
        if not periods or all(match_column(column.name, source.header) for column in sources):
            return data
        frame = pd.concat(read_cells(source))
    if periods:
        group, period = max(periods.items(), key=lambda item: item[1].last)
        is_read = record.assembly.joins or any(c.name == time for c in recipe.formulas.sources(recipe.conditions))
        following = next_date(recipe.history, group)
        if following is None and is_read:
            raise StratError(f"the fit has no calendar; give the next row's {quote(time)} in `data`, or by --data")
        frame[time] = period.last + min(period.step or 1, 1) if following is None else following
    return [frame, *joined] if joined else frame
