"""How slowly EM converges, as estimated from the share of the information that is missing."""

from functools import partial

import numpy as np

from stratdsl.solvers.em.steps import Batches
from stratdsl.solvers.problem import Problem
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.summary import Summary

SLOW = 20.0  # the amplification above which EM is slow
_MARGIN = 1.5
# Steps that are this much shorter than the error allowed have shed their quick parts, so extrapolation sees the rest.
_MOST = 3000.0


def count_pairs(batch: Batch) -> Summary:
    """As its "moment", the weight of each stratum's rows that have both of two cells."""
    assert batch.holes is not None
    return Summary.of_moments(batch.strata, batch.weights, 1.0 - batch.holes)


def amplification(problem: Problem, batches: Batches, df: float) -> float:
    """About 1 / (1 - the rate of EM): the information that complete Gaussian rows would give, over what these give.

    A t in n columns keeps df / (df + n + 2) of it.
    """
    pooled = problem.loss.loss.pooled
    of_holes = batches.summarize(count_pairs).apply(partial(_of_holes, problem)) if pooled.has_holes else 1.0
    return min(_MARGIN * (1 + (len(pooled.mean) + 2) / df) * of_holes, _MOST)


def _of_holes(problem: Problem, pairs: Summary) -> float:
    """An entry keeps the share of rows that have both its cells, among those within the coupling's reach."""
    pooled, graph = problem.loss.loss.pooled, problem.graph
    imaginary = sum(term.strength for term in problem.regularizers if term.folds_as == "rows")
    rows, columns = np.triu_indices(len(pooled.mean))
    counts = np.c_[pairs.weights(graph.count), pairs.dense("moment", graph.count)[:, rows, columns]] + imaginary
    if graph.links and problem.coupled.any():
        # The coupling reaches least far in the stiffest direction, where a row's curvature is its variance squared.
        curvature = np.linalg.eigvalsh(pooled.covariance)[-1] ** 2 * counts[pairs.strata, 0].mean()
        shifts = np.full(counts.shape[1], curvature or 1.0)
        shared = graph.solver(shifts, np.ones(len(shifts)))(counts * shifts)
        counts = shared if problem.coupled[0] else np.where(np.r_[True, rows == columns], counts, shared)
    least, whole = counts[pairs.strata, 1:].min(axis=1), counts[pairs.strata, 0]
    return float((whole / np.maximum(least, whole / _MOST)).max())
