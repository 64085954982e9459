"""The usable rows of a source, each with its split."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.deriving import EARLIER_ROWS, is_kept
from stratdsl.data.expressions.formulas import KEEP, Formulas
from stratdsl.data.splits import SPLIT, TRAIN, VALIDATE, Random, Split
from stratdsl.data.table import Table
from stratdsl.data.tables.join import unmatched
from stratdsl.data.time.history import History
from stratdsl.errors import StratError, listing, plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.base import LARGEST, SMALLEST

FATES = ("read", "unmatched", "without_history", "not_kept", "missing", "used")
_EXPECTED_WITHOUT_HISTORY = 0.03  # the share of rows that may lack it without a warning
_PARTIAL = "partial"  # counts the rows that are dropped only because they lack some of the loss's cells


@dataclass(frozen=True)
class Dataset:
    table: Table
    names: tuple[str, ...]  # of the splits, `train` first
    notes: list[str] = field(default_factory=list)
    history: History = field(default_factory=History)
    counts: dict[str, int] = field(default_factory=dict)  # of the rows: by `FATES`, each under the first that applies

    def only(self, *names: str) -> Table:
        return _among(self.table, [self.names.index(name) for name in names if name in self.names])

    def with_validation_trained(self) -> "Dataset":
        """Give the same rows, with those of `validate` labelled `train`."""
        if VALIDATE not in self.names:
            return self
        code = self.names.index(VALIDATE)
        table = self.table.adding(SPLIT, lambda block: np.where(block.values[SPLIT] == code, 0, block.values[SPLIT]))
        return replace(self, table=table)

    def folds(self, split: Split | None, count: int) -> list["Dataset"]:
        """Deal the rows labelled `train` and `validate`, and no others, into folds for cross-validation."""
        table, folds = (split or Random(1)).folds(self.only(TRAIN, VALIDATE), count)

        def fold(fitted: list[int], held: int) -> Table:
            return _among(table, [*fitted, held]).adding(SPLIT, lambda block: np.int8(block.values[SPLIT] == held))

        return [Dataset(fold(fitted, held), (TRAIN, VALIDATE)) for fitted, held in folds]


def _among(table: Table, splits: list[int]) -> Table:
    return table.select(lambda block: np.isin(block.values[SPLIT], splits, kind="sort"))


def clean(
    table: Table,
    name: str,
    needed: Collection[Column],
    loss: Loss,
    missing: str,
    notes: Sequence[str],
    formulas: Formulas,
    fitting: bool = False,
) -> Dataset:
    """Drop the rows that are not kept, or lack a needed cell or history. Label the rest `train`, and warn."""
    needed = required(needed, loss)
    surveys = list(table.scan(partial(_survey, needed, loss, missing == "error", formulas)))
    counts = sum((block_counts for block_counts, _ in surveys), Counter[str]())
    if fitting:
        _refuse_tiny_columns(loss, [sizes for _, sizes in surveys])
    usable_in_part = counts.pop(_PARTIAL, 0)
    hint = f'; `missing = "keep"` in the loss would use {usable_in_part:,} of them' if usable_in_part else ""
    fates = {fate: counts[fate] for fate in FATES}
    rows, kept = fates["read"], fates["used"]
    causes = [f"{count:,} {cause}" for cause, count in counts.items() if cause not in FATES]
    if not kept:
        refusal = f"{name} has no usable rows" + (f": of {rows:,}, {listing(causes, 8)}{hint}" if rows else "")
        raise StratError("\nnote: ".join([refusal, *notes]))
    # That a fitted series loses its first row to `returns` is no news.
    expected = fitting and rows - kept == fates["without_history"] <= _EXPECTED_WITHOUT_HISTORY * rows
    if kept < rows and not expected:
        notes = [*notes, f"dropped {plural(rows - kept, 'row')} of {rows:,}: {listing(causes, 40)}{hint}"]
    if kept < rows:
        table = table.select(lambda block: usable(needed, block) & ~_blank(loss, block))
    table = table.adding(SPLIT, lambda block: np.broadcast_to(0, len(block)))
    return Dataset(table, (TRAIN,), list(notes), counts=fates)


def split_up(dataset: Dataset, split: Split | None) -> Dataset:
    if split is None:
        return dataset
    table, names = split.assign(dataset.table)
    return replace(dataset, table=table, names=names)


def _gaps(block: Block) -> dict[Any, Array]:
    """Tell which rows lack a value, for each key that some do."""
    marks = {key: np.asarray(pd.isna(values)) for key, values in block.values.items()}
    return {key: rows for key, rows in marks.items() if rows.any()}


def usable(needed: Collection[Column], block: Block) -> Array:
    """Tell which rows are kept, and have every needed cell."""
    gaps = (rows for key, rows in _gaps(block).items() if key in needed or not isinstance(key, Column))
    return ~np.logical_or.reduce([~is_kept(block), *gaps])


def required(needed: Collection[Column], loss: Loss) -> list[Column]:
    """Give `needed` without the loss's optional columns. One that is listed twice is needed for something else too."""
    return list(Counter(needed) - Counter(Column(name, Kind.NUMBER) for name in loss.optional_columns))


def _blank(loss: Loss, block: Block) -> Array:
    """Tell which rows have none of the loss's cells, if it needs only some."""
    if not loss.optional_columns:
        return np.zeros(len(block), bool)
    return np.asarray(np.isnan(block.numbers(loss.numeric)).all(axis=1))


def _survey(
    needed: Collection[Column], loss: Loss, strict: bool, formulas: Formulas, whole: Block
) -> tuple[Counter[str], dict[str, float]]:
    """Count the rows of each of the `FATES` and of each cause for dropping them, and find each column's size."""
    block = whole.select(is_kept(whole))
    none, causes = np.zeros(len(block), bool), dict[str, Array]()
    young, lacking = none, none
    for key, rows in _gaps(block).items():
        if not isinstance(key, Column):
            continue
        may_be_missing = key.name in formulas or (key not in needed and key.name in loss.optional_columns)
        if strict and not may_be_missing:
            raise StratError(
                f"{block.place(int(rows.argmax()))}: {quote(key.name)} is missing; fill it in, or write "
                '`missing = "drop"` in `data file(...)`'
            )
        if key in needed:
            early = rows & (block.values.get(EARLIER_ROWS, np.inf) < formulas.lead(key.name))
            title = "`keep`" if key == KEEP else quote(formulas.members.get(key.name, [key.name])[0])
            subject = "a value that `keep` tests" if key == KEEP else quote(key.name)
            for cause, affected in ((f"without the history for {title}", early), (f"missing {subject}", rows & ~early)):
                causes[cause] = causes.get(cause, none) | affected
            young, lacking = young | early, lacking | rows
    could_keep_holes = loss.predictive.has_covariance and not loss.is_complex
    if loss.optional_columns:
        blank, lead = _blank(loss, block), min(map(formulas.lead, loss.optional_columns))
        early = blank & (block.values.get(EARLIER_ROWS, np.inf) < lead)
        causes |= {"without the history for any modelled cell": early, "missing every modelled cell": blank & ~early}
        young, lacking = young | early, lacking | blank
    elif could_keep_holes and lacking.any() and not block.has_complex(loss.numeric):
        keeping = replace(loss, missing="keep")  # type: ignore[call-arg]
        causes[_PARTIAL] = lacking & usable(required(needed, keeping), block) & ~_blank(keeping, block)
    sizes = check_values(loss, block)
    left = len(whole) - len(block)
    counts = {"not kept": left} | {cause: int(rows.sum()) for cause, rows in causes.items()}
    lone = lacking & unmatched(block)
    fates = len(whole), lone.sum(), (young & ~lone).sum(), left, (lacking & ~young & ~lone).sum(), (~lacking).sum()
    return Counter(counts | dict(zip(FATES, map(int, fates), strict=True))), sizes


def _refuse_tiny_columns(loss: Loss, sizes_by_block: Sequence[dict[str, float]]) -> None:
    """Single tiny cells are ordinary, as in weights that decay, so a column is judged by its largest."""
    for name in filter(None, (*loss.numeric, loss.weights)):
        size = max((sizes[name] for sizes in sizes_by_block), default=0)
        if 0 < size < SMALLEST:
            raise StratError(
                f"{quote(name)} is at most {size:g} in size, and its largest value must be above {SMALLEST:g}; "
                "multiply it by a constant with `let`"
            )


def check_values(loss: Loss, block: Block) -> dict[str, float]:
    """Refuse numbers that the loss cannot take. Returns the largest absolute value in each of its columns."""
    numbers, weights = block.numbers(loss.numeric), block.weights(loss.weights)
    checks = [(loss.weights or "", weights < 0, "a weight, which is zero or more")]
    checks += loss.row_rules(numbers)
    sizes = dict(zip(loss.numeric, np.fmax.reduce(np.abs(numbers), axis=0, initial=0).tolist(), strict=True))
    if loss.weights:
        sizes[loss.weights] = float(np.fmax.reduce(weights, initial=0))
    for name, size in sizes.items():
        if size > LARGEST:
            checks.append((name, np.abs(block.numbers([name])[:, 0]) > LARGEST, f"below {LARGEST:g} in size"))
    for name, rows, wanted in checks:
        if rows.any():
            row = int(rows.argmax())
            value = block.numbers([name])[row, 0]
            raise StratError(f"{block.place(row)}: {quote(name)} is {value:g}; it must be {wanted}")
    return sizes
