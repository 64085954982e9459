"""How every workflow starts: the caller's options, and the rows read onto the machine that they name."""

import contextlib
import numbers
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiler
from stratdsl.compiler.program import Program
from stratdsl.errors import StratError, quote, suggest
from stratdsl.language.plan import Plan
from stratdsl.runtime.cluster import open_cluster
from stratdsl.runtime.machine import Local
from stratdsl.solvers.problem import SOLVERS, Solver
from stratdsl.support.progress import Progress
from stratdsl.support.registry import signature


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
    kept: bool = True  # whether the fit outlives its summary, and so needs what only the report draws
    intervals: bool = False
    checkpoint: Any = None  # the file in which `solve` saves its progress

    def with_solver(self, plan: Plan) -> Plan:
        """Return the plan, with this request's backend, `tol` and `max_iterations` in place of its own."""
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
        return replace(plan, solver=SOLVERS[name](**values))


@contextlib.contextmanager
def read(program: Program, request: Request) -> Iterator[tuple[Compiler, Plan]]:
    """Return the model's rows, held here or on a cluster until the block ends, and its plan at the request's params."""
    data, threads = request.data, request.threads
    unread = request.with_solver(program.validate(data, request.params))
    local = request.scheduler is None
    with contextlib.nullcontext(Local(threads)) if local else open_cluster(request.scheduler, threads) as machine:
        try:
            started = time.perf_counter()
            source = program.open(unread, data)
            plan = program.plan(request.params, source.header)
            compiler = Compiler.read(plan, source, request.graphs or {}, machine, Progress(request.progress))
            compiler.assembly = plan.assembly.fitted(source, data, program.document.folder)
            compiler.load_seconds = time.perf_counter() - started
            yield compiler, plan
        except (np.linalg.LinAlgError, OverflowError):
            raise StratError(
                "the problem's numbers span more than double precision can hold; rescale the columns with "
                "`prepare standardize(...)`, and bring extreme weights nearer to 1"
            ) from None
