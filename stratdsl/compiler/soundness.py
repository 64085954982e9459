"""What is wrong with a problem before any iteration: it is unbounded, or parts of it have no data."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from stratdsl.arrays import Array
from stratdsl.compiler.building import Compiled
from stratdsl.errors import StratError, listing, plural, quote
from stratdsl.losses import Loss
from stratdsl.losses.base import Escape
from stratdsl.losses.summary import Summary
from stratdsl.regularizers import Regularizer


def require_bounded(compiled: Compiled) -> None:
    """A coupling grows wherever neighbours part, so only what is shared by a component, or not coupled, can escape."""
    problem, count = compiled.problem, compiled.problem.graph.count
    components, terms = problem.graph.components, problem.regularizers
    # The groups that an escape names, those that its search is given, and the search.
    searches: list[tuple[Array, Array | None, Callable[[Summary], Escape | None]]] = [
        (components, components, partial(_escape, problem.loss, int(components.max()) + 1, terms, False))
    ]
    if not problem.coupled[0]:
        searches += [
            (np.arange(count), None, partial(_escape, problem.loss, count, terms, True)),
            (components, None, partial(problem.loss.uncoupled_escape, components=components, terms=terms)),
        ]
    for groups, given, search in searches:
        if (escape := compiled.statistics.apply(search, given)) is not None:
            strata = np.flatnonzero(np.isin(groups, escape.groups))
            where = f"in the {'stratum' if len(strata) == 1 else 'strata'} {compiled.recipe.describe_all(strata)}, "
            everywhere = len(strata) == count and (count == 1 or groups.max() == 0)
            with compiled.plan.blame(compiled.plan.loss):
                raise StratError(
                    f"the problem is unbounded: {'' if everywhere else where}{escape.cause}; {escape.cure}"
                )


def _escape(loss: Loss, count: int, terms: Sequence[Regularizer], diagonal: bool, grouped: Summary) -> Escape | None:
    return loss.escape(grouped, count, terms, diagonal)


def doubts(compiled: Compiled) -> list[str]:
    """Warnings about strata that the data do not determine."""
    return _stranded(compiled) + _undetermined(compiled)


def _undetermined(compiled: Compiled) -> list[str]:
    problem, components = compiled.problem, compiled.problem.graph.components
    if not problem.loss.inputs:
        return []
    groups = compiled.statistics.apply(partial(problem.loss.undetermined, terms=problem.regularizers), components)
    if not len(strata := np.flatnonzero(np.isin(components, groups))):
        return []
    where = "" if len(strata) == len(components) else f" in {compiled.recipe.describe_all(strata)}"
    return [
        f"the coefficients are not unique{where}: there are too few rows, or the features are constant or linearly "
        "dependent; drop a feature, couple the strata, or add `regularize sum_squares(...)`"
    ]


def _stranded(compiled: Compiled) -> list[str]:
    """A warning about the components of the graph that have no training rows."""
    components = compiled.problem.graph.components
    strata = np.flatnonzero((np.bincount(components, compiled.rows) == 0)[components])
    if not len(strata):
        return []
    terms = listing([quote(term.name) for term in compiled.problem.regularizers])
    basis = f"their value rests on {terms} alone" if terms else "nothing determines them, so they keep the pooled value"
    return [
        f"{plural(len(strata), 'stratum has', 'strata have')} no training rows and no path in the graph to any: "
        f"{compiled.recipe.describe_all(strata)}; {basis}"
    ]
