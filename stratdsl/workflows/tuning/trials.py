"""One trial: a loose solve at some params, scored on validation rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from stratdsl.compiler.building import Compiler
from stratdsl.data.splits import VALIDATE
from stratdsl.diagnostics.unseen_cells import vanishing_precision
from stratdsl.errors import StratError
from stratdsl.fit.scores import scoring
from stratdsl.language.plan import Plan
from stratdsl.solvers.problem import CONVERGED, Admm, Auto, Status
from stratdsl.workflows import solving
from stratdsl.workflows.tuning.gradient import Validation

TOLERANCE = 3e-5
_ACCURACY = 0.0234  # of each stratum, which is enough to rank the trials
ROUGH, _ROUGH_ACCURACY = 1e-3, 0.15  # the same two, for a plan whose tolerance is at least this loose
ITERATIONS = 400
# A status. Such a fit is never chosen, but its validation loss and gradient can still guide the search.
SINGULAR = "singular"
_REMEMBERED_BYTES = 3e8


@dataclass(frozen=True)
class Attempt:
    """One fold of one trial."""

    status: str
    loss: float = math.inf  # summed over the validation rows
    weight: float = 1.0
    iterations: int = 0
    reason: str | None = None  # why it failed, or was left out with a weight of zero
    rows: int = 0
    changes: tuple[float, ...] | None = None  # of `loss` at each perturbed plan, to first order
    tally: scoring.Tally | None = None  # beside the common model, if that was asked for

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED


Fold: TypeAlias = tuple[int, int] | None
# With plans whose penalties are perturbed, for a gradient; or with None, to be compared with the common model.
Job: TypeAlias = tuple[Plan, Fold, Sequence[Plan] | None]
Runner: TypeAlias = Callable[[Sequence[Job]], Iterator[Attempt]]  # gives the jobs' attempts in order


class Trials:
    """Runs attempts, each warm-started from the nearest earlier one in its fold."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._earlier: list[tuple[Any, Any, Any]] = []
        self._validations: dict[Fold, Validation] = {}

    def attempt(
        self, plan: Plan, fold: Fold, perturbed: Sequence[Plan] | None = (), watcher: Callable[..., None] | None = None
    ) -> Attempt:
        try:
            return self._attempt(plan, fold, perturbed, watcher)
        except (StratError, np.linalg.LinAlgError, MemoryError) as error:
            return Attempt("failed", reason=str(error))

    def _attempt(
        self, plan: Plan, fold: Fold, perturbed: Sequence[Plan] | None, watcher: Callable[..., None] | None
    ) -> Attempt:
        engine = Admm if isinstance(plan.solver, Admm) else Auto
        solver = engine(max(plan.solver.tol, TOLERANCE), min(plan.solver.max_iterations or ITERATIONS, ITERATIONS))
        compiled = self._compiler.compile(replace(plan, solver=solver), fold)
        if fold and (reason := vanishing_precision(compiled)):  # the other folds may have the column
            return Attempt(str(Status.STATIONARY), 0.0, 0.0, reason=reason, changes=(0.0,) * len(perturbed or ()))
        # A warm start fits only the same strata in the same coordinates, under the same terms.
        terms = [term.name for term in compiled.problem.regularizers]
        kind = fold, plan.formulas, tuple(plan.strata.values()), tuple(plan.steps), terms
        place = np.log(np.clip(np.abs(list(plan.params.values())), 1e-300, 1e300))
        near = [(float(np.abs(place - other).sum()), start) for key, other, start in self._earlier if key == kind]
        restart = min(near, key=lambda pair: pair[0])[1] if near else None
        accuracy = _ACCURACY if solver.tol < ROUGH else _ROUGH_ACCURACY
        solution = solving.solve(compiled, restart=restart, restartable=True, watcher=watcher, accuracy=accuracy)
        if not solution.status.converged:
            return Attempt(str(solution.status), iterations=solution.iterations)
        self._earlier.append((kind, place, solution.restart))
        del self._earlier[: -max(fold[1] if fold else 1, int(_REMEMBERED_BYTES / (3 * solution.theta.nbytes)))]
        fitted = compiled.publish(solution.theta, solution.df)
        status = SINGULAR if fitted["singular"].any() else str(solution.status)
        if status == SINGULAR and not perturbed:
            return Attempt(status, iterations=solution.iterations)
        dataset = replace(compiled.dataset, table=compiled.dataset.only(VALIDATE))
        if perturbed is None:
            models = [fitted, fitted if compiled.recipe.count == 1 else compiled.publish_common()]
            tally = scoring.tally(compiled.recipe, models, dataset, compiled.dependence, trained=compiled.rows)
            return Attempt(status, float(tally.losses[:, 0].sum()), float(tally.weight.sum()), tally=tally)
        tally = scoring.tally(compiled.recipe, [fitted], dataset)
        if not tally.weight.any():  # the other folds may have such rows
            return Attempt(status, 0.0, 0.0, solution.iterations, changes=(0.0,) * len(perturbed))
        loss, changes = float(tally.losses.sum()), None
        if perturbed and math.isfinite(loss) and Validation.has_gradient(compiled):
            if fold not in self._validations or self._validations[fold].recipe is not compiled.recipe:
                self._validations[fold] = Validation(compiled, dataset)
            others = [self._compiler.compile(other, fold) for other in perturbed]
            loss, changes = self._validations[fold].linearized(compiled, others, solution, loss)
        rows, weight = int(tally.rows.sum()), float(tally.weight.sum())
        return Attempt(status, loss, weight, solution.iterations, rows=rows, changes=changes)
