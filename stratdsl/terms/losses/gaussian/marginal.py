"""What a Gaussian or a t says about rows that may have empty cells: marginal likelihoods, and conditional moments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Batch, Parameters
from stratdsl.terms.losses.gaussian import tails
from stratdsl.terms.losses.gaussian.distribution import GaussianDistribution
from stratdsl.terms.losses.gaussian.holes import Completion, complete


class Conditional(NamedTuple):
    """Rows given some of their cells. In a singular stratum, means are NaN and the rest is infinite or NaN."""

    squares: Array  # (rows,) the squared Mahalanobis distance of those cells
    counts: Array  # (rows,) how many they are
    losses: Array  # (rows,) their negative log density
    means: Array  # (rows, n) of the other cells
    deviations: Array  # (rows, n), zero for a cell that is given

    def p_values(self, df: float) -> Array:
        """P(d > squares), where d is chi-square(p) for p cells, or p F(p, df) for a t. NaN in a row without cells."""
        from scipy.special import chdtrc, fdtrc

        counts = np.maximum(self.counts, 1)
        beyond = fdtrc(counts, df, self.squares / counts) if math.isfinite(df) else chdtrc(counts, self.squares)
        return np.where(self.counts > 0, beyond, np.nan)


class MarginalDistribution(GaussianDistribution):
    """A fit that has "df" is a t, whose scale matrix is inv(theta)."""

    def condition(self, fitted: Parameters, batch: Batch, holes: Array) -> Conditional:
        """Given p cells at squared distance d, a t's other cells have (df + d) / (df + p - 2) times the variance."""
        df, counts, regular = degrees_of_freedom(fitted), (~holes).sum(axis=1), ~fitted["singular"][batch.strata]
        squares, losses = np.full(len(holes), np.nan), np.full(len(holes), np.inf)
        means, variances = np.full(holes.shape, np.nan), np.where(holes, np.inf, 0)
        if regular.any():
            scored, empty = batch.select(regular), holes[regular]
            strata, which = np.unique(scored.strata, return_inverse=True)
            rows = complete(fitted["theta"][strata], which, np.where(empty, 0, self.residuals(fitted, scored)), empty)
            squares[regular] = rows.squares
            losses[regular] = marginal_losses(rows, df)
            means[regular], variances[regular] = self._centres(fitted, scored) + rows.moves, rows.variances
        if math.isfinite(df):
            variances[regular] *= ((df + squares[regular]) / (df + counts[regular] - 2))[:, None]
        return Conditional(squares, counts, losses, means, np.sqrt(variances))

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return self.condition(fitted, batch, np.isnan(batch.numbers)).losses

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        rows = self.condition(fitted, batch, np.isnan(batch.numbers))
        return 1 - rows.p_values(degrees_of_freedom(fitted)), np.ones(len(batch.strata))

    def _given(self, fitted: Parameters, batch: Batch, known: Array) -> tuple[Array, Array]:
        rest = self.condition(fitted, batch, np.isnan(batch.numbers) | ~known)
        return rest.means[:, ~known], rest.deviations[:, ~known]

    def _scores(self, fitted: Parameters, batch: Batch) -> Sequence[Array]:
        """Distances of rows with different numbers of cells cannot be compared, but their tail probabilities can."""
        rows = self.condition(fitted, batch, np.isnan(batch.numbers))
        scored = rows.counts >= (1 if self.loss.optional_columns else len(self.cols))
        return [
            np.where(scored, x, np.nan) for x in (rows.squares, rows.losses, rows.p_values(degrees_of_freedom(fitted)))
        ]

    def impute(self, fitted: Parameters, batch: Batch) -> dict[str, Array]:
        rest, output = self.condition(fitted, batch, np.isnan(batch.numbers)), dict[str, Array]()
        for name, means, deviations in zip(self.cols, rest.means.T, rest.deviations.T, strict=True):
            output |= {name: means, f"{name}_std": deviations}
        return output

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        drawn, df = super().sample(fitted, batch, random), degrees_of_freedom(fitted)
        if math.isinf(df):
            return drawn
        scales, centres = np.sqrt(df / random.chisquare(df, len(batch.strata))), self._centres(fitted, batch).T
        return {name: mid + (drawn[name] - mid) * scales for name, mid in zip(self.cols, centres, strict=True)}

    def view(self, fitted: Parameters, what: str) -> Array:
        values, df = super().view(fitted, what), degrees_of_freedom(fitted)
        if math.isinf(df) or what not in ("covariance", "precision"):
            return values
        return values * (df / (df - 2) if what == "covariance" else (df - 2) / df)


def degrees_of_freedom(fitted: Parameters) -> float:
    return float(fitted["df"][0]) if len(fitted.get("df", ())) else math.inf


def marginal_losses(rows: Completion, df: float) -> Array:
    """Return the negative log density of the cells that each row has."""
    return (tails.deviances(rows.squares, rows.counts, df) + rows.logs + rows.counts * math.log(2 * math.pi)) / 2
