"""What is wrong with a problem before any iteration: it is unbounded, or the data do not determine it."""

from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.diagnostics.free_directions import free_recession, not_unique, require_determined, unreachable
from stratdsl.diagnostics.penalties import outweighed
from stratdsl.diagnostics.unseen_cells import unpaired, vanishing_precision
from stratdsl.errors import StratError, plural, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.screening import doubtful
from stratdsl.terms.losses.base import Recession


def require_bounded(compiled: Compiled) -> None:
    """Refuse a problem with a recession direction, which must lie in the coupling's null space."""
    problem, count = compiled.problem, compiled.problem.graph.count
    datafit, components, terms = problem.loss, problem.graph.components, problem.regularizers
    apply, labels = compiled.statistics.apply, np.arange(count)
    # One theta for each component comes first, so that a larger null space is blamed only for what it causes.
    groups = int(components.max()) + 1
    _refuse(compiled, apply(lambda data: datafit.recession(data, groups, terms, False), components), components)
    if not problem.coupled[0]:  # the diagonal is free in each stratum
        _refuse(compiled, apply(lambda data: datafit.recession(data, count, terms, True)), labels)
        _refuse(compiled, apply(partial(datafit.uncoupled_recession, components=components, terms=terms)), components)
    if reason := vanishing_precision(compiled):
        with compiled.plan.blame(compiled.plan.loss):
            raise StratError(reason)
    require_determined(compiled)
    _refuse(compiled, free_recession(compiled), labels)


def refuse_collapse(compiled: Compiled, theta: Array, strata: Array) -> None:
    """Refuse a problem that is not convex, if its steps were taking a variance to zero in some strata."""
    if len(strata):
        _refuse(compiled, compiled.problem.loss.collapse(theta, strata, compiled.recipe.affine), np.arange(len(theta)))


def _refuse(compiled: Compiled, recession: Recession | None, groups: Array) -> None:
    """Raise the error, if there is a recession. `groups` gives each stratum's group, as the recession numbers them."""
    if recession is None:
        return
    strata = np.flatnonzero(np.isin(groups, recession.groups))
    where = f"in the {'stratum' if len(strata) == 1 else 'strata'} {compiled.recipe.describe_all(strata)}, "
    everywhere = len(strata) == len(groups) and groups.max() == 0
    message = f"the problem is unbounded: {'' if everywhere else where}{recession.cause}; {recession.cure}"
    with compiled.plan.blame(compiled.plan.loss):
        raise StratError("\nnote: ".join([message, *doubtful(compiled.notes)]))


def doubts(compiled: Compiled) -> list[str]:
    """Return warnings about strata that the data do not determine."""
    return _unreachable(compiled) + not_unique(compiled) + unpaired(compiled) + outweighed(compiled)


def _unreachable(compiled: Compiled) -> list[str]:
    """Return a warning about the components of the graph that have no training rows."""
    if not len(strata := np.flatnonzero(unreachable(compiled))):
        return []
    terms = quoted(term.name for term in compiled.problem.regularizers)
    basis = f"their value rests on {terms} alone" if terms else "nothing determines them, so they keep the pooled value"
    return [
        f"{plural(len(strata), 'stratum has', 'strata have')} no training rows and no path in the graph to any: "
        f"{compiled.recipe.describe_all(strata)}; {basis}"
    ]
