"""Learning a tracker's mixtures from series of rows, one stage after another and for each horizon."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence
from stratdsl.tracking import dense, experts, spectral
from stratdsl.tracking.experts import WARM_UP, State
from stratdsl.tracking.mixture import covariance_weights, variance_weights
from stratdsl.tracking.roots import WIDEST_DENSE, Spectra
from stratdsl.tracking.tracker import HORIZONS, Tracker, by_row, decorrelate, runs, scales

# The weights are fitted to evenly spaced rows: at most this many cells, and this many entries of each correlation.
_MOST_CELLS, _MOST_ENTRIES = 100_000, 1_000_000
_THINNING = 4  # of those rows, for a longer horizon, since its windows overlap
_MOST_KEPT = 400_000  # cells whose experts are held at once

_Pass: TypeAlias = Iterable[tuple[Array, ...]]  # by chunk: the experts, the squares that they forecast, and any more


def learn(series: Sequence[Array], weights: Sequence[Array], ones: Array) -> Tracker:
    """Return the tracker for several series of (rows, n) with weighted rows. The series come from `without_stale`."""
    constant = _constant(np.concatenate(series))
    is_spectral, eigh = len(constant) > WIDEST_DENSE, spectral.RememberingEigh()
    # The mixtures are fitted to calm cells, so that no wild one moves them. In a wide panel those are many and each
    # counts for little, so the variances allow for them.
    tamed = [np.stack(experts.tamed(State(), rows, constant)[::-1], axis=1) for rows in series]
    judged = int(is_spectral)

    def by_variance(rows: Array) -> Iterator[tuple[Array, Array]]:
        state = State()
        for calm, clipped in (rows[run].transpose(1, 0, 2) for run in runs(rows[:, 0])):
            forecasts = np.dstack([experts.variances(state, calm, constant), experts.jumps(state, clipped, calm)])
            yield forecasts, (clipped if is_spectral else calm) ** 2

    def by_rank(rows: Array) -> Iterator[tuple[Array, ...]]:
        state = State()
        return (spectral.variances(state, rows[run, 0], eigh) for run in runs(rows[:, 0]))

    def dense_spectra(rows: Array) -> Iterator[Spectra]:
        state = State()
        return (by_row(state, rows[run, 0])(second[0]) for run in runs(rows[:, 0], False))

    def by_residual(rows: Array, spectra: Iterable[Spectra]) -> Iterator[tuple[Array, Array]]:
        state = State()
        for run, of_run in zip(runs(rows[:, 0], is_spectral), spectra, strict=True):
            decorrelated = np.where(np.isnan(rows[run]), np.nan, decorrelate(of_run, rows[run]))
            yield experts.residual_variances(state, decorrelated[:, 0]), decorrelated[:, judged] ** 2

    sampled, (passes, again) = _evenly(weights, _MOST_CELLS // len(constant) + 1), _twice(by_variance, tamed)
    first = _learn_variances(passes, sampled)
    standardized = [
        rows / np.hstack([scales(forecasts, first[0]) for forecasts, _ in parts]).transpose(1, 0, 2)
        for rows, parts in zip(tamed, again, strict=True)
    ]
    spectra: Iterable[Iterable[Spectra]]
    if is_spectral:
        passes, again = _twice(by_rank, standardized)
        second = _learn_variances(passes, sampled)
        spectra = ((Spectra(np.sqrt(ranked @ second[0]), vectors) for ranked, _, vectors in parts) for parts in again)
    else:
        second = _learn_correlations([rows[:, 0] for rows in standardized], weights)
        spectra = map(dense_spectra, standardized)
    third = _learn_variances(map(by_residual, standardized, spectra), sampled)
    return Tracker(constant, first, second, third, ones, eigh)


def _twice(passing: Callable[[Array], _Pass], series: Sequence[Array]) -> tuple[Iterable[_Pass], Iterable[_Pass]]:
    """Return two passes over each series. Where there are few cells, the first is kept and serves as the second."""
    if sum(rows[:, 0].size for rows in series) > _MOST_KEPT:
        return map(passing, series), map(passing, series)
    kept = [list(passing(rows)) for rows in series]
    return kept, kept


def _constant(rows: Array) -> Array:
    """Return each column's mean square. One with too few values for that has the median of the others."""
    counts = (~np.isnan(rows)).sum(axis=0)
    squares, known = np.nansum(rows**2, axis=0) / np.maximum(counts, 1), counts >= min(WARM_UP, counts.max() / 2)
    return np.where(known, squares, np.median(squares[known]))


def _evenly(weights: Sequence[Array], most: int) -> list[Array]:
    """For each series, the weights of at most `most` rows in all, scaled to a mean of 1, and zero for the others."""
    joined = np.concatenate(weights)
    rows, sampled = np.flatnonzero(joined), np.zeros(len(joined))
    rows = rows[np.argsort(golden_sequence(np.arange(len(rows))))[:most]]
    sampled[rows] = joined[rows] / joined[rows].mean() if len(rows) else 0
    return np.split(sampled, np.cumsum([len(part) for part in weights[:-1]], dtype=int))


def _learn_variances(passes: Iterable[_Pass], sampled: Sequence[Array]) -> Array:
    """The (horizons, experts) weights. Each series' pass gives the experts and the squares of one chunk after another.

    For a horizon of H rows, the experts are fitted to the mean square over the H rows that start at theirs.
    """
    forecasts, targets, weights = [], [], []
    for parts, row_weights in zip(passes, sampled, strict=True):
        squares, done, starts = [], 0, np.flatnonzero(row_weights)
        for by_expert, part, *_ in parts:
            forecasts.append(by_expert[row_weights[done : done + len(part)] > 0])
            squares.append(part)
            done += len(part)
        cells = np.vstack(squares)
        sums = np.cumsum(np.pad([np.nan_to_num(cells), ~np.isnan(cells)], ((0, 0), (1, 0), (0, 0))), axis=1)
        totals, counts = sums[:, np.minimum(np.add.outer(HORIZONS, starts), done)] - sums[:, None, starts]
        targets.append(totals / np.maximum(counts, 1))
        weights.append(row_weights[starts, None] * ~np.isnan(cells[starts]))
    sample, weight = np.concatenate(forecasts), np.concatenate(weights)
    used = [(weight > 0) & _thinned(len(weight), horizon)[:, None] for horizon in HORIZONS]
    by_horizon = zip(np.concatenate(targets, axis=1), used, strict=True)
    return np.array([variance_weights(sample[some], squares[some], weight[some]) for squares, some in by_horizon])


def _thinned(rows: int, horizon: int) -> Array:
    """Mark the sampled rows that a horizon's weights are fitted to."""
    return np.arange(rows) % (1 if horizon == 1 else _THINNING) == 0


def _learn_correlations(series: Sequence[Array], weights: Sequence[Array]) -> Array:
    """Return the (horizons, experts) weights of `dense.correlations`."""
    size = series[0].shape[1]
    samples, matrices, moments = _evenly(weights, max(_MOST_ENTRIES // size**2, 8)), [], []
    for rows, sampled in zip(series, samples, strict=True):
        state, starts = State(), np.flatnonzero(sampled)
        matrices += [dense.correlations(state, rows[run], sampled[run] > 0) for run in runs(rows, False)]
        moments.append(np.array([_moments(rows, starts, horizon) for horizon in HORIZONS]))
    forecasts, targets = np.concatenate(matrices), np.concatenate(moments, axis=1)
    # A row with holes counts by its other cells: every expert is given the same block where the holes are.
    holes = np.isnan(targets[0])
    np.copyto(forecasts, np.eye(size), where=holes[:, None])
    np.copyto(targets, np.eye(size), where=holes)
    weight = np.concatenate([sampled[sampled > 0] for sampled in samples])
    by_horizon = zip(targets, (_thinned(len(weight), horizon) for horizon in HORIZONS), strict=True)
    return np.array([covariance_weights(forecasts[some], target[some], weight[some]) for target, some in by_horizon])


def _moments(rows: Array, starts: Array, horizon: int) -> Array:
    """The mean of x x' over a few of the `horizon` rows from each start, among those that have the start's cells."""
    leads = np.unique(np.linspace(0, horizon - 1, 12).astype(int))
    later, holes = rows[np.minimum(starts[:, None] + leads, len(rows) - 1)], np.isnan(rows[starts])[:, None]
    usable = (starts[:, None] + leads < len(rows)) & ~(np.isnan(later) & ~holes).any(axis=2)
    later = np.where(holes, np.nan, np.nan_to_num(later) * usable[:, :, None])
    return later.mT @ later / usable.sum(axis=1)[:, None, None]
