"""Labels as levels: their order, and matching that forgives other spellings."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column
from stratdsl.data.readers.labels import DURATIONS, label_text
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key, places

_DURATION = re.compile(r"-?\d{1,18} ((nano|micro|milli)?seconds|days 00:00:00)")


def ordered(labels: Iterable[str]) -> tuple[str, ...]:
    """Sort the labels by value if all are numbers, and else by code point."""
    by_text = sorted(labels)
    return tuple(sorted(by_text, key=float) if all_numbers(by_text) else by_text)


def all_numbers(labels: Iterable[str]) -> bool:
    try:
        return all("_" not in label and math.isfinite(float(label)) for label in labels)
    except ValueError:
        return False


@dataclass(frozen=True)
class Levels:
    """The labels of a column, each in its commonest spelling."""

    counts: dict[str, int]  # of rows
    merged: list[tuple[str, str]]  # the other spellings, beside the ones that they joined
    ranks: dict[str, int] | None  # in an ordered categorical, whose unused categories count too
    durations: bool = False

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(sorted(self.counts, key=pd.Timedelta)) if self.durations else ordered(self.counts)


def learn_levels(table: Table, column: Column) -> Levels:
    rows, declared, kinds = Counter[str](), set[tuple[str, ...]](), set[str | None]()
    for block_rows, categories, kind in table.scan(partial(_count, column)):
        rows.update(block_rows)
        declared.add(categories)
        kinds.add(kind)
    spellings, counts, merged = dict[str, str](), Counter[str](), []
    for label in sorted(rows, key=lambda label: (-rows[label], label)):
        level = spellings.setdefault(label_key(label), label)
        counts[level] += rows[label]
        if level != label:
            merged.append((label, level))
    return Levels(counts, merged, _ranks(counts, declared) if any(declared) else None, kinds == {DURATIONS})


def _count(column: Column, block: Block) -> tuple[dict[str, int], tuple[str, ...], str | None]:
    labels = block.values[column]
    counts = zip(labels.categories, np.bincount(labels.codes, minlength=len(labels.categories)), strict=True)
    declared = tuple(dict.fromkeys(map(label_key, labels.categories))) if labels.ordered else ()
    return {str(label): int(count) for label, count in counts if count}, declared, labels.categories.name


def _ranks(labels: Collection[str], declared: Iterable[tuple[str, ...]]) -> dict[str, int] | None:
    """Rank the labels, if the files agree and settle one order together. Each may declare only some categories."""
    import networkx as nx

    before = nx.DiGraph()
    for categories in declared:
        nx.add_path(before, categories)
    if not all(label_key(label) in before for label in labels) or not nx.is_directed_acyclic_graph(before):
        return None
    ranks = {key: rank for rank, key in enumerate(nx.topological_sort(before))}
    return {label: ranks[label_key(label)] for label in labels} if nx.is_path(before, list(ranks)) else None


def positions(labels: pd.Categorical, levels: Sequence[str]) -> Array:
    """Give each row's place among the levels, or -1."""
    if labels.categories.name == DURATIONS:  # which a fit of format 1 spells in the unit that its frame had
        levels = [label_text(pd.Timedelta(level)) if _DURATION.fullmatch(level) else level for level in levels]
    return np.array([*places(labels.categories.tolist(), levels), -1], np.intp)[labels.codes]
