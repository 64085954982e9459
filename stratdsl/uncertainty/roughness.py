"""How much rougher the truth is than the coupling's weights assume, which is how much more the smoothing biases it.

If the truth's differences have r times the variance that the weights imply, the fit's own roughness theta' L theta has
the mean noise + r signal, times the dispersion. Pilot draws give the two terms, and so r, for each factor and each
group of entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import reciprocal
from stratdsl.terms.space import Space
from stratdsl.uncertainty.system import Laplace, factors_of, split_entries

# The fit's roughness over its mean at r = 1: what tuned weights often show, and what is beyond doubt.
# Hidden cells leave a correlation less say in the weight that it shares with the variances, so both are then lower.
_HIDDEN, _CHANCE, _CERTAIN = (0, 1 / 3), (3.0, 1.0), (6.0, 2.0)
_FLAT = 0.5  # the degrees of freedom of an entry along a factor, beyond those of a constant


@dataclass(frozen=True)
class Roughness:
    ratios: Sequence[Array] = ()  # r for each of `factors_of`, by column of `split_entries`
    excess: float = 1.0  # the largest theta' L theta over its mean
    flat: Sequence[int] = ()  # the factors along which the fit is too nearly constant to tell r


def _energies(space: Space, graph: Graph, x: Array) -> Array:
    """Return the mean over (K, draws, size) draws of x' L x, in each group of entries."""
    squares = np.zeros(x.shape[2] + 1)
    values = split_entries(space, x)
    for differences in graph.differences:
        steps = differences.of(values.reshape(len(x), -1))
        squares += (differences.weights @ np.square(steps)).reshape(x.shape[1], -1).mean(axis=0)
    return squares


def measure(
    system: Laplace, theta: Array, from_rows: Array, from_coupling: Array, dispersion: Array, hidden: float
) -> Roughness:
    """`theta` is (K, size). The pilot draws are A⁻¹ times the noise of the rows and regularizers, and of L.

    `hidden` is the share of the rows that have holes, or of the information that a t's unseen scales take.
    """
    problem = system.problem
    space, coupled = problem.loss.space, 1.0 * problem.coupled
    # For a truth t from the prior, the fit u = A⁻¹ (A - L) t has L u = (A - L) A⁻¹ L t, in which nothing cancels.
    pull = (system.hessian.curvature.times(from_coupling) + system.hessian.ridge * from_coupling) * coupled
    smoothed = np.zeros(pull.shape)
    for part in problem.parts:
        coordinates = part.coordinates(pull).copy()
        columns = coordinates.shape[1] * coordinates.shape[2]
        solved = part.solver(np.zeros(columns), np.ones(columns))(coordinates.reshape(len(coordinates), columns))
        smoothed += part.embed(solved.reshape(coordinates.shape))
    chance, certain = (np.interp(hidden, _HIDDEN, ends) for ends in (_CHANCE, _CERTAIN))
    factors, worst, flat = [], 1.0, list[int]()
    for part, graph in factors_of(problem):
        fitted, noise, signal, assumed = (
            _energies(space, graph, part.embed(part.coordinates(x * coupled)))
            for x in ((theta / np.sqrt(dispersion))[:, None], from_rows, smoothed, from_coupling)
        )
        if not part.is_scale and not graph.trends and (noise + signal).sum() < _FLAT * coupled.sum():
            flat += graph.links
        fitted, noise, signal, assumed = (_pooled(space, energies) for energies in (fitted, noise, signal, assumed))
        # Where empty strata can take up every difference, the fit has no roughness, and the signal is only rounding.
        seen = signal > np.maximum(1e-20 * signal.max(), 1e-24 * assumed)
        ratios = np.divide(fitted - noise, signal, out=np.ones(len(signal)), where=seen)
        excess = np.divide(fitted, noise + signal, out=np.ones(len(signal)), where=seen)
        believed = np.clip((excess - chance) / (certain - chance), 0, 1)
        # Under light smoothing the fit shows its own bias, which the draws have already.
        unseen = assumed * reciprocal(assumed + noise)
        factors.append(1 + believed * unseen * (ratios - 1))
        worst = max(worst, float(excess.max()))
    return Roughness(factors, worst, flat)


def _pooled(space: Space, energies: Array) -> Array:
    """Sum the energies within each family of entries. The last, of the size, stands alone."""
    groups = np.r_[space.families, space.families.max() + 1]
    return np.bincount(groups, energies)[groups]
