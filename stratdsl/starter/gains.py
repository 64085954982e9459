"""Choosing factors by a quick estimate of what each would gain, on the training rows alone.

A model's score vector says how each row would move the common model. A factor is worth having if it predicts that
vector. So the vector is smoothed over the factor's graph, which is one linear solve, and this is cross-validated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stratdsl.numerics.arrays import Array
from stratdsl.starter.conditions import Factor

_FOLDS = 5
_WEIGHTS = 10.0 ** np.arange(-3, 4.1, 0.7)  # per unit of a level's mean weight
_MOST_FACTORS = 3
_CLEAR = 1.5, 1.75, 2.0  # the standard errors by which the first, second and third factor must gain
_CHANCE = 3.0  # nats over all rows
_WORTHWHILE = 0.03  # of the first factor's gain


@dataclass(frozen=True)
class Scores:
    """One part of each training row's score vector, such as that of the means."""

    values: Array  # (rows, size)
    weights: Array  # (rows,), which are 0 for a row that says nothing


@dataclass(frozen=True)
class Gain:
    factor: Factor
    nats: float  # per row
    errors: float  # how many standard errors that is


class Smoother:
    """Smooths scores on some of the training rows, given by their places in the file."""

    def __init__(self, rows: Array, in_time: bool) -> None:
        """Rows that are `in_time` come in its order, and are held out in runs."""
        self.rows, count = rows, len(rows)
        places = np.arange(count) if in_time else np.random.default_rng(0).permutation(count)
        self._folds = places * _FOLDS // max(count, 1)
        self._runs = places * min(count, 40) // max(count, 1)

    def _smoothed(self, factor: Factor, scores: Scores) -> tuple[Array, Array]:
        """Each row's fit without its fold, and with all rows, at the best w in (diag(h) + w L)^-1 (sums by level)."""
        codes, count = factor.codes[self.rows], factor.count
        known = np.flatnonzero(codes >= 0)
        cells = self._folds[known] * count + codes[known]
        adding = sparse.csr_array((scores.weights[known], (cells, known)), (_FOLDS * count, len(codes)))
        sums, mass = (adding @ scores.values).reshape(_FOLDS, count, -1), adding.sum(axis=1).reshape(_FOLDS, count)
        unit = max(mass.sum() / count, 1e-100)

        def solve(weight: float, own_mass: Array, own_sums: Array) -> Array:
            return _solve(factor.graph, weight * unit, own_mass + 1e-9 * weight * unit, own_sums)

        def error(fit: Array) -> float:
            return float((fit * (mass[..., None] * fit - 2 * sums)).sum())

        others = mass.sum(axis=0) - mass, sums.sum(axis=0) - sums
        weight, held_out = min(((w, solve(w, *others)) for w in _WEIGHTS), key=lambda pair: error(pair[1]))
        whole, seen = solve(weight, mass.sum(axis=0), sums.sum(axis=0)), (codes >= 0)[:, None]
        return held_out[self._folds, codes] * seen, whole[codes] * seen

    def fitted(self, factor: Factor, scores: Scores) -> Array:
        return self._smoothed(factor, scores)[1]

    def without(self, factors: Sequence[Factor], scores: Scores) -> Scores:
        """What the factors leave unexplained."""
        for factor in factors:
            scores = replace(scores, values=scores.values - self.fitted(factor, scores))
        return scores

    def gain(self, factor: Factor, parts: Sequence[Scores]) -> Gain:
        """(size / 2) log of the ratio of squared errors without and with the factor, summed over the parts."""
        nats, by_row = 0.0, np.zeros(len(self.rows))
        for scores in parts:
            flat = replace(factor, codes=np.minimum(factor.codes, 0), count=1)
            before, after = (
                scores.weights * np.square(scores.values - self._smoothed(own, scores)[0]).sum(axis=1)
                for own in (flat, factor)
            )
            if 0 < after.sum() < before.sum():
                nats += scores.values.shape[1] / 2 * np.log(before.sum() / after.sum())
                by_row += scores.values.shape[1] * (before - after) / before.sum()
        by_run = np.bincount(self._runs, by_row)
        # Each pair of folds counts twice, as one is fitted and the other scored, which doubles the variance.
        spread = by_run.std() * np.sqrt(2 * len(by_run))
        return Gain(factor, float(nats), float(by_run.sum() / spread) if spread else 0.0)

    def choose(
        self,
        candidates: Sequence[Factor],
        asked: Sequence[Sequence[Factor]],
        scores: Callable[[Sequence[Factor]], list[Scores]],
        most_strata: float,
    ) -> tuple[list[Gain], list[Factor]]:
        """The factors to use, and the others from the best down. If any are `asked` for, one of each set is used.

        `scores` gives what the factors so far leave unexplained.
        """
        chosen: list[Gain] = []
        ranked: list[Gain] = []
        for step in range(len(asked) or _MOST_FACTORS):
            factors = [gain.factor for gain in chosen]
            parts, room = scores(factors), most_strata / np.prod([factor.count for factor in factors])
            pool = asked[step] if asked else [own for own in candidates if own not in factors and own.count <= room]
            gains = sorted((self.gain(own, parts) for own in pool), key=lambda gain: -gain.nats)
            ranked = ranked or gains
            if not asked:
                least = max(_WORTHWHILE * chosen[0].nats if chosen else 0, _CHANCE / len(self.rows))
                candidates = [gain.factor for gain in gains[:12]] if step else candidates
                gains = [gain for gain in gains if gain.errors > _CLEAR[step] and gain.nats > least]
            if not gains:
                break
            chosen.append(gains[0])
        return chosen, [gain.factor for gain in ranked if all(gain.factor is not own.factor for own in chosen)]


def _solve(graph: str, weight: float, mass: Array, sums: Array) -> Array:
    """(diag(mass) + weight L)^-1 sums, for mass (..., levels) and sums (..., levels, size)."""
    count, mass = mass.shape[-1], mass[..., None]
    if graph == "complete" or count == 1:  # L = I - 11'/levels, so each level is drawn towards the levels' mean
        mean = (sums / (mass + weight)).sum(-2, keepdims=True) / (mass / (mass + weight)).sum(-2, keepdims=True)
        return (sums + weight * mean) / (mass + weight)
    edges = np.eye(count, k=1)
    edges[0, -1] += graph == "cycle" and count > 2
    laplacian = np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T
    return np.linalg.solve(mass * np.eye(count) + weight * laplacian, sums)
