"""What is wrong with a problem before any iteration: it is unbounded, or the data do not determine it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.diagnostics.free_directions import free_recession, require_determined, undetermined_strata
from stratdsl.diagnostics.screening import doubtful
from stratdsl.diagnostics.unseen_cells import unpaired, vanishing_precision
from stratdsl.errors import StratError, listing, plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.solvers.decomposition.rules import SPLITTING
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.base import Recession
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.space import COEFFICIENTS, PRECISION, RATE

if TYPE_CHECKING:
    from stratdsl.compiler.building import Compiled

# A penalty outweighs the data at this many times the loss of all the rows, or of an average stratum's. A stratum can
# bear far more than its own rows' worth, as the coupling lends it its neighbours'.
_OF_ALL_ROWS, _OF_ONE_STRATUM = 3, 100


def require_bounded(compiled: "Compiled") -> None:
    """Refuse a problem with a recession direction, which must lie in the coupling's null space."""
    problem, count = compiled.problem, compiled.problem.graph.count
    datafit, components, terms = problem.loss, problem.graph.components, problem.regularizers
    # For each search: the groups of strata that its result names, how its summary is grouped, and the search.
    searches: list[tuple[Array, Array | None, Callable[[Summary], Recession | None]]] = [
        (components, components, lambda own: datafit.recession(own, int(components.max()) + 1, terms, False))
    ]
    if not problem.coupled[0]:
        searches += [
            (np.arange(count), None, lambda own: datafit.recession(own, count, terms, True)),
            (components, None, partial(datafit.uncoupled_recession, components=components, terms=terms)),
        ]
    for groups, given, search in searches:
        if (recession := compiled.statistics.apply(search, given)) is not None:
            _refuse(compiled, recession, groups)
    if reason := vanishing_precision(compiled):
        with compiled.plan.blame(compiled.plan.loss):
            raise StratError(reason)
    require_determined(compiled)
    if (recession := free_recession(compiled)) is not None:
        _refuse(compiled, recession, np.arange(count))


def refuse_collapse(compiled: "Compiled", theta: Array, strata: Array) -> None:
    """Refuse a problem that is not convex, if its steps were taking a variance to zero in some strata."""
    loss, datafit = compiled.recipe.loss, compiled.problem.loss
    if not len(strata) or not isinstance(datafit, ExpectedFit):
        return
    both = np.r_[theta[strata[:1]], datafit.pooled_theta]
    precision, pooled = diagonals(datafit.publish(both, compiled.recipe.affine)["theta"])
    growing = np.flatnonzero(precision / pooled > 1e-3 * (precision / pooled).max())
    names = listing([quote(loss.numeric[j]) for j in growing], 8)
    causes = ["too few rows have all of those cells, or they are dependent"] * loss.pooled.has_holes
    causes += ["too many rows are equal or in line for a t"] * (loss.student_df != math.inf)
    cause = f"the likelihood rises without limit as a variance of {names} falls to zero, because {', or '.join(causes)}"
    cure = "add `regularize shrink(1)`"
    if len(flat := np.flatnonzero(np.diag(loss.pooled.covariance if loss.centred else loss.pooled.second_moment) == 0)):
        cause, cure = f"{quote(loss.numeric[flat[0]])} is the same in every training row that has it", "leave it out"
    _refuse(compiled, Recession(strata, cause, cure), np.arange(len(theta)))


def _refuse(compiled: "Compiled", recession: Recession, groups: Array) -> None:
    strata = np.flatnonzero(np.isin(groups, recession.groups))
    where = f"in the {'stratum' if len(strata) == 1 else 'strata'} {compiled.recipe.describe_all(strata)}, "
    everywhere = len(strata) == len(groups) and groups.max() == 0
    message = f"the problem is unbounded: {'' if everywhere else where}{recession.cause}; {recession.cure}"
    with compiled.plan.blame(compiled.plan.loss):
        raise StratError("\nnote: ".join([message, *doubtful(compiled.notes)]))


def doubts(compiled: "Compiled") -> list[str]:
    """Warnings about strata that the data do not determine."""
    return _unreachable(compiled) + _undetermined(compiled) + unpaired(compiled) + _outweighed(compiled)


def _outweighed(compiled: "Compiled") -> list[str]:
    """A warning for each penalty that charges far more for a theta of the data's own size than the rows could gain."""
    loss, warnings = compiled.recipe.loss, []
    limit = min(_OF_ALL_ROWS, _OF_ONE_STRATUM / np.count_nonzero(compiled.rows))
    for term in compiled.problem.regularizers:
        if loss.kind == PRECISION and type(term) in SPLITTING and len(loss.numeric) > 2:
            term = term.bind(replace(term.setting, shape=(2, 2)))  # two columns cost the same among any number
        # Constraints have no strength, and `shrink` and `neg_log` do not pull towards zero.
        if term.constraint or term.sees_border or term.rewards_growth or term.value(np.zeros((1, *term.setting.shape))):
            continue
        for names, theta, gain in _typical_entries(loss, term.setting.shape):
            if limit < (ratio := term.value(theta[None]) / gain) < math.inf:
                scale = "" if loss.kind == RATE else "add `prepare standardize(...)`, or "
                warnings.append(
                    f"{quote(term.name)} outweighs the data in the units of {listing(list(map(quote, names)))}, so the "
                    f"fit says little about the rows; {'' if compiled.plan.steps else scale}lower its strength from "
                    f"{term.strength:g} to about {_rounded(term.strength * limit / ratio / 1000)}"
                )
                break
    return warnings


def _rounded(value: float) -> str:
    return f"{float(f'{value:.0e}'):g}"


def _typical_entries(loss: Loss, shape: tuple[int, ...]) -> Iterator[tuple[list[str], Array, float]]:
    """The entries of theta that the columns' units make largest, one at a time.

    For each: its columns, a theta with only that entry at its natural size, and the scale of the loss along it.
    """
    pooled, theta = loss.pooled, np.zeros(shape)
    squares = np.diag(pooled.covariance).real + (0 if loss.centred else np.abs(pooled.mean) ** 2)
    sizes, cost = loss.typical_response()
    if loss.kind == RATE and cost > 0:
        yield [loss.numeric[0]], theta + sizes[0], pooled.weight * cost
    if loss.kind not in (PRECISION, COEFFICIENTS) or not (names := loss.inputs or loss.numeric):
        return
    smallest = [int(j) for j in np.argsort(squares[: len(names)]) if squares[j] > 0][:2]
    if loss.kind == PRECISION:
        places = smallest if shape[0] == len(names) else [0, 1]
        for j, place in zip(smallest, places, strict=False):
            i, theta = smallest[0], np.zeros(shape)
            theta[places[0], place] = theta[place, places[0]] = 1 / math.sqrt(squares[i]) / math.sqrt(squares[j])
            yield [names[k] for k in sorted({i, j})], theta, pooled.weight
    elif smallest and loss.inputs and sizes.any():
        theta[smallest[0]] = (sizes / np.sqrt(squares[smallest[0]])).reshape(-1 if len(shape) > 1 else ())
        yield [names[smallest[0]]], theta, pooled.weight * cost * theta[0].size / len(sizes)


def _undetermined(compiled: "Compiled") -> list[str]:
    problem, components = compiled.problem, compiled.problem.graph.components
    if not compiled.recipe.loss.inputs:
        return []
    groups = compiled.statistics.apply(partial(problem.loss.undetermined, terms=problem.regularizers), components)
    if not len(strata := np.union1d(np.flatnonzero(np.isin(components, groups)), undetermined_strata(compiled))):
        return []
    where = "" if len(strata) == len(components) else f" in {compiled.recipe.describe_all(strata)}"
    return [
        f"the coefficients are not unique{where}: there are too few rows, or the features are constant or linearly "
        "dependent; drop a feature, couple the strata, or add `regularize sum_squares(...)`"
    ]


def _unreachable(compiled: "Compiled") -> list[str]:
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
