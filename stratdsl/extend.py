"""Adding a loss or a regularizer from Python."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from stratdsl.support.registry import ColumnName, ColumnNames, Count, Positive, Weight
from stratdsl.terms.losses import LOSSES
from stratdsl.terms.losses.custom import RowLoss
from stratdsl.terms.regularizers import REGULARIZERS, Regularizer

__all__ = ["ColumnName", "ColumnNames", "Count", "Positive", "Regularizer", "RowLoss", "Weight", "register"]

C = TypeVar("C", bound=type)


def register(name: str) -> Callable[[C], C]:
    """Make a class decorator, after which model text can call the `RowLoss` or `Regularizer` by this name.

    The class's annotated fields are the call's arguments. It is made a frozen dataclass if it is not one already.
    It hides any built-in term of that name, except those of the first release, whose names are refused.
    """
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f'a call needs a name that is one word, as in @register("huber"), not {name!r}')

    def decorate(term: C) -> C:
        if not issubclass(term, RowLoss | Regularizer):
            raise TypeError(f"{term.__name__} must derive from RowLoss or Regularizer")
        if lacking := sorted(term.__abstractmethods__):
            raise TypeError(f"{term.__name__} must define {', '.join(lacking)}")
        if "__dataclass_fields__" not in vars(term):
            dataclasses.dataclass(frozen=True)(term)
        return (LOSSES if issubclass(term, RowLoss) else REGULARIZERS).register(name)(term)

    return decorate
