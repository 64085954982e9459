"""What a model may do with `data matrices(...)`, whose rows are imaginary: only their second moment means anything."""

import itertools
import math
from collections.abc import Iterator, Sequence

from stratdsl.data.columns import Column, Kind
from stratdsl.data.prepare.steps import Standardize, Whiten
from stratdsl.data.tables.sources import Matrices
from stratdsl.errors import quote
from stratdsl.language.plan import Plan

_WHY = "a matrix has no single rows"


def conflicts(plan: Plan, header: Sequence[str] | None) -> Iterator[tuple[object, str]]:
    """Yield each call that would treat the imaginary rows as observations, with the message for it."""
    if not isinstance(plan.data, Matrices):
        return
    source = plan.data.source
    # The matrices' own columns come first, then that of `source`, and then any that are joined.
    in_matrices = set(itertools.takewhile(lambda name: name != source, plan.loss.numeric if header is None else header))

    def reads_rows(*columns: Column) -> bool:
        sources = plan.formulas.sources(columns)
        return bool(plan.formulas.series(columns)) or any(source.name in in_matrices for source in sources)

    loss = plan.loss
    if not in_matrices.issuperset(loss.numeric) or any(name in plan.formulas for name in loss.numeric):
        yield loss, f"{_WHY}, so only its own columns can be modelled, as they are"
    if reads_rows(*plan.formulas.tests, *([Column(loss.weights, Kind.NUMBER)] if loss.weights else [])):
        yield loss, f"{_WHY} to keep or weight; use the column of `source = ...`, or one that is joined on it"
    if not loss.predictive.has_covariance or loss.predictive.student_df != math.inf or loss.centred:
        yield loss, f"{_WHY} and no mean, so `matrices` needs `gaussian(cols)` without `mean = true`"
    if loss.optional_columns:
        yield loss, f'{_WHY} to keep; leave out `missing = "keep"`'
    if plan.reshape:
        yield plan.reshape, f"{_WHY} to reshape; drop this statement"
    for step in plan.steps:
        if not isinstance(step, Standardize | Whiten):
            yield step, f"{_WHY} for {quote(step.name)} to work on; only `standardize` and `whiten` apply"
    for call in filter(None, plan.strata.values()):
        if reads_rows(call.column):
            yield call, f"{_WHY} to sort into strata; use the column of `source = ...`, or one that is joined on it"
    if plan.split and (plan.split.column is None or reads_rows(plan.split.column)):
        yield plan.split, f"{_WHY} to hold out; hold out whole files, with `source = file` and `groups(file, ...)`"
