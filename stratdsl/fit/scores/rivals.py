"""Another fit's loss on each row, with which a fit is compared in place of its common model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.errors import StratError
from stratdsl.fit.record import Record
from stratdsl.fit.scores.scoring import RIVAL, row_losses


def with_rival(record: Record, rows: Dataset, other: Record, other_rows: Dataset) -> Dataset:
    """Keep the rows that the other fit can score too, each with its loss under `RIVAL`."""
    if _scored_by(record) != _scored_by(other):
        raise StratError(f"the fits cannot be compared: one has {_scored_by(record)}, and one {_scored_by(other)}")
    theirs = pd.concat(other_rows.table.scan(partial(_losses, other)))
    if theirs.index.has_duplicates:
        raise StratError("fits are compared row by row, so give them rows and not matrices, and each file once")

    def matched(block: Block) -> Block:
        rival = theirs.reindex(_places(block))
        block, rival = block.select(rival.loss.notna().to_numpy()), rival[rival.loss.notna()]
        if not np.allclose(_outcomes(record, block), rival.outcomes):
            raise StratError("the fits cannot be compared: they derive their modelled columns in different ways")
        return block.adding({RIVAL: rival.loss.to_numpy()})

    return replace(rows, table=rows.table.map(matched))


def _scored_by(record: Record) -> str:
    loss = record.recipe.loss
    density = "joint " if loss.predictive.has_covariance else ""  # a density is not comparable with a probability
    shape = "".join(f" at {name} = {getattr(loss, name)}" for name in ("level", "width") if hasattr(loss, name))
    return f"the {density}{loss.predictive.metric}{shape} of {', '.join(sorted(loss.modelled_columns))}"


def _places(block: Block) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([[block.origin], block.lines])


def _outcomes(record: Record, block: Block) -> np.ndarray:
    loss = record.recipe.loss
    return np.nansum(block.numbers(() if loss.label else loss.modelled_columns), axis=1)


def _losses(record: Record, block: Block) -> pd.DataFrame:
    block = block.select(record.recipe.locate(block, True)[0] >= 0)
    losses = row_losses(record.recipe, record.fitted, block)
    return pd.DataFrame({"loss": losses, "outcomes": _outcomes(record, block)}, _places(block))
