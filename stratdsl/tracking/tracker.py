"""The tracker: three whitenings in a row, by variances, by correlations, and by variances again.

Its forecast for row t is A_t A_t', with the root A_t = diag(s_t) R_t^(1/2) diag(r_t). Each of s_t², R_t and r_t² is a
mixture of `experts`. Rows are worked on a chunk at a time, so that no array holds every expert of every row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence
from stratdsl.numerics.linalg import chunks
from stratdsl.tracking import experts
from stratdsl.tracking.experts import State
from stratdsl.tracking.mixture import covariance_weights, variance_weights

_CHUNK = 1 << 19  # numbers in the experts of one chunk
# The weights are fitted to evenly spaced rows: at most this many cells, and this many entries of each correlation.
_MOST_CELLS, _MOST_ENTRIES = 100_000, 1_000_000


@dataclass(frozen=True)
class Tracker:
    """What is learned from the training rows: the weights of the three mixtures."""

    constant: Array  # (n,): the variance on which a column's first few forecasts lean
    variances: Array
    correlations: Array
    residuals: Array

    def forecast(self, state: State, rows: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """A, inv(A) y and log det A for one chunk after another of consecutive (rows, n). It moves `state` on."""
        for run in _chunks(rows, rows.shape[1]):
            live = experts.without_stale(state, rows[run])
            first = np.sqrt(experts.variances(state, live, self.constant) @ self.variances)
            values, vectors, decorrelated = _decorrelate(state, live / first, self.correlations)
            last = np.sqrt(experts.residual_variances(state, _holed(decorrelated, live)) @ self.residuals)
            roots = (first[:, :, None] * vectors * values[:, None, :]) @ (vectors.mT * last[:, None, :])
            whitened = _divide(rows[run] / first, values, vectors) / last
            yield run, roots, whitened, np.log(first * values * last).sum(axis=1)

    def next_root(self, state: State) -> Array:
        """A for the row that comes next. A row of holes changes no number in a state, but fills in an empty one."""
        return next(self.forecast(state, np.full((1, len(self.constant)), np.nan)))[1][0]

    def pack(self, state: State) -> Array:
        return np.concatenate([np.ravel(state[name]) for name in sorted(state)])

    def unpack(self, numbers: Array) -> State:
        self.next_root(blank := State())
        names = sorted(blank)
        parts = np.split(numbers, np.cumsum([np.size(blank[name]) for name in names[:-1]]))
        return {name: part.reshape(np.shape(blank[name])) for name, part in zip(names, parts, strict=True)}


def _chunks(rows: Array, width: int) -> Iterator[slice]:
    return chunks(len(rows), rows.shape[1] * (9 * width + 23), _CHUNK)


def _holed(values: Array, like: Array) -> Array:
    return np.where(np.isnan(like), np.nan, values)


def _divide(rows: Array, values: Array, vectors: Array) -> Array:
    """V diag(1 / values) V' x for each row x."""
    return (vectors @ ((rows[:, None, :] @ vectors).mT / values[:, :, None]))[:, :, 0]


def _decorrelate(
    state: State, rows: Array, weights: Array, random: np.random.Generator | None = None
) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of R^(1/2), and R^(-1/2) x, for standardized rows x.

    The holes of x get their conditional mean, or with `random` a draw from their conditional distribution.
    """
    mixed = np.einsum("h,rhij->rij", weights, experts.correlations(state, rows))
    values, vectors = np.linalg.eigh(mixed)
    values = np.sqrt(np.maximum(values, 1e-12))
    filled, holes = rows.copy(), np.isnan(rows)
    for t in np.flatnonzero(holes.any(axis=1)):
        filled[t], covariance = experts.conditional(mixed[t], rows[t], holes[t])
        if random is not None:
            filled[t, holes[t]] += np.linalg.cholesky(covariance) @ random.standard_normal(len(covariance))
    return values, vectors, _divide(filled, values, vectors)


def learn(series: Sequence[Array], weights: Sequence[Array]) -> tuple[Tracker, list[Array]]:
    """The tracker for several series of (rows, n) with weighted rows, and each series whitened by it.

    The series come from `without_stale`, and each column needs a value. In the whitened rows, holes have been filled
    by seeded draws from the forecast: a zero there would pass for a column that has no variance and no correlation.
    """
    constant, random = np.nanmean(np.concatenate(series) ** 2, axis=0), np.random.default_rng(0)
    first, scales = _learn_variances(partial(experts.variances, constant=constant), series, weights)
    standardized = [rows / own for rows, own in zip(series, scales, strict=True)]
    second = _learn_correlations(standardized, weights)

    def decorrelate(rows: Array) -> Array:
        state = State()
        return np.vstack([_decorrelate(state, rows[run], second, random)[2] for run in _chunks(rows, len(constant))])

    filled = [decorrelate(rows) for rows in standardized]
    third, scales = _learn_variances(experts.residual_variances, list(map(_holed, filled, series)), weights)
    return Tracker(constant, first, second, third), [rows / own for rows, own in zip(filled, scales, strict=True)]


def _evenly(weights: Sequence[Array], most: int) -> list[Array]:
    """For each series, the weights of at most `most` rows in all, scaled to a mean of 1, and zero for the others."""
    joined = np.concatenate(weights)
    rows, sampled = np.flatnonzero(joined), np.zeros(len(joined))
    rows = rows[np.argsort(golden_sequence(np.arange(len(rows))))[:most]]
    sampled[rows] = joined[rows] / joined[rows].mean() if len(rows) else 0
    return np.split(sampled, np.cumsum([len(own) for own in weights[:-1]], dtype=int))


def _learn_variances(
    forecast: Callable[[State, Array], Array], series: Sequence[Array], weights: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """The mixture's weights, and the mixture's root for each cell of each series."""

    def passing(rows: Array) -> Iterator[tuple[slice, Array]]:
        state = State()
        return ((run, forecast(state, rows[run])) for run in _chunks(rows, 0))

    sample = []
    for rows, sampled in zip(series, _evenly(weights, _MOST_CELLS // series[0].shape[1] + 1), strict=True):
        cells = sampled[:, None] * ~np.isnan(rows)
        for run, own in passing(rows):
            used = cells[run] > 0
            sample.append((own[used], rows[run][used], cells[run][used]))
    mixture = variance_weights(*map(np.concatenate, zip(*sample, strict=True)))
    return mixture, [np.vstack([np.sqrt(own @ mixture) for _, own in passing(rows)]) for rows in series]


def _learn_correlations(series: Sequence[Array], weights: Sequence[Array]) -> Array:
    size, count = series[0].shape[1], len(experts.HALF_LIVES)
    samples = _evenly(weights, max(_MOST_ENTRIES // size**2, 8))
    chosen = np.concatenate([rows[sampled > 0] for rows, sampled in zip(series, samples, strict=True)])
    matrices, done = np.empty((len(chosen), count, size, size)), 0
    for rows, sampled in zip(series, samples, strict=True):
        state = State()
        for run in _chunks(rows, size):
            own = experts.correlations(state, rows[run], sampled[run] > 0)
            matrices[done : (done := done + len(own))] = own
    # A row with holes counts by its other cells: every expert is given the same block where the holes are.
    for row, own in zip(chosen, matrices, strict=True):
        if len(holes := np.flatnonzero(np.isnan(row))):
            own[:, holes] = own[:, :, holes] = 0
            own[:, holes, holes], row[holes] = 1, 1
    sampled = np.concatenate(samples)
    return covariance_weights(matrices, chosen, sampled[sampled > 0])
