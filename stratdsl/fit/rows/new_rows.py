"""Using a fit on new rows: scores, predictions and draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.dataset import Dataset, check_values, clean, required, usable
from stratdsl.data.dependence import Dependence
from stratdsl.data.expressions.deriving import is_kept
from stratdsl.data.readers import Source, match_column, read_cells
from stratdsl.data.readers.marks import notes
from stratdsl.data.recipe import loss_columns, measured, number_columns
from stratdsl.data.splits import ByColumn
from stratdsl.errors import StratError, listing, plural, quote, warn
from stratdsl.fit.record import Record
from stratdsl.fit.rows import copies
from stratdsl.fit.rows.kept_columns import Kept
from stratdsl.fit.rows.prediction_intervals import PredictionIntervals
from stratdsl.fit.rows.replay import Replay
from stratdsl.fit.scores import scoring
from stratdsl.fit.scores.rivals import with_rival
from stratdsl.fit.words.summary import ALL
from stratdsl.numerics.arrays import Array
from stratdsl.screening import Screening
from stratdsl.screening.marks import marks_of
from stratdsl.terms.losses.base import Batch, Parameters
from stratdsl.tracking.forecasts import TRACK


def open_rows(record: Record, data: Any, to_score: bool = False) -> Source:
    """Open new rows, reshaped and joined as the fitted ones were. Matrices may do, if only `to_score`."""
    recipe = record.recipe
    columns = [*recipe.conditions, *loss_columns(recipe.loss), *recipe.order.columns, *recipe.formulas.tests]
    columns = recipe.formulas.sources(columns)
    source = record.assembly.replay(data, record.options, [column.name for column in columns], to_score)
    warn(source.notes)
    if recipe.preparation.tracking and (known := record.assembly.columns):
        others = [name for name in source.header if name not in recipe.formulas and not match_column(name, known)]
        if unseen := [quote(name) for name in others if _holds_numbers(source, name)]:
            warn([f"the fit has never seen the column {listing(unseen)}, and ignores it; to track it, fit again"])
    return source


def _holds_numbers(source: Source, name: str) -> bool:
    try:
        next(iter(source.partitions()[0].read([Column(name, Kind.NUMBER)])), None)
    except StratError:
        return False
    return True


def _rows_to_score(record: Record, source: Source, in_full: bool) -> tuple[Dataset, Dependence]:
    recipe, loss = record.recipe, record.recipe.loss
    replay, columns = Replay(recipe, source), [*loss_columns(loss), *recipe.formulas.tests]
    if loss.weights and not replay.has(loss.weights):
        warn([f"{source.name} has no column {quote(loss.weights)}, so its rows are weighted equally"])
        columns.remove(Column(loss.weights, Kind.NUMBER))
    split = ByColumn(record.split_column or "") if in_full and replay.has(record.split_column) else None
    ordering = recipe.order.columns if recipe.preparation.tracking and recipe.order.stated else []
    needed = [*recipe.own_conditions, *columns, *ordering]

    def holed(block: Block) -> Array:
        return usable(required(needed, loss), block) & np.isnan(block.numbers(loss.numeric)).any(axis=1)

    dependence = _dependence(record, replay, source)
    extra = [column for column in (split and split.column, *dependence.columns) if column]
    table = replay.read(columns + extra, holed)
    if split:
        table = table.map(partial(_fill_labels, split.column))
    dataset = replace(clean(table, source.name, needed, loss, "drop", [], replay.formulas), names=("",))
    conditions = measured(replay.formulas, recipe.conditions, loss)
    warn(Screening(source, table, loss, needed, conditions, replay.formulas, fitting=False).warnings())
    if split:
        names = split.names(dataset.table)
        dataset = replace(dataset, table=dataset.table.map(partial(split.label, names)), names=names)
    return dataset, dependence


def scored(record: Record, data: Any, in_full: bool = False, against: Record | None = None) -> Record:
    """Return the record with the scores of these rows, under `ALL`, and any gain `against` another fit.

    `in_full` adds their calibration, and the scores by the model's split column if the data has it.
    """
    recipe, loss, source = record.recipe, record.recipe.loss, open_rows(record, data, to_score=True)
    dataset, dependence = _rows_to_score(record, source, in_full)
    if against:
        other_rows = _rows_to_score(against, open_rows(against, data, to_score=True), False)[0]
        dataset = with_rival(record, dataset, against, other_rows)
    models, trained = [record.widened, record.common], None if against else record.rows
    tally = scoring.tally(recipe, models, dataset, dependence, in_full, trained=trained)
    if not tally.rows.any():
        raise StratError(f"no row of {source.name} can be scored: {[*tally.reasons, 'every weight is zero'][0]}")
    result, evidence = tally.judged(recipe, slice(None))
    warn(dataset.notes + tally.notes(dataset.names))
    if result[loss.predictive.metric] == np.inf:
        meaning = loss.predictive.singular_means
        warn([f"the score is infinite because some rows fall in singular strata, with {meaning}"])
    names = dataset.names if any(dataset.names) else (ALL,)
    return replace(
        record,
        scores=tally.scores(recipe, names) | {ALL: result},
        evidence=tally.evidence(recipe, names) | {ALL: evidence},
        calibration=tally.curves(names),
        dependence=record.dependence | {"shuffled": False},
    )


def _dependence(record: Record, replay: Replay, source: Source) -> Dependence:
    """Return the dependence as for the fitted rows. Rows that lack the column of times are taken to be in order."""
    reads_earlier_rows = record.recipe.formulas.example(record.recipe.conditions)
    saved = Dependence.restore(record.dependence or {"among": "time" if reads_earlier_rows else "rows"})
    absent = [name for name in saved.groups if not replay.has(name)]
    if source.imaginary:
        return Dependence("matrices", groups=() if absent else saved.groups)
    if saved.among == "matrices":
        return Dependence()
    if absent and saved.among == "groups":
        warn([f"{source.name} has no column {quote(absent[0])}, so `gain_se` takes its rows as independent"])
        return Dependence(frequency=saved.frequency)
    return replace(saved, name=saved.name if replay.has(saved.name) else None, groups=() if absent else saved.groups)


def _fill_labels(column: Column, block: Block) -> Block:
    labels = block.values[column]
    return block.adding({column: pd.Categorical(np.where(labels.codes < 0, "(no label)", labels.astype(object)))})


def predict(
    record: Record, source: Source, given: Sequence[str] | None, level: float | None = None, keep: Sequence[str] = ()
) -> Iterator[pd.DataFrame]:
    """Yield each of the source's rows: the columns that ordered and placed it, those to `keep`, and predictions."""
    recipe, loss = record.recipe, record.recipe.loss
    replay, members = Replay(recipe, source), {short: name for name, short in recipe.short_names.items()}
    if given is not None:
        given = [match_column(name, loss.numeric) or members.get(name, name) for name in given]
    needed = loss.predictive.needed(given)
    scored = loss.numeric if loss.predictive.has_covariance else ()
    optional = [name for name in scored if name not in needed and replay.has(name)]
    copied = [*(recipe.order.columns if recipe.order.stated else []), *recipe.conditions]
    keys = record.assembly.reshape.rows if record.assembly.reshape else ()
    placing = replay.copied([*(Column(name, Kind.LABEL) for name in keys), *copied])
    function = partial(loss.predictive.predict, given=given)
    intervals = None if level is None else PredictionIntervals(record, level, given or ())
    kept = Kept(recipe, source, keep, placing)
    for cells, block, outputs in apply(record, source, needed, [*optional, *kept.derived], function, intervals):
        yield pd.concat([kept.frame(cells, block, outputs.columns), outputs], axis=1)


def sample(record: Record, source: Source, seed: int | None) -> Iterator[pd.DataFrame]:
    """Yield the source's rows, with the modelled columns drawn afresh."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise StratError(f"the seed must be a whole number, 0 or more, not {quote(seed)}")
    loss, random = record.recipe.loss, np.random.default_rng(seed)
    has_commas = copies.dialect(record.options, source).decimal == ","
    needed, draw = loss.predictive.needed(None), partial(loss.predictive.sample, random=random)
    for cells, _, outputs in apply(record, source, needed, [], draw):
        for drawn, values in outputs.items():
            name = drawn if drawn in record.recipe.formulas else match_column(drawn, source.header) or drawn
            cells[name] = copies.as_numbers(values) if has_commas and loss.label else values
        yield cells


def apply(
    record: Record,
    source: Source,
    needed: Sequence[str],
    optional: Sequence[str],
    function: Callable[[Parameters, Batch], dict[str, Array]],
    intervals: PredictionIntervals | None = None,
) -> Iterator[tuple[pd.DataFrame, Block, pd.DataFrame]]:
    """Yield each block's own cells, the block, and the function's outputs, which are empty where an input is."""

    def outputs_at(block: Block, batch: Batch, fitted: Parameters) -> pd.DataFrame:
        return pd.concat([pd.DataFrame(function(*part)) for part in record.recipe.by_row(fitted, block, batch)])

    for cells, kept, block, batch in placed(record, source, needed, optional):
        at = partial(outputs_at, block.select(kept), batch)
        outputs = intervals(at, batch) if intervals else at(record.fitted)
        yield cells, block, outputs.set_axis(np.flatnonzero(kept)).reindex(range(len(kept)))


def placed(
    record: Record, source: Source, needed: Sequence[str], optional: Sequence[str], horizon: int = 1
) -> Iterator[tuple[pd.DataFrame, Array, Block, Batch]]:
    """Yield each block's own cells, which rows have all that is needed, the block, and a batch of those rows."""
    recipe, inputs = record.recipe, number_columns(record.recipe.loss, needed)
    columns = [*inputs, *number_columns(recipe.loss, optional)]
    replay = Replay(recipe, source)
    if copies.has_several_dialects(source):  # their text would mix two decimal marks in one column
        columns += [c for c in loss_columns(recipe.loss) if c.kind is Kind.NUMBER and replay.has(c.name)]
    table = replay.read(columns, lambda block: np.ones(len(block), bool), horizon)
    warn(notes(marks_of(table, recipe.loss)))
    respelled = copies.respelled_columns(recipe, source)
    incomplete = singular = unkept = 0
    for block, cells in zip(table.scan(lambda block: block), read_cells(source), strict=True):
        check_values(recipe.loss, block)
        kept = usable([*recipe.own_conditions, *required(inputs, recipe.loss)], block)
        if recipe.preparation.tracking:
            kept &= ~np.isnan(block.values[TRACK].log_det)  # a row without a time or a group has no forecast
        complete = block.select(kept)
        try:
            strata, codes, _ = recipe.locate(complete, False)
        except StratError as error:
            raise StratError(f"{error}\nLeave such rows out, or fit again with strata that include them.") from None
        incomplete += int((is_kept(block) & ~kept).sum())
        unkept += int((~is_kept(block)).sum())
        singular += int(record.fitted["singular"][strata].sum())
        yield copies.with_values(cells, block, respelled), kept, block, recipe.batch(complete, strata, codes)
    if incomplete:
        warn([f"left {plural(incomplete, 'row')} empty, for a missing value or too little history"])
    if unkept:
        warn([f"left {plural(unkept, 'row')} empty that `keep` rules out"])
    if singular:
        meaning = recipe.loss.predictive.singular_means
        warn([f"{plural(singular, 'row falls', 'rows fall')} in singular strata, with {meaning}"])
