"""Filling the empty cells of new rows from a fit."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers import Source, match_column
from stratdsl.errors import StratError, listing, quote, quoted, warn
from stratdsl.fit.record import Record
from stratdsl.fit.rows import new_rows
from stratdsl.fit.rows.replay import Replay
from stratdsl.terms.losses.gaussian.marginal import MarginalDistribution


def impute(record: Record, source: Source) -> Iterator[pd.DataFrame]:
    """Yield the source's rows with their modelled columns filled, and then a column `NAME_std` for each of those."""
    loss = record.recipe.loss
    if not loss.predictive.has_covariance or loss.is_complex:
        kind = "of complex columns" if loss.is_complex else quote(loss.name)
        raise StratError(
            f"`impute` needs a `gaussian` or `student` fit of real columns, and this one is {kind}; use `predict`"
        )
    replay, derived = Replay(record.recipe, source), record.recipe.formulas
    present = {
        name: name if name in derived else match_column(name, source.header) or name
        for name in loss.numeric
        if replay.has(name)
    }
    if not present:
        raise StratError(f"{source.name} has none of the fit's columns, {quoted(loss.numeric)}")
    if absent := [quote(name) for name in loss.numeric if name not in present]:
        warn([f"{source.name} has no column {listing(absent)}, so it is imputed in every row"])
    if taken := [quote(f"{name}_std") for name in loss.numeric if f"{name}_std" in source.header]:
        raise StratError(
            f"{source.name} already has the column {listing(taken)}, which `impute` adds; rename or remove it"
        )
    fill = MarginalDistribution(loss).impute
    filled = np.zeros(len(loss.numeric), bool)
    for cells, block, means in new_rows.apply(record, source, [], list(present), fill):
        outputs = _with_given(loss.numeric, block, means)
        filled |= (np.isnan(block.numbers(loss.numeric)) & outputs[list(loss.numeric)].notna().to_numpy()).any(axis=0)
        yield cells.assign(**{present.get(name, name): outputs[name] for name in outputs})
    filled_names = [name for name in compress(loss.numeric, filled) if name in present]
    warn(_unfilled_sources(replay.formulas, filled_names, loss.numeric))


def _unfilled_sources(formulas: Formulas, filled: Sequence[str], modelled: Sequence[str]) -> list[str]:
    """The mean of a derived column does not give that of its source: exp(E log x) is not E x."""
    sources = {name: sorted(formulas.cells(name) - {*modelled}) for name in filled}
    if not (derived := [quote(name) for name in filled if sources[name]]):
        return []
    unfilled = dict.fromkeys(quote(source) for cells in sources.values() for source in cells)
    return [
        f"the filled values are in {listing(derived)}, which the model derives; "
        f"any empty cells of {listing([*unfilled])} stay empty"
    ]


def _with_given(names: Sequence[str], block: Block, outputs: pd.DataFrame) -> pd.DataFrame:
    """The cells that are given stay exactly as they are, even in a row that has no stratum."""
    filled, deviations = {}, {}
    for name, given in zip(names, block.numbers(names).T, strict=True):
        filled[name] = np.where(np.isnan(given), outputs[name], given)
        deviations[f"{name}_std"] = np.where(np.isnan(given), outputs[f"{name}_std"], 0.0)
    return pd.DataFrame(filled | deviations)
