"""Checks for calls that are each valid, but conflict with one another."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from stratdsl.data.prepare.steps import Step, Track
from stratdsl.errors import StratError, listing, quote, quoted
from stratdsl.graphs.calls import GraphCall
from stratdsl.language.diagnostics import Fault
from stratdsl.language.plan import Plan
from stratdsl.terms.couplings import Laplacian
from stratdsl.terms.regularizers import REGULARIZERS, Regularizer
from stratdsl.terms.space import DOMAINS


def conflicts(plan: Plan, graphs: Sequence[GraphCall], columns_known: bool) -> Iterator[Fault]:
    """Yield faults for the calls that conflict. Lesser conflicts are added to the plan's warnings."""
    checks: list[tuple[object, Callable[[], None]]] = [(plan.coupling, partial(plan.coupling.check, plan.loss.kind))]
    checks += [(call, partial(_check_graph, call, graphs, plan)) for call in graphs]
    checks += [(term, partial(_check_regularizer, term, plan)) for term in plan.regularizers]
    checks += [(step, partial(_check_step, step, plan)) for step in plan.steps if columns_known]
    for call, run in checks:
        try:
            run()
        except StratError as error:
            yield plan.fault(call, str(error))
    sparse = [quote(term.name) for term in plan.regularizers if term.sparsifies and term.strength]
    coupling = plan.coupling
    if sparse and isinstance(coupling, Laplacian) and (coupling.rank or coupling.interactions == math.inf):
        where = "under a limited rank" if coupling.rank else "in an additive model"
        plan.warnings.append(f"{where}, {listing(sparse)} makes entries small but not exactly zero")


def _check_graph(call: GraphCall, graphs: Sequence[GraphCall], plan: Plan) -> None:
    if next(other for other in graphs if other.strata == call.strata) is not call:
        raise StratError(f"{quote(call.strata)} is in the graph twice; give each factor one graph")
    asked = {"`scale`": call.scale is not None, "`order = 2`": getattr(call, "order", 1) == 2}
    for argument, given in asked.items():
        if given and not isinstance(plan.coupling, Laplacian):
            raise StratError(
                f"{argument} is for `coupling laplacian()`, not {quote(plan.coupling.name)}; drop one of the two"
            )
    if call.scale is None:
        return
    if not plan.loss.has_scale_part:
        raise StratError(
            f"`scale` weights the size of a precision or a regression's intercept, and this {quote(plan.loss.name)} "
            "has neither; leave it out"
        )
    if getattr(plan.coupling, "rank", None) and (call.scale == 0) != (getattr(call, "weight", 1) == 0):
        raise StratError("under a limited `rank`, `weight` and `scale` must both be zero or both be more; change one")


def _check_regularizer(term: Regularizer, plan: Plan) -> None:
    kind = plan.loss.kind
    if kind not in term.kinds:
        suitable = quoted([name for name in REGULARIZERS if kind in REGULARIZERS[name].kinds], 20)
        raise StratError(
            f"{quote(term.name)} means nothing on {kind}, which {quote(plan.loss.name)} fits; it can take {suitable}"
        )
    earlier = plan.regularizers[: next(i for i, other in enumerate(plan.regularizers) if other is term)]
    lo, hi = term.limits if term.strength else (-math.inf, math.inf)
    for other in earlier:
        if other.strength and max(lo, other.limits[0]) > min(hi, other.limits[1]):
            raise StratError(f"no value meets both {quote(other.name)} and {quote(term.name)}; widen or drop one")
    floor, ceiling = DOMAINS.get(kind, (-math.inf, math.inf))
    if hi <= floor or lo >= ceiling:
        raise StratError(
            f"{quote(term.name)} leaves no room for {kind}, which needs values in ({floor:g}, {ceiling:g})"
        )


def _check_step(step: Step, plan: Plan) -> None:
    if isinstance(step, Track):
        if not plan.loss.predictive.has_covariance:
            raise StratError(f"`track` forecasts a covariance, which {quote(plan.loss.name)} does not fit; drop it")
        if next(other for other in plan.steps if isinstance(other, Track)) is not step:
            raise StratError("a model can have one `track`; name all of its columns in the first")
    numeric = set(plan.loss.numeric)
    used = [column for column in step.cols if column in numeric]
    mixes = step.mixes and len(step.cols) > 1
    if not used or (mixes and len(used) < len(step.cols)):
        spare = next(column for column in step.cols if column not in numeric)
        raise StratError(f"the loss does not read {quote(spare)} as a number, so {quote(step.name)} cannot take it")
    if not step.affine:
        return
    plan.loss.check_step(step.name, used, mixes)
    for term in plan.regularizers:
        signs_only = all(limit in (0, math.inf, -math.inf) for limit in term.limits)
        would_break = mixes or (step.rescales and not signs_only)
        if term.constraint and would_break:
            raise StratError(
                f"{quote(term.name)} would hold for the prepared columns, and undoing {quote(step.name)} would "
                "break it; drop one of the two"
            )
        # After `track`, a sparse correction is what is wanted.
        if term.sparsifies and term.strength and mixes and not term.rotation_invariant and not isinstance(step, Track):
            plan.warnings.append(
                f"the zeros of {quote(term.name)} are in whitened coordinates, so the fit is not sparse in the data's "
                "own; use `standardize` to keep them"
            )
