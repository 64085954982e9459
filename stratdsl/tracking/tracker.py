"""The tracker: whitenings in a row, by variances, by correlations, by variances again, and in a plane of portfolios.

Its forecast for row t is A_t A_t', with the root of `Roots`. Each of the first three factors is a mixture of experts.
Rows are worked on a chunk at a time, so that no array holds every expert of every row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.tracking import calibration, dense, experts, spectral
from stratdsl.tracking.experts import LONG_SILENCE, State
from stratdsl.tracking.roots import WIDEST_DENSE, Roots, Spectra, as_objects

HORIZONS = 1, 5, 21, 84  # rows
_WILD_SCENARIO = 8  # standard deviations
CHUNK = 1 << 19  # numbers in the experts of one chunk


class Chunk(NamedTuple):
    """The forecasts for consecutive rows. The arrays are (rows, n)."""

    run: slice
    roots: Roots
    whitened: Array  # inv(A) y, which is NaN in a row with a hole
    scenarios: Array  # the same with wild cells clipped and holes filled, which is NaN in an empty row
    silences: Array


@dataclass(frozen=True)
class Tracker:
    """What is learned from the training rows. Each mixture has a row of weights for each of the `HORIZONS`.

    In a fit of format 2 they have one row, and there are no `ones`. Such a tracker is dense at any width, takes wild
    cells as they are, has no typical column, and calibrates no portfolio.
    """

    constant: Array  # (n,): the variance on which a column's first few forecasts lean
    variances: Array
    correlations: Array
    residuals: Array
    ones: Array | None = None  # as for `calibration.plane`
    eigh: spectral.Eigh = np.linalg.eigh  # while fitting, one that remembers the training rows' matrices

    @property
    def is_spectral(self) -> bool:
        return self.ones is not None and len(self.constant) > WIDEST_DENSE

    def forecast(
        self, state: State, rows: Array, horizon: int = 1, random: np.random.Generator | None = None
    ) -> Iterator[Chunk]:
        """Yield the forecasts for consecutive (rows, n), one chunk after another. It moves `state` on.

        The roots are for the mean covariance of `horizon` rows. With `random`, draws fill the scenarios' holes.
        """
        is_current = self.ones is not None
        for run in runs(rows, self.is_spectral):
            clipped = calm = experts.without_stale(state, rows[run])
            silences, jumps = np.zeros(calm.shape), np.zeros((*calm.shape, 0))
            if is_current:
                silences = experts.silences(state, clipped)
                clipped, calm = experts.tamed(state, clipped, self.constant)
                jumps = experts.jumps(state, clipped, calm)
            by_variance = np.dstack([experts.variances(state, calm, self.constant, is_current), jumps])
            calm_first, first = scales(by_variance, self.variances[0], jumps.shape[2])
            standardized = calm / calm_first
            mixed = self._correlations(state, standardized)
            spectra = mixed(self.correlations[0])
            # In a narrow panel, theta would spread a wild cell of the training rows to the other columns.
            limits = np.where(np.isnan(calm) & (not self.is_spectral), _WILD_SCENARIO, np.inf)
            tame = np.clip(clipped / first, -limits, limits)
            # The later stages learn from the first of these versions, which a wild cell leaves as a hole would.
            versions = decorrelate(spectra, np.stack([standardized, tame, rows[run] / first], axis=1))
            residuals = np.where(np.isnan(calm), np.nan, versions[:, 0])
            by_residual = experts.residual_variances(state, residuals, is_current)
            last = np.sqrt(by_residual @ self.residuals[0])
            versions = versions / last[:, None]
            active, empty = silences < LONG_SILENCE, np.isnan(calm).sum(axis=1) == calm.shape[1]
            if random is not None:
                versions[:, 1] += spectra.power(spectra.fill(0 * clipped, random)[0][:, None], -1)[:, 0]
            roots = self._roots(calm_first, spectra, last, active)
            if self._calibrates:
                stretch = calibration.stretch(state, roots.plane, np.where(empty[:, None], np.nan, versions[:, 0]))
                versions += versions @ roots.plane.mT @ (np.linalg.inv(stretch) - np.eye(2)) @ roots.plane
                roots = replace(roots, stretch=stretch)
            if horizon > 1:
                calm_first, first = scales(by_variance, _for_horizon(self.variances, horizon), jumps.shape[2])
                last = np.sqrt(by_residual @ _for_horizon(self.residuals, horizon))
                spectra = mixed(_for_horizon(self.correlations, horizon))
                roots = replace(self._roots(calm_first, spectra, last, active), stretch=roots.stretch)
            versions[np.isnan(rows[run]).any(axis=1), 2] = np.nan
            versions[empty, 1] = np.nan if random is None else random.standard_normal(versions[empty, 1].shape)
            yield Chunk(run, replace(roots, first=first), versions[:, 2], versions[:, 1], silences)

    def _correlations(self, state: State, rows: Array) -> Callable[[Array], Spectra]:
        """Return the correlations of the standardized rows, as a function of the mixture's weights."""
        if not self.is_spectral:
            return by_row(state, rows, self.ones is not None)
        variances, _, vectors = spectral.variances(state, rows, self.eigh)
        return lambda weights: Spectra(np.sqrt(variances @ weights), vectors)

    @property
    def _calibrates(self) -> bool:
        return self.ones is not None and len(self.constant) >= calibration.FEWEST_COLUMNS

    def _roots(self, first: Array, spectra: Spectra, last: Array, active: Array) -> Roots:
        plane, stretch = np.zeros((len(first), 2, first.shape[1])), np.tile(np.eye(2), (len(first), 1, 1))
        roots = Roots(first, spectra.values, spectra.vectors, last, plane, stretch)
        if self.ones is not None and self._calibrates:
            return replace(roots, plane=calibration.plane(roots, self.ones, active))
        return roots

    def following(self, state: State) -> Chunk:
        """Return the forecast for the row that comes next. It fills in an empty state."""
        return next(self.forecast(state, np.full((1, len(self.constant)), np.nan)))

    def pack(self, state: State) -> Array:
        return np.concatenate([np.ravel(state[name]) for name in sorted(state)])

    def unpack(self, numbers: Array) -> tuple[State, Array]:
        """Return the state with which these numbers begin, and the rest of them."""
        self.following(blank := State())
        names = sorted(blank)
        *parts, rest = np.split(numbers, np.cumsum([np.size(blank[name]) for name in names]))
        return {name: part.reshape(np.shape(blank[name])) for name, part in zip(names, parts, strict=True)}, rest


def runs(rows: Array, is_spectral: bool = True) -> Iterator[slice]:
    size = rows.shape[1]
    return chunks(len(rows), size * (23 if is_spectral else 9 * size + 23), CHUNK)


def _for_horizon(weights: Array, horizon: int) -> Array:
    """Between two of the `HORIZONS`, the weights are linear in its logarithm."""
    return np.array([np.interp(np.log(horizon), np.log(HORIZONS[: len(weights)]), expert) for expert in weights.T])


def scales(by_variance: Array, weights: Array, jumps: int = experts.JUMPS) -> Array:
    """Return the (2, rows, n) volatilities without the last experts, which are those of `jumps`, and with them."""
    calm = np.where(np.arange(len(weights)) < len(weights) - jumps, weights, 0)
    return np.sqrt([by_variance @ calm, by_variance @ weights])


def by_row(state: State, rows: Array, listings: bool = True) -> Callable[[Array], Spectra]:
    """Return a narrow panel's correlations as a function of the weights. Each row has its own eigenvectors."""
    matrices = dense.correlations(state, rows, listings=listings)

    def mixed(weights: Array) -> Spectra:
        values, vectors = np.linalg.eigh(np.einsum("h,rhij->rij", weights, matrices))
        # Copies, so that a row whose root is kept does not keep those of its whole chunk.
        return Spectra(np.sqrt(np.maximum(values, 1e-12)), as_objects([*map(np.array, vectors)]))

    return mixed


def decorrelate(spectra: Spectra, versions: Array) -> Array:
    """R^(-1/2) x for (rows, m, n) versions of standardized rows x. Holes have their mean, given the first version."""
    filled = spectra.fill(versions[:, 0])[0]
    return spectra.power(np.where(np.isnan(versions), filled[:, None], versions), -1)
