"""The distribution N(mean_k, inv(theta_k)): likelihoods, conditional means and samples.

With a complex theta it is the circular complex Gaussian, whose covariance is E (y - mean)(y - mean)*.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stratdsl.errors import StratError, quote, suggest
from stratdsl.numerics import small
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.blocks import diagonal_blocks
from stratdsl.numerics.grouping import Tiles, group_products, run_starts, sorting
from stratdsl.numerics.linalg import adjoint, diagonals, inverse, inverse_cholesky, unit_diagonal
from stratdsl.numerics.tails import chi_square_cdf
from stratdsl.terms.losses.base import Batch, Distribution, Loss, Parameters
from stratdsl.terms.space import Space


class GaussianDistribution(Distribution):
    has_covariance = True
    singular_means = "an infinite variance in some direction"
    singular_cure = "`shrink(...)`"
    why_no_interval = None
    calibration_axes = ("nominal coverage of the ellipsoid", "share of rows inside it")
    calibration_cumulative = True

    def __init__(self, loss: Loss, student_df: float | None = math.inf) -> None:
        super().__init__(loss)
        self.cols, self.mean, self.student_df = loss.numeric, bool(loss.centred), student_df

    def residuals(self, fitted: Parameters, batch: Batch) -> Array:
        if np.iscomplexobj(batch.numbers) and not np.iscomplexobj(fitted["theta"]):
            raise StratError("some held-out rows hold complex numbers, and no training row does; correct those cells")
        return batch.numbers - fitted["mean"][batch.strata] if self.mean else batch.numbers

    def _centres(self, fitted: Parameters, batch: Batch) -> Array:
        shift = np.zeros(batch.numbers.shape) if batch.shift is None else batch.shift
        return shift + fitted["mean"][batch.strata] if self.mean else shift

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return distances(fitted, batch.strata, self.residuals(fitted, batch))[1]

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        squares = distances(fitted, batch.strata, self.residuals(fitted, batch))[0]
        parts = _parts(fitted)
        return chi_square_cdf(parts * len(self.cols), parts * squares), np.ones(len(squares))

    @property
    def root_space(self) -> Space:
        return replace(self.loss.space, shape=(len(self.cols),) * 2, bordered=False)

    def within_domain(self, theta: Array) -> Array:
        return (theta + adjoint(theta)) / 2

    def needed(self, given: Sequence[str] | None) -> tuple[str, ...]:
        for name in given or ():
            if name not in self.cols:
                raise StratError(f"the fit has no column {quote(name)}{suggest(name, self.cols, 'columns')}")
        return tuple(given or ())

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        known, output = np.isin(self.cols, list(given or ())), dict[str, Array]()
        if not known.all():
            means, deviations = self._given(fitted, batch, known)
            for place, j in enumerate(np.flatnonzero(~known)):
                output |= {f"{self.cols[j]}_mean": means[:, place], f"{self.cols[j]}_std": deviations[:, place]}
        squares, losses, p_values = self._scores(fitted, batch)
        return output | {"mahalanobis": np.sqrt(squares), "log_likelihood": -losses, "p_value": p_values}

    def _given(self, fitted: Parameters, batch: Batch, known: Array) -> tuple[Array, Array]:
        """The other columns' (rows, u) means and deviations: -inv(theta_uu) theta_uk r_k, and √diag inv(theta_uu)."""
        means, residuals = self._centres(fitted, batch)[:, ~known], self.residuals(fitted, batch)[:, known]
        moves, deviations = np.full(means.shape, np.nan, fitted["theta"].dtype), np.full(means.shape, np.inf)
        for rows, precisions, which in _runs(fitted, batch.strata):
            covariances = inverse(precisions[:, ~known][:, :, ~known])
            gains = -covariances @ precisions[:, ~known][:, :, known]
            moves[rows] = group_products(residuals[rows], gains.mT, which)
            deviations[rows] = np.sqrt(diagonals(covariances).real)[which]
        return means + moves, deviations

    def _scores(self, fitted: Parameters, batch: Batch) -> Sequence[Array]:
        """Each row's squared distance, loss and p-value, or NaN if it lacks cells that it needs."""
        from scipy.special import chdtrc

        squares, losses = distances(fitted, batch.strata, self.residuals(fitted, batch))
        losses[np.isnan(batch.numbers).any(axis=1)] = np.nan
        return squares, losses, chdtrc(_parts(fitted) * len(self.cols), _parts(fitted) * squares)

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        noise = random.standard_normal((len(batch.strata), len(self.cols)))
        if _parts(fitted) == 2:
            noise = (noise + 1j * random.standard_normal(noise.shape)) / math.sqrt(2)
        drawn = np.full(noise.shape, np.nan, noise.dtype)
        for rows, precisions, which in _runs(fitted, batch.strata):
            drawn[rows] = group_products(noise[rows], inverse_cholesky(precisions).conj(), which)
        return dict(zip(self.cols, (drawn + self._centres(fitted, batch)).T, strict=True))

    @property
    def views(self) -> tuple[str, ...]:
        means = ("mean",) if self.mean else ()
        return ("covariance", "precision", "correlation", "partial_correlation", *means, "theta", "volatility")

    def view(self, fitted: Parameters, what: str) -> Array:
        if what == "mean":
            return fitted["mean"]
        if what == "volatility":
            return np.sqrt(diagonals(self.view(fitted, "covariance")).real)
        if what in ("precision", "theta"):
            return fitted["theta"]
        if what == "partial_correlation":
            partial = 0.0 - unit_diagonal(fitted["theta"])[0]
            diagonals(partial)[...] = 1
            return partial
        covariances = np.full_like(fitted["theta"], np.nan)  # a singular stratum has an infinite variance
        covariances[~fitted["singular"]] = inverse(fitted["theta"][~fitted["singular"]])
        return covariances if what == "covariance" else unit_diagonal(covariances)[0]


def _parts(fitted: Parameters) -> int:
    """Count the real numbers that make up a cell."""
    return 1 + np.iscomplexobj(fitted["theta"])


def _runs(fitted: Parameters, strata: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Chunks of the rows whose stratum is not singular: the rows, their distinct precisions, and each row's one."""
    regular = np.flatnonzero(~fitted["singular"][strata])
    regular = regular[sorting(strata[regular])]
    theta, size = fitted["theta"], fitted["theta"].shape[1]
    # Each row takes a few vectors of memory, and a stratum's first row a matrix too.
    costs = 8 * size + size**2 * (np.diff(strata[regular], prepend=-1) > 0)
    ends = run_starts((np.cumsum(costs) - costs) // max(1 << 21, 2 * size**2))[1:]
    for rows in np.split(regular, ends) if len(regular) else ():
        ordered = strata[rows]
        which = np.cumsum(np.diff(ordered, prepend=ordered[0]) > 0)
        yield rows, theta[ordered[run_starts(ordered)]] if len(theta) > 1 else theta, which


def distances(fitted: Parameters, strata: Array, residuals: Array) -> tuple[Array, Array]:
    """r' theta r and (r' theta r + p log 2π - log det theta) / 2 for (rows, p) residuals; NaN and inf if singular.

    For complex ones, r* theta r and r* theta r + p log π - log det theta.
    """
    parts = _parts(fitted)
    if small.suits(fitted["theta"], len(strata)):
        squares, logs = small.quadratic_forms(fitted["theta"], strata, residuals)
        losses = (squares + residuals.shape[1] * math.log(2 * math.pi)) / 2 - logs
        singular = fitted["singular"][strata]
        squares[singular], losses[singular] = np.nan, np.inf
        return squares, losses
    squares, losses = np.full(len(strata), np.nan), np.full(len(strata), np.inf)
    for rows, precisions, which in _runs(fitted, strata):
        tiles, logs, squares[rows] = Tiles(which), np.zeros(len(precisions)), 0
        padded = tiles.pad(residuals.take(rows, axis=0))
        for columns, blocks in diagonal_blocks(precisions):
            factors = np.linalg.cholesky(blocks)
            cells = padded[:, :, columns].reshape(*padded.shape[:2], *blocks.shape[1:3]).transpose(0, 2, 1, 3)
            whitened = cells @ factors.conj()[tiles.owners]
            squares[rows] += tiles.unpad(np.einsum("tbri,tbri->tr", whitened, whitened.conj()).real)
            logs += np.log(np.einsum("kbii->kbi", factors).real).sum(axis=(1, 2))
        losses[rows] = parts * ((squares[rows] + residuals.shape[1] * math.log(2 * math.pi / parts)) / 2 - logs[which])
    return squares, losses
