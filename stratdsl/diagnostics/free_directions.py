"""What the rows must determine in the coupling's null space, above all beyond one theta for each component.

That is a straight line under `order = 2`, and the part of theta that a `weight` or a `scale` of zero leaves uncoupled.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.errors import StratError, plural, quoted
from stratdsl.graphs.null_space import SparseNullSpace, null_space_of, only_constants, undetermined
from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Components, Graph
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.problem import Problem
from stratdsl.terms.losses.base import Recession
from stratdsl.terms.losses.indicators import redundant
from stratdsl.terms.losses.recession import RecessionCone
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import fold


def require_determined(compiled: Compiled) -> None:
    """Refuse a model in which neither rows nor the coupling say anything about some strata that are linked to rows."""
    problem = compiled.problem
    if only_constants(problem.parts):
        return
    seen = (compiled.rows > 0) | unreachable(compiled)
    for part in problem.parts:
        if _held(problem, part) or not len(strata := np.flatnonzero(undetermined(part.graph, seen))):
            continue
        axis, reason, cure = _freedom(compiled, part)
        with compiled.plan.blame(compiled.plan.graphs.get(compiled.recipe.axes[axis].name)):
            raise StratError(
                f"the training rows do not determine {plural(len(strata), 'stratum', 'strata')}, "
                f"{compiled.recipe.describe_all(strata)}: {reason}, and too few strata have rows; {cure}"
            )


def _held(problem: Problem, part: Part) -> bool:
    """Say whether a regularizer determines this part of theta in a stratum without rows."""
    space, folded = problem.loss.space, fold(problem.regularizers, problem.loss.absorbs)[0]
    norm = any(term.confines.all() and not term.constraint for term in problem.regularizers)
    confined = folded.ridge or (space.is_unconstrained and norm)
    spared = part.coordinates(1.0 * (problem.coupled & ~space.is_penalized)[None])
    return bool(folded.rows or (confined and not spared.any()))


def _freedom(compiled: Compiled, part: Part) -> tuple[int, str, str]:
    """Return the first axis along which this part has more than a constant free, why, and the way out."""
    zeros, trends = [axis for axis in compiled.problem.graph.links if axis not in part.graph.links], part.graph.trends
    names, reasons, cures = [axis.name for axis in compiled.recipe.axes], [], []
    if zeros:
        what = "the scale" if part.is_scale else "all but the scale"
        reasons.append(f"`{part.argument} = 0` leaves {what} uncoupled along {quoted(names[axis] for axis in zeros)}")
        cures.append(f"make `{part.argument}` more than zero")
    if trends:
        reasons.append(f"`order = 2` makes a straight line along {quoted(names[axis] for axis in trends)} free")
        cures.append("use `order = 1`")
    if len(part.graph.null_graphs) > 1 and not reasons:
        reasons.append("a main effect is free on each level that no edge joins to the others")
        cures.append("join those levels with a `graph`")
    return [*zeros, *trends, 0][0], " and ".join(reasons), " or ".join(cures)


def free_recession(compiled: Compiled) -> Recession | None:
    """Find a recession direction that varies within a component. Its `groups` are the strata that it moves."""
    problem = compiled.problem
    if only_constants(problem.parts):
        return None
    search = _vector_recession if problem.loss.space.is_unconstrained else _cone_recession
    if (recession := compiled.statistics.apply(partial(search, problem))) is None:
        return None
    loose = [part for part in problem.parts if part.graph.trends or len(part.graph.links) < len(problem.graph.links)]
    _, reason, cure = _freedom(compiled, [*loose, *problem.parts][0])
    return replace(recession, cause=f"{reason}, and there {recession.cause}", cure=f"{cure}, or {recession.cure}")


def _vector_recession(problem: Problem, data: Summary) -> Recession | None:
    if (margins := problem.loss.margins(data)) is None:
        return None
    space = problem.loss.space
    basis = SparseNullSpace(problem.parts, space, slice(None), Serial())
    direction = RecessionCone(space, problem.regularizers).falling_direction(basis.matrix, *margins)
    if direction is None:
        return None
    sizes = np.abs(direction).max(axis=1)
    cause = "the rows are fitted ever better as theta grows, as when some outcome is absent or can be separated"
    return Recession(np.flatnonzero(sizes > 1e-9 * sizes.max()), cause, "use coarser strata")


def _cone_recession(problem: Problem, data: Summary) -> Recession | None:
    """Where theta lies in a cone, so does a direction. A multilinear one does if its values at the corners do.

    So it is a sum of directions that are each zero at all corners but one, and the corners are searched one by one.
    """
    graph = problem.graph
    whole = itertools.chain.from_iterable(_at_corners(problem, data, each, each) for each in graph.null_graphs)
    if problem.apart is None:
        return next((recession for _, recession in whole), None)
    shape, scale = problem.apart
    # With the trace held equal, the shape can grow only if it can in every stratum of a component.
    if len(shape.links) < len(graph.links) and len(shape.null_graphs) == 1:
        for moved, recession in _at_corners(problem, data, shape, graph):
            bounded = np.setdiff1d(moved, recession.groups)
            if len(strata := recession.groups[~np.isin(graph.components[recession.groups], graph.components[bounded])]):
                return replace(recession, groups=strata)
    # The identity alone can grow only where every row is zero.
    identity = (_at_corners(problem, _traces(problem, data), each, each) for each in scale.null_graphs)
    return next((recession for _, recession in itertools.chain(whole, *identity)), None)


def _at_corners(problem: Problem, data: Summary, joined: Graph, trending: Graph) -> Iterator[tuple[Array, Recession]]:
    """Yield the recessions that move one corner of `trending`, with one direction for each component of `joined`.

    Each comes after the strata that its corner moves, and its `groups` are strata.
    """
    labels = joined.components
    for moved in map(np.flatnonzero, _corners(trending)):
        grouped = data.take(moved).regroup(labels[moved])
        if recession := problem.loss.recession(grouped, int(labels.max()) + 1, problem.regularizers, False):
            yield moved, replace(recession, groups=moved[np.isin(labels[moved], recession.groups)])


def _corners(graph: Graph) -> Iterator[Array]:
    """Yield a (K,) mask for each corner of the axes with free lines: where its multilinear function is not zero."""
    levels = np.unravel_index(np.arange(graph.count), graph.shape)
    for ends in itertools.product(*[(0, graph.shape[axis] - 1) for axis in graph.trends]):
        kept = np.ones(graph.count, bool)
        for axis, end in zip(graph.trends, ends, strict=True):
            kept &= levels[axis] != end
        yield kept


def _traces(problem: Problem, data: Summary) -> Summary:
    """Return a Gaussian's summary as the identity sees it: each moment is its trace times I, with any corner."""
    space, moments = problem.loss.space, data.arrays["moment"] * np.eye(problem.loss.space.rows)
    inner = diagonals(space.penalized(moments))
    inner[...] = inner.mean(axis=1, keepdims=True)
    return replace(data, arrays=data.arrays | {"moment": moments})


def not_unique(compiled: Compiled) -> list[str]:
    """Warn of the strata in which a regression's coefficients can move in the null space, and change no prediction."""
    problem, fit, labels = compiled.problem, compiled.problem.loss, compiled.problem.graph.components
    if problem.regularizers or not fit.loss.inputs:
        return []
    null_space = null_space_of(
        problem.parts, fit.space, Components(labels, int(labels.max()) + 1, Serial()), slice(None)
    )
    cells = null_space.cells
    grams = compiled.statistics.apply(partial(fit.design_grams, count=cells.count), cells.labels)
    if grams is None:
        return []
    # Strata that no rows reach have a warning of their own, and a baseline's indicator is held at zero.
    grams[cells.labels[unreachable(compiled)]] = np.eye(fit.space.rows)
    diagonals(grams)[:, redundant(fit.loss.inputs, bool(fit.loss.centred))] = 1
    if not len(strata := np.flatnonzero(null_space.undetermined(grams))):
        return []
    where = "" if len(strata) == len(compiled.rows) else f" in {compiled.recipe.describe_all(strata)}"
    return [
        f"the coefficients are not unique{where}: there are too few rows, or the features are constant or linearly "
        "dependent; drop a feature, couple the strata, or add `regularize sum_squares(...)`"
    ]


def unreachable(compiled: Compiled) -> Array:
    """Mark the strata whose component of the graph has no training rows."""
    components = compiled.problem.graph.components
    return (np.bincount(components, compiled.rows) == 0)[components]
