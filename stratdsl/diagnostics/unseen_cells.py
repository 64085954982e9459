"""Columns, and pairs of columns, that no training row of some strata has, under `missing = "keep"`.

The likelihood says nothing of such a column's precision. So a penalty on its size, which costs a column with rows
little, takes it to zero, unless the coupling or `shrink` holds it up.
"""

from collections.abc import Sequence

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.errors import listing, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.solvers.em.stationarity import count_pairs
from stratdsl.solvers.problem import Problem
from stratdsl.terms.losses.base import Parameters

_INFLATED = 100  # times the variance of the common model


def vanishing_precision(compiled: Compiled) -> str | None:
    """Say why there is no minimum, if a penalty takes to zero the precision of a column that a component lacks."""
    if not compiled.recipe.loss.pooled.has_holes:
        return None
    (lowering, held_up), components = _pull_near_zero(compiled.problem), compiled.problem.graph.components
    if not lowering or held_up:
        return None
    groups, unseen = _unseen_pairs(compiled, components)
    if not (absent := diagonals(unseen)).any():
        return None
    if len(columns := np.flatnonzero(absent.all(axis=0))):
        where, cure = "", "train on some rows that have it by changing the `split`"
    else:
        columns = np.flatnonzero(absent.any(axis=0))
        strata = np.flatnonzero(np.isin(components, groups[absent.any(axis=1)]))
        where = f" in or coupled to {compiled.recipe.describe_all(strata)}"
        cure = "couple these strata to others with a `graph`"
    return (
        f"no training row{where} has {_columns(compiled, columns)}, so nothing keeps {lowering} from taking its "
        f"variance to infinity; {cure}, leave it out, or add `regularize shrink(1)`"
    )


def inflated_variances(compiled: Compiled, fitted: Parameters, common: Parameters) -> list[str]:
    """Warn of the strata that lack a column, if the coupling or `shrink` was too weak to hold it up there."""
    if not compiled.recipe.loss.pooled.has_holes or not (lowering := _pull_near_zero(compiled.problem)[0]):
        return []
    strata, unseen = _unseen_pairs(compiled, None)
    inflated = diagonals(unseen) & (_INFLATED * diagonals(fitted["theta"][strata]) < diagonals(common["theta"]))
    if not len(columns := np.flatnonzero(inflated.any(axis=0))):
        return []
    return [
        f"in {compiled.recipe.describe_all(strata[inflated.any(axis=1)])}, no training row has "
        f"{_columns(compiled, columns)}, and {lowering} has made its variance over {_INFLATED} times the "
        "common model's; strengthen the coupling, or add `regularize shrink(1)`"
    ]


def _pull_near_zero(problem: Problem) -> tuple[str, bool]:
    """Return the names of the regularizers that take a small precision lower still, and whether another holds it up."""
    space, lowering, held_up = problem.loss.space, [], False
    small = 1e-6 * np.diag(np.diag(problem.loss.typical()))[None]
    for term in problem.regularizers:
        theta = small if term.sees_border else space.penalized(small)
        before, doubled = term.value(theta), term.value(2 * theta)
        if doubled > before and not term.constraint:
            lowering.append(quote(term.name))
        held_up |= doubled < before or term.limits[0] > 0
    return listing(lowering) if lowering else "", held_up


def _unseen_pairs(compiled: Compiled, labels: Array | None) -> tuple[Array, Array]:
    """Return the strata with rows, or their groups by `labels`, and the (groups, n, n) pairs that they lack."""
    recipe = compiled.recipe
    counted = compiled.machine.summarize(
        compiled.training, lambda block: count_pairs(recipe.training_batch(block)), compiled.rows
    )
    return counted.apply(lambda pairs: (pairs.strata, pairs.arrays["moment"] == 0), labels)


def unpaired(compiled: Compiled) -> list[str]:
    """Return warnings about the columns that no training row has together, in some component of the graph."""
    recipe, components = compiled.recipe, compiled.problem.graph.components
    if not recipe.loss.pooled.has_holes:
        return []
    groups, unseen = _unseen_pairs(compiled, components)
    nowhere = unseen.all(axis=0)
    absent, warnings = np.diag(nowhere), []
    if absent.any():
        warnings.append(
            f"no training row has {_columns(compiled, np.flatnonzero(absent))}, so the fit only "
            "guesses that it is independent of the other columns and of their typical size, and held-out scores rest "
            "on that guess; train on some rows that have it by changing the `split`, or leave it out"
        )
    if pairs := _pairs(nowhere & ~absent & ~absent[:, None], recipe.loss.numeric):
        warnings.append(
            f"no training row has {pairs}, so the data do not determine how they covary; leave one of them out, or "
            "add rows that have both"
        )
    only_elsewhere = unseen & ~nowhere
    if pairs := _pairs(np.asarray(only_elsewhere.any(axis=0)), recipe.loss.numeric):
        strata = np.flatnonzero(np.isin(components, groups[only_elsewhere.any(axis=(1, 2))]))
        warnings.append(
            f"in {recipe.describe_all(strata)}, some covariances rest on no data, as no training row there or in a "
            f"coupled stratum has {pairs}; couple the strata with a `graph`, or add `regularize shrink(1)`"
        )
    return warnings


def _columns(compiled: Compiled, columns: Array) -> str:
    return quoted(compiled.recipe.loss.numeric[j] for j in columns)


def _pairs(marks: Array, names: Sequence[str], most: int = 5) -> str:
    """Put in words the columns marked on the diagonal, and the marked pairs of the others."""
    alone = np.diag(marks)
    pairs = np.argwhere(np.triu(marks & ~alone & ~alone[:, None]))
    phrases = [quote(names[j]) for j in np.flatnonzero(alone).tolist()]
    phrases += [f"both {quote(names[i])} and {quote(names[j])}" for i, j in pairs[:most]]
    if (more := int(alone.sum()) + len(pairs) - most) > 0:
        phrases[most:] = [f"{more:,} more such"]
    return ", or ".join(phrases)
