"""The two stages of `mean = auto`: the means at the smoothing chosen for them, and then the residuals' problem."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stratdsl.compiler.building import ColumnMean, Compiled, Compiler, summarize
from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.prepare.moments import moments
from stratdsl.data.prepare.pooling import IncompleteRows, pool
from stratdsl.data.prepare.residuals import Means
from stratdsl.data.prepare.steps import Preparation, Track
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import LocalTable
from stratdsl.diagnostics.soundness import require_bounded
from stratdsl.errors import StratError, quote
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import graded_eigh
from stratdsl.solvers.problem import Admm, Solver
from stratdsl.solvers.solve import one_blas_thread
from stratdsl.solvers.statistics import Statistics
from stratdsl.support.progress import Progress
from stratdsl.terms.losses.base import Pooled
from stratdsl.workflows import solving
from stratdsl.workflows.means.column import HeldOut, Smoothing, centre, smoothers, with_column
from stratdsl.workflows.means.search import search, shared_if_better
from stratdsl.workflows.request import Request
from stratdsl.workflows.tuning.trials import Fold
from stratdsl.workflows.tuning.tuner import checked_folds

_REWEIGHTINGS = 4  # for a t, each of which takes the means about three quarters of their remaining way
_MOST_LEVERAGE = 1 - 1e-8
_DETERMINED = 1e-7  # the share of a column's standard deviation that its residuals must keep


def _joint(plan: Plan) -> Plan:
    """Return the plan under `mean = true`, which has the same strata, preparation and common model."""
    loss = replace(plan.loss, mean=True)  # type: ignore[call-arg]
    places = [*plan.places, (loss, node)] if (node := plan.place(plan.loss)) else plan.places
    return replace(plan, loss=loss, places=places, auto=[])


def smooth_means(
    compiler: Compiler, plan: Plan, request: Request, folds: int | None = None, searches: bool = True
) -> None:
    """Under `mean = auto`, have the compiler fit the means first, as smoothly as the held-out rows choose."""
    if not plan.loss.smooths_means:
        return
    whole = compiler.compile(_joint(plan))
    require_bounded(whole)
    held_out = list(_held_out(compiler, whole.plan, folds)) if searches and whole.problem.graph.count > 1 else []
    columns, chosen = smoothers(compiler, whole, whole.recipe), []
    with Progress(request.progress).bar("means", len(columns), " columns") as bar, one_blas_thread():
        for column, smoother in enumerate(columns):
            chosen.append(search(smoother, held_out, column))
            bar.update()
    compiler.two_stages = TwoStages(shared_if_better(held_out, chosen), request.with_solver(plan).solver)


def _held_out(compiler: Compiler, plan: Plan, folds: int | None) -> Iterator[HeldOut]:
    """Yield the `validate` rows, or those of each fold that can be fitted."""
    folds = checked_folds(compiler.dataset(plan), plan, folds, ["mean"])
    for fold in [(fold, folds) for fold in range(folds)] if folds else [None]:
        with contextlib.suppress(StratError):
            if (held_out := HeldOut(compiler, compiler.compile(plan, fold))).sums:
                yield held_out


@dataclass(frozen=True)
class TwoStages:
    """It compiles the second stage, and solves the first once for each set of training rows."""

    smoothings: Sequence[Smoothing]
    solver: Solver

    def __call__(self, compiler: Compiler, plan: Plan, fold: Fold) -> Compiled:
        joint = compiler.compile(_joint(plan), fold)
        learn = partial(self._learn, compiler, plan, joint, Admm() if fold else self.solver)
        recipe, statistics, means = compiler.cached(("means", fold), joint.statistics, learn)
        problem = compiler.problem(plan, recipe, int(joint.rows.sum()))[0]
        residuals = replace(joint, plan=plan, recipe=recipe, statistics=statistics, problem=problem)
        return replace(residuals, joint=joint, means=means)

    def _learn(
        self, compiler: Compiler, plan: Plan, joint: Compiled, solver: Solver
    ) -> tuple[Recipe, Statistics, list[ColumnMean]]:
        recipe, origin = joint.recipe, centre(joint)
        names = joint.recipe.loss.numeric
        if joint.recipe.loss.is_complex:
            names = tuple(f"{name}.{part}" for name in names for part in ("real", "imag"))
        for _ in range(_REWEIGHTINGS if math.isfinite(joint.recipe.loss.pooled.df) else 1):
            means, leverages = [], []
            for column, smoother in enumerate(smoothers(compiler, joint, recipe)):
                smoothing, read = self.smoothings[column], partial(with_column, recipe, origin, column)
                traces = smoother.traces(smoothing)
                leverages.append(np.clip(traces * smoother.sums.shares, 0, _MOST_LEVERAGE))
                stage = smoother.compile(smoothing)
                stage.plan.solver = solver
                solution = solving.solve(stage)
                facts = vars(smoothing) | {"edf": float(traces.sum()), "status": str(solution.status)}
                means.append(ColumnMean(names[column], stage, solution, read, facts))
            values = np.column_stack([mean.solution.theta.ravel() for mean in means]).view(origin.dtype)
            freedom = 1 - np.column_stack(leverages).reshape(*values.shape, -1).mean(axis=2)
            recipe = _for_residuals(plan, joint, Means(origin + values, freedom))
        return recipe, joint.machine.summarize(joint.training, partial(summarize, recipe), joint.rows), means


def _for_residuals(plan: Plan, joint: Compiled, means: Means) -> Recipe:
    """Return the second stage's recipe, in which `standardize` and `whiten` have been learned from the residuals."""
    recipe, pooled = replace(joint.recipe, means=means), joint.recipe.loss.pooled
    if joint.problem.loss.convex:
        weights, scatters = zip(*joint.training.scan(partial(_scatter, recipe)), strict=True)
        residuals = Pooled(sum(weights), 0 * pooled.mean, np.sum(scatters, axis=0) / sum(weights))
    else:
        residuals = pool(joint.training, partial(_rows, recipe), False, recipe.loss.predictive.student_df)
    rows, totals = (recipe.preparation.raw(_rows_like(each)) for each in (residuals.second_moment, pooled.covariance))
    left = np.linalg.norm(rows, axis=0) * math.sqrt(residuals.weight / pooled.weight)
    if (flat := left < _DETERMINED * np.linalg.norm(totals, axis=0)).any():
        name = quote(plan.loss.numeric[flat.argmax()])
        with plan.blame(plan.loss):
            raise StratError(f"{name} does not vary within the strata; leave it out, or use fewer strata")
    scaling = Preparation(plan.loss.numeric, np.zeros(len(pooled.mean)))
    cells = {Column(name, Kind.NUMBER): column for name, column in zip(scaling.columns, rows.T, strict=True)}
    table = LocalTable([Block(cells, np.arange(len(rows)), "the residuals")])
    tracked = max((place + 1 for place, step in enumerate(plan.steps) if isinstance(step, Track)), default=0)
    for step in plan.steps[tracked:]:
        with plan.blame(step):
            scaling = step.learn(scaling, table, plan.loss) if step.rescales else scaling
    covariance = moments(table, scaling.training, None).covariance
    pooled = replace(pooled, weight=residuals.weight, mean=0 * pooled.mean, covariance=covariance, df=residuals.df)
    return replace(recipe, preparation=replace(recipe.preparation, matrix=scaling.matrix), loss=plan.loss.learn(pooled))


def _rows_like(covariance: Array) -> Array:
    """Return 2 n rows with this covariance and a mean of zero."""
    values, vectors = graded_eigh(covariance, 0)
    rows = (vectors * np.sqrt(len(values) * np.maximum(values, 0))).T
    return np.vstack([rows, -rows])


def _rows(recipe: Recipe, block: Block) -> IncompleteRows:
    batch = recipe.training_batch(block)
    return IncompleteRows(batch.numbers, batch.holes, batch.matrix, batch.weights)


def _scatter(recipe: Recipe, block: Block) -> tuple[float, Array]:
    batch = recipe.training_batch(block)
    return float(batch.weights.sum()), (batch.numbers.T * batch.weights) @ batch.numbers.conj()
