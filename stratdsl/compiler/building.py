"""From a plan and rows to a problem: rows -> dataset -> recipe -> statistics -> problem. Each stage is cached."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stratdsl.compiler import limits
from stratdsl.compiler.coupling import Link, basis_of, rank_notes, weighted
from stratdsl.compiler.learning import learn_recipe, read_networks
from stratdsl.data.columns import Block, Kind
from stratdsl.data.dataset import Dataset, clean, split_up
from stratdsl.data.dependence import Dependence
from stratdsl.data.expressions.deriving import Derived, derive
from stratdsl.data.levels.features import with_indicators
from stratdsl.data.readers import Source
from stratdsl.data.recipe import Recipe, measured
from stratdsl.data.splits import TRAIN
from stratdsl.data.table import Table
from stratdsl.data.tables.assembly import Assembly
from stratdsl.data.tables.join import match_notes
from stratdsl.data.tables.pairs import read_pairs
from stratdsl.data.tables.sources import read_matrix
from stratdsl.data.time.doubts import doubt_file_order
from stratdsl.data.time.gaps import with_latest_times
from stratdsl.data.time.zones import settle_zones
from stratdsl.errors import StratError, plural, quote
from stratdsl.graphs.calls import Network
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array
from stratdsl.runtime.batches import TrainingBatches
from stratdsl.runtime.machine import Machine
from stratdsl.screening import Screening, doubtful
from stratdsl.screening.identifiers import unnamed_identifier
from stratdsl.screening.series import screen_series
from stratdsl.solvers.dispersion import solve_with_size
from stratdsl.solvers.em.majorization import Majorization
from stratdsl.solvers.em.point import MAX_STEPS
from stratdsl.solvers.problem import Problem, Solution, Status
from stratdsl.solvers.solve import Settings, solve
from stratdsl.solvers.statistics import Statistics
from stratdsl.support.progress import Progress
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Regularizer, chain
from stratdsl.tracking.fitted_rows import forecast

T = TypeVar("T")


class ColumnMean(NamedTuple):
    """The first stage of `mean = auto`, for one column."""

    name: str
    compiled: "Compiled"
    solution: Solution
    read: Callable[[Block], Block]  # gives a block of training rows as this stage sees it
    facts: dict[str, Any]  # as in `Record.means`


@dataclass(frozen=True)
class Compiled:
    """A plan applied to rows: the problem, and the training statistics that go with it."""

    machine: Machine
    plan: Plan
    dataset: Dataset  # for scoring
    training: Table  # for fitting: after `track`, these rows' forecasts have read no held-out row
    recipe: Recipe
    statistics: Statistics
    rows: Array  # (K,) training rows
    problem: Problem  # without its scale, which may need the common model: see `scale`
    memory: float  # bytes that the solve is estimated to need
    notes: list[str]
    cached: Callable[[object, Callable[[], Solution]], Solution]  # keeps the common model from one trial to the next
    # Under `mean = auto`, `problem` is that of the residuals from `means`, and `joint` is the model with `mean = true`.
    joint: "Compiled | None" = None
    means: Sequence[ColumnMean] = ()

    @property
    def kept_rows(self) -> int:
        """Count the rows that the summary holds, without fetching it from a cluster."""
        return int(self.rows.sum()) if self.recipe.loss.datafit.keeps_rows else 0

    @cached_property
    def common(self) -> Solution:
        """Solve the common model, which has the same loss and regularizers on all training rows as one stratum."""
        # A held-out score errs by about the square root of the gap, so this small problem is solved more tightly.
        tol = min(max(self.plan.solver.tol / 1000, 1e-11), 1e-6)
        return self.cached((self.statistics, self.plan.regularizers, tol), partial(self._solve_pooled, tol))

    def _solve_pooled(self, tol: float) -> Solution:
        if self.problem.loss.convex:
            return self._pooled(partial(_solve_common, self.problem, tol))
        problem, batches = self._pooled(self.problem.common), self.batches(self.rows.sum(keepdims=True))
        if problem.loss.shared == "size":
            return solve_with_size(problem, batches, _solve_step, tol)
        return Majorization(problem, batches, _solve_step, tol).solve(MAX_STEPS)

    @cached_property
    def weighting(self) -> str | None:
        """What the rows' weights mean, if they have any. A bare column counts rows if all its values are whole."""
        if self.plan.weighting or not (name := self.recipe.loss.weights):
            return self.plan.weighting
        return "relative" if any(self.training.scan(lambda block: (block.weights(name) % 1).any())) else "frequency"

    @property
    def dependence(self) -> Dependence:
        planned = self.plan.dependence
        return replace(planned, frequency=planned.among != "matrices" and self.weighting == "frequency")

    def batches(self, counts: Array) -> TrainingBatches:
        return TrainingBatches(self.machine, self.recipe, self.training, counts)

    @cached_property
    def scale(self) -> float:
        """Return the size of the loss. A solve is optimal once its duality gap is at most `tol` times this."""
        return self.problem.loss.scale or self._pooled(partial(self.problem.loss.scale_at, self.common.theta))

    def _pooled(self, function: Callable[[Summary], T]) -> T:
        return self.statistics.apply(function, np.zeros(self.problem.graph.count, np.intp))

    def publish(self, theta: Array, df: float = math.inf) -> Parameters:
        """Return the parameters in the data's units, from a solution's (K, *space.shape) theta and its df."""
        datafit = self.recipe.loss.datafit
        published = datafit.publish(theta, self.recipe.affine)
        if datafit.shared in published and not datafit.convex:
            assert math.isfinite(df), "it is published with its solution's df"
            published[datafit.shared][:] = df
        if self.recipe.means:
            published["mean"] = self.recipe.means.published(self.recipe.preparation.matrix, self.recipe.affine)
        return published | {"singular": datafit.singular(theta, self.common_theta(theta))}

    def common_theta(self, theta: Array) -> Array:
        """Return the common model's theta, given the fit's. One stratum is its own common model."""
        return theta if self.recipe.count == 1 else self.common.theta

    def publish_common(self) -> Parameters:
        """Return the common model's parameters. It has one mean, however the fit's own are found."""
        compiled = self.joint or self
        return compiled.publish(compiled.common.theta, compiled.common.df)

    def status(self, solution: Solution) -> Status:
        """Return the solution's status, or that of an earlier stage which did not converge."""
        earlier = (mean.solution.status for mean in self.means)
        return next((status for status in earlier if not status.converged), solution.status)


@dataclass
class Compiler:
    """Holds the rows of one source, and compiles any plan that differs from the first only in its params."""

    machine: Machine
    table: Table
    name: str  # of the source
    header: Sequence[str]
    notes: list[str]
    networks: Mapping[str, Network]
    load_seconds: float = 0.0
    dated: bool = False  # whether the rows' order is by times, and not by plain numbers
    relabel: Callable[[Dataset], Dataset] | None = None  # replaces the model's own split
    rooted: str | None = None  # a split whose rows keep their matrices from `track`
    _cache: dict[Hashable, tuple[object, Any]] = field(default_factory=dict, init=False)
    assembly: Assembly = field(default_factory=Assembly)  # as a fit saves it
    zoned: Mapping[str, bool] = field(default_factory=dict)  # as in `History`
    two_stages: Callable[["Compiler", Plan, tuple[int, int] | None], Compiled] | None = None  # for `mean = auto`

    @staticmethod
    def read(plan: Plan, source: Source, graphs: Mapping[str, Any], machine: Machine, progress: Progress) -> "Compiler":
        """Read the columns that the plan needs onto the machine, and screen them for doubtful values."""
        limits.approve(machine, plan, tuple(call.size for call in plan.strata.values()))
        networks = read_networks(plan, graphs)
        read = partial(machine.read, source, progress=progress)
        table, series = read(plan.formulas.sources(plan.needed)), plan.series
        table, zoned, doubts = settle_zones(table, plan.formulas.sources(plan.needed))
        doubts += [] if plan.row_order.time else doubt_file_order(source, series, read)
        compiler = Compiler(machine, table, source.name, source.header, [*source.notes, *doubts], networks, zoned=zoned)
        times = plan.formulas.sources(plan.row_order.columns[:1])
        compiler.dated = any(column.kind is Kind.TIME or source.holds_times(column.name) for column in times)
        compiler.notes += match_notes(source, table, fitting=True)
        compiler.notes += screen_series(compiler._derived(plan), plan.formulas, plan.needed, plan.row_order, source)
        try:
            compiler.dataset(plan)
        except StratError as error:
            raise StratError("\nnote: ".join([str(error), *doubtful(compiler.notes)])) from None
        conditions = measured(plan.formulas, [call.column for call in plan.strata.values()], plan.loss)
        derived = compiler._derived(plan).table
        compiler.notes += Screening(source, derived, plan.loss, plan.needed, conditions, plan.formulas).warnings()
        compiler.notes += unnamed_identifier(plan, source)
        return compiler

    def cached(self, slot: Hashable, key: object, make: Callable[[], T]) -> T:
        if slot not in self._cache or self._cache[slot][0] != key:
            self._cache[slot] = key, make()
        return self._cache[slot][1]

    def _derived(self, plan: Plan) -> Derived:
        make = partial(derive, self.table, plan.formulas, plan.needed, plan.row_order, None)
        return self.cached("derived", (plan.formulas, plan.needed), make)

    def for_new_rows(self, plan: Plan, recipe: Recipe) -> Recipe:
        """Return the recipe with the zones and the calendar that new rows are checked against."""
        history = replace(recipe.history, zoned=self.zoned)
        table = self._derived(plan).table
        return replace(recipe, history=with_latest_times(history, table, plan.row_order, self.dated))

    def dataset(self, plan: Plan, fold: tuple[int, int] | None = None) -> Dataset:
        """Return the usable rows with their splits. `fold` is (i, n) for the i-th of n cross-validation folds."""
        series = plan.formulas, plan.needed

        def make() -> Dataset:
            derived = self._derived(plan)
            missing = plan.data.missing if plan.data else "drop"
            dataset = clean(
                derived.table, self.name, plan.needed, plan.loss, missing, derived.notes, plan.formulas, fitting=True
            )
            with plan.blame(plan.split):
                dataset = split_up(replace(dataset, history=derived.history), plan.split)
            return self.relabel(dataset) if self.relabel else dataset

        whole = self.cached("dataset", series, make)
        if fold is None:
            return whole
        return self.cached("folds", (series, fold[1]), lambda: whole.folds(plan.fold_split, fold[1]))[fold[0]]

    def compile(self, plan: Plan, fold: tuple[int, int] | None = None, may_rotate: bool = True) -> Compiled:
        """Every param must have its value. `tuner.choose` finds those that are `auto`."""
        if plan.auto:  # not a StratError, which a search would take for a failed trial
            raise RuntimeError(f"the param {quote(plan.auto[0])} is `auto`, and no value has been chosen for it")
        if plan.loss.smooths_means:
            assert self.two_stages, "`smooth_means` comes first"
            return self.two_stages(self, plan, fold)
        dataset = self.dataset(plan, fold)
        key = plan.formulas, tuple(plan.strata.values()), tuple(plan.steps), plan.loss, may_rotate, plan.penalized
        learn = partial(self._learn, plan, dataset, None if fold else self._derived(plan).table, may_rotate)
        try:
            recipe, dataset, training, statistics, rows, notes = self.cached(("learned", fold), key, learn)
        except StratError as error:
            # Dropped or doubtful rows may be the cause, and their warning would otherwise never be shown.
            raise StratError("\nnote: ".join([str(error), *dataset.notes, *doubtful(self.notes)])) from None
        problem, memory = self.problem(plan, recipe, int(rows.sum()))
        notes = [*plan.warnings, *self.notes, *dataset.notes, *notes, *rank_notes(problem)]
        cached = partial(self.cached, ("common", fold))
        return Compiled(self.machine, plan, dataset, training, recipe, statistics, rows, problem, memory, notes, cached)

    def problem(self, plan: Plan, recipe: Recipe, rows: int) -> tuple[Problem, float]:
        """Return the problem of this many training rows, and the bytes that its solve needs."""
        links = [self._factor(plan, axis.name, axis.levels) for axis in recipe.axes]
        graph, apart = weighted(recipe.shape, links, recipe.loss.datafit.space, plan.coupling)
        classes = len(recipe.loss.pooled.classes)
        learned = replace(plan, loss=recipe.loss)
        memory = limits.approve(self.machine, learned, recipe.shape, classes, rows, graph.edge_count)
        basis = basis_of(apart[0] if apart else graph, plan.coupling)
        return Problem(recipe.loss.datafit, _bind(plan, recipe), plan.coupling, graph, basis, apart=apart), memory

    def _learn(
        self, plan: Plan, dataset: Dataset, whole: Table | None, may_rotate: bool
    ) -> tuple[Recipe, Dataset, Table, Statistics, Array, list[str]]:
        training, notes = training_rows(dataset, plan.loss.weights, plan.loss.denominator_column), list[str]()
        if not (count := sum(training.scan(len))):
            have = plural(sum(dataset.table.scan(len)), "usable row")
            size = quote(denominator) if (denominator := plan.loss.denominator_column) else "a weight"
            raise StratError(f"none of the {have} is a training row with {size} above zero; check the `split`")
        with plan.blame(plan.loss):
            loss = with_indicators(plan.loss, training, notes)
        places = [(loss if call is plan.loss else call, node) for call, node in plan.places]
        plan = replace(plan, loss=loss, places=places)
        approve = partial(limits.approve, self.machine, plan, rows=count)
        recipe, training = learn_recipe(plan, training, self.networks, notes, approve, may_rotate)
        recipe = replace(recipe, history=dataset.history, formulas=plan.formulas)
        rows = np.zeros(recipe.count, np.int64)
        for strata, counts in training.scan(partial(_count_rows, recipe)):
            rows[strata] += counts
        statistics = self.machine.summarize(training, partial(summarize, recipe), rows)
        return *forecast(recipe, dataset, whole, self.rooted), training, statistics, rows, notes

    def _factor(self, plan: Plan, name: str, levels: tuple[str, ...]) -> Link | None:
        declared = plan.graphs.get(name)
        if (call := self.networks.get(name, declared)) is None:
            return None
        with plan.blame(declared):
            if name in self.networks and getattr(declared, "order", 1) == 2:
                raise StratError(
                    f"`order = 2` means nothing on the graph that Python gives {quote(name)}; leave out one"
                )
            shape = call if name in self.networks else replace(call, weight=1, scale=None)  # type: ignore[call-arg]
            factor = self.cached(("factor", name), (shape, levels), lambda: call.build(levels))
        return Link(factor, getattr(declared, "weight", 1.0), declared.scale if declared else None)


def _solve_common(problem: Problem, tol: float, pooled: Summary) -> Solution:
    return solve(problem.common(pooled), pooled, Settings(tol, 1000))


def _solve_step(problem: Problem, statistics: Statistics, tol: float, restart: Any) -> Solution:
    return statistics.solve(problem, Settings(tol, 1000, restartable=True), restart)


def training_rows(dataset: Dataset, *weights: str | None) -> Table:
    """Return the training rows but those that count for nothing, since they have a zero in one of these columns."""
    training, names = dataset.only(TRAIN), [name for name in weights if name]
    return training.select(lambda block: np.all(block.numbers(names) > 0, axis=1)) if names else training


def _count_rows(recipe: Recipe, block: Block) -> tuple[Array, Array]:
    return np.unique(recipe.locate(block, False)[0], return_counts=True)


def summarize(recipe: Recipe, block: Block) -> Summary:
    return recipe.loss.datafit.summarize(recipe.training_batch(block))


def _bind(plan: Plan, recipe: Recipe) -> tuple[Regularizer, ...]:
    bound: list[Regularizer] = []
    for term in plan.regularizers:
        setting = recipe.loss.datafit.setting(term)
        if term.strength and all(setting.shape):
            with plan.blame(term):
                bound.append(term.bind(setting))
                bound[-1].load(read_matrix)
                bound[-1].load_pairs(partial(read_pairs, recipe.loss.numeric))
                # Constraints merge, and may be at odds only together.
                limits = [earlier for earlier in bound if earlier.constraint] if term.constraint else bound[-1:]
                for group in chain(limits):
                    for merged in group:
                        merged.check()
    return tuple(bound)
