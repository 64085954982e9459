"""From a solution to draws of its error: d = A⁻¹ (noise of the rows + noise of the penalties), plus or minus a bias."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import Tiles
from stratdsl.numerics.linalg import chunks, diagonals, reciprocal
from stratdsl.runtime.machine import merged
from stratdsl.solvers.problem import Solution
from stratdsl.solvers.solve import one_blas_thread
from stratdsl.support.progress import Progress
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.curvature import Blocks, Curvature
from stratdsl.terms.losses.base import Batch, Estimate, Information, Parameters, Sums
from stratdsl.terms.losses.summary import Summary
from stratdsl.uncertainty import cautions, roughness
from stratdsl.uncertainty.dispersion import Dispersion, RowScores, measure, overdispersion
from stratdsl.uncertainty.draws import Draws, compact
from stratdsl.uncertainty.system import Laplace, Prior, quadratic_in_place_of_norms, signs

_SEED = 0
_FEWEST = 50  # draws
MOST_DRAWS = 1000
MOST_COSTLY_DRAWS = 200  # where they need conjugate gradients, or the problem is large
_CHEAP = 5e5  # numbers in all the draws
_BYTES = 12e6  # that the draws take, unless that leaves too few
_AT_ONCE = 1 << 22  # numbers in the draws of one pass over the rows
_MOST_NUMBERS = 5e7  # in the information's blocks
_TRUSTED = 15  # observations a parameter, at which a stratum's own scores count as much as the model's variance


def require_affordable(compiled: Compiled) -> None:
    """Refuse, before the solve, a problem whose information would not fit in memory."""
    loss = compiled.recipe.loss
    numbers = compiled.recipe.count * loss.space.size**2
    if loss.information_type.is_dense(loss) and numbers > max(_MOST_NUMBERS, compiled.machine.memory() / 64):
        cure = 'or `missing = "drop"`' if loss.pooled.has_holes else "or fewer features"
        raise StratError(
            f"intervals need a matrix of {loss.space.size:,} × {loss.space.size:,} per stratum, which takes about "
            f"{math.ceil(64 * numbers / 1e9)} GB; use fewer strata {cure}, or solve without intervals"
        )


def sample(
    compiled: Compiled, solution: Solution, fitted: Parameters, progress: Progress, stated: bool = True
) -> tuple[Draws, dict[str, Any]]:
    """Return the draws, and what was measured on the way, as `Record.intervals` has it.

    Advice about the graph's weights is given only if they are `stated` in the model.
    """
    root_space = compiled.recipe.loss.predictive.root_space
    with one_blas_thread():
        sampler = _Sampler(compiled, solution)
        with progress.bar("intervals", sampler.count, " draws") as bar:
            runs = chunks(sampler.count, solution.theta.size, _AT_ONCE)
            parts = [compact(list(sampler.errors(run, bar)), fitted, root_space) for run in runs]
    errors = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    system, rows, measured, nominal = sampler.system, sampler.rows, sampler.measured, sampler.nominal
    unknown = cautions.unknown_strata(compiled, system, rows.information, fitted) | (not sampler.dispersion.all())
    doubts = cautions.of(compiled, solution, system, rows, measured, unknown) + sampler.cautions
    doubts += cautions.of_smoothing(compiled, sampler.roughness) if stated else []
    if not sampler.converged:
        doubts.append(cautions.UNCONVERGED)
    if compiled.means:
        errors["mean"], unknown_means, of_means = _mean_errors(compiled, sampler.count, progress)
        unknown, doubts = unknown | unknown_means, doubts or of_means[:1]
    return Draws(errors, unknown, _limits(compiled), root_space), {
        "draws": sampler.count,
        "edf": float(measured.edf.sum()),
        "residual_df": None if nominal else measured.residual_df,
        "dispersion": float(sampler.dispersion.mean() / nominal) if nominal else None,
        "roughness": sampler.roughness.excess,
        "serial": float(sampler.serial.max()),
        "group_df": measured.clusters and measured.clusters.df,
        "cautions": doubts,
    } | overdispersion(compiled, fitted, measured.edf / np.maximum(rows.counts, 1))


def _mean_errors(compiled: Compiled, count: int, progress: Progress) -> tuple[Array, Array, list[str]]:
    """Draw the means' error under `mean = auto`. To first order it is independent of the covariance's.

    Each column's own problem gives its draws, its unknown strata and its cautions.
    """
    pooled, columns, unknown, doubts = compiled.recipe.loss.pooled, [], [], []
    for place, mean in enumerate(compiled.means):
        stage = replace(mean.compiled, training=compiled.training.map(mean.read))
        draws, facts = sample(stage, mean.solution, stage.publish(mean.solution.theta), progress, False)
        # Every column has the same random numbers, so each starts at another draw.
        columns.append(draws.errors["theta"][(np.arange(count) + place + 1) % len(draws), :, 0, 0])
        unknown.append(draws.unknown)
        doubts += [f"for the mean of {quote(mean.name)}, {text}" for text in facts["cautions"]]
    errors = np.stack(columns, axis=2).astype(float).view(pooled.mean.dtype)
    # A t's weights fall as a row moves away, which leaves less curvature than the last weighted problem has.
    errors *= 1 + 2 / (pooled.df + len(pooled.mean))
    if tracking := compiled.recipe.preparation.tracking:
        errors = errors @ tracking.reference.T
    return errors, np.any(unknown, axis=0), doubts


class _Sampler:
    def __init__(self, compiled: Compiled, solution: Solution) -> None:
        self._compiled, self.converged = compiled, True
        self._random, recipe = np.random.default_rng(_SEED), compiled.recipe
        information = self._information = _information(compiled, solution)
        theta = information.space.pack(solution.theta)
        by_block = compiled.training.scan(partial(_sums, recipe, information))
        total = merged(summary for summary in by_block if summary is not None)
        sums = {name: total.dense(name, recipe.count) for name in total.arrays}

        counts, self.nominal = sums["weight"], information.dispersion or 0.0
        repeated = compiled.weighting != "relative" or compiled.plan.dependence.among == "matrices"
        if not repeated:  # Kish's effective number of rows
            counts = sums["weight"] ** 2 / np.where(sums["weight"] > 0, sums["squares"], 1)
            self.nominal *= sums["squares"].sum() / sums["weight"].sum()
        self.rows = RowScores(recipe, information, compiled.plan.dependence, repeated, counts)

        curvature = information.curvature(sums)
        problem = quadratic_in_place_of_norms(compiled.problem, self.nominal or _rough_dispersion(curvature, sums))
        no_rows = compiled.statistics.apply(partial(Summary.part, start=0, stop=0))
        self.system = Laplace(problem, no_rows, curvature, Prior.of(problem, no_rows, information.theta))
        most = np.clip(_CHEAP / theta.size if self.system.hessian.factorizes else 0, MOST_COSTLY_DRAWS, MOST_DRAWS)
        bytes_per_entry = 1 if recipe.loss.predictive.root_space else 4
        self.count = 2 * (int(np.clip(_BYTES / theta.size / bytes_per_entry, _FEWEST, most)) // 2)

        pilot = self._pilot(2 * int(np.clip(2e5 / theta.size, 3, self.count / 8)))
        measured = self.measured = measure(compiled, self.rows, curvature, pilot[0] + pilot[1])
        self.dispersion, self.serial = np.maximum(measured.ratios, self.nominal), measured.serial
        if measured.clusters:
            self.serial = np.maximum(self.serial, measured.clusters.effects)
        elif not information.widens_by_channel:
            self.serial = self.serial.max(keepdims=True)
        self.roughness = roughness.Roughness()
        if self.dispersion.all() and problem is compiled.problem:
            hidden = np.sum(sums.get("hidden", 0)) / sums["weight"].sum()
            self.roughness = roughness.measure(self.system, theta, *pilot, self.dispersion * self.serial.min(), hidden)

        self._empirical, self._modelled = _shares(self.rows, measured, sums)
        self.cautions = information.cautions(sums, measured.edf.sum(), counts.sum())
        self._bias = self._estimated_bias(theta, sums["gradient"])
        self._with_df, self._df_error = self._df_direction(sums)

    def _solve(self, right: Array, bar: Any = None) -> Array:
        """A⁻¹ right, with the draws shared among the cores or the workers."""
        direct, machine = self.system.hessian.factorizes, self._compiled.machine
        parts = [right] if direct else [right[:, run] for run in chunks(right.shape[1], right[:, 0].size, 1 << 19)]
        solved = []
        for x, converged in map(self.system.solve, parts) if direct else machine.map(self.system.solve, parts):
            solved.append(x)
            self.converged &= converged
            if bar is not None:
                bar.update(x.shape[1])
        return np.concatenate(solved, axis=1)

    def _pilot(self, draws: int) -> tuple[Array, Array]:
        """Two independent parts of draws with the covariance A⁻¹: from the rows and regularizers, and the coupling."""
        system, random = self.system, self._random
        noise = system.regularizer_noise(random, draws)
        noise += system.information.root(signs(random, noise.shape))
        return self._solve(noise), self._solve(system.coupling_noise(random, draws))

    def _estimated_bias(self, theta: Array, gradient: Array) -> Array:
        """Return the (K, 1, size) step by which the coupling, and the terms that A leaves out, have moved theta.

        The coupling's noise allows for a bias of the same size everywhere. This says where it is large: at the peaks.
        """
        system = self.system
        if system.prior.omitted or isinstance(self._compiled.problem.coupling, EdgeNorm):
            return self._solve((gradient + system.prior.gradient)[:, None])
        return self._solve(-system.hessian.coupling.times(theta)[:, None])

    def _df_direction(self, sums: Sums) -> tuple[Array | float, float]:
        """A change in an estimated df by its standard error, after the change in theta that goes with it."""
        if (nuisance := self._information.of_nuisance(sums)) is None:
            return 0.0, 0.0
        cross, of_df = nuisance
        follows = self._solve(cross)
        left = of_df - np.vdot(cross, follows)
        error = math.sqrt(self.dispersion[0] * self.serial.max() / left) if left > 0 else 0.0
        return -error * follows, error

    def _widened(self, errors: Array, factors: Array) -> Array:
        """Multiply the variance of each channel by its factor."""
        if factors.min() == factors.max():
            return errors * math.sqrt(factors[0])
        parts = zip(factors, self._information.channels(errors), strict=True)
        return errors + sum((math.sqrt(factor) - 1) * part for factor, part in parts)

    def errors(self, run: slice, bar: Any) -> Iterator[Parameters]:
        """Yield the error of the published parameters in each of these draws."""
        compiled, random, draws = self._compiled, self._random, run.stop - run.start
        noise = self.system.regularizer_noise(random, draws)
        noise += self.system.coupling_noise(random, draws, self.roughness.ratios)
        noise += np.sqrt(self._modelled)[:, None, None] * self.system.information.root(signs(random, noise.shape))
        noise *= np.sqrt(self.dispersion)
        of_rows, clusters = np.zeros(noise.shape), self.measured.clusters
        if self._empirical.any():
            seeds = random.integers(1 << 62, size=len(compiled.training)).tolist()
            salts = random.integers(1 << 62, size=draws) if clusters else None
            for strata, sums in compiled.training.scan(partial(_multiplier_sums, self.rows, draws, salts), seeds):
                of_rows[strata] += np.sqrt(self._empirical)[strata, None, None] * sums
        errors = self._widened(self._solve(noise if clusters else noise + of_rows, bar), self.serial)
        if clusters:  # the groups' own scores have their design effect already
            errors += self._widened(self._solve(of_rows), self.serial / clusters.effects)
        # These two patterns of signs are orthogonal, so the bias and the error from df add in variance.
        first, second = (1 - 2 * (np.arange(run.start, run.stop) // period % 2) for period in (1, 2))
        errors += first[:, None] * self._bias + second[:, None] * self._with_df
        for error, sign in zip(errors.transpose(1, 0, 2), second, strict=True):
            changes = self._information.published_change(self._information.space.unpack(error), compiled.recipe.affine)
            if self._df_error:
                changes["df"] = np.full(len(error), sign * self._df_error)
            yield changes


def _information(compiled: Compiled, solution: Solution) -> Information:
    recipe = compiled.recipe

    def scan(function: Callable[[Batch], Array]) -> Array:
        return compiled.training.gather(lambda block: function(recipe.training_batch(block)))

    common = compiled.common_theta(solution.theta)
    weights = compiled.statistics.apply(partial(Summary.weights, count=recipe.count))
    estimate = Estimate(solution.theta, common, solution.df, weights, int(compiled.rows.sum()), scan)
    return recipe.loss.information_type(recipe.loss, estimate)


def _sums(recipe: Recipe, information: Information, block: Block) -> Summary | None:
    """Sum by stratum what the information needs, the gradient, and what tells how many rows the weights stand for."""
    whole, total = recipe.training_batch(block), None
    for run in information.runs(whole):
        batch = whole.select(run)
        weights, scores = batch.weights, information.scores(batch)
        rows = {"weight": weights, "squares": weights**2, "gradient": scores}
        summary = Summary.of(batch.strata, rows | {"scatter": scores**2}, additive=True)
        of_loss = information.sums(batch).take(summary.strata)
        summary.arrays.update({name: of_loss.dense(name, len(summary.strata)) for name in of_loss.arrays})
        total = summary if total is None else Summary.merge([total, summary])
    return total


def _shares(rows: RowScores, measured: Dispersion, sums: Sums) -> tuple[Array, Array]:
    """Return the (K,) multiples of the variance of the rows' own scores, and of the model's, that make up the noise."""
    information, clusters = rows.information, measured.clusters
    with np.errstate(invalid="ignore", divide="ignore"):
        leverage = measured.edf / (information.observations(rows.counts, sums) * information.rank)
    doubt = leverage = np.minimum(np.nan_to_num(leverage, nan=1), 1)
    if clusters:  # a stratum that has most of the groups in it has little to gain from the others'
        doubt = measured.edf / information.rank / np.maximum(clusters.counts, 1)
        doubt *= 1 - clusters.counts / clusters.total
        leverage = 1 - (1 - leverage) * (1 - clusters.leverage)
    has_residuals = (leverage < 1) & (rows.dependence.among != "matrices")
    empirical = np.where(has_residuals, 1 / (1 + _TRUSTED * np.maximum(doubt, 0)), 0)
    if clusters:  # what fitting took from the scores is restored by scaling, as the model has no shape for a group
        empirical *= reciprocal(1 - leverage)
    return empirical, np.maximum(1 - empirical * (1 - leverage), 0)


def _rough_dispersion(curvature: Curvature, sums: Sums) -> float:
    """The scores' variance over the information, without any allowance for what the fit has absorbed."""
    assert isinstance(curvature, Blocks)
    information = diagonals(curvature.blocks).sum(axis=0)
    return float(np.mean(sums["scatter"].sum(axis=0) / np.where(information > 0, information, np.inf))) or 1.0


def _multiplier_sums(rows: RowScores, draws: int, salts: Array | None, block: Block, seed: int) -> tuple[Array, Array]:
    """Return the block's strata, and their (strata, draws, size) sums of scores, each with a random sign.

    With a salt for each draw, a group's rows share the sign of its hash, in whichever block they are.
    """
    strata, scores, repeats = rows.scores(block)
    order, present, random = np.argsort(strata, kind="stable"), np.unique(strata), np.random.default_rng(seed)
    sums, keys = np.zeros((len(present), draws, scores.shape[1])), rows.dependence.keys(block)
    for run in (order[run] for run in chunks(len(order), draws, 1 << 21)):
        if salts is None:
            multipliers = signs(random, (len(run), draws)) / np.sqrt(repeats[run])
        else:
            hashes = pd.util.hash_array((keys["group"][run, None].astype(np.int64) ^ salts).ravel())
            multipliers = hashes.reshape(-1, draws) % 2 * 2.0 - 1
        tiles = Tiles(strata[run])
        sums[np.searchsorted(present, tiles.groups)] += tiles.total(tiles.pad(multipliers).mT @ tiles.pad(scores[run]))
    return present, sums


def _limits(compiled: Compiled) -> Array:
    """Return (2, *shape) bounds on the published theta. They are infinite where `prepare` mixes the bounded entries."""
    recipe, terms, far = compiled.recipe, compiled.problem.regularizers, 1e100
    space, matrix = recipe.loss.space, recipe.affine.matrix
    lo, hi = max([-far, *(term.limits[0] for term in terms)]), min([far, *(term.limits[1] for term in terms)])
    limits = np.stack([np.full(tuple(map(len, recipe.loss.axes.values())), end) for end in (-np.inf, np.inf)])
    if np.count_nonzero(matrix - np.diag(np.diag(matrix))):
        return limits
    ends = np.zeros((2, *space.shape))
    regularized = tuple(map(slice, space.penalized(ends).shape))
    if (lo, hi) != (-far, far):
        ends[regularized] = np.reshape([lo, hi], (2, *[1] * len(space.shape)))
        limits[regularized] = recipe.loss.datafit.publish(ends, recipe.affine)["theta"].real[regularized]
    for term in terms:
        if term.constraint:
            held_at_zero = term.project_affine(np.ones((1, *term.setting.shape)))[0] == 0
            limits[regularized][:, held_at_zero] = 0
    return np.where(np.abs(limits) > 1e50, np.copysign(np.inf, limits), limits)
