"""From a surveyed table to its model: what to model, the screening's advice, and then the trials."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from stratdsl.compiler.program import Program
from stratdsl.data.columns import Kind
from stratdsl.errors import StratError, listing, printable, quote
from stratdsl.language.diagnostics import Document
from stratdsl.starter.conditions import MOST_LABELS, PERIODS, factors_of, objection, without_leaks
from stratdsl.starter.covariance import covariance
from stratdsl.starter.draft import Draft, DraftFactor, comment, fresh
from stratdsl.starter.layout import CLOCK, TableShape
from stratdsl.starter.outcomes import CLASSES, EVENTS, counts_among, rates, regression
from stratdsl.starter.survey import Field, Survey, words
from stratdsl.starter.trials import DraftTrials
from stratdsl.support.progress import Progress
from stratdsl.workflows.request import Request, read

_CONDITION = words("age|lat|latitude|lon|lng|long$|longitude|altitude|elevation|dose|year|azimuth|direction|bearing")
_OUTCOME = re.compile(rf"{CLASSES.pattern}|response|survived|died|churn|default|(sale_?)?price")
_YES_NO = [{"0.0", "1.0"}, {"no", "yes"}, {"false", "true"}]
# The screening's advice that is followed unasked. A jump in a price may be real, and so only gets its warning.
_ADVICE = {
    r"leave the totals out, write `(keep .*)`": "# Rows that hold the totals of others would count them twice.",
    r"without trading, leave those out with `(keep .*)`": "# Prices were carried over days without trading.",
    r"another market's, write `(.*)` for one": "# The markets trade at different times, so `on` names a calendar.",
    r"pass over such prices with `(.*)`, or": "# A price of zero or less has no return, so `on` passes over it.",
}


class Chooser:
    """Chooses the model of one table, given the columns that `--target` and `--by` name."""

    def __init__(self, survey: Survey, targets: list[Field], by: list[Field]) -> None:
        self.survey, self.targets, self.by = survey, targets, by
        self.counts = None if len(targets) > 1 else counts_among([c for c in survey.fields if c not in by], targets)
        # Every level of a number in `--by` needs training rows, so that it cannot be the time or the group.
        reserved = [*targets, *(self.counts or ())[:2], *(column for column in by if column.is_real)]
        free = [column for column in survey.fields if column not in reserved]
        self.layout = TableShape.of(free, survey.rows, years_are_levels=bool(self.counts))

    def lines(self, progress: Progress) -> list[str]:
        """Return the model's text after the statements that give the table."""
        survey, layout, head = self.survey, self.layout, self.layout.statements(self.survey.rows)
        frame = pd.DataFrame({column.name: column.values for column in survey.fields})
        survey.training, unusable, notes = np.ones(survey.rows, bool), survey.left_out, ""
        # A first draft only shows which rows train, and what the screening doubts. The second is made from those.
        for _ in range(2):
            survey.left_out = dict(unusable)
            draft, conditions = self._drafted()
            draft = replace(_advised(draft, notes), factors=sum(map(self._asked, self.by), ()))
            text = "\n".join([*head, *draft.lines()])
            try:
                with read(Program.of(Document(text, "a draft")), Request(frame)) as (compiler, plan):
                    rows = compiler.dataset(plan).only("train").gather(lambda block: block.lines)
                    survey.training, notes = np.isin(frame.index + 1, rows), "\n".join(compiler.notes)
            except StratError as error:  # Unless its advice cures it, the last check finds it again in the file.
                notes = str(error)
        spare, training = [], survey.training
        candidates = [] if self.by else conditions
        for column in sorted(candidates, key=lambda column: column.is_real and not column.is_code):
            if reason := objection(column, layout, training):
                survey.left_out[column.name] = reason
            else:
                spare += factors_of(column, layout, training, survey.is_complete)
        with progress.bar("trying", unit=" models") as bar:
            draft, spare = DraftTrials(frame, layout, training, draft, bar).search(draft, spare)
        if spare and not (draft.factors or draft.scaled):  # a single number would be no model
            draft = replace(draft, factors=(spare.pop(0),))
        if draft.factors and draft.arguments.get("mean"):
            draft = draft.adding("Each column's mean is smoothed with weights of its own.", mean="auto")
        # A factor's own indicators kept its trial fair, and add nothing once its weights are chosen.
        features = [term for term in draft.features if all(term != factor.call for factor in draft.factors)]
        draft = replace(draft, features=features or draft.features)
        return [*head, "", *draft.lines(), "", *self._remarks(draft, spare)]

    def _drafted(self) -> tuple[Draft, list[Field]]:
        """Return a draft without factors, and the columns that may give some."""
        survey, layout = self.survey, self.layout
        # Of a date's parts, only a cycle can be a condition. Any other column of times tells the same time again.
        steps = [part for part in layout.parts if not any(period.search(part.name) for period in PERIODS)]
        others = [c for c in survey.fields if c not in (*self.targets, *self.by, layout.fold, layout.time, *steps)]
        if layout.time:
            others = [c for c in others if c.kind is not Kind.TIME and not _is_clock(c)]
            others = [layout.time, *others] if layout.time.kind is Kind.TIME else others
        if self.counts:
            count, base, _ = self.counts
            answers = [count.values, count.values / base.values, base.values - count.values]
            return rates(*self.counts), without_leaks(survey, [c for c in others if c.name != base.name], answers)
        if len(self.targets) > 1 or any(column.values.dtype.kind == "c" for column in self.targets):
            return covariance(survey, layout, self.targets, others, asked=True)
        plain = [c for c in others if not c.is_identifier and c not in (layout.group, *layout.parts)]
        measured = [column for column in plain if column.kind is Kind.NUMBER and not column.is_code]
        measured = [column for column in measured if not _CONDITION.match(column.name)] or measured
        measured = [column for column in measured if not column.is_real] or measured
        target = self.targets[0] if self.targets else _outcome(plain, measured, layout)
        if target is None:
            return covariance(survey, layout, measured, [c for c in others if c not in measured], asked=False)
        draft, others = regression(survey, layout, target, [column for column in others if column is not target])
        if draft.loss == "squared" and not draft.features:  # without features, its variance is worth modelling too
            return covariance(survey, layout, [target], others, asked=True)
        return (draft if self.targets else draft.adding("It is a guess, and `init --target` names another.")), others

    def _asked(self, column: Field) -> tuple[DraftFactor, ...]:
        training = self.survey.training
        if column.values[training].nunique() < 2 or column.values.dtype.kind == "c":
            raise StratError(f"--by: {quote(column.name)} needs two real values or more among the training rows")
        windows = DraftFactor(column.name, column.name, f"quantiles({column.term}, 10)", "path", 10)
        return tuple(factors_of(column, self.layout, training, self.survey.is_complete) or [windows])

    def _remarks(self, draft: Draft, spare: list[DraftFactor]) -> list[str]:
        layout, by_reason = self.layout, dict[str, list[str]]()
        lines = ["# `init --by COLUMN` names the conditions." + (" These are the next best to try:" if spare else "")]
        for factor in (factor for factor in spare[:3] if "\n" not in factor.call):
            name = fresh(factor.name, [fresh(chosen.name) for chosen in draft.factors])
            lines.append(f"# strata {name} = {factor.call}    # with {factor.term(name, draft.scaled)} in `graph`")
        binned = [
            match[1] for factor in draft.factors if (match := re.fullmatch(r"quantiles\((.*), 10\)", factor.call))
        ]
        if calls := [f"`bins({term}, 25)`" for term in binned]:
            lines += comment(f"If an effect may be sharp, as on a map, try {listing(calls)} in place of `quantiles`.")
        placing = [column.name for column in (layout.time, layout.group, layout.fold, *layout.parts) if column]
        used = {*draft.reads, *placing, *(factor.column for factor in draft.factors)}
        for name in dict.fromkeys(name for name in self.survey.header if name not in used):
            by_reason.setdefault(self.survey.left_out.get(name, "not needed"), []).append(printable(name)[:40])
        return lines + [f"# Left out, {reason}: {listing(names, 6)}" for reason, names in by_reason.items()]


def _is_clock(column: Field) -> bool:
    return bool(CLOCK.fullmatch(column.name)) and not column.is_code and column.values.is_monotonic_increasing


def _outcome(fields: list[Field], measured: list[Field], layout: TableShape) -> Field | None:
    """Return the column that the table was evidently made to predict, or the likeliest if it has no measurement."""
    predictable = [c for c in fields if c.is_real or c.distinct <= 10] if len(fields) > 2 else []
    named = [c for c in predictable if _OUTCOME.fullmatch(c.name)]
    if len(fields) >= 5 and {str(value).casefold() for value in fields[-1].values.dropna().unique()[:3]} in _YES_NO:
        named.append(fields[-1])
    if named and not layout.series:
        return named[0]
    if len(measured) == 1 and measured[0].is_whole and EVENTS.search(measured[0].name):
        return measured[0]
    repeating = [c for c in fields if c.kind is not Kind.TIME and c.distinct <= min(MOST_LABELS, 0.7 * len(c.values))]
    return None if measured else max(reversed(repeating), key=lambda c: c.distinct if c.is_real else 0, default=None)


def _advised(draft: Draft, notes: str) -> Draft:
    """Follow the advice in these warnings, which is a `keep` statement or a call in place of the one in a `let`."""
    for pattern, why in _ADVICE.items():
        if (advice := re.search(pattern, notes)) and advice[1].startswith("keep "):
            draft = replace(draft, derived=[*draft.derived, why, advice[1]])
        elif advice:
            call = re.compile(rf"(let \w+ = (100 \* )?){advice[1].partition('(')[0]}\(")
            lines = [f"{why}\n{start[1]}{advice[1]}" if (start := call.match(line)) else line for line in draft.derived]
            draft = replace(draft, derived=lines)
    return draft
