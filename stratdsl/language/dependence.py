"""Checks on how a model uses its derived columns: their types, what `tune` may vary, and leaks of the answer."""

from collections.abc import Iterator, Mapping

from stratdsl.data.columns import Column, Kind
from stratdsl.data.expressions.formulas import KEEP
from stratdsl.data.recipe import loss_columns
from stratdsl.errors import quote
from stratdsl.language.diagnostics import Fault
from stratdsl.language.expressions import Expressions, suits
from stratdsl.language.plan import Plan


def misuses(plan: Plan, expressions: Expressions, tuned: Mapping[str, str]) -> Iterator[Fault]:
    """`tuned` gives, for each param that `tune` would change, the one that it searches."""
    formulas, loss = plan.formulas, plan.loss
    ordering = plan.order or plan.split
    uses: list[tuple[object, Column]]
    uses = [(call, call.column) for call in (*plan.strata.values(), *plan.steps, plan.split) if call and call.column]
    uses += [(loss, column) for column in loss_columns(loss)]
    uses += [(ordering, column) for column in plan.row_order.columns]
    for call, column in uses:
        kinds = (column.kind, Kind.TIME) if column.timed else (column.kind,)
        if column.name in formulas and not any(suits(expressions.types[column.name], kind) for kind in kinds):
            actual = expressions.types[column.name]
            wanted = "a time" if column.kind is Kind.TIME else "a number"
            yield plan.fault(call, f"{quote(column.name)} is {actual}, where {wanted} is needed")
    for column in plan.row_order.columns:
        if formulas.series([column]):
            yield plan.fault(ordering, f"{quote(column.name)} reads earlier rows, so it cannot say which they are")
    for name in (*loss.modelled_columns, loss.weights, KEEP.name):
        for use in expressions.reads.get(name or "", []):
            if use.text in tuned:
                effect = "which rows are scored" if name == KEEP.name else "the values that are scored"
                yield Fault(
                    use,
                    f"{quote(tuned[use.text])} cannot be tuned, because it changes {effect}, so that scores could not "
                    "be compared; give it one value",
                )


def leaks(plan: Plan) -> Iterator[str]:
    """Yield a warning for each factor, and for the first feature, that is computed from what its own row models."""
    formulas = plan.formulas
    answers = {name: formulas.cells(name) for name in plan.loss.modelled_columns}

    def leaked(name: str, partly: bool) -> str | None:
        """A column that is only a part of an answer, as the population is of a rate, is usually known before it."""
        read = formulas.cells(name)
        for answer, parts in answers.items():
            is_derived = name in formulas or answer in formulas
            if is_derived and parts & read and (partly or parts <= read):
                return (
                    f"is computed from the same row's {quote(min(parts & read))}, and the loss models {quote(answer)}; "
                    "unless that value is known beforehand, it leaks the answer and the scores are too good: read "
                    "earlier rows with `lag(...)`"
                )
        return None

    for name, call in plan.strata.items():
        if reason := leaked(call.c, partly=call.c in formulas):
            yield f"the factor {quote(name)} {reason}"
    for name in plan.loss.inputs if formulas.places else ():
        if reason := leaked(name, partly=False):
            yield f"the feature {quote(name)} {reason}"
            return
