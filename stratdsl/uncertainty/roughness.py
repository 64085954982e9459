"""How much rougher the truth is than the coupling's weights assume, which is how much more the smoothing biases it.

If the truth's differences have r times the variance that the weights imply, the fit's own roughness theta' L theta has
the mean noise + r signal, times the dispersion. Pilot draws give the two terms, and so r, for each factor and each
group of entries.
"""

import numpy as np

from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.terms.space import Space
from stratdsl.uncertainty.system import Laplace, factors_of, split_entries

# The fit's roughness over its mean at r = 1: what tuned weights often show, and what is beyond doubt.
# Each is given at a suspicion of zero and of one.
_CHANCE, _CERTAIN = (2.0, 1.0), (5.0, 2.0)
_OF_COEFFICIENTS = 0.75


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
) -> tuple[list[Array], float]:
    """Return r by factor and by column of `split_entries`, and the largest theta' L theta over its mean.

    `theta` is (K, size). The pilot draws are A⁻¹ times the noise of the rows and regularizers, and the coupling's.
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
    # A tuned weight that entries share oversmooths the roughest of them, so an excess is then more likely to be real.
    # That is so for a regression's coefficients, and for correlations as far as the rows are hidden.
    has_coefficients = space.rows > 1 and bool(problem.loss.loss.inputs)
    suspicion = _OF_COEFFICIENTS if has_coefficients else 2 * hidden
    chance, certain = (np.interp(suspicion, [0, 1], ends) for ends in (_CHANCE, _CERTAIN))
    factors, worst = [], 1.0
    for part, graph in factors_of(problem):
        fitted, noise, signal, assumed = (
            _pooled(space, _energies(space, graph, part.embed(part.coordinates(x * coupled))))
            for x in ((theta / np.sqrt(dispersion))[:, None], from_rows, smoothed, from_coupling)
        )
        # Where empty strata can take up every difference, the fit has no roughness, and the signal is only rounding.
        seen = signal > np.maximum(1e-20 * signal.max(), 1e-24 * assumed)
        ratios = np.divide(fitted - noise, signal, out=np.ones(len(signal)), where=seen)
        excess = np.divide(fitted, noise + signal, out=np.ones(len(signal)), where=seen)
        believed = np.clip((excess - chance) / (certain - chance), 0, 1)
        factors.append(1 + believed * (ratios - 1))
        worst = max(worst, float(excess.max()))
    return factors, worst


def _pooled(space: Space, energies: Array) -> Array:
    """Sum the energies within each family of entries. The last, of the size, stands alone."""
    groups = np.r_[space.families, space.families.max() + 1]
    return np.bincount(groups, energies)[groups]
