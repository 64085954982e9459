"""The network of a precision: an edge for each pair of columns whose partial correlation is not zero."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, quote, warn
from stratdsl.fit.parameters import intervals, tables
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks

_PARTIAL = "partial_correlation"


def zero_below(record: Record) -> float:
    """ADMM and Newton's method leave exact zeros. An interior-point method only comes close to them."""
    return 1e-12 if set(record.solvers) <= {"newton", "admm", "em"} else 1e-5


def _edges(record: Record, strata: Array | slice) -> tuple[Array, Array]:
    """Return the (strata, n, n) partial correlations, and which above the diagonal are edges."""
    if _PARTIAL not in record.recipe.loss.predictive.views:
        raise StratError(f"a {quote(record.recipe.loss.name)} fit has no network; a `gaussian` or `student` one has")
    values = tables.view(record, _PARTIAL, strata)
    return values, np.triu(np.abs(values) > zero_below(record), 1)


def is_sparse(record: Record) -> bool:
    """Say whether some pair of columns lacks an edge in some stratum."""
    if _PARTIAL not in record.recipe.loss.predictive.views:
        return False
    size = record.fitted["theta"].shape[1]
    counts = (_edges(record, run)[1].sum(axis=(1, 2)) for run in chunks(record.recipe.count, size * size, 1 << 20))
    return any((edges < size * (size - 1) // 2).any() for edges in counts)


def _doubt(record: Record) -> None:
    if record.fitted["theta"].shape[1] > 2 and not is_sparse(record):
        cure = "add `regularize offdiag_l1(...)`, and use no `prepare` step that mixes the columns"
        warn([f"no partial correlation is zero, so every pair of columns is an edge; for a sparse network, {cure}"])


def edge_list(record: Record, level: float | None = None) -> Iterator[pd.DataFrame]:
    """Yield a row for each edge of each stratum: the factors, `source`, `target` and `partial_correlation`."""
    recipe = record.recipe
    for run in chunks(recipe.count, record.fitted["theta"][0].size, 1 << 20):
        values, present = _edges(record, run)
        (strata, i, j), names = np.nonzero(present), recipe.labelled(recipe.loss.axes)["row"]
        columns = {"source": tables.labelled(names, i), "target": tables.labelled(names, j), _PARTIAL: values[present]}
        if level is not None:
            columns["lower"], columns["upper"] = (
                end[present] for end in intervals.view_band(record, _PARTIAL, level, run)
            )
        yield tables.by_stratum(recipe, strata + run.start, columns)
    warn(intervals.cautions(record) if level is not None else [])
    _doubt(record)


def graph(record: Record, stratum: int) -> Any:
    """Every column is a node. An edge has its `partial_correlation`, and as `weight` the size of that."""
    import networkx as nx

    values, present = (stack[0] for stack in _edges(record, np.array([stratum])))
    names, network = record.recipe.labelled(record.recipe.loss.axes)["row"], nx.Graph()
    network.add_nodes_from(names)
    for i, j in zip(*np.nonzero(present), strict=True):
        network.add_edge(names[i], names[j], weight=abs(values[i, j].item()), partial_correlation=values[i, j].item())
    if network.number_of_edges() == len(names) * (len(names) - 1) // 2:
        _doubt(record)
    return network
