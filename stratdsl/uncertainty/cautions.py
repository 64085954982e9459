"""Where the intervals say nothing, and where they cannot be trusted."""

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.dependence import Dependence
from stratdsl.errors import listing, plural, quote, quoted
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
from stratdsl.uncertainty.roughness import Roughness
from stratdsl.uncertainty.system import Laplace

UNCONVERGED = (
    "the intervals may be too narrow, since their linear solves did not converge; put the columns on one scale with "
    "`prepare`"
)
_OVERSMOOTHED = 10  # times the roughness that the weights imply
_NOISIER, _BY_CHANCE = 2, 11  # a ratio of variances, and eight of its standard errors from one row
_FEW_GROUPS = 8.5  # degrees of freedom, which ten groups have
_DEPENDENT = 1.5  # a ratio of variances that is worth a word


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
    compiled: Compiled, solution: Solution, system: Laplace, rows: RowScores, measured: Dispersion, unknown: Array
) -> list[str]:
    """A sentence for each reason to doubt the intervals, with the way out where there is one."""
    recipe, problem, notes = compiled.recipe, compiled.problem, []
    loss, information, counts = recipe.loss, rows.information, rows.counts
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
    grouped = measured.clusters if measured.clusters and measured.clusters.effects.max() > _DEPENDENT else None
    units = np.where(grouped.counts < grouped.total, grouped.counts, counts) if grouped else counts
    too_few = units * information.rank < information.fewest_observations(measured.edf)
    if (thin := too_few & (counts > 0) & ~unknown).any():
        notes.append(
            f"the intervals are rough in {plural(int(thin.sum()), 'stratum', 'strata')} with few "
            f"{'groups' if grouped else 'rows'} and little smoothing: {recipe.describe_all(np.flatnonzero(thin))}"
        )
    noisy = measured.by_stratum > _NOISIER + _BY_CHANCE / np.sqrt(np.maximum(units, 1))
    if loss.predictive.has_noise and counts[noisy].sum() > counts.sum() / 50:
        notes.append(
            f"the noise is far larger than elsewhere in {recipe.describe_all(np.flatnonzero(noisy))}, so prediction "
            "intervals are too narrow there, as are those of theta if it has few rows; `gaussian` with `mean = true` "
            "gives each stratum a variance of its own"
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


def of_smoothing(compiled: Compiled, roughness: Roughness) -> list[str]:
    if roughness.excess > _OVERSMOOTHED:
        return [
            "the strata differ far more than the graph's weights allow, so the fit is biased; the intervals were "
            "widened for that, but may still be too narrow; lower the weights"
        ]
    return [
        f"the fit is smoothed almost flat along {quote(compiled.recipe.axes[axis].name)}, so the intervals are too "
        "narrow if its levels differ a little; to bound such a difference, lower its weight"
        for axis in roughness.flat
    ]


def _of_dependence(dependence: Dependence, measured: Dispersion) -> list[str]:
    notes, clusters, groups = [], measured.clusters, quoted(dependence.groups)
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
    at = loss.datafit.singular(solution.theta, compiled.common_theta(solution.theta)).copy()
    for term in compiled.problem.regularizers:
        for edge in term.limits if term.constraint else ():
            at |= (np.abs(theta - edge) <= 1e-6 * np.abs(theta).max(initial=0)).any(axis=1)
    return at
