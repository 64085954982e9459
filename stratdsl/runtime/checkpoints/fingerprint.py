"""Digests that tell one problem from another. They are of the inputs, since sums depend on how the work is shared."""

import dataclasses
import hashlib
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.graphs.calls import Network
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array


def of_rows(table: Table) -> str:
    """Digest the cells that were read, in order, whatever files and blocks they came in."""
    digest = hashlib.sha256()
    for hashes in table.scan(_row_hashes):
        digest.update(hashes.astype("<u8").tobytes())
    return digest.hexdigest()


def _row_hashes(block: Block) -> Array:
    hashes = np.zeros(len(block), np.uint64)
    for key in sorted(block.values, key=repr):
        cells = block.values[key]
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "fc":
            # One block of a column may be complex and another real, and NaN and zero each have several forms.
            missing = np.isnan(cells)
            parts = [np.where(missing, np.inf, numbers + 0.0) for numbers in (cells.real, cells.imag)]
        else:
            parts = [cells]
        for part in parts:
            hashes = pd.util.hash_array(hashes + np.uint64(1)) ^ pd.util.hash_array(part)
    return hashes


def of_model(plan: Plan, networks: Mapping[str, Network]) -> str:
    """Digest all that the model says with its params filled in, but for its solver and the names of its files."""
    edges = {
        name: sorted((*sorted((a, b)), weight) for a, b, weight in given.network.edges(data="weight"))
        for name, given in networks.items()
    }
    rows = plan.data.missing if plan.data else "drop", plan.order, plan.formulas.functions, plan.formulas.places
    terms = plan.loss, plan.regularizers, plan.coupling, plan.graphs, edges
    return hashlib.sha256(repr(_plain([rows, plan.split, plan.strata, plan.steps, terms])).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Convert to lists of text and numbers, whose repr is the same in every process."""
    if value is None or isinstance(value, str):
        return value and str(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return _plain(list(value.items()))
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((_plain(item) for item in value), key=repr)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value) if field.init]
        return [type(value).__name__, *(_contents(item) if name == "file" else _plain(item) for name, item in given)]
    return getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)


def _contents(path: Any) -> Any:
    if not isinstance(path, str) or not os.path.isfile(path):
        return _plain(path)
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
