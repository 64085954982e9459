"""Choosing each column's smoothing by its squared error on held-out rows, with the descent that `auto` uses.

The problem is quadratic, so a trial and its gradient take two solves with the Hessian, and need no certificate.
"""

import math
from collections.abc import Sequence
from statistics import median, mode

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.workflows.means.column import HeldOut, Smoother, Smoothing, Sums
from stratdsl.workflows.tuning.descent import descend
from stratdsl.workflows.tuning.start import weakening

_TRIALS = 30
_BELOW, _ABOVE = 1e-9, 1e4  # how far from its start a weight may go
_INTERACTIONS = 4.0  # at the start
_STEP = 1e-3  # in the logarithm of a weight, over which L is differenced
_NEGLIGIBLE = 0.25  # nats over all the held-out rows


def search(whole: Smoother, folds: Sequence[HeldOut], column: int) -> Smoothing:
    """Return the best smoothing of those tried, with first differences and then with second ones."""
    first, second = _start(whole, 1), _start(whole, 2)
    if not first.weights or not any(fold.sums[column].rows.any() for fold in folds):
        return first
    starts = [first] if first.weights == second.weights else [first, second]
    trials = [trial for start in starts for trial in _descend(folds, column, start)]
    return min(trials, key=lambda trial: trial[0])[1]


def shared_if_better(folds: Sequence[HeldOut], chosen: list[Smoothing]) -> list[Smoothing]:
    """Return the columns' own smoothings, or a middling one for all if the held-out rows prefer that.

    Under one smoothing the means' errors are correlated as the columns are. Under several they are not, which costs
    much if some combination of the columns hardly varies. The residuals' log determinant sees that.
    """
    order = mode(smoothing.order for smoothing in chosen)
    alike = [smoothing for smoothing in chosen if smoothing.order == order]
    weights = {name: median(smoothing.weights[name] for smoothing in alike) for name in alike[0].weights}
    shared = Smoothing(weights, order, median(smoothing.interactions for smoothing in alike))

    def spread(smoothings: list[Smoothing]) -> float:
        scatter = np.sum([fold.scatter(smoothings) for fold in folds], axis=0)
        return float(np.linalg.slogdet(scatter + 1e-12 * np.diag(np.diag(scatter)))[1])

    return min(chosen, [shared] * len(chosen), key=spread) if folds else chosen


def _start(smoother: Smoother, order: int) -> Smoothing:
    """Return the weights that halve a change midway between the smoothest and a typical one."""
    plan, axes = smoother.joint.plan, smoother.joint.recipe.axes
    unit = smoother.compile(Smoothing(dict.fromkeys([*plan.graphs, *smoother.compiler.networks], 1.0), order, 1.0))

    interactions = _INTERACTIONS if len(axes) > 1 else 1.0
    curvature, weights = 2 * float(smoother.sums.anchored.mean()) / weakening(interactions, len(axes)), {}
    for axis, (factor, _) in unit.problem.graph.links.items():
        lowest = float(factor.smoothest_curves(1)[0][0])
        weights[axes[axis].name] = curvature / math.sqrt(lowest * factor.mean_degree)
    return Smoothing(weights, order, interactions)


def _descend(folds: Sequence[HeldOut], column: int, start: Smoothing) -> list[tuple[float, Smoothing]]:
    """Return each trial after its held-out loss. x holds the logarithms of the weights, and of any interactions."""
    trials, rows, count = [], sum(fold.sums[column].rows.sum() for fold in folds), len(start.weights)

    def at(x: Array) -> Smoothing:
        weights = dict(zip(start.weights, np.exp(x[:count]).tolist(), strict=True))
        return Smoothing(weights, start.order, math.exp(x[count:].sum()))

    def evaluate(x: Array) -> tuple[float, Array]:
        moved = [at(x + step) for step in _STEP * np.eye(len(x))]
        by_fold = [_linearized(fold.smoothers[column], fold.sums[column], at(x), moved) for fold in folds]
        loss, *changes = np.sum(by_fold, axis=0)
        trials.append((loss, at(x)))
        return math.log(loss) / 2, np.array(changes) / (2 * loss * _STEP)

    x = np.log([*start.weights.values(), *([] if start.interactions == 1 else [start.interactions])])
    lo, hi = x + math.log(_BELOW), x + math.log(_ABOVE * weakening(start.interactions, count))
    lo[count:], hi[count:] = 0, math.log(_ABOVE)
    descend(evaluate, x, evaluate(x), lo, hi, _NEGLIGIBLE / rows, _TRIALS)
    return trials


def _linearized(smoother: Smoother, held_out: Sums, smoothing: Smoothing, moved: Sequence[Smoothing]) -> Array:
    """Return the held-out loss and then its change at each of the others, as in `solvers/sensitivity.py`."""
    hessian = smoother.hessian(smoothing)
    means = smoother.means(hessian)
    loss = held_out.squares.sum() + means @ (held_out.weight * means - 2 * held_out.total)
    rounding = 1e-16 * held_out.squares.sum() or 1.0
    adjoint = hessian.solve(2 * (held_out.weight * means - held_out.total)[:, None, None], 1e-3)[0]
    here, *there = (
        np.vdot(adjoint, smoother.hessian(each).coupling.times(means[:, None])) for each in (smoothing, *moved)
    )
    return np.r_[max(loss, rounding), here - np.array(there)]
