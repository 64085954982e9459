"""A whole search: what may vary, the folds, the trials so far, and the best of them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from stratdsl.data.dataset import Dataset
from stratdsl.data.splits import TRAIN, VALIDATE
from stratdsl.errors import StratError, plural, quote
from stratdsl.language.params import Span
from stratdsl.language.plan import Plan
from stratdsl.support.progress import Progress
from stratdsl.workflows.tuning.search import Search, Values, at_an_end
from stratdsl.workflows.tuning.trials import Attempt

Job: TypeAlias = tuple[Values, tuple[int, int] | None]
Runner: TypeAlias = Callable[[Sequence[Job]], Iterable[Attempt]]
"""Gives the attempts at some params and folds, in order."""


def free_spans(plan: Plan, fixed: Mapping[str, float]) -> dict[str, Span]:
    spans = {name: span for name, span in plan.spans.items() if name not in fixed and span.lo < span.hi}
    if not spans:
        raise StratError("there is nothing to tune; give a param a range, as in `param w = 10 in 0.1 .. 1000`")
    return spans


def check_folds(dataset: Dataset, folds: int | None) -> None:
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


class Tuner:
    def __init__(self, plan: Plan, fixed: Mapping[str, float], folds: int | None, run: Runner) -> None:
        self._plan, self._fixed, self._run = plan, dict(fixed), run
        self._spans = free_spans(plan, fixed)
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
        attempts = iter(self._run([(self._fixed | values, fold) for values in settings for fold in self._folds]))
        for values in settings:
            self.trials.append(self._trial(values, [next(attempts) for _ in self._folds]))
            bar.set_postfix_str(f"best {min(trial['score'] for trial in self.trials):.6g}", refresh=False)
            bar.update()
        return [trial["score"] for trial in self.trials[len(self.trials) - len(settings) :]]

    def _trial(self, values: Values, attempts: list[Attempt]) -> dict[str, Any]:
        worst = max(attempts, key=lambda attempt: attempt.status != "optimal")
        mean = sum(attempt.loss for attempt in attempts) / sum(attempt.weight for attempt in attempts)
        return {
            "params": values,
            "score": math.inf if math.isnan(mean) else self._plan.loss.score(mean),
            "status": worst.status,
            "iterations": sum(attempt.iterations for attempt in attempts),
        } | ({"reason": worst.reason} if worst.reason else {})
