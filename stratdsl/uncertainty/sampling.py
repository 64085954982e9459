"""From a solution to draws of its error: d = A⁻¹ (noise of the rows + noise of the penalties), plus or minus a bias."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, diagonals
from stratdsl.runtime.machine import merged
from stratdsl.solvers.problem import Solution
from stratdsl.solvers.solve import one_blas_thread
from stratdsl.support.progress import Progress
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.curvature import Blocks, Curvature
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.space import LOGITS
from stratdsl.uncertainty import cautions, roughness
from stratdsl.uncertainty.dispersion import RowScores, channels, measure
from stratdsl.uncertainty.draws import STEP, Draws, compact
from stratdsl.uncertainty.information import Information, Precision, Sums, by_stratum, information_of
from stratdsl.uncertainty.system import Prior, System, quadratic_in_place_of_norms, signs

_SEED = 0
_FEWEST, _ITERATIVE, _MOST = 50, 200, 1000  # draws: at least; at most, unless they are cheap; and at most
_CHEAP = 5e5  # numbers in all the draws
_BYTES = 12e6  # that the draws take, unless that leaves too few
_AT_ONCE = 1 << 22  # numbers in the draws of one pass over the rows
_OVERSMOOTHED = 10  # times the roughness that the weights imply
_TRUSTED = 15  # observations a parameter, at which a stratum's own scores count as much as the model's variance


def sample(
    compiled: Compiled, solution: Solution, fitted: Parameters, progress: Progress
) -> tuple[Draws, dict[str, Any]]:
    """The draws, and what was measured on the way, as `Record.intervals` has it."""
    with one_blas_thread():
        sampler = _Sampler(compiled, solution)
        count, parts = sampler.count, []
        with progress.bar("intervals", count, " draws") as bar:
            for run in chunks(count, solution.theta.size, _AT_ONCE):
                errors = [sampler.published(*own) for own in sampler.errors(run, bar)]
                parts.append(compact(errors, fitted, sampler.space.symmetric))
    found, nominal = sampler.measured, sampler.nominal
    unknown = cautions.unknown_strata(compiled, sampler.system, fitted) | (not sampler.dispersion.all())
    draws = Draws({name: np.concatenate([own[name] for own in parts]) for name in parts[0]}, unknown, _limits(compiled))
    facts: dict[str, Any] = {
        "draws": count,
        "edf": float(found.edf.sum()),
        "residual_df": None if nominal else found.residual_df,
        "dispersion": float(sampler.dispersion.mean() / nominal) if nominal else None,
        "roughness": sampler.excess,
        "serial": float(sampler.serial.max()),
    }
    doubts = cautions.of(compiled, solution, sampler.system, found, sampler.counts, unknown, sampler.rows.repeated)
    doubts += sampler.cautions
    doubts += [cautions.OVERSMOOTHED] * (sampler.excess > _OVERSMOOTHED) + [cautions.UNCONVERGED] * (
        not sampler.converged
    )
    return draws, facts | {"cautions": doubts}


class _Sampler:
    def __init__(self, compiled: Compiled, solution: Solution) -> None:
        self._compiled, self._solution, self.converged = compiled, solution, True
        self._random, recipe = np.random.default_rng(_SEED), compiled.recipe
        information = self._information = information_of(compiled, solution)
        self.space, strata = information.space, recipe.count
        total = merged(own for own in compiled.training.scan(partial(_sums, recipe, information)) if own is not None)
        sums = {name: total.dense(name, strata) for name in total.arrays}
        # The rows that stand for a matrix are not observations, so only the model's variance means anything.
        self._imaginary = compiled.plan.assembly.matrix_rows is not None
        self.rows = RowScores(recipe, information, self._imaginary or not sums["fractions"].any())
        weights = sums["weight"]
        self.counts = weights if self.rows.repeated else weights**2 / np.where(weights > 0, sums["squares"], 1)
        self.nominal = (information.dispersion or 0) * (
            1 if self.rows.repeated else sums["squares"].sum() / weights.sum()
        )
        curvature = information.curvature(sums)
        problem = quadratic_in_place_of_norms(compiled.problem, self.nominal or _rough_dispersion(curvature, sums))
        no_rows = compiled.statistics.apply(partial(Summary.part, start=0, stop=0))
        self.system = System(problem, no_rows, curvature, Prior.of(problem, no_rows, information.theta))
        numbers = strata * self.space.size
        most = np.clip(_CHEAP / numbers, _ITERATIVE, _MOST) if self.system.hessian.factorizes else _ITERATIVE
        self.count = 2 * (int(np.clip(_BYTES / numbers / (1 if self.space.symmetric else 4), _FEWEST, most)) // 2)
        pilot = self._pilot(2 * int(np.clip(2e5 / numbers, 3, self.count / 8)))
        found = measure(compiled, self.rows, curvature, self.counts, pilot[0] + pilot[1])
        self.measured = replace(found, ratios=0 * found.ratios, serial=np.ones(1)) if self._imaginary else found
        self.dispersion = np.maximum(self.measured.ratios, self.nominal)
        self.serial = self.measured.serial if recipe.order.time else np.ones(1)
        self.roughness: list[Array] = []
        self.excess = 1.0
        if self.dispersion.all() and problem is compiled.problem:
            variances = self.dispersion * (self.serial.min() if self.space.symmetric else self.serial.max())
            self.roughness, self.excess = roughness.measure(
                self.system, self.space.pack(solution.theta), *pilot, variances
            )
        observations = information.observations(self.counts, sums) * information.rank
        with np.errstate(invalid="ignore", divide="ignore"):
            leverage = np.minimum(np.nan_to_num(self.measured.edf / observations, nan=1), 1)
        self._empirical = (leverage < 1) * (not self._imaginary) / (1 + _TRUSTED * leverage)
        self._modelled = 1 - self._empirical * (1 - leverage)
        self.cautions = information.cautions(sums, self.measured.edf.sum(), self.counts.sum())
        self._bias = self._bias_of_omitted(sums["gradient"])
        self._with_df = self._df_direction(sums)
        self._base = recipe.loss.datafit.publish(information.theta, recipe.affine)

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

    def _bias_of_omitted(self, gradient: Array) -> Array | float:
        """(K, 1, size) how far theta would move without the terms that A leaves out, by one Newton step."""
        system, has_norms = self.system, isinstance(self._compiled.problem.coupling, EdgeNorm)
        if not system.prior.omitted and not has_norms:
            return 0.0
        coupling = 0 if has_norms else system.hessian.coupling.times(self.space.pack(self._solution.theta))
        return self._solve((gradient + system.prior.gradient + coupling)[:, None])

    def _df_direction(self, sums: Sums) -> tuple[Array | float, float]:
        """A change in an estimated df by its standard error, after the change in theta that goes with it."""
        if not isinstance(self._information, Precision) or "df" not in sums:
            return 0.0, 0.0
        cross = self._information.with_df(sums)
        follows = self._solve(cross)
        left = sums["df"].sum() - np.vdot(cross, follows)
        error = math.sqrt(self.dispersion[0] * self.serial.max() / left) if left > 0 else 0.0
        return -error * follows, error

    def errors(self, run: slice, bar: Any) -> Iterator[tuple[Array, float]]:
        """For each of these draws, the (K, size) error of theta and that of df."""
        compiled, random, draws = self._compiled, self._random, run.stop - run.start
        noise = self.system.regularizer_noise(random, draws) + self.system.coupling_noise(random, draws, self.roughness)
        noise += np.sqrt(self._modelled)[:, None, None] * self.system.information.root(signs(random, noise.shape))
        noise *= np.sqrt(self.dispersion)
        if self._empirical.any():
            seeds = random.integers(1 << 62, size=len(compiled.training)).tolist()
            for strata, sums in compiled.training.scan(partial(_multiplier_sums, self.rows, draws), seeds):
                noise[strata] += np.sqrt(self._empirical)[strata, None, None] * sums
        errors = self._solve(noise, bar)
        if self.space.symmetric and self.serial.max() > 1:
            parts = zip(self.serial, channels(self._information, errors), strict=True)
            errors = errors + sum((math.sqrt(factor) - 1) * part for factor, part in parts)
        else:
            errors *= math.sqrt(self.serial.max())
        # These two patterns of signs are orthogonal, so the bias and the error from df add in variance.
        first, second = (1 - 2 * (np.arange(run.start, run.stop) // period % 2) for period in (1, 2))
        errors += first[:, None] * self._bias + second[:, None] * self._with_df[0]
        return zip(errors.transpose(1, 0, 2), second * self._with_df[1], strict=True)

    def published(self, error: Array, of_df: float) -> Parameters:
        """The change in the published parameters, to first order."""
        recipe, theta, change = self._compiled.recipe, self._information.theta, self.space.unpack(error)
        if self.space.kind == LOGITS or "class" in recipe.loss.axes:  # a constant added to all logits changes nothing
            change = change - change.mean(axis=-1, keepdims=True)
        publish = partial(recipe.loss.datafit.publish, affine=recipe.affine)
        if self.space.symmetric and not self.space.bordered:
            changes = {"theta": publish(change)["theta"]}
        else:
            moved = publish(theta + STEP * change)
            changes = {name: (moved[name] - self._base[name]) / STEP for name in moved if name != "df"}
        return changes | ({"df": np.full(len(theta), of_df)} if self._with_df[1] else {})


def _sums(recipe: Recipe, information: Information, block: Block) -> Summary | None:
    """By stratum: the information's own sums, the gradient, and what tells how many rows the weights stand for."""
    batch, parts = recipe.training_batch(block), list[Summary]()
    for run in information.runs(batch):
        own = batch.select(run)
        weights, scores = own.weights, information.scores(own)
        rows = {"weight": weights, "squares": weights**2, "fractions": weights % 1, "gradient": scores}
        summary = Summary.of(own.strata, rows | {"scatter": scores**2}, True)
        found = information.sums(own)
        places = np.searchsorted(summary.strata, found.strata)
        placed = Summary(places, found.arrays, True)
        summary.arrays.update({name: placed.dense(name, len(summary.strata)) for name in found.arrays})
        parts = [Summary.merge([*parts, summary])]
    return parts[0] if parts else None


def _rough_dispersion(curvature: Curvature, sums: Sums) -> float:
    """The scores' variance over the information, without any allowance for what the fit has absorbed."""
    assert isinstance(curvature, Blocks)
    information = diagonals(curvature.blocks).sum(axis=0)
    return float(np.mean(sums["scatter"].sum(axis=0) / np.where(information > 0, information, np.inf))) or 1.0


def _multiplier_sums(rows: RowScores, draws: int, block: Block, seed: int) -> tuple[Array, Array]:
    """The block's strata, and their (strata, draws, size) sums of scores, each with a random sign."""
    strata, scores = rows.scores(block)
    order, random = np.argsort(strata, kind="stable"), np.random.default_rng(seed)
    present = np.unique(strata)
    sums = np.zeros((len(present), draws, scores.shape[1]))
    for run in chunks(len(order), draws, 1 << 21):
        own, part = by_stratum(strata[order[run]], signs(random, (run.stop - run.start, draws)), scores[order[run]])
        sums[np.searchsorted(present, own)] += part
    return present, sums


def _limits(compiled: Compiled) -> Array:
    """(2, *shape) bounds on the published theta. They are infinite where `prepare` mixes the bounded entries."""
    recipe, terms, far = compiled.recipe, compiled.problem.regularizers, 1e100
    space, matrix = recipe.loss.space, recipe.affine.matrix
    lo, hi = max([-far, *(term.limits[0] for term in terms)]), min([far, *(term.limits[1] for term in terms)])
    ends = np.zeros((2, *space.shape))
    published = recipe.loss.datafit.publish(ends, recipe.affine)["theta"].real
    limits = np.stack([np.full(published.shape[1:], end) for end in (-np.inf, np.inf)])
    if np.count_nonzero(matrix - np.diag(np.diag(matrix))):
        return limits
    bounded = limits if space.symmetric else space.penalized(limits)
    if (lo, hi) != (-far, far):
        space.penalized(ends)[...] = np.reshape([lo, hi], (2, *[1] * len(space.shape)))
        published = recipe.loss.datafit.publish(ends, recipe.affine)["theta"].real
        bounded[...] = published if space.symmetric else space.penalized(published)
    for term in terms:
        if space.symmetric and term.constraint:
            limits[:, term.project_affine(np.ones((1, *term.setting.shape)))[0] == 0] = 0
    return np.where(np.abs(limits) > 1e50, np.copysign(np.inf, limits), limits)
