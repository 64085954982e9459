"""How far the variance of counts exceeds a Poisson's or a binomial's, at small means and at large ones."""

from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.losses.counts import CountDistribution


def overdispersion(compiled: Compiled, fitted: Parameters, leverage: Array) -> dict[str, list[float]]:
    """Fit that ratio as a + b x, where x is the mean or the trials less one, given each stratum's leverage."""
    from scipy.optimize import nnls

    if not isinstance(compiled.recipe.loss.predictive, CountDistribution):
        return {}
    by_block = compiled.training.scan(partial(_by_octave, compiled.recipe, fitted, np.clip(1 - leverage, 0.05, 1)))
    sums = np.sum(list(by_block), axis=0)
    rows, squares, variances, x = sums[:, sums[2] > 0]
    design, coefficients = np.c_[np.ones(len(x)), x / variances], np.array([1.0, 0.0])
    for _ in range(5 if len(x) else 0):  # each octave's ratio is weighted by its precision
        roots = np.sqrt(rows / (2 * np.maximum(design @ coefficients, 1) ** 2 + rows / variances))
        coefficients = nnls(design * roots[:, None], squares / variances * roots)[0]
    return {"overdispersion": coefficients.tolist()}


def _by_octave(recipe: Recipe, fitted: Parameters, kept: Array, block: Block) -> Array:
    """Sum the weights, the squared residuals, their variances without any excess, and those times x."""
    distribution, batch = recipe.loss.predictive, recipe.batch(block, *recipe.locate(block, False)[:2])
    assert isinstance(distribution, CountDistribution)
    means, variances, x = distribution.moments(fitted, batch)
    variances, octaves = variances * kept[batch.strata], np.clip(np.frexp(x)[1] + 8, 0, 63)
    terms = 1, (distribution.loss.counts(batch.numbers)[0] - means) ** 2, variances, variances * x
    return np.array([np.bincount(octaves, batch.weights * term, 64) for term in terms])
