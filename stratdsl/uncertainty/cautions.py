"""Where the intervals say nothing, and where they cannot be trusted."""

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.dependence import Dependence
from stratdsl.errors import listing, plural, quote
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals, unit_diagonal
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.problem import Solution
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.curvature import Blocks
from stratdsl.terms.losses.base import Information, Loss, Parameters
from stratdsl.terms.losses.indicators import redundant
from stratdsl.uncertainty.dispersion import Dispersion, RowScores
from stratdsl.uncertainty.system import Laplace

UNCONVERGED = (
    "the intervals may be too narrow, since their linear solves did not converge; put the columns on one scale with "
    "`prepare`"
)
OVERSMOOTHED = (
    "the strata differ far more than the graph's weights allow, so the fit is biased; the intervals were widened for "
    "that, but may still be too narrow; lower the weights"
)
_FEW_GROUPS = 8.5  # degrees of freedom, which ten groups have
_DEPENDENT = 1.5  # a ratio of variances that is worth a word


def common_theta(compiled: Compiled, theta: Array) -> Array:
    return theta if compiled.recipe.count == 1 else compiled.common.theta


def unknown_strata(compiled: Compiled, system: Laplace, information: Information, fitted: Parameters) -> Array:
    """Mark the strata in which neither rows, neighbours nor a smooth regularizer determine all of theta."""
    problem, loss, curvature = compiled.problem, compiled.recipe.loss, system.hessian.curvature
    space, unknown = loss.space, np.zeros(compiled.recipe.count, bool)
    if not system.prior.curvature and not np.all(system.hessian.ridge):
        for part in problem.parts:
            labels = part.graph.components
            unknown |= np.bincount(labels, compiled.rows)[labels] == 0
        if (problem.coupled != space.is_coupled).any():
            unknown |= compiled.rows == 0
    if isinstance(curvature, Blocks):
        labels = problem.graph.components
        sums = Components(labels, int(labels.max()) + 1, Serial()).total(curvature.blocks)
        diagonals(sums)[...] += system.hessian.ridge
        free = (np.linalg.eigvalsh(unit_diagonal(sums)[0]) < 1e-12).sum(axis=1)
        unknown |= (free > information.idle_directions(len(_redundant(loss))))[labels]
    if loss.predictive.has_covariance:  # which is infinite in a singular stratum
        unknown |= fitted["singular"]
    return unknown


def _redundant(loss: Loss) -> list[int]:
    return redundant(loss.inputs, intercept=bool(loss.centred))


def of(
    compiled: Compiled,
    solution: Solution,
    system: Laplace,
    rows: RowScores,
    measured: Dispersion,
    counts: Array,
    unknown: Array,
) -> list[str]:
    """A sentence for each reason to doubt the intervals, with the way out where there is one."""
    recipe, problem, notes = compiled.recipe, compiled.problem, []
    loss, information = recipe.loss, rows.information
    if not solution.status.converged:
        notes.append("the intervals are about a point that is not the optimum, since the solve did not converge")
    if unknown.any():
        notes.append(
            f"the intervals of {plural(int(unknown.sum()), 'stratum spans', 'strata span')} the whole range, since "
            f"the rows there do not determine theta or its noise: {recipe.describe_all(np.flatnonzero(unknown))}; "
            f"couple the strata, or add `{'shrink' if loss.predictive.has_covariance else 'sum_squares'}(...)`"
        )
    if kinked := [quote(t.name) for t in system.prior.omitted if not t.constraint and t.folds_as is None]:
        notes.append(
            f"the intervals are only a guide under {listing(kinked)}: they are those of a fit without that penalty, "
            "widened by how far it moved each value, and they do not test which entries are zero"
        )
    if isinstance(problem.coupling, EdgeNorm) and problem.graph.links:
        notes.append(
            f"the intervals are only a guide under the coupling {quote(problem.coupling.name)}: they are those of a "
            "Laplacian of like strength, and they do not test which neighbours are equal"
        )
    if problem.basis and problem.has_limited_rank and problem.basis.rank < recipe.count:
        notes.append("the intervals take the truth to have the coupling's `rank`, and are too narrow if it is rougher")
    if len(edge := np.flatnonzero(_on_boundary(compiled, solution) & ~unknown)):
        notes.append(
            f"the intervals are rough where theta is on a boundary, as in {plural(len(edge), 'stratum', 'strata')}: "
            f"{recipe.describe_all(edge)}"
        )
    too_few = counts * information.rank < information.fewest_observations(measured.edf)
    if (thin := too_few & (counts > 0) & ~unknown).any():
        notes.append(
            f"the intervals are rough in {plural(int(thin.sum()), 'stratum', 'strata')} with few rows and little "
            f"smoothing: {recipe.describe_all(np.flatnonzero(thin))}"
        )
    if _redundant(loss) and not system.prior.ridge:
        notes.append(
            "a constant can move between the coefficients of `categories(...)` and the intercept, and their intervals "
            "leave that out; add `sum_squares(...)` to fix it"
        )
    if loss.weights and rows.repeated and not compiled.plan.weighting and not np.array_equal(counts, compiled.rows):
        notes.append(
            f"the intervals take each weight in {quote(loss.weights)} for that many rows, since all are whole numbers; "
            "write `weights = frequency(...)` if so, and `relative(...)` if they only say how much a row matters"
        )
    return notes + _of_dependence(rows.dependence, measured)


def _of_dependence(dependence: Dependence, measured: Dispersion) -> list[str]:
    notes, clusters, groups = [], measured.clusters, listing([*map(quote, dependence.groups)])
    if clusters and clusters.df < _FEW_GROUPS:
        notes.append(f"the intervals are wide and rough, since {groups} has few groups beyond those that theta fits")
    if groups and not clusters and dependence.among != "matrices":
        notes.append(f"the intervals hold only for these groups of {groups}, which are too few to speak for others")
    allowed = max([*measured.serial, *(clusters.effects if clusters else ())])
    if measured.in_file > (_DEPENDENT if allowed == 1 else 2 * _DEPENDENT * allowed):
        notes.append(
            f"the intervals may be up to {np.sqrt(measured.in_file / allowed):.1f} times too narrow, since "
            "neighbouring rows resemble each other; name their subjects with `split groups(..., train = 1)`, or their "
            "time with `order time(...)`"
        )
    return notes


def _on_boundary(compiled: Compiled, solution: Solution) -> Array:
    """Mark the strata with an entry at a limit of a regularizer, or at an end of its range."""
    loss = compiled.recipe.loss
    theta = loss.space.penalized(solution.theta).reshape(len(solution.theta), -1)
    at = loss.datafit.singular(solution.theta, common_theta(compiled, solution.theta)).copy()
    for term in compiled.problem.regularizers:
        for edge in term.limits if term.constraint else ():
            at |= (np.abs(theta - edge) <= 1e-6 * np.abs(theta).max(initial=0)).any(axis=1)
    return at
