"""The whole way from a program to a record, for `solve` and for `tune`."""

import contextlib
import numbers
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stratdsl.cluster import open_cluster
from stratdsl.compiler import solving
from stratdsl.compiler.machine import Local, Machine
from stratdsl.compiler.program import Joined, Program
from stratdsl.errors import StratError, quote, suggest
from stratdsl.fit.assembly import assemble
from stratdsl.fit.record import Record
from stratdsl.language.plan import Plan
from stratdsl.solvers.problem import SOLVERS, Solver
from stratdsl.support.progress import Progress
from stratdsl.support.registry import signature
from stratdsl.workflows.tuning.trials import Trials
from stratdsl.workflows.tuning.tuner import Runner, Tuner, check_folds, free_spans


@dataclass(frozen=True)
class Request:
    """What a caller may say beside the model. None leaves a choice to the model, or to the default."""

    data: Any = None
    params: Mapping[str, float] = field(default_factory=dict)
    graphs: Mapping[str, Any] | None = None
    backend: str | None = None
    tol: float | None = None
    max_iterations: int | None = None
    cross_check: bool | None = False  # None: if the backend is `auto` and the problem is small
    threads: int | None = None
    scheduler: Any = None
    progress: bool = False
    kept: bool = True  # whether the fit outlives its summary, and so needs its calibration

    def solver(self, plan: Plan) -> Solver:
        name = self.backend or plan.solver.name
        if name not in SOLVERS:
            raise StratError(f"no backend {quote(name)}{suggest(str(name), SOLVERS, 'backends')}")
        values = {}
        for parameter in signature(Solver):
            if (value := getattr(self, parameter.name)) is None:
                value = getattr(plan.solver, parameter.name)
            elif wanted := parameter.argument.refusal(float(value)) if isinstance(value, numbers.Real) else "a number":
                raise StratError(f"{parameter.name} must be {wanted}, not {quote(value)}")
            values[parameter.name] = int(value) if value and parameter.argument.whole else value
        return SOLVERS[name](**values)


@contextlib.contextmanager
def joined(program: Program, request: Request) -> Iterator[Joined]:
    request.solver(program.validate(request.data, request.params))
    with _machine(request) as machine:
        try:
            yield program.join(request.data, request.params, request.graphs, machine, Progress(request.progress))
        except (np.linalg.LinAlgError, OverflowError):
            raise StratError(
                "the problem's numbers span more than double precision can hold; rescale the columns with "
                "`prepare standardize(...)`, and bring extreme weights nearer to 1"
            ) from None


def _machine(request: Request) -> contextlib.AbstractContextManager[Machine]:
    if request.scheduler is None:
        return contextlib.nullcontext(Local(request.threads))
    return open_cluster(request.scheduler, request.threads)


def solve(program: Program, request: Request) -> Record:
    with joined(program, request) as ready:
        return _fit(ready, ready.plan, request)


def tune(program: Program, request: Request, folds: int | None, trials: int | None) -> Record:
    """The request's params are held fixed."""
    free_spans(program.validate(request.data, request.params), request.params)
    with joined(program, request) as ready:
        check_folds(ready.compiler.dataset(ready.plan), folds)
        started = time.perf_counter()
        tuner = Tuner(ready.plan, request.params, folds, _runner(ready, folds))
        best = tuner.best(trials, Progress(request.progress))
        searched = time.perf_counter() - started
        record = _fit(ready, ready.plan_at(best), request)
    record.outcome.trials = tuner.trials
    record.outcome.seconds["tune"] = searched
    record.outcome.warnings += tuner.notes
    return record


def _runner(ready: Joined, folds: int | None) -> Runner:
    """On a cluster, trials too large for one worker run in turn, each solved by all of them."""
    if not isinstance(ready.compiler.machine, Local):
        from stratdsl.workflows.tuning.cluster import spread_trials

        if (spread := spread_trials(ready, folds)) is not None:
            return spread
    trials = Trials(ready.compiler, ready.plan_at)
    return lambda jobs: (trials.attempt(*job) for job in jobs)


def _fit(ready: Joined, plan: Plan, request: Request) -> Record:
    solver, started = request.solver(plan), time.perf_counter()
    compiled = ready.compiler.compile(plan)
    solved = solving.solve(compiled, solver, Progress(request.progress))
    seconds = {"load": ready.load_seconds, "solve": time.perf_counter() - started}
    record = assemble(compiled, solved, solver, request.kept)
    record.outcome.seconds = seconds
    if request.cross_check or (request.cross_check is None and solver.name == "auto"):
        check = record.outcome.cross_check = solving.check(compiled, solved, solver.tol, bool(request.cross_check))
        if check and check["verdict"] == "disagree":
            record.outcome.warnings.append(f"the backends disagree, so do not trust this fit: {check['reason']}")
    record.outcome.warnings += ready.compiler.machine.notes()
    return record
