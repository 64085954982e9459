"""Labels as levels: their order, and matching that forgives letter case and spacing."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from stratdsl.arrays import Array
from stratdsl.data.columns import Block, Column
from stratdsl.data.table import Table
from stratdsl.grouping import label_key, places


def ordered(labels: Iterable[str]) -> tuple[str, ...]:
    """By value if all are numbers, else by code point."""
    by_text = sorted(labels)
    return tuple(sorted(by_text, key=float) if all_numbers(by_text) else by_text)


def all_numbers(labels: Iterable[str]) -> bool:
    try:
        return all("_" not in label and math.isfinite(float(label)) for label in labels)
    except ValueError:
        return False


def learn_levels(table: Table, column: Column) -> tuple[tuple[str, ...], list[tuple[str, str]]]:
    """The labels in order, each in its commonest spelling, and the other spellings beside the ones that they joined."""
    counts = sum(table.scan(partial(_count, column)), Counter[str]())
    spellings: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        spellings.setdefault(label_key(label), label)
    merged = [(label, spellings[label_key(label)]) for label in counts if spellings[label_key(label)] != label]
    return ordered(spellings.values()), merged


def _count(column: Column, block: Block) -> Counter[str]:
    labels = block.values[column]
    counts = np.bincount(labels.codes, minlength=len(labels.categories))
    return Counter({str(label): int(n) for label, n in zip(labels.categories, counts, strict=True) if n})


def positions(labels: pd.Categorical, levels: Sequence[str]) -> Array:
    """Each row's place among the levels, or -1."""
    return np.array([*places(labels.categories.tolist(), levels), -1], np.intp)[labels.codes]
