"""Labels as levels: their order, and matching that forgives letter case."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from stratdsl.arrays import Array
from stratdsl.data.columns import Block, Column
from stratdsl.data.table import Table


def ordered(labels: Iterable[str]) -> tuple[str, ...]:
    """By value if all are numbers, else by code point."""
    by_text = sorted(labels)
    try:
        return tuple(sorted(by_text, key=_value))
    except ValueError:
        return tuple(by_text)


def _value(label: str) -> float:
    if "_" in label or not math.isfinite(value := float(label)):
        raise ValueError(label)
    return value


def learn_levels(table: Table, column: Column) -> tuple[tuple[str, ...], list[tuple[str, str]]]:
    """The labels in order, each in its commonest spelling, and the other spellings beside the ones that they joined."""
    counts = sum(table.scan(partial(_count, column)), Counter[str]())
    spellings: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        spellings.setdefault(label.casefold(), label)
    merged = [(label, spellings[label.casefold()]) for label in counts if spellings[label.casefold()] != label]
    return ordered(spellings.values()), merged


def _count(column: Column, block: Block) -> Counter[str]:
    labels = block.values[column]
    counts = np.bincount(labels.codes, minlength=len(labels.categories))
    return Counter({str(label): int(n) for label, n in zip(labels.categories, counts, strict=True) if n})


def level_index(levels: Sequence[str]) -> dict[str, int]:
    return {level.casefold(): i for i, level in enumerate(levels)} | {level: i for i, level in enumerate(levels)}


def positions(labels: pd.Categorical, levels: Sequence[str]) -> Array:
    """Each label's place among the levels, or -1."""
    index = level_index(levels)
    places = [index.get(label, index.get(label.casefold(), -1)) for label in labels.categories.tolist()]
    return np.array([*places, -1], np.intp)[labels.codes]
