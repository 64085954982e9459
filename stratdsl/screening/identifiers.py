"""A column that names subjects whose rows resemble each other, though the model takes its rows as independent."""

import re

import pandas as pd

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import Source
from stratdsl.data.readers.names import as_written
from stratdsl.data.recipe import loss_columns
from stratdsl.errors import quote
from stratdsl.language.plan import Plan

_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.])?id|(subject|subj|patient|participant|person|user|recording|session)(id)?)|.*[a-z]I[dD]"
)
_DESIGN_EFFECT = 1.5  # that is worth a word


def unnamed_identifier(plan: Plan, source: Source) -> list[str]:
    """Judge the first block of rows, by the variance between subjects of the outcomes' ranks and of their spread."""
    named = {column.name for column in plan.formulas.sources(plan.needed)}
    candidates = [name for name in source.header if _IDENTIFIER.fullmatch(name) and name not in named][:3]
    if not candidates or plan.dependence.groups or source.imaginary or len({*source.header}) < len(source.header):
        return []
    modelled = plan.formulas.sources([c for c in loss_columns(plan.loss) if c.name in plan.loss.modelled_columns])
    outcomes = [column for column in modelled if column.kind is not Kind.TIME][:3]
    block = next(source.read([*outcomes, *(Column(name, Kind.LABEL) for name in candidates)]))
    values = (block.values[c].codes if c.kind is Kind.LABEL else block.values[c].real for c in outcomes)
    ranks = pd.DataFrame(dict(enumerate(values))).rank(pct=True)
    ranks = pd.concat([ranks, (ranks - 0.5).abs()], axis=1, ignore_index=True)
    for name in candidates:
        subjects = block.values[Column(name, Kind.LABEL)]
        sums = ((ranks - ranks.mean()) / ranks.std()).groupby(subjects, observed=True).sum()
        if len(sums) >= 5 and (sums**2).sum().max() / len(block) > _DESIGN_EFFECT + 4 * (2 / len(sums)) ** 0.5:
            return [
                f"{quote(name)} repeats, and its rows resemble each other, but intervals, standard errors and folds "
                f"take them as independent; make the split `split groups({as_written(name)}, train = 1)`, or add "
                f"`order time(..., by = {as_written(name)})`"
            ]
    return []
