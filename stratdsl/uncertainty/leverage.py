"""How much of its rows' noise each stratum's fit has absorbed."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import Problem
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Folded
from stratdsl.uncertainty.system import Laplace, Prior, quadratic_in_place_of_norms, signs


def leverages(are_counts: bool, problem: Problem, theta: Array, data: Summary) -> Array:
    """Share each stratum's tr(H_k (A⁻¹)_kk) among its observations. One probe errs by at most sqrt(2 edf) in all."""
    problem, no_rows = quadratic_in_place_of_norms(problem, 1.0), data.part(0, 0)
    curvature = problem.loss.term(data, len(theta), Folded()).curvature(theta)
    probe = curvature.root(signs(np.random.default_rng(0), theta[:, None].shape))
    solved, _ = Laplace(problem, no_rows, curvature, Prior.of(problem, no_rows, theta), budget=0).solve(probe)
    observations = np.bincount(data.strata, data.arrays["weight"] if are_counts else None)
    return (probe * solved).sum(axis=(1, 2))[data.strata] / observations[data.strata]
