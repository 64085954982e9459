"""How far a step of EM is from its fixed point. See "Missing cells and heavy tails" in docs/mathematics.md."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.solvers.problem import Problem
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.summary import Summary

_MARGIN = 1.5
# Steps that are this much shorter than the error allowed have shed their quick parts, so extrapolation sees the rest.
_MOST = 3000.0


def count_pairs(batch: Batch) -> Summary:
    """As its "moment", the weight of each stratum's rows that have both of two cells."""
    assert batch.holes is not None
    return Summary.of_moments(batch.strata, batch.weights, 1.0 - batch.holes)


def amplification(problem: Problem, pairs: Summary | None, df: float) -> float:
    """About 1 / (1 - the rate of EM): the information that complete Gaussian rows would give, over what these give.

    A t in n columns keeps df / (df + n + 2) of it. An entry keeps the share of rows that have both its cells, which
    `pairs` counts, among those within the coupling's reach.
    """
    pooled, graph = problem.loss.loss.pooled, problem.graph
    gain = _MARGIN * (1 + (len(pooled.mean) + 2) / df)
    if pairs is None:
        return min(gain, _MOST)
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
    return min(gain * float((whole / np.maximum(least, whole / _MOST)).max()), _MOST)


def relative_change(theta: Array, other: Array) -> Array:
    """(K,) tr((theta⁻¹ (other - theta))⁴)^(1/4), a little above the largest relative change in any direction."""
    change = np.linalg.solve(theta, other - theta)
    square = change @ change
    return np.abs(np.einsum("kij,kji->k", square, square)) ** 0.25


class Whitening:
    """Coordinates in which each of (K, n, n) precisions is the identity, so that every stratum counts alike."""

    def __init__(self, theta: Array) -> None:
        self._roots = np.linalg.cholesky(theta)
        self._inverses = np.linalg.inv(self._roots)

    def suits(self, theta: Array) -> bool:
        """Whether these precisions are still of about that size."""
        return bool(np.abs(np.log(diagonals(np.linalg.cholesky(theta)) / diagonals(self._roots))).max() < 1)

    def apply(self, theta: Array) -> Array:
        return (self._inverses @ theta @ self._inverses.transpose(0, 2, 1)).ravel()

    def undo(self, flat: Array) -> Array:
        theta = self._roots @ flat.reshape(self._roots.shape) @ self._roots.transpose(0, 2, 1)
        return (theta + theta.transpose(0, 2, 1)) / 2

    def sizes(self, flat: Array) -> Array:
        """(K,) the `relative_change` that a move in these coordinates makes."""
        move = flat.reshape(self._roots.shape)
        return np.square(move @ move).sum(axis=(1, 2)) ** 0.25
