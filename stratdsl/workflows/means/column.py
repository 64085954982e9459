"""The first stage for one column: minimize sum w (y - mu_k)² + mu' L mu / 2, which is a plan with `squared`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiled, Compiler
from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.prepare.steps import Preparation
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import VALIDATE
from stratdsl.data.table import Table
from stratdsl.graphs.calls import Edges
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import inverse, unit_diagonal
from stratdsl.parallel.communicator import Layout, Serial
from stratdsl.runtime.machine import LocalStatistics, merged
from stratdsl.solvers.coupling import QuadraticCoupling
from stratdsl.solvers.hessian import Hessian
from stratdsl.terms.couplings import Laplacian
from stratdsl.terms.curvature import Blocks
from stratdsl.terms.losses.base import Pooled
from stratdsl.terms.losses.gaussian.holes import complete
from stratdsl.terms.losses.gaussian.tails import mixing_weights
from stratdsl.terms.losses.squared import Squared
from stratdsl.terms.losses.summary import Summary

# Every stratum gets this share of a row at the pooled mean, which settles whatever the rows and the graph leave free.
_ANCHOR = 1e-8
_BUDGET = 2e7  # operations, up to which the Hessian is factorized for the leverages
_PROBES, _CHEAP_PROBES = 13, 499  # primes, so that neighbours in a product seldom share a probe
_VALUE, _WEIGHT = "(value)", "(weight)"


@dataclass(frozen=True)
class Smoothing:
    """How one column's mean is smoothed."""

    weights: dict[str, float]  # by factor
    order: int  # of the differences, on the graphs that have a choice
    interactions: float


def centre(joint: Compiled) -> Array:
    """Return the pooled mean of the columns before the matrix of `prepare` mixes them."""
    return joint.recipe.preparation.raw(joint.recipe.loss.pooled.mean)


def _cells(recipe: Recipe, origin: Array, block: Block) -> tuple[Array, Array]:
    """Return the (rows, columns) values about the origin and their weights, with each part of a complex one apart.

    A hole has no weight. Under a t, a row has less the further it lies from the means that the recipe has so far.
    """
    cells = np.ascontiguousarray(recipe.preparation.unmixed(block) - origin).view(float)
    weights, pooled = block.weights(recipe.loss.weights), recipe.loss.pooled
    if np.isfinite(pooled.df) and len(block):
        scale, units = unit_diagonal(pooled.covariance[None])
        batch, precision = recipe.training_batch(block), inverse(scale + 1e-10 * np.eye(units.size)) / (units.T * units)
        rows = complete(precision, 0 * batch.strata, batch.numbers - pooled.mean, batch.holes, batch.matrix)
        weights = weights * mixing_weights(rows.squares, rows.counts, pooled.df)
    return np.nan_to_num(cells), weights[:, None] * ~np.isnan(cells)


def _sums(recipe: Recipe, origin: Array, block: Block) -> Summary | None:
    if not len(block):
        return None
    cells, weights = _cells(recipe, origin, block)
    fractions = block.weights(recipe.loss.weights)[:, None] % 1 * weights
    terms = [weights, weights * cells, weights * cells**2, weights > 0, weights**2, fractions]
    return Summary.of(recipe.locate(block, False)[0], {"sums": np.stack(terms, axis=2)}, additive=True)


@dataclass(frozen=True)
class Sums:
    """One column's sums over some rows, each of shape (K,)."""

    weight: Array
    total: Array  # of w y
    squares: Array  # of w y²
    rows: Array
    squared_weights: Array
    fractions: Array  # zero if every weight is a whole number

    @staticmethod
    def of_columns(recipe: Recipe, origin: Array, table: Table) -> list["Sums"]:
        """The list is empty if no row is in a stratum."""
        parts = [part for part in table.scan(partial(_sums, recipe, origin)) if part is not None]
        return [Sums(*sums) for sums in merged(parts).dense("sums", recipe.count).transpose(1, 2, 0)] if parts else []

    @property
    def anchored(self) -> Array:
        return self.weight + _ANCHOR * (self.weight.sum() / max(self.rows.sum(), 1) or 1)

    @property
    def shares(self) -> Array:
        """A typical row's share of its stratum. Whole weights count rows, and others say how much each matters."""
        return self.squared_weights / self.anchored**2 if self.fractions.any() else 1 / self.anchored


@dataclass(frozen=True)
class Smoother:
    """It poses one column's problem on the strata of `joint`, the same model under `mean = true`."""

    compiler: Compiler
    joint: Compiled
    sums: Sums

    def compile(self, smoothing: Smoothing) -> Compiled:
        """Its statistics are three numbers a stratum, so it is solved here even if the rows are on a cluster."""
        joint, sums, weights = self.joint, self.sums, self.sums.anchored
        pooled = Pooled(weights.sum(), np.zeros(1), np.full((1, 1), sums.squares.sum() / weights.sum()))
        loss = Squared((_VALUE,), weights=_WEIGHT).learn(pooled)
        recipe = Recipe(joint.recipe.axes, Preparation(loss.numeric, np.zeros(1)), loss, joint.recipe.order)
        plan = replace(joint.plan, loss=loss, graphs=dict(self._graphs(smoothing)), regularizers=[], steps=[])
        plan.coupling = Laplacian(interactions=smoothing.interactions)
        moments = np.column_stack([weights, sums.total, sums.total, sums.squares]).reshape(-1, 2, 2)
        statistics = LocalStatistics(Summary(np.arange(recipe.count), {"weight": weights, "moment": moments}, True), 1)
        problem = self.compiler.problem(plan, recipe, 0)[0]
        return replace(joint, plan=plan, recipe=recipe, statistics=statistics, rows=sums.rows, problem=problem)

    def _graphs(self, smoothing: Smoothing) -> Iterator[tuple[str, Any]]:
        for axis in (axis for axis in self.joint.recipe.axes if axis.name in smoothing.weights):
            call: Any = Edges(axis.name) if axis.name in self.compiler.networks else self.joint.plan.graphs[axis.name]
            call = replace(call, weight=smoothing.weights[axis.name], scale=None)
            order = smoothing.order if len(axis.levels) > 2 else 1
            yield axis.name, replace(call, order=order) if hasattr(call, "order") else call

    def hessian(self, smoothing: Smoothing, budget: float = 0.0) -> Hessian:
        """Return 2 W + L, for the strata's weights W."""
        problem = self.compile(smoothing).problem
        space, layout = problem.loss.space, Layout(Serial(), problem.graph.count, 1)
        coupling = QuadraticCoupling(space, problem.graph, problem.parts, np.ones(1), layout)
        return Hessian(coupling, Blocks(space, 2 * self.sums.anchored[:, None, None]), budget=budget)

    def means(self, hessian: Hessian) -> Array:
        """Return the (K,) minimizer, without a certificate."""
        return hessian.solve(2 * self.sums.total[:, None, None], 1e-6)[0].ravel()

    def traces(self, smoothing: Smoothing) -> Array:
        """Return the (K,) sums of the leverages in each stratum: the diagonal of 2 W^½ (2 W + L)⁻¹ W^½.

        Where there are more strata than probes, each probe serves several, with random signs.
        """
        hessian, sums = self.hessian(smoothing, _BUDGET), self.sums
        places = np.arange(len(sums.weight))
        count = min(_CHEAP_PROBES if hessian.factorizes else _PROBES, len(places))
        roots = np.sqrt(2 * sums.weight) * np.random.default_rng(0).choice([-1, 1], len(places))
        probes = roots[:, None] * (places[:, None] % count == np.arange(count))
        return roots * hessian.solve(probes[:, :, None], 1e-3)[0][places, places % count, 0]


class HeldOut:
    """The rows that one fold holds out, with each column's training rows in `smoothers`."""

    def __init__(self, compiler: Compiler, joint: Compiled) -> None:
        self._recipe = replace(joint.recipe, preparation=replace(joint.recipe.preparation, clips=()))
        self._origin, self._table = centre(joint), joint.dataset.only(VALIDATE).map(partial(_placed, joint.recipe))
        self.smoothers = smoothers(compiler, joint, joint.recipe)
        self.sums = Sums.of_columns(self._recipe, self._origin, self._table)

    def scatter(self, smoothings: Sequence[Smoothing]) -> Array:
        """Return the sum of the residuals' outer products, with zeros for the holes."""
        columns = zip(self.smoothers, smoothings, strict=True)
        means = np.column_stack([smoother.means(smoother.hessian(smoothing)) for smoother, smoothing in columns])
        return np.sum(list(self._table.scan(partial(_scatter, self._recipe, self._origin, means))), axis=0)


def smoothers(compiler: Compiler, joint: Compiled, recipe: Recipe) -> list[Smoother]:
    """Return one for each column. `recipe` is that of `joint`, with any means that a t's weights start from."""
    return [Smoother(compiler, joint, sums) for sums in Sums.of_columns(recipe, centre(joint), joint.training)]


def _placed(recipe: Recipe, block: Block) -> Block:
    return block.select(recipe.locate(block, True)[0] >= 0)


def _scatter(recipe: Recipe, origin: Array, means: Array, block: Block) -> Array:
    cells, weights = _cells(recipe, origin, block)
    residuals = np.sqrt(weights) * (cells - means[recipe.locate(block, False)[0]])
    return residuals.T @ residuals


def with_column(recipe: Recipe, origin: Array, column: int, block: Block) -> Block:
    """Return the rows that have the column, as its own plan reads them."""
    cells, weights = (values[:, column] for values in _cells(recipe, origin, block))
    return block.adding({Column(_VALUE, Kind.NUMBER): cells, Column(_WEIGHT, Kind.NUMBER): weights}).select(weights > 0)
