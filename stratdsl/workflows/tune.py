"""`tune`: read the rows, search for the params with the best validation score, and fit with those."""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from stratdsl.compiler.building import Compiler
from stratdsl.compiler.machine import Local
from stratdsl.compiler.program import Program
from stratdsl.data.dataset import Dataset
from stratdsl.data.splits import TRAIN, VALIDATE
from stratdsl.errors import StratError, plural, quote
from stratdsl.fit.record import Record
from stratdsl.language.params import Span
from stratdsl.language.plan import Plan
from stratdsl.support.progress import Progress
from stratdsl.workflows import solve
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning.search import Search, Values, at_an_end
from stratdsl.workflows.tuning.trials import Attempt, Runner, Trials


def tune(program: Program, request: Request, folds: int | None, trials: int | None) -> Record:
    """The request's params are held fixed."""
    _free_spans(program.validate(request.data, request.params), request.params)
    with read(program, request) as (compiler, plan):
        _check_folds(compiler.dataset(plan), folds)
        started, plan_at = time.perf_counter(), partial(program.plan, header=compiler.header)
        tuner = _Tuner(plan_at, request.params, folds, _runner(compiler, plan, folds))
        best = tuner.best(trials, Progress(request.progress))
        searched = time.perf_counter() - started
        record = solve.fit(compiler, plan_at(best), request)
    record.trials, record.seconds["tune"] = tuner.trials, searched
    record.warnings += tuner.notes
    return record


def _runner(compiler: Compiler, plan: Plan, folds: int | None) -> Runner:
    """On a cluster, trials run side by side. If one is too large for a worker, they run in turn on all workers."""
    if not isinstance(compiler.machine, Local):
        from stratdsl.workflows.tuning.cluster import spread_trials

        if (spread := spread_trials(compiler, plan, folds)) is not None:
            return spread
    return partial(itertools.starmap, Trials(compiler).attempt)


def _free_spans(plan: Plan, fixed: Mapping[str, float]) -> dict[str, Span]:
    spans = {name: span for name, span in plan.spans.items() if name not in fixed and span.lo < span.hi}
    if not spans:
        raise StratError("there is nothing to tune; give a param a range, as in `param w = 10 in 0.1 .. 1000`")
    return spans


def _check_folds(dataset: Dataset, folds: int | None) -> None:
    if folds is None:
        if not sum(dataset.only(VALIDATE).scan(len)):
            raise StratError(
                "tuning needs rows labelled `validate`; add them with a `split`, or cross-validate with `--folds 5` "
                "(`folds=5` in Python)"
            )
    elif not isinstance(folds, int) or not 2 <= folds < sum(dataset.only(TRAIN, VALIDATE).scan(len)):
        raise StratError(
            f"folds must be a whole number, at least 2 and less than the number of rows, not {quote(folds)}"
        )


class _Tuner:
    """Scores the settings that the search proposes, over every fold, and keeps the list of trials."""

    def __init__(
        self, plan_at: Callable[..., Plan], fixed: Mapping[str, float], folds: int | None, run: Runner
    ) -> None:
        self._plan_at, self._plan, self._fixed, self._run = plan_at, plan_at(fixed), dict(fixed), run
        self._spans = _free_spans(self._plan, fixed)
        self._folds = [None] if folds is None else [(fold, folds) for fold in range(folds)]
        self.trials: list[dict[str, Any]] = []
        self.notes: list[str] = []

    def best(self, most: int | None, progress: Progress) -> Values:
        """Ctrl-C ends the search with the best so far."""
        if most is not None and (not isinstance(most, int) or most < 1):
            raise StratError(f"trials must be a whole number, 1 or more, not {quote(most)}")
        most = most or 10 + 10 * len(self._spans)
        with progress.bar("tuning", most, " trials") as bar:
            try:
                Search(self._spans, lambda settings: self._evaluate(settings, bar)).run(self._plan.params, most)
            except KeyboardInterrupt:
                if not any(math.isfinite(trial["score"]) for trial in self.trials):
                    raise
                self.notes.append(
                    f"interrupted: these are the best values of the first {plural(len(self.trials), 'trial')}"
                )
        best = min(self.trials, key=lambda trial: trial["score"])
        if not math.isfinite(best["score"]):
            cause = best.get("reason") or {
                "singular": "a stratum is singular; add `shrink(...)` or a `box`, or allow stronger coupling"
            }.get(best["status"], "the solve did not converge; run `stratdsl solve` to see why")
            raise StratError(f"none of {plural(len(self.trials), 'trial')} gave a usable fit. In the first, {cause}")
        for name, span in self._spans.items():
            if end := at_an_end(value := best["params"][name], span):
                self.notes.append(
                    f"the best {quote(name)}, {value:g}, is at the {end} end of its range {span.lo:g} .. {span.hi:g}; "
                    "a wider range may do better"
                )
        return self._fixed | best["params"]

    def _evaluate(self, settings: list[Values], bar: Any) -> list[float]:
        plans = [self._checked(values) for values in settings]
        attempts = self._run([(plan, fold) for plan in plans if isinstance(plan, Plan) for fold in self._folds])
        for values, plan in zip(settings, plans, strict=True):
            own = [next(attempts) for _ in self._folds] if isinstance(plan, Plan) else [plan]
            self.trials.append(self._trial(values, own))
            bar.set_postfix_str(f"best {min(trial['score'] for trial in self.trials):.6g}", refresh=False)
            bar.update()
        return [trial["score"] for trial in self.trials[len(self.trials) - len(settings) :]]

    def _checked(self, values: Values) -> Plan | Attempt:
        """The plan at these values, or a failed attempt if the model does not allow them."""
        try:
            return self._plan_at(self._fixed | values)
        except StratError as error:
            return Attempt("failed", reason=str(error))

    def _trial(self, values: Values, attempts: list[Attempt]) -> dict[str, Any]:
        worst = max(attempts, key=lambda attempt: attempt.status != "optimal")
        mean = sum(attempt.loss for attempt in attempts) / sum(attempt.weight for attempt in attempts)
        return {
            "params": values,
            "score": math.inf if math.isnan(mean) else self._plan.loss.predictive.score(mean),
            "status": worst.status,
            "iterations": sum(attempt.iterations for attempt in attempts),
        } | ({"reason": worst.reason} if worst.reason else {})
