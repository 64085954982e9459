"""Learning the levels of `categories(c)` among a loss's features, and restoring them from a saved fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from stratdsl.data.columns import Column, Kind
from stratdsl.data.strata.discrete import learn_labels
from stratdsl.data.table import Table
from stratdsl.errors import StratError, quote
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.indicators import Indicator, coded_columns


def with_indicators(loss: Loss, training: Table, notes: list[str]) -> Loss:
    """Give the loss with a feature for each level that is listed, or else that the training rows have."""
    if not (coded := coded_columns(loss.numeric)):
        return loss
    features: list[str] = []
    for name in loss.inputs:
        if not isinstance(name, Indicator):
            features.append(name)
            continue
        if name.column in (loss.label, *loss.numeric[len(loss.inputs) :]):
            raise StratError(f"{quote(name.column)} is both a feature and a target; take it out of `features`")
        levels = coded[name.column] or learn_labels(training, Column(name.column, Kind.LABEL), notes).labels
        features += Indicator.each(name.column, levels)
    return replace(loss, features=tuple(features))  # type: ignore[call-arg]


def restore_indicators(loss: Loss, coded: Mapping[str, Sequence[str]]) -> Loss:
    """A saved loss has only the indicators' names."""
    known = {str(name): name for column, levels in coded.items() for name in Indicator.each(column, levels)}
    features = tuple(known.get(name, name) for name in loss.inputs)
    return replace(loss, features=features) if known else loss  # type: ignore[call-arg]
