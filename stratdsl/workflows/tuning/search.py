"""The search: a small space-filling design, then COBYQA's quadratic models from the best of it.

It works in the unit cube, where each side is a param's range, on a log scale if that is positive.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from stratdsl.language.params import Span
from stratdsl.numerics.arrays import Array

Values: TypeAlias = dict[str, float]

_FIRST_RADIUS, _LAST_RADIUS = 0.15, 0.01


class Search:
    """`evaluate` scores several settings at once, infinite for a bad one. No setting is scored twice."""

    def __init__(self, spans: Mapping[str, Span], evaluate: Callable[[list[Values]], list[float]]) -> None:
        self._spans, self._evaluate = spans, evaluate
        self._scores: dict[tuple[float, ...], float] = {}

    def run(self, start: Mapping[str, float], most: int) -> bool:
        """Whether the search settled within `most` trials."""
        from scipy.optimize import Bounds, minimize
        from scipy.stats import qmc

        if not (size := len(self._spans)):  # only the means were to be chosen
            return math.isfinite(self._evaluate([{}])[0])
        design = qmc.Halton(size, seed=0)
        self._score([self._point(start[name] for name in self._spans), *(0.1 + 0.8 * design.random(size + 1))][:most])
        while not math.isfinite(min(self._scores.values())) and design.num_generated < most - 1:
            self._score(list(design.random(min(size + 1, most - 1 - design.num_generated))))
        if not math.isfinite(min(self._scores.values())) or len(self._scores) >= most:
            return False
        radius = min(0.5, max([_FIRST_RADIUS] + [1 / (s.hi - s.lo) for s in self._spans.values() if s.whole]))
        options = {"initial_tr_radius": radius, "final_tr_radius": _LAST_RADIUS, "maxfev": most - len(self._scores)}
        cube = Bounds(np.zeros(size), np.ones(size))
        result = minimize(self._compressed(), self._point(self._best), method="COBYQA", bounds=cube, options=options)
        self._step_whole_numbers(most)
        return bool(result.success)

    def _step_whole_numbers(self, most: int) -> None:
        """Rounding can hide a better neighbour from a method for smooth functions."""
        best, whole = None, np.array([span.whole for span in self._spans.values()])
        while best != self._best and len(self._scores) + 2 * whole.sum() <= most:
            best = self._best
            self._score([self._point(best + sign * step) for step in np.eye(len(whole))[whole] for sign in (-1, 1)])

    @property
    def _best(self) -> tuple[float, ...]:
        return min(self._scores, key=self._scores.__getitem__)

    def _compressed(self) -> Callable[[Array], float]:
        """min(asinh(e), 5) of the score's excess e over the best so far, as no quadratic follows a steep rise."""
        finite = [score for score in self._scores.values() if math.isfinite(score)]
        level, unit = min(finite), max(float(np.median(finite)) - min(finite), 1e-3 * abs(min(finite)), 1e-300)

        def score(point: Array) -> float:
            excess = (self._score([point])[0] - level) / unit
            return min(math.asinh(excess), 5.0) if excess > 0 else excess

        return score

    def _score(self, points: Sequence[Array]) -> list[float]:
        settings = [tuple(map(_value, point, self._spans.values())) for point in points]
        fresh = [setting for setting in dict.fromkeys(settings) if setting not in self._scores]
        scores = self._evaluate([dict(zip(self._spans, setting, strict=True)) for setting in fresh])
        self._scores.update(zip(fresh, scores, strict=True))
        return [self._scores[setting] for setting in settings]

    def _point(self, values: Iterable[float]) -> Array:
        return np.array(list(map(_fraction, values, self._spans.values())))


def _fraction(value: float, span: Span) -> float:
    value = min(max(value, span.lo), span.hi)
    if span.lo > 0:
        return math.log(value / span.lo) / math.log(span.hi / span.lo)
    return (value - span.lo) / (span.hi - span.lo)


def _value(fraction: float, span: Span) -> float:
    """Rounded as it will be written, so that the file gives the same fit."""
    exact = span.lo * (span.hi / span.lo) ** fraction if span.lo > 0 else span.lo + fraction * (span.hi - span.lo)
    digits = 4 + max(0, math.floor(math.log10(max(abs(span.lo), abs(span.hi)) / (span.hi - span.lo))))
    return float(min(max(round(exact) if span.whole else float(f"{exact:.{digits}g}"), span.lo), span.hi))


def at_an_end(value: float, span: Span) -> str | None:
    """Which end of its range the value is at, as nearly as the search can tell."""
    fraction = _fraction(value, span)
    if fraction <= _LAST_RADIUS:
        return "lower"
    return "upper" if fraction >= 1 - _LAST_RADIUS else None
