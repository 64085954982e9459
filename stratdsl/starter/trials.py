"""Choosing among drafts, each of which the compiler fits to some training rows and scores on the others."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import tee
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.compiler.building import Compiler
from stratdsl.compiler.program import Program
from stratdsl.data.dataset import Dataset
from stratdsl.data.readers import open_frame
from stratdsl.data.splits import SPLIT, TRAIN, VALIDATE
from stratdsl.errors import StratError
from stratdsl.fit.scores.scoring import row_losses
from stratdsl.language.diagnostics import Document
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.runtime.machine import Local
from stratdsl.starter.draft import Draft, DraftFactor
from stratdsl.starter.layout import TableShape
from stratdsl.support.progress import QUIET
from stratdsl.workflows import solving
from stratdsl.workflows.tuning.start import starting_values, weakening

# Work is counted in rows fitted, so that every machine makes the same choice. No factor is tried beyond the budget.
BUDGET, _PER_FIT, _PER_STRATUM, _PER_TRACKED_CELL = 500_000, 2500, 40, 4
_FEW_COEFFICIENTS = 30  # beyond which a regression's work grows as their square
_MOST_ROWS, _MOST_TRACKED_ROWS, _MOST_COLUMNS = 6000, 2400, 8  # of a sample
_FOLDS, _RUNS, _ENOUGH_SCORED = 3, 30, 800  # no further fold is held out once that many rows are scored
_CLEAR, _CHANCE = 2.0, 3.0  # a gain counts if it is this many standard errors, and this many nats in all
_WORTHWHILE = 0.01  # nats a row, for a model that takes longer to fit
_MOST_FACTORS, _RETRIED = 5, 8
_SIZES = "3", "50", "1000"  # of a negative binomial, whose own estimate rough weights would make too large
_LOOSE = 100  # the `relief` for a strong effect
_FIRMER_SLOPES = 8  # than an intercept, whose gain their noise would hide


class DraftTrials:
    def __init__(self, frame: pd.DataFrame, layout: TableShape, training: Array, draft: Draft, bar: Any) -> None:
        self._source, self._head, self._bar = open_frame(frame), layout.statements(len(frame)), bar
        self._work, self._losses = 0.0, dict[object, Iterator[pd.Series]]()
        rows, shuffle = np.flatnonzero(training), np.random.default_rng(0).permutation
        rows = rows[-_MOST_TRACKED_ROWS:] if "track" in draft.options else shuffle(rows)[:_MOST_ROWS]
        # Rows that are near in time, or of one group, are alike, and so are held out together. Lines count from 1.
        key = layout.time or layout.group
        ranks = (key.values[rows] if key else pd.Series(range(len(rows)))).factorize(sort=True)[0]
        self._runs = np.full(len(frame) + 1, -1)
        self._runs[rows + 1] = ranks * _RUNS // (ranks.max() + 1)
        self._folds = min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_SCORED / len(rows)))

    def search(self, draft: Draft, spare: list[DraftFactor]) -> tuple[Draft, list[DraftFactor]]:
        """Add what gains most for as long as any gain is clear. The factors left come back from the best down."""
        retried = len(spare)
        while True:
            most_levels = draft.most_strata / draft.strata if len(draft.factors) < _MOST_FACTORS else 0
            fitting = [factor for factor in spare if factor.size <= most_levels][:retried]
            rivals: dict[DraftFactor | None, Draft] = {}
            if "track" in draft.options:
                rivals[None] = draft.tracked()
            rivals |= {factor: replace(draft, factors=(*draft.factors, factor)) for factor in fitting}
            gains = {edit: self._gain(rivals[edit], draft) for edit in rivals if self._work < BUDGET}
            spare = sorted(spare, key=lambda factor: gains.get(factor, (False, -math.inf)), reverse=True)
            if not any(is_clear for is_clear, _ in gains.values()):
                break
            best = max(gains, key=gains.__getitem__)
            draft, retried, spare = rivals[best], _RETRIED, [factor for factor in spare if factor != best]
            draft = self._refined(draft) if best else draft
        for factor in draft.factors:
            finer = replace(draft, factors=tuple(f.finer() if f is factor else f for f in draft.factors))
            if self._work < BUDGET and finer.strata <= draft.most_strata and self._gain(finer, draft)[0]:
                draft = finer
        if draft.arguments.get("mean"):
            is_clear, gain = self._gain(draft, centred := draft.adding("", mean=None))
            draft = draft if is_clear or gain == -math.inf else centred
        # A few rows decide for heavier tails, so that gain is seldom clear.
        for loss in set(draft.options) - {"track"}:
            heavier = replace(draft, loss=loss).adding(f"`{loss}` allows for the wider spread of the rows.", log=None)
            forms = [heavier] if loss == "student" else [heavier.adding("", size=size) for size in _SIZES]
            least = max(_WORTHWHILE, (_CHANCE + math.log(len(forms))) / (self._runs >= 0).sum())  # each is a chance
            draft = heavier if any(self._gain(form, draft)[1] > least for form in forms) else draft
        guess = replace(draft, features=(), factors=(), prepare=(), regularize="")
        if draft.loss == "logistic" and self._error_rate(draft) < min(0.03, self._error_rate(guess) / 4):
            draft = draft.adding("They can nearly be separated, so that `auto` would drive the penalty to zero.")
            draft = replace(draft, regularize=f"sum_squares({1 / draft.strata:.1g})")
        return draft, spare

    def _refined(self, draft: Draft) -> Draft:
        """Smooth the last factor less, or by second differences. What it was denied would go to the next factor."""
        *earlier, last = draft.factors
        variants = [last._replace(relief=_LOOSE)]
        if last.graph != "complete" and last.size > 4 and draft.loss != "gaussian":  # for which they are slow
            variants += [last._replace(order=2), last._replace(order=2, relief=_LOOSE**2)]
        for variant in variants:
            rival = replace(draft, factors=(*earlier, variant))
            if self._work < BUDGET and self._gain(rival, draft)[1] > (_WORTHWHILE if variant.order == 2 else 0):
                draft = rival
        return draft

    def _error_rate(self, draft: Draft) -> float:
        """Return the share of rows whose class was given under half the probability."""
        return float(np.mean([(fold > math.log(2)).mean() for fold in self._scored(draft)] or 1))

    def _gain(self, rival: Draft, draft: Draft) -> tuple[bool, float]:
        """Return whether the rival clearly gains on the rows that both can score, and its gain in nats a row."""
        gains = pd.Series(dtype=float)
        for before, after in zip(self._scored(draft), self._scored(rival), strict=False):
            unit = 2 * before.mean() if draft.loss == "squared" else 1  # as a Gaussian with the draft's variance
            gains = gains.combine_first((before - after).dropna() / unit)
            by_run = gains.groupby(self._runs[gains.index]).sum()
            by_run = by_run.clip(*by_run.quantile([0.1, 0.9]))  # lest one crisis or one wild row decide
            if by_run.sum() < 0:
                break
        if gains.empty:
            return False, -math.inf
        return by_run.sum() > max(_CHANCE, _CLEAR * by_run.std() * math.sqrt(len(by_run))), gains.mean()

    def _scored(self, draft: Draft) -> Iterator[pd.Series]:
        """Yield each fold's held-out losses by line. A fold is fitted once, and only when it is asked for."""
        text = "\n".join([*self._head, *draft.lines(), "solver auto(tol = 1e-3, max_iterations = 100)"])
        key = text, draft.factors
        self._losses[key], losses = tee(self._losses.get(key) or self._cross_validated(text, draft))
        return losses

    def _cross_validated(self, text: str, draft: Draft) -> Iterator[pd.Series]:
        self._bar.update()
        with suppress(StratError, np.linalg.LinAlgError):  # a draft that cannot be fitted has no losses
            plan_at = partial(self._plan, Program.of(Document(text, "a draft")))
            plan, machine = plan_at({}), Local(1)
            table = machine.read(self._source, plan.formulas.sources(plan.needed), QUIET)
            for fold in range(self._folds):
                compiler = Compiler(machine, table, "", self._source.header, [], {}, relabel=partial(self._split, fold))
                if plan.auto:
                    plan = plan_at(_rough_weights(starting_values(compiler, plan_at, plan.auto), plan, draft))
                solution = solving.solve(compiled := compiler.compile(plan))
                self._work += _work(draft, int(compiled.rows.sum()), solution.theta)
                blocks, recipe = compiled.dataset.only(VALIDATE).scan(lambda block: block), compiled.recipe
                known = (fullest := max(blocks, key=len)).select(recipe.locate(fullest, True)[0] >= 0)
                yield pd.Series(row_losses(recipe, compiled.publish(solution.theta, solution.df), known), known.lines)

    def _plan(self, program: Program, params: Mapping[str, float]) -> Plan:
        """Return the plan, in which a few columns of a wide covariance stand for all."""
        plan: Any = program.plan(params, self._source.header)
        if len(columns := getattr(plan.loss, "cols", ())) > _MOST_COLUMNS:
            few = columns[:: math.ceil(len(columns) / _MOST_COLUMNS)]
            plan = replace(plan, loss=replace(plan.loss, cols=few), steps=[replace(plan.steps[0], cols=few)])
        return plan

    def _split(self, fold: int, dataset: Dataset) -> Dataset:
        sample = dataset.table.select(lambda block: self._runs[block.lines] >= 0)
        labels = (self._runs % _FOLDS == _FOLDS - 1 - fold).astype(np.int8)
        return Dataset(sample.adding(SPLIT, lambda block: labels[block.lines]), (TRAIN, VALIDATE))


def _rough_weights(starts: dict[str, float], plan: Plan, draft: Draft) -> dict[str, float]:
    """Smooth each main effect alike in every draft, or an idle factor would gain by loosening it."""
    firmer, ratios = weakening(starts.get("laplacian.interactions", 1), len(draft.factors)), {}
    for name, factor in zip(plan.strata, draft.factors, strict=True):
        ratios[f"{name}.scale"] = firmer / factor.relief
        ratios[f"{name}.weight"] = firmer / factor.relief * (_FIRMER_SLOPES if draft.features else 1)
    return {name: start * ratios.get(name, 1) for name, start in starts.items()}


def _work(draft: Draft, rows: int, theta: Array) -> float:
    tracking = (
        _PER_TRACKED_CELL * rows * theta.shape[1] if any(step.startswith("track") for step in draft.prepare) else 0
    )
    width = max(1, theta[0].size / _FEW_COEFFICIENTS) if draft.features else 1
    return _PER_FIT + tracking + (rows + _PER_STRATUM * len(theta)) * width**2
