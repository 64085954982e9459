"""Under `mean = true`, whether the coupling has moved differences between the means into the covariance.

The fitted covariances sum to the rows' scatter less that of the fitted means. So whatever scatter the strata's own
means have beyond the fitted ones, and beyond chance, is counted as covariance.
"""

import math
from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import adjoint, inverse, inverse_cholesky, unit_diagonal
from stratdsl.solvers.problem import Solution
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.space import Space

_DISTORTED = 0.1  # the share of the variance in some direction that is worth a warning


def distant_means(compiled: Compiled, solution: Solution, singular: Array) -> list[str]:
    loss = compiled.recipe.loss
    has_joint_means = loss.predictive.has_covariance and loss.space.bordered
    if not has_joint_means or not compiled.problem.graph.links or singular.any() or not solution.status.converged:
        return []
    statistics = solution.last_convex[0] if solution.last_convex else compiled.statistics
    share = statistics.apply(partial(_least_share, loss.space, solution.theta))
    if share < _DISTORTED:
        return []
    return [
        f"the strata's means differ more than the graph's weights allow, and make up {share:.0%} or more of the fitted "
        "variance in some direction; write `mean = auto`, which smooths them with weights of their own"
    ]


def _least_share(space: Space, theta: Array, summary: Summary) -> float:
    """Return the largest share of the fitted variance in any direction that is due to the means, less chance's."""
    theta, borders = space.matrices(theta[summary.strata]), space.matrices(summary.arrays["moment"])[:, :, -1]
    weights, rows, covariances = summary.arrays["weight"], summary.arrays["rows"], inverse(theta[:, :-1, :-1])
    # The last column holds a constant c, so a border is c times the sum of the rows, and theta's is -theta mu / c.
    observed = borders[:, :-1] / np.sqrt(borders[:, -1:])
    fitted = (covariances @ theta[:, :-1, -1:])[:, :, 0] * np.sqrt(borders[:, -1:])
    excess = observed.T @ observed.conj() - fitted.T @ fitted.conj()
    total, units = unit_diagonal(np.tensordot(weights, covariances, 1)[None])
    whitener = inverse_cholesky(total[:1])[0] / units
    noise = np.linalg.eigvalsh(whitener @ np.tensordot(weights / rows, covariances, 1) @ adjoint(whitener))[-1]
    # The noise in K means of n columns has eigenvalues up to about (1 + sqrt(n / K))² times their mean.
    chance = noise * (1 + (math.sqrt(len(excess)) + 2) / math.sqrt(len(rows))) ** 2
    return float(np.linalg.eigvalsh(whitener @ excess @ adjoint(whitener))[-1] - chance)
