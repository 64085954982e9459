"""Using a fit on new rows: scores, predictions and draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.dataset import check_values, clean, usable
from stratdsl.data.order import Order
from stratdsl.data.readers import Source, match_column, read_cells
from stratdsl.data.recipe import Recipe, loss_columns, number_columns
from stratdsl.data.screening import screen
from stratdsl.data.series import derive, doubt_file_order
from stratdsl.data.sources import open_data
from stratdsl.data.splits import ByColumn
from stratdsl.data.table import LocalTable, Table
from stratdsl.errors import StratError, plural, quote, suggest, warn
from stratdsl.fit import scoring
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Batch


def open_rows(record: Record, data: Any) -> Source:
    recipe = record.recipe
    columns = [*recipe.conditions, *loss_columns(recipe.loss), *recipe.order.columns]
    source = open_data(data, record.options, [column.name for column in columns])
    warn(source.notes)
    return source


def _has(source: Source, name: str | None) -> bool:
    return name is not None and match_column(name, source.header) is not None


def _read(source: Source, columns: Sequence[Column]) -> Table:
    for column in columns:
        if not _has(source, column.name):
            hint = suggest(column.name, source.header, "columns")
            raise StratError(f"the fit needs the column {quote(column.name)}, which {source.name} lacks{hint}")
    table = LocalTable.spool(block for partition in source.partitions() for block in partition.read(columns))
    if not len(table):
        raise StratError(f"{source.name} has no rows")
    return table


def _read_in_order(recipe: Recipe, source: Source, columns: Sequence[Column]) -> Table:
    """The recipe's conditions and these columns, with what it derives from earlier rows."""
    order = recipe.order if recipe.series else Order()
    if order.time and not order.stated and not _has(source, order.time):
        warn([f"{source.name} has no column {quote(order.time)}, so earlier rows are those above in it"])
        order = Order()
    table, notes = derive(_read(source, [*recipe.conditions, *columns, *order.columns]), recipe.series, order)
    warn(notes if order.time else doubt_file_order(source, recipe.series, partial(_read, source)))
    return table


def score(record: Record, source: Source, by_split: bool = False) -> dict[str, Any]:
    """Over all rows; and under "scores", by the model's split column if it is asked for and the data has it."""
    recipe, loss = record.recipe, record.recipe.loss
    columns = loss_columns(loss)
    if loss.weights and not _has(source, loss.weights):
        warn([f"{source.name} has no column {quote(loss.weights)}, so its rows are weighted equally"])
        columns.remove(Column(loss.weights, Kind.NUMBER))
    split = ByColumn(record.split_column or "") if by_split and _has(source, record.split_column) else None
    table = _read_in_order(recipe, source, columns + ([split.column] if split else []))
    if split:
        table = table.map(partial(_fill_labels, split.column))
    needed = [*recipe.own_conditions, *columns]
    dataset = replace(clean(table, source.name, needed, loss, "drop", []), names=("",))
    warn(screen(table, loss, needed, recipe.conditions, source.header, fitting=False))
    if split:
        names = split.names(dataset.table)
        dataset = replace(dataset, table=dataset.table.map(partial(split.label, names)), names=names)
    tally = scoring.tally(recipe, [record.fitted, record.common], dataset)
    if not tally.rows.any():
        raise StratError(f"no row of {source.name} can be scored: {[*tally.reasons, 'every weight is zero'][0]}")
    result: dict[str, Any] = tally.score(recipe, slice(None))
    warn(dataset.notes + tally.notes(dataset.names))
    if result[loss.predictive.metric] == np.inf:
        meaning = loss.predictive.singular_means
        warn([f"the score is infinite because some rows fall in singular strata, with {meaning}"])
    return result | ({"scores": tally.scores(recipe, dataset.names)} if split else {})


def _fill_labels(column: Column, block: Block) -> Block:
    labels = block.values[column]
    return block.adding({column: pd.Categorical(np.where(labels.codes < 0, "(no label)", labels.astype(object)))})


def predict(record: Record, source: Source, given: Sequence[str] | None) -> Iterator[pd.DataFrame]:
    """A row for each of the source's: the columns that ordered and placed it, and the predictions."""
    recipe, loss = record.recipe, record.recipe.loss
    given = None if given is None else [match_column(name, loss.numeric) or name for name in given]
    needed = loss.predictive.needed(given)
    scored = loss.numeric if loss.predictive.scores_predictions else ()
    optional = [name for name in scored if name not in needed and _has(source, name)]
    copied = [*(recipe.order.columns if recipe.order.stated else []), *recipe.conditions]
    placing = dict.fromkeys(filter(None, (match_column(column.name, source.header) for column in copied)))
    for cells, outputs in _apply(
        record, source, needed, optional, lambda batch: loss.predictive.predict(record.fitted, batch, given)
    ):
        yield pd.concat([cells[[name for name in placing if name not in outputs]], outputs], axis=1)


def sample(record: Record, source: Source, seed: int | None) -> Iterator[pd.DataFrame]:
    """The source's rows, with the modelled columns drawn afresh."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise StratError(f"the seed must be a whole number, 0 or more, not {quote(seed)}")
    loss, random = record.recipe.loss, np.random.default_rng(seed)
    for cells, outputs in _apply(
        record, source, loss.inputs, [], lambda batch: loss.predictive.sample(record.fitted, batch, random)
    ):
        yield cells.assign(**{match_column(name, source.header) or name: outputs[name] for name in outputs})


def _apply(
    record: Record,
    source: Source,
    needed: Sequence[str],
    optional: Sequence[str],
    function: Callable[[Batch], dict[str, Array]],
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each block's own cells and the function's outputs, which are empty in a row that misses something needed."""
    recipe, inputs = record.recipe, number_columns(record.recipe.loss, needed)
    table = _read_in_order(recipe, source, [*inputs, *number_columns(recipe.loss, optional)])
    incomplete = singular = 0
    for block, cells in zip(table.scan(lambda block: block), read_cells(source), strict=True):
        check_values(recipe.loss, block)
        kept = usable([*recipe.own_conditions, *inputs], block)
        block = block.select(kept)
        try:
            strata, codes, _ = recipe.locate(block, False)
        except StratError as error:
            raise StratError(f"{error}\nLeave such rows out, or fit again with strata that include them.") from None
        outputs = pd.DataFrame(function(recipe.batch(block, strata, codes)), index=np.flatnonzero(kept))
        incomplete += int((~kept).sum())
        singular += int(record.fitted["singular"][strata].sum())
        yield cells.reset_index(drop=True), outputs.reindex(range(len(kept)))
    if incomplete:
        warn([f"left {plural(incomplete, 'row')} empty, for a missing value or too little history"])
    if singular:
        meaning = recipe.loss.predictive.singular_means
        warn([f"{plural(singular, 'row falls', 'rows fall')} in singular strata, with {meaning}"])
