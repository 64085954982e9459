"""From a solution to a record: in the data's units, scored, and with all that the user should be told."""

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.compiler.solving import Solved
from stratdsl.compiler.soundness import doubts
from stratdsl.data.readers import FileOptions
from stratdsl.data.splits import ByColumn
from stratdsl.errors import plural
from stratdsl.fit import scoring
from stratdsl.fit.convergence import shortfalls
from stratdsl.fit.record import Outcome, Record
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import Solver
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.space import PRECISION


def publish(compiled: Compiled, theta: Array, common: Array) -> Parameters:
    loss = compiled.recipe.loss
    return loss.publish(theta, compiled.recipe.affine) | {"singular": loss.singular(theta, common)}


def assemble(compiled: Compiled, solved: Solved, solver: Solver, calibrate: bool) -> Record:
    plan, recipe, dataset, solution = compiled.plan, compiled.recipe, compiled.dataset, solved.solution
    # With one stratum they are the same problem, and should not differ by their tolerances.
    common = solution if recipe.count == 1 else solved.common()
    models = [publish(compiled, own.theta, solved.common().theta) for own in (solution, common)]
    if recipe.loss.has_noise:
        for fitted, noise in zip(models, scoring.noise(recipe, models, dataset), strict=True):
            fitted["noise"] = noise
    tally = scoring.tally(recipe, models, dataset, calibrate)
    warnings = [*compiled.notes, *doubts(compiled), *_singular(compiled, models[0]), *tally.notes(dataset.names)]
    outcome = Outcome(
        model=plan.document.text,
        status=str(solution.status),
        backend=solution.backend,
        iterations=solution.iterations,
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        tol=solver.tol,
        scale=solved.problem.scale,
        params=plan.params,
        scores=tally.scores(recipe, dataset.names),
        calibration=tally.curves(dataset.names),
        warnings=warnings + shortfalls(compiled, solved, solver),
    )
    return Record(
        recipe,
        fitted=models[0],
        common=models[1],
        rows=compiled.rows,
        history=np.array(solution.history, float).reshape(-1, 4),
        outcome=outcome,
        options=plan.data.options if plan.data else FileOptions(),
        split_column=plan.split.c if isinstance(plan.split, ByColumn) else None,
        basis=None if solved.problem.basis is None else solved.problem.basis.vectors,
    )


def _singular(compiled: Compiled, fitted: Parameters) -> list[str]:
    strata, loss = np.flatnonzero(fitted["singular"]), compiled.recipe.loss
    if not len(strata):
        return []
    cure = "`shrink(...)`" if loss.kind == PRECISION else "a `box` that keeps it off the edge"
    return [
        f"{plural(len(strata), 'stratum is', 'strata are')} singular, with {loss.singular_means}: "
        f"{compiled.recipe.describe_all(strata)}; add {cure} to `regularize`, or couple the strata more strongly"
    ]
