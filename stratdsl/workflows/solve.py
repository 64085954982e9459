"""`solve`: read the rows, compile the problem, solve it, score the result and cross-check it."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.compiler.building import Compiled, Compiler
from stratdsl.compiler.program import Program
from stratdsl.data.columns import Kind
from stratdsl.data.dataset import Dataset
from stratdsl.data.prepare.steps import Standardize, Track
from stratdsl.data.readers import FileOptions
from stratdsl.data.splits import ByColumn, Random
from stratdsl.diagnostics.convergence import shortfalls
from stratdsl.diagnostics.distant_means import distant_means
from stratdsl.diagnostics.soundness import doubts
from stratdsl.diagnostics.unseen_cells import inflated_variances
from stratdsl.errors import StratError, plural
from stratdsl.fit.record import Record
from stratdsl.fit.scores import portfolios, scoring
from stratdsl.fit.words.verdicts import CROSS_VALIDATION
from stratdsl.language.plan import Plan
from stratdsl.language.rewrite import rewrite
from stratdsl.solvers.problem import Auto, Solution
from stratdsl.support.progress import Progress
from stratdsl.terms.losses.base import Parameters
from stratdsl.tracking import fitted_rows
from stratdsl.workflows import solving
from stratdsl.workflows.request import Request, read

if TYPE_CHECKING:
    from stratdsl.workflows.tuning.tuner import Choice


def solve(program: Program, request: Request) -> Record:
    if request.checkpoint is not None:
        from stratdsl.runtime.checkpoints import checkpointing

        checkpointing.approve(request.checkpoint, request.with_solver(program.validate(request.data, request.params)))
    with read(program, request) as (compiler, plan):
        if plan.loss.smooths_means:
            from stratdsl.workflows.means.stages import smooth_means

            smooth_means(compiler, plan, request)
        if plan.auto:
            from stratdsl.workflows.tuning.tuner import choose

            return fit_choice(program, compiler, choose(program, compiler, request), request)
        return _with_values(fit(compiler, plan, request), program, plan, request.params)


def fit_choice(program: Program, compiler: Compiler, choice: "Choice", request: Request, refit: bool = False) -> Record:
    """Make the fit at the values that a search chose, with what the search found."""
    plan = program.plan(choice.values, compiler.header)
    if refit:
        compiler = replace(compiler, relabel=Dataset.with_validation_trained)
    record = _with_values(fit(compiler, plan, request, bool(choice.auto)), program, plan, choice.values)
    record.trials, record.seconds["tune"] = choice.trials, choice.seconds
    record.tuning = {"auto": choice.auto, "folds": choice.folds, "refit": refit}
    for name, matters in choice.matters.items():
        record.factors.get(name, {})["matters"] = matters
    if choice.cross_validation and CROSS_VALIDATION not in record.scores:
        name, tally = CROSS_VALIDATION, choice.cross_validation
        record.scores[name], record.evidence[name] = tally.judged(record.recipe, slice(None))
    record.warnings += choice.notes
    return record


def _with_values(record: Record, program: Program, plan: Plan, values: Mapping[str, float]) -> Record:
    record.model = rewrite(plan, program.statements, values, plan.document.folder)
    return record


def fit(compiler: Compiler, plan: Plan, request: Request, edf: bool = False) -> Record:
    """Make one fit to rows that have been read, with each factor's degrees of freedom if asked."""
    started, store = time.perf_counter(), None
    if request.checkpoint is not None:
        from stratdsl.runtime.checkpoints.checkpointing import Checkpointer

        store = Checkpointer(request.checkpoint, plan, compiler.table, compiler.networks)
    compiled = compiler.compile(request.with_solver(plan))
    if request.intervals:
        from stratdsl.uncertainty import sampling

        sampling.require_affordable(compiled)
    solution = solving.solve(compiled, Progress(request.progress), store=store)
    seconds = {"load": compiler.load_seconds, "solve": time.perf_counter() - started}
    record = record_of(compiler, compiled, solution, seconds)
    if compiled.recipe.preparation.tracking:
        _score_untracked(compiler, compiled, record)
        record.volatility_ratios = portfolios.volatility_ratios(record, compiled.dataset)
        if request.kept:
            record.volatility, record.typical = portfolios.through_time(record, compiled.dataset, compiler.dated)
    if edf:
        from stratdsl.workflows.tuning.freedom import degrees_of_freedom

        record.factors = degrees_of_freedom(compiled, solution.theta)
    if compiled.problem.graph.interactions != 1:
        from stratdsl.workflows.tuning.freedom import shares_of_variation

        record.variation = shares_of_variation(compiled, solution.theta)
    record.assembly = compiler.assembly
    if request.kept:
        record.neighbours = neighbours(compiled)
    if request.intervals:
        started = time.perf_counter()
        record.draws, record.intervals = sampling.sample(compiled, solution, record.fitted, Progress(request.progress))
        record.warnings += record.intervals["cautions"]
        if record.calibration and record.widened is not record.fitted:
            tally = scoring.tally(compiled.recipe, [record.widened, record.common], compiled.dataset, calibrate=True)
            record.calibration = tally.curves(compiled.dataset.names)
        record.seconds["intervals"] = time.perf_counter() - started
    if request.cross_check or (request.cross_check is None and compiled.plan.solver.name == "auto"):
        check = record.cross_check = solving.cross_check(compiled, solution, bool(request.cross_check))
        if check and check["verdict"] == "disagree":
            record.warnings.append(f"the backends disagree, so do not trust this fit: {check['reason']}")
    record.warnings += compiled.machine.notes()
    return record


def neighbours(compiled: Compiled, most: int = 50_000) -> dict[str, list[list[int]]]:
    return {
        compiled.recipe.axes[place].name: np.column_stack(factor.edges[:2]).tolist()
        for place, (factor, _) in compiled.problem.graph.links.items()
        if factor.edge_count <= most
    }


def _score_untracked(compiler: Compiler, tracked: Compiled, record: Record) -> None:
    """Add `untracked_nll`: the common model's score on the same rows, with `standardize` in place of `track`."""
    steps = [Standardize(step.cols) if isinstance(step, Track) else step for step in tracked.plan.steps]
    plan = replace((tracked.joint or tracked).plan, steps=steps, strata={}, graphs={}, solver=Auto())
    with contextlib.suppress(StratError):  # a fixed covariance may need more rows, or a regularizer
        training = replace(tracked.dataset, table=tracked.training)  # whose holes `track` may have filled
        compiled = replace(compiler, relabel=lambda _: training, networks={}).compile(plan)
        losses = partial(scoring.row_losses, compiled.recipe, published(compiled, solving.solve(compiled))[0])
        rows = replace(tracked.dataset, table=tracked.dataset.table.adding(scoring.RIVAL, losses))
        tally = scoring.tally(tracked.recipe, [record.common, record.common], rows, tracked.dependence)
        for name, score in tally.scores(tracked.recipe, tracked.dataset.names).items():
            record.scores[name]["untracked_nll"] = score.get("against_nll", np.nan)
            record.evidence.get(name, {})["tracking_se"] = score["gain_se"]


def published(compiled: Compiled, solution: Solution) -> list[Parameters]:
    """Return the fit and its common model, in the data's units."""
    recipe, dataset = compiled.recipe, compiled.dataset
    # With one stratum they are the same problem, and should not differ by their tolerances.
    stratified = compiled.publish(solution.theta, solution.df)
    models = [stratified, dict(stratified) if recipe.count == 1 else compiled.publish_common()]
    if recipe.loss.predictive.has_noise:
        for fitted, noise in zip(models, scoring.noise(recipe, models, dataset), strict=True):
            fitted["noise"] = noise
    return models


def record_of(compiler: Compiler, compiled: Compiled, solution: Solution, seconds: dict[str, float]) -> Record:
    """Return the solution in the data's units, scored beside the common model, with every warning about it."""
    plan, recipe, dataset, basis = compiled.plan, compiled.recipe, compiled.dataset, compiled.problem.basis
    models = published(compiled, solution)
    dependence = compiled.dependence
    tally = scoring.tally(recipe, models, dataset, dependence, calibrate=True, trained=compiled.rows)
    dated = dependence.kind == Kind.TIME or (compiler.dated and dependence.name == plan.row_order.time)
    shuffled = isinstance(plan.split, Random) and bool(plan.order or plan.series) and dependence.among == "time"
    warnings = [*compiled.notes, *doubts(compiled), *_singular(compiled, models[0])]
    warnings += [*inflated_variances(compiled, models[0], models[1]), *tally.notes(dataset.names)]
    warnings += distant_means(compiled, solution, models[0]["singular"])
    warnings += fitted_rows.doubts(recipe, int(compiled.rows.sum()), bool(compiled.problem.regularizers))
    return Record(
        compiler.for_new_rows(plan, recipe),
        fitted=models[0],
        common=models[1],
        rows=compiled.rows,
        history=np.array(solution.history, float).reshape(-1, 4),
        options=plan.data.options if plan.data else FileOptions(),
        split_column=plan.split.c if isinstance(plan.split, ByColumn) else None,
        basis=basis.vectors if basis and compiled.problem.has_limited_rank else None,
        model=plan.document.text,
        status=str(compiled.status(solution)),
        backend=solution.backend,
        solvers=list(solution.solvers),
        iterations=solution.iterations,
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        tol=plan.solver.tol,
        scale=compiled.scale,
        params=plan.params,
        scores=tally.scores(recipe, dataset.names),
        calibration=tally.curves(dataset.names),
        evidence=tally.evidence(recipe, dataset.names),
        dependence=asdict(dependence) | {"dated": dated, "shuffled": shuffled, "weighting": compiled.weighting},
        source=compiler.name,
        means={mean.name: mean.facts for mean in compiled.means},
        coupled=bool(compiled.problem.graph.edge_count),
        warnings=warnings + shortfalls(compiled, solution),
        seconds=seconds,
    )


def _singular(compiled: Compiled, fitted: Parameters) -> list[str]:
    strata, loss = np.flatnonzero(fitted["singular"]), compiled.recipe.loss
    if not len(strata):
        return []
    graph = "couple the strata more strongly"
    if compiled.problem.graph.trends:
        graph = "use `order = 1`, since under `order = 2` a line runs on past the last rows"
    return [
        f"{plural(len(strata), 'stratum is', 'strata are')} singular, with {loss.predictive.singular_means}: "
        f"{compiled.recipe.describe_all(strata)}; add {loss.predictive.singular_cure} to `regularize`, or {graph}"
    ]
