"""Learning the recipe from the training rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.levels.matching import learn_levels, ordered
from stratdsl.data.order_statistics import ROW_WEIGHTS
from stratdsl.data.prepare.moments import moments
from stratdsl.data.prepare.pooling import IncompleteRows, pool
from stratdsl.data.prepare.steps import STEPS, Preparation, Step, Track
from stratdsl.data.recipe import Recipe
from stratdsl.data.strata import Axis
from stratdsl.data.strata.discrete import Categories, learn_labels
from stratdsl.data.table import Table
from stratdsl.errors import StratError, quote, quoted, suggest
from stratdsl.graphs.calls import Cycle, Edges, Network, Path
from stratdsl.language.plan import Plan
from stratdsl.numerics.grouping import places
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.losses.base import Loss, Pooled
from stratdsl.terms.losses.indicators import redundant
from stratdsl.tracking.learning import learn_tracking


def read_networks(plan: Plan, graphs: Mapping[str, Any]) -> dict[str, Network]:
    """Return the irregular graphs by factor, at unit weight: the caller's own, or else those read from edge lists."""
    if not graphs and not any(isinstance(call, Edges) for call in plan.graphs.values()):
        return {}
    from stratdsl.data.strata.networks import from_networkx, read_edges  # networkx is slow to import

    networks = {}
    for name, network in graphs.items():
        if name not in plan.strata:
            raise StratError(f"no factor {quote(name)} to give a graph{suggest(str(name), plan.strata, 'factors')}")
        networks[name] = from_networkx(network, name)
    for name, call in plan.graphs.items():
        if isinstance(call, Edges) and call.file and name not in networks:
            with plan.blame(call):
                networks[name] = read_edges(call)
    return networks


def learn_recipe(
    plan: Plan,
    training: Table,
    networks: Mapping[str, Network],
    notes: list[str],
    approve: Callable[[tuple[int, ...], int], object],
    may_rotate: bool,
) -> tuple[Recipe, Table]:
    """Return the recipe, and the training rows with what it needs to prepare them.

    `approve` is called with the strata's shape and the number of classes, before any array of that size is made.
    """
    weights = plan.loss.weights
    weighted = training.adding(ROW_WEIGHTS, lambda block: block.weights(weights)) if weights else training
    axes = tuple(_learn_axis(plan, name, weighted, networks.get(name), notes) for name in plan.strata)
    loss, classes = plan.loss, tuple[str, ...]()
    if loss.label:
        with plan.blame(loss):
            classes = loss.classes(learn_labels(training, Column(loss.label, Kind.LABEL), notes).labels)
    approve(tuple(len(axis.levels) for axis in axes), len(classes))
    preparation = Preparation(loss.numeric, np.zeros(len(loss.numeric)))
    for step in plan.steps:
        with plan.blame(step):
            if loss.takes_complex and not step.takes_complex:
                _require_real(step, training, loss.numeric)
            preparation = step.learn(preparation, training, loss)
            if isinstance(step, Track):
                learned, training = learn_tracking(step, preparation, training, plan.row_order, loss.weights, notes)
                preparation = Preparation(loss.numeric, np.zeros(len(loss.numeric)), tracking=learned)
    if not plan.penalized and (baselines := redundant(loss.inputs, intercept=bool(loss.centred))):
        # Nothing else would settle these indicators' coefficients, so they are held at zero.
        preparation = preparation.times(np.diag(~np.isin(np.arange(len(loss.numeric)), baselines)).astype(float))
    optional = loss.optional_columns
    has_holes = bool(optional) and any(list(training.scan(lambda block: np.isnan(block.numbers(optional)).any())))
    pooled = _pooled(training, preparation, loss, has_holes)
    may_rotate &= all(term.rotation_invariant for term in plan.regularizers) and not isinstance(plan.coupling, EdgeNorm)
    loss = loss.learn(replace(pooled, classes=classes, may_rotate=may_rotate, has_holes=has_holes))
    notes += loss.cautions()
    return Recipe(axes, preparation, loss, plan.row_order), training


def _require_real(step: Step, training: Table, names: Sequence[str]) -> None:
    if any(list(training.scan(partial(Block.has_complex, names=names)))):
        suitable = quoted([name for name in STEPS if STEPS[name].takes_complex], 20)
        raise StratError(f"{quote(step.name)} needs real columns, and these are complex; they can take {suitable}")


def _pooled(training: Table, preparation: Preparation, loss: Loss, has_holes: bool) -> Pooled:
    """Return the training rows as one stratum, in prepared coordinates."""
    if not has_holes and loss.predictive.student_df == math.inf:
        overall = moments(training, preparation.training, loss.weights)
        return Pooled(overall.weight, overall.mean, overall.covariance)

    def rows(block: Block) -> IncompleteRows:
        if has_holes and preparation.tracking:
            return IncompleteRows(*preparation.with_holes(block), block.weights(loss.weights))
        return IncompleteRows.of(preparation.unmixed if has_holes else preparation.training, loss.weights, block)

    pooled, matrix = pool(training, rows, bool(loss.centred), loss.predictive.student_df), preparation.matrix
    if matrix is None or not has_holes or preparation.tracking:
        return pooled
    covariance = matrix.T @ pooled.covariance @ matrix
    return replace(pooled, mean=pooled.mean @ matrix, covariance=(covariance + covariance.T) / 2)


def _islands(network: Network, training: Table, column: Column) -> list[str]:
    """List the training rows' labels that the graph lacks, if its file counts that many unnamed levels."""
    labels = learn_levels(training, column).labels if network.islands else ()
    lacking = [label for label, place in zip(labels, places(labels, list(network.network)), strict=True) if place < 0]
    return lacking if len(lacking) <= network.islands else []


def _learn_axis(plan: Plan, name: str, training: Table, network: Network | None, notes: list[str]) -> Axis:
    call = plan.strata[name]
    notes += network.notes if network else ()
    with plan.blame(call):
        if isinstance(call, Categories) and call.levels is None:
            if network is not None:
                levels = ordered([*network.network, *_islands(network, training, call.column)])
                return Axis(name, call, levels, origin=network.origin)
            if isinstance(graph := plan.graphs.get(name), Path | Cycle):
                return call.learn_path(name, training, isinstance(graph, Cycle), notes)
        return call.learn(name, training, notes)
