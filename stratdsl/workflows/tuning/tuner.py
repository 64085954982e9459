"""Choosing a model's params: which search runs on which of them, and what it has to report."""

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiler
from stratdsl.compiler.program import Program
from stratdsl.data.dataset import Dataset
from stratdsl.data.splits import TRAIN, VALIDATE, Dealt
from stratdsl.errors import StratError, plural, quote
from stratdsl.fit.scores.paired import critical
from stratdsl.fit.scores.scoring import Tally
from stratdsl.language.params import Span
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.runtime.machine import Local
from stratdsl.support.progress import Progress
from stratdsl.workflows.request import Request
from stratdsl.workflows.tuning.descent import descend
from stratdsl.workflows.tuning.search import Search, Values, at_an_end
from stratdsl.workflows.tuning.start import starting_values, weakening
from stratdsl.workflows.tuning.trials import ROUGH, Attempt, Runner, Trials
from stratdsl.workflows.tuning.weights import GRAPH_WEIGHTS, INTERACTIONS, Weight, changed_otherwise, changed_weights

FOLDS = 5  # for an `auto` param without `validate` rows

_PERTURBATION = 1.01  # the factor on a param with which the penalties are differentiated
_BELOW, _ABOVE = 1e-9, 1e4  # how far from its start the descent may take an `auto` param
_AROUND = 1e4  # and how far from the best so far the search without gradients may
_FEW_WEIGHTS = 6  # beyond these, the gain that is not worth a trial grows with their number, as chance gains do
_BISECTIONS = 3
_FLAT = 1e3  # the factor on a weight's start that leaves no differences along its graph
# In nats, summed over the validation rows: a gain that is not worth a trial, and one that chance explains.
_NEGLIGIBLE, _CHANCE = 0.25, 2.0
_CLEAR, _GAPS = 50.0, 5.0  # a loss is clear beyond these nats, and so many times the gap of a rough solve
_ONE_SIDED = 0.8  # of the margin of a two-sided test at 5%


@dataclass
class Choice:
    """The params to fit with, and how they were found."""

    values: Values
    auto: list[str]  # the names of those that were `auto`
    folds: int | None
    trials: list[dict[str, Any]]
    seconds: float
    notes: list[str] = field(default_factory=list)
    matters: dict[str, bool] = field(default_factory=dict)  # for each factor that an `auto` param weights
    cross_validation: Tally | None = None  # of the rows that each fold held out, at these values


def free_spans(plan: Plan, fixed: Mapping[str, float]) -> dict[str, Span]:
    return {name: span for name, span in plan.spans.items() if name not in fixed and span.lo < span.hi}


def choose(
    program: Program,
    compiler: Compiler,
    request: Request,
    folds: int | None = None,
    most: int | None = None,
    ranges: bool = False,
) -> Choice:
    """Search the `auto` params and, with `ranges`, those that have one. The request's params are held fixed.

    Ctrl-C ends the search with the best so far.
    """
    if most is not None and (not isinstance(most, int) or most < 1):
        raise StratError(f"trials must be a whole number, 1 or more, not {quote(most)}")
    started, tuner = time.perf_counter(), _Tuner(program, compiler, request.params, folds, ranges)
    budget = most or 10 + 10 * len(tuner.start)
    with Progress(request.progress).bar("tuning", budget, " trials") as bar:
        try:
            tuner.search(budget, bar)
        except KeyboardInterrupt:
            if not any(math.isfinite(trial["score"]) for trial in tuner.trials):
                raise
            tuner.notes.append(
                f"interrupted: these are the best values of the first {plural(len(tuner.trials), 'trial')}"
            )
    if tuner.ran_out and most is None:  # a limit that the user set is no news
        tuner.notes.append(
            f"the search ended at its default limit of {budget} trials; more may do better, as with "
            f"`stratdsl tune --trials {2 * budget}` (`trials={2 * budget}` in Python)"
        )
    values, seconds = dict(request.params) | tuner.conclude(), time.perf_counter() - started
    folded = tuner.cross_validation() if tuner.folds else None
    return Choice(values, tuner.auto, tuner.folds, tuner.trials, seconds, tuner.notes, tuner.matters, folded)


def _runner(compiler: Compiler, plan: Plan, folds: int | None) -> Runner:
    """On a cluster, trials run side by side. If one is too large for a worker, they run in turn on all workers."""
    if not isinstance(compiler.machine, Local):
        from stratdsl.workflows.tuning.cluster import spread_trials

        if (spread := spread_trials(compiler, plan, folds)) is not None:
            return spread
    return partial(itertools.starmap, Trials(compiler).attempt)


def checked_folds(dataset: Dataset, plan: Plan, folds: int | None, auto: Sequence[str]) -> int | None:
    held_out = sum(dataset.only(VALIDATE).scan(len))
    if folds is None and held_out:
        return None
    rows = sum(dataset.only(TRAIN, VALIDATE).scan(len))
    if folds is None and auto:
        if rows < 3:
            raise StratError(
                f"{plural(rows, 'row is', 'rows are')} too few to choose {quote(auto[0])}; give it a value"
            )
        split = plan.fold_split
        sets = split.sets(dataset.only(TRAIN, VALIDATE))[0] if isinstance(split, Dealt) else rows
        return min(FOLDS, rows - 1, max(sets, 2))
    if folds is None:
        raise StratError(
            "tuning needs rows labelled `validate`; add them with a `split`, or cross-validate with `tune --folds 5` "
            "(`folds=5` in Python)"
        )
    if not isinstance(folds, int) or not 2 <= folds < rows:
        raise StratError(
            f"folds must be a whole number, at least 2 and less than the number of rows, not {quote(folds)}"
        )
    return folds


def _together(attempts: Sequence[Attempt]) -> Tally | None:
    tallies = [attempt.tally for attempt in attempts if attempt.tally]
    return sum(tallies[1:], tallies[0]) if len(tallies) == len(attempts) else None


def _rounded(value: float) -> float:
    """As it will be written, so that the file gives the same fit."""
    return float(f"{value:.4g}")


class _Tuner:
    """Scores the settings that the searches propose, over every fold, and keeps the list of trials."""

    def __init__(
        self, program: Program, compiler: Compiler, fixed: Mapping[str, float], folds: int | None, ranges: bool
    ) -> None:
        self._plan_at = lambda values: program.plan({**fixed, **values}, compiler.header)
        plan: Plan = self._plan_at({})
        self.auto, self._predictive = plan.auto, plan.loss.predictive
        self._spans = {n: s for n, s in free_spans(plan, fixed).items() if ranges or n in self.auto}
        self.folds = checked_folds(compiler.dataset(plan), plan, folds, self.auto)
        self._folds = [(fold, self.folds) for fold in range(self.folds)] if self.folds else [None]
        self.start = {name: value for name, value in plan.params.items() if name in (*self.auto, *self._spans)}
        self._limits: dict[str, Span] = {}  # of the params that the descent moves
        self._searched: dict[str, Span] = {}  # by the search without gradients, if that took over
        if self.auto:
            self._begin(plan, starting_values(compiler, self._plan_at, self.auto))
        self._run = _runner(compiler, self._plan_at(self.start), self.folds)
        self._rows = 1  # that a trial is scored on
        self.trials: list[dict[str, Any]] = []
        self._attempts: list[list[Attempt]] = []  # of each trial
        self.notes: list[str] = []
        self.ran_out = False  # of trials, before the search settled
        self.matters: dict[str, bool] = {}
        self._compared: tuple[Values | None, Tally | None] = None, None

    def _begin(self, plan: Plan, starts: Values) -> None:
        above = _ABOVE * weakening(INTERACTIONS.value(self._plan_at(starts)), len(plan.strata))
        for name, value in starts.items():
            span = plan.spans.get(name) or Span(_BELOW * value, above * value)
            self.start[name] = min(max(_rounded(value), span.lo), span.hi)
            if span.lo < span.hi:
                self._limits[name] = Span(span.lo if span.lo > 0 else _BELOW * self.start[name], span.hi)
        for name, span in self._spans.items():
            self.start[name] = min(max(self.start[name], span.lo), span.hi)
            if name not in starts and span.lo > 0 and not span.whole:
                ends = [self._checked(self.start | {name: end}) for end in (span.lo, span.hi)]
                if isinstance(ends[0], Plan) and isinstance(ends[1], Plan) and not changed_otherwise(ends[0], ends[1]):
                    self._limits |= {name: span} if changed_weights(ends[0], ends[1]) else {}

    def search(self, most: int, bar: Any) -> None:
        self._most, self._bar = most, bar
        settled = self._search_weights() if self.auto else Search(self._spans, self._scores).run(self.start, most)
        self.ran_out = not settled
        if self.auto and math.isfinite(self._best["score"]):
            self._test_factors()

    def _search_weights(self) -> bool:
        """Follow the gradient, and search without it if that fails or there are other params. True if it settled."""
        descended, others = self._descend(self.start), self._spans.keys() - self._limits.keys()
        if descended and not others:
            return True
        if not self._left:
            return False
        best = self._best["params"]
        spans = {name: Span(best[name] / _AROUND, best[name] * _AROUND) for name in self._limits} | self._spans
        self._searched = spans
        # Some trials are kept back for the weights, which the other params will have moved.
        allowed = max(self._left * 3 // 4, 1) if descended else self._left
        settled = Search(spans, lambda settings: self._scores([best | moved for moved in settings])).run(best, allowed)
        if descended and self._left and self._best["params"] != best:
            return self._descend(self._best["params"]) or self._left > 0
        return settled

    def conclude(self) -> Values:
        best = self._best
        if not math.isfinite(best["score"]):
            cause = best.get("reason") or {
                "singular": "a stratum is singular; add `shrink(...)` or a `box`, or allow stronger coupling"
            }.get(best["status"], "the solve did not converge; run `stratdsl solve` to see why")
            raise StratError(f"none of {plural(len(self.trials), 'trial')} gave a usable fit. In the first, {cause}")
        for name, span in (self._limits | self._searched | self._spans).items():
            if end := at_an_end(value := best["params"][name], span):
                self.notes.append(self._at_an_end(name, value, end, span))
        if left_out := [fold.reason for fold in self._attempts[self.trials.index(best)] if fold.reason]:
            self.notes.append(f"the search left out {len(left_out)} of the {self.folds} folds, in which {left_out[0]}")
        counts = {sum(fold.rows for fold in trial) for trial in self._attempts if all(fold.converged for fold in trial)}
        if len(counts) > 1:
            self.notes.append(
                f"the trials were scored on different rows, from {min(counts):,} to {max(counts):,} of them, so the "
                "best may owe its score to its rows; a longer window drops more rows before the split, so fix its "
                "length, or use `split column(...)` with the earliest rows in `train`"
            )
        return best["params"]

    def _at_an_end(self, name: str, value: float, end: str, span: Span) -> str:
        place = f"the best {quote(name)}, {value:g}, is at the {end} end of"
        if given := self._spans.get(name):
            return f"{place} its range {given.lo:g} .. {given.hi:g}; a wider range may do better"
        lo, hi = (value / 10, value * _AROUND) if end == "upper" else (value / _AROUND, value * 10)
        is_in_place = "." in name
        declared = f"`param {'w' if is_in_place else name} = auto in {lo:.1g} .. {hi:.1g}`"
        cure = f"declare {declared}, and put that in its place" if is_in_place else f"write {declared}"
        return f"{place} what `auto` searched, {span.lo:.2g} .. {span.hi:.2g}; to search beyond it, {cure}"

    def cross_validation(self) -> Tally | None:
        """The best trial again, beside each fold's own common model."""
        plan = self._plan_at(self._best["params"])
        if self._compared[0] != plan.params:
            self._compared = plan.params, _together(list(self._run([(plan, fold, None) for fold in self._folds])))
        return self._compared[1]

    @property
    def _best(self) -> dict[str, Any]:
        return min(self.trials, key=lambda trial: trial["score"])

    @property
    def _left(self) -> int:
        return max(self._most - len(self.trials), 0)

    def _nats(self, attempts: Sequence[Attempt]) -> tuple[float, Array | None]:
        """The score as a log-likelihood per row, whose differences have no units, and its gradient.

        Another loss is taken as that of a likelihood with a free scale: the logarithm of its score.
        """
        weight = sum(attempt.weight for attempt in attempts)
        mean = sum(attempt.loss for attempt in attempts) / weight

        def nats(loss: float) -> float:
            score = self._predictive.score(loss)
            return score if self._predictive.metric == "nll" else math.log(max(score, 1e-300))

        if not math.isfinite(mean):
            return math.inf, None
        if any(attempt.changes is None for attempt in attempts):
            return nats(mean), None
        changes = np.sum([attempt.changes or () for attempt in attempts], axis=0) / weight
        return nats(mean), np.array([nats(mean + change) - nats(mean) for change in changes]) / (_PERTURBATION - 1)

    def _descend(self, start: Values) -> bool:
        """Whether the gradient led to a minimum in the weights."""
        limits = self._limits

        seen: list[tuple[bool, float, Array]] = []  # whether each trial is usable, its value and its place

        def evaluate(x: Array) -> tuple[float, Array | None]:
            moved = zip(limits.items(), np.exp(x), strict=True)
            values = start | {name: min(max(_rounded(value), span.lo), span.hi) for (name, span), value in moved}
            value, gradient = self._nats(self._evaluate([values], list(limits))[0])
            seen.append((math.isfinite(self.trials[-1]["score"]), value, x))
            return value, gradient

        x = np.log([start[name] for name in limits])
        lo, hi = np.log([[span.lo for span in limits.values()], [span.hi for span in limits.values()]])
        first = evaluate(x)
        tol = min(max(_NEGLIGIBLE / self._rows, 1e-6), 5e-4) * max(len(x) / _FEW_WEIGHTS, 1)
        settled = not limits or descend(evaluate, x, first, lo, hi, tol, self._left)
        # If the least score is that of a singular fit, close in on it from the best usable one.
        _, least, outside = min(seen, key=lambda trial: trial[1])
        for _ in range(min(_BISECTIONS, self._left)):
            usable, value, inside = min(seen, key=lambda trial: (not trial[0], trial[1]))
            if not usable or value - least < tol:
                break
            evaluate((inside + outside) / 2)
            outside = outside if seen[-1][0] else seen[-1][2]
        return settled and math.isfinite(self._best["score"])

    def _test_factors(self) -> None:
        """A factor matters if the fit that is flat along it scores worse than chance explains."""
        start: Plan = self._plan_at(self.start)
        changed = {
            name: changed_weights(start, self._plan_at(self.start | {name: 2 * self.start[name]})) for name in self.auto
        }
        firmer = _FLAT * weakening(INTERACTIONS.value(start), len(start.strata))
        for factor in start.graphs:
            if not (names := [name for name in self.auto if any(weight.owner == factor for weight in changed[name])]):
                continue
            best, call = self._best, start.graphs[factor]
            plan: Plan = self._plan_at(best["params"])
            strong = firmer * max(Weight(factor, argument).value(start) for argument in GRAPH_WEIGHTS)
            defaults: dict[str, Any] = {f.name: f.default for f in fields(call) if f.name in ("scale", "order")}
            flat = replace(plan.graphs[factor], weight=strong, **defaults)  # type: ignore[call-arg]
            attempts, loss = self._loss_to_best(replace(plan, graphs=plan.graphs | {factor: flat}))
            if any(not attempt.converged for attempt in attempts):
                continue
            self.matters[factor] = loss > _CHANCE and not self._is_within_chance(attempts)
            if loss < -_NEGLIGIBLE and self._left:
                moved = {
                    name: min(_rounded(firmer * self.start[name]), self._limits[name].hi)
                    for name in names
                    if name in self._limits
                }
                self._evaluate([best["params"] | moved])

    def _loss_to_best(self, plan: Plan) -> tuple[list[Attempt], float]:
        """The plan's attempts, and the nats that it loses. A rough solve will do if that is far beyond its error."""
        best = self._nats(self._attempts[self.trials.index(self._best)])[0]
        rough = [replace(plan, solver=replace(plan.solver, tol=ROUGH))] if plan.solver.tol < ROUGH else []
        for each in (*rough, plan):
            attempts = list(self._run([(each, fold, None) for fold in self._folds]))
            loss = (self._nats(attempts)[0] - best) * self._rows
            if _CLEAR + _GAPS * ROUGH * self._rows * max(len(plan.loss.numeric), 1) < loss:
                break
        return attempts, loss

    def _is_within_chance(self, flat: Sequence[Attempt]) -> bool:
        """Rows that belong together can gain many nats by luck, so set the gain against its standard error."""
        theirs = _together(flat)
        if theirs is None or not theirs.pairs or not theirs.paired.cells or (ours := self.cross_validation()) is None:
            return False
        gain = ours.paired.less(theirs.paired)
        error, df = gain.error(ours.dependence)
        return bool(gain.moments[1] / gain.moments[0] < _ONE_SIDED * critical(df) * error)

    def _scores(self, settings: list[Values]) -> list[float]:
        self._evaluate(settings)
        return [trial["score"] for trial in self.trials[len(self.trials) - len(settings) :]]

    def _evaluate(self, settings: list[Values], varied: Sequence[str] = ()) -> list[list[Attempt]]:
        """Adds a trial for each setting, with the derivatives in the `varied` params."""
        plans, jobs, by_trial = [self._checked(values) for values in settings], [], []
        for values, plan in zip(settings, plans, strict=True):
            perturbed = [self._checked(values | {name: _PERTURBATION * values[name]}) for name in varied]
            allowed = tuple(other for other in perturbed if isinstance(other, Plan))
            if isinstance(plan, Plan):
                jobs += [(plan, fold, allowed if len(allowed) == len(varied) else ()) for fold in self._folds]
        attempts = self._run(jobs)
        for values, plan in zip(settings, plans, strict=True):
            by_trial.append([next(attempts) for _ in self._folds] if isinstance(plan, Plan) else [plan])
            if not any(attempt.weight for attempt in by_trial[-1]):
                left_out = by_trial[-1][-1].reason
                unscored = "no validation row has a level that the training rows have"
                by_trial[-1] = [Attempt("failed", reason=f"as in every fold, {left_out}" if left_out else unscored)]
            self._attempts.append(by_trial[-1])
            self.trials.append(self._trial(values, by_trial[-1]))
            self._rows = max(self._rows, sum(attempt.rows for attempt in by_trial[-1]))
            self._bar.set_postfix_str(f"best {self._best['score']:.6g}", refresh=False)
            self._bar.update()
        return by_trial

    def _checked(self, values: Values) -> Plan | Attempt:
        """The plan at these values, or a failed attempt if the model does not allow them."""
        try:
            return self._plan_at(values)
        except StratError as error:
            return Attempt("failed", reason=str(error))

    def _trial(self, values: Values, attempts: list[Attempt]) -> dict[str, Any]:
        worst = max(attempts, key=lambda attempt: not attempt.converged)
        mean = sum(attempt.loss for attempt in attempts) / sum(attempt.weight for attempt in attempts)
        return {
            "params": values,
            "score": math.inf if math.isnan(mean) or not worst.converged else self._predictive.score(mean),
            "status": worst.status,
            "iterations": sum(attempt.iterations for attempt in attempts),
        } | ({"reason": worst.reason} if worst.reason and not worst.converged else {})
