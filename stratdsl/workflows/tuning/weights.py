"""How params reach the problem's penalty weights, found by checking the model at other values of the params."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple, TypeAlias

from stratdsl.graphs.calls import GraphCall
from stratdsl.language.plan import Plan
from stratdsl.terms.couplings import Laplacian
from stratdsl.terms.regularizers import Regularizer

PlanAt: TypeAlias = Callable[[Mapping[str, float]], Plan]

GRAPH_WEIGHTS = ("weight", "scale")


class Weight(NamedTuple):
    """A factor's weight or scale, the strength of the regularizer at a place in the sum, or the coupling's argument."""

    owner: str | int | None
    argument: str

    def call(self, plan: Plan) -> Any:
        if self.owner is None:
            return plan.coupling
        return plan.graphs[self.owner] if isinstance(self.owner, str) else plan.regularizers[self.owner]

    def value(self, plan: Plan) -> float:
        return getattr(self.call(plan), self.argument, None) or 0.0


INTERACTIONS = Weight(None, "interactions")


def changed_weights(plan: Plan, other: Plan) -> list[Weight]:
    every = [Weight(factor, argument) for factor in plan.graphs for argument in GRAPH_WEIGHTS]
    every += [Weight(place, "strength") for place in range(len(plan.regularizers))]
    return [weight for weight in [*every, INTERACTIONS] if weight.value(plan) != weight.value(other)]


def changed_otherwise(plan: Plan, other: Plan) -> list[object]:
    """The calls of `plan` that differ from the other's in more than their weights."""
    pairs = zip(plan.places, other.places, strict=True)
    calls = [call for (call, _), (twin, _) in pairs if call != twin and not _only_in_weights(call, twin)]
    return calls if plan.formulas == other.formulas else [*calls, plan.formulas]


def _only_in_weights(call: Any, twin: Any) -> bool:
    if not isinstance(call, GraphCall | Regularizer | Laplacian):
        return False
    arguments: Any = call
    names = [f.name for f in fields(arguments) if f.compare and getattr(call, f.name) != getattr(twin, f.name)]
    if isinstance(call, Regularizer):
        return len(names) == 1 and call.strength != twin.strength
    return set(names) <= {*GRAPH_WEIGHTS, INTERACTIONS.argument}
