"""The exponentially weighted mean of y y', plain and shrunk, which are the usual yardsticks for a forecast."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array

HALF_LIVES = 5 * 2 ** (np.arange(19) / 2)  # from 5 to 2,560 rows
_RUN = 32  # rows that share a factorization


@dataclass(frozen=True)
class CovarianceEwma:
    """The weighted mean over earlier rows, with `start` (n, n) as n rows before the first.

    A shrunk one moves its correlations the share n / (n + 2 m) of the way to zero, where m is the sum of the rows'
    weights. That part is renewed every `_RUN` rows.
    """

    half_life: float
    shrunk: bool
    start: Array

    def losses(self, rows: Array, filled: Array) -> Array:
        """Each row's Gaussian nll, by the cells that it has. The mean reads the rows `filled`, which have no holes."""
        losses, seen = np.empty(len(rows)), ~np.isnan(rows)
        for places, run in self._runs(filled):
            steps = np.log(run.pivots / run.decays)
            squares, logs = run.pivots - run.decays, run.log_det + np.cumsum(steps) - steps
            for j, across, block in run.at_holes(~seen[places]):
                squares[j] -= across @ run.rows[j] @ np.linalg.solve(block, across @ run.rows[j])
                logs[j] += np.linalg.slogdet(block)[1]
            constants = seen[places].sum(axis=1) * np.log(2 * math.pi * run.scales)
            losses[places] = (squares / run.scales + logs + constants) / 2
        return losses

    def portfolios(self, filled: Array, active: Array, equal: Array) -> tuple[Array, Array]:
        """The (rows, n) minimum-variance weights of the `active` columns, and the variances of the weights `equal`."""
        weights, variances = np.empty(filled.shape), np.empty(len(filled))
        for places, run in self._runs(filled):
            terms = run.gains * run.gains.sum(axis=1, keepdims=True)
            weights[places] = run.solve(np.ones(filled.shape[1])) - np.cumsum(terms, axis=0) + terms
            for j, across, block in run.at_holes(~active[places]):
                weights[places][j] -= np.linalg.solve(block, across.sum(axis=1)) @ across
            within = np.tril(equal[places] @ run.rows.T, -1) ** 2 @ (1 / run.decays)
            variances[places] = ((equal[places] @ run.sums * equal[places]).sum(axis=1) + within) * run.scales
        weights *= active
        return weights / np.where(active.any(axis=1), weights.sum(axis=1), 1)[:, None], variances

    def _runs(self, rows: Array) -> Iterator[tuple[slice, "_Run"]]:
        size, decay = rows.shape[1], 0.5 ** (1 / self.half_life)
        sums, mass = size * self.start, float(size)
        for places in (slice(first, first + _RUN) for first in range(0, len(rows), _RUN)):
            decays = decay ** np.arange(len(rows[places]) + 1)
            masses = decays * mass + (1 - decays) / (1 - decay)
            share = size / (size + 2 * mass) if self.shrunk else 0
            diagonal = share * np.diag(sums) + 1e-10 * mass * np.diag(self.start)
            yield places, _Run((1 - share) * sums + np.diag(diagonal), rows[places], decays[1:], (decays / masses)[:-1])
            sums, mass = decays[-1] * sums + (rows[places].T * decays[-2::-1]) @ rows[places], masses[-1]


class _Run:
    """Rows Y, where the forecast for row j is scales_j S_j, with S_j = sums + sum_(i<j) y_i y_i' / decays_i.

    Then inv(S_j) = inv(sums) - sum_(i<j) g_i g_i', for the rows g of inv(L) Y inv(sums), where
    L L' = diag(decays) + Y inv(sums) Y'. The pivots L_jj² are decays_j + y_j' inv(S_j) y_j.
    """

    def __init__(self, sums: Array, rows: Array, decays: Array, scales: Array) -> None:
        self.sums, self.rows, self.decays, self.scales = sums, rows, decays, scales
        from scipy.linalg import cho_factor, cho_solve, solve_triangular

        factor = cho_factor(sums, check_finite=False)
        self.solve, self.log_det = partial(cho_solve, factor, check_finite=False), 2 * np.log(np.diag(factor[0])).sum()
        solved = self.solve(rows.T).T
        lower = np.linalg.cholesky(np.diag(decays) + solved @ rows.T)
        self.gains, self.pivots = solve_triangular(lower, solved, lower=True, check_finite=False), np.diag(lower) ** 2

    def at_holes(self, holes: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each row j that has holes: j, the rows of inv(S_j) at those, and their block of it."""
        if len(columns := np.flatnonzero(holes.any(axis=0))):
            inverse = self.solve(np.eye(len(self.sums))[:, columns]).T
            for j in np.flatnonzero(holes.any(axis=1)).tolist():
                across = inverse[holes[j, columns]] - self.gains[:j, holes[j]].T @ self.gains[:j]
                yield j, across, across[:, holes[j]]
