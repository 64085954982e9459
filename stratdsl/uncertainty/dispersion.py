"""How much noisier the rows are than the loss assumes, measured by their scores along a few pilot draws.

For a draw d with the covariance A⁻¹, row i has the influence t_i = <s_i, d>. The sum of t² estimates tr(A⁻¹ J), where J
is the covariance of the scores, and the sums of t by time and by group give what dependence adds to it.
"""

import math
import operator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.dependence import Dependence
from stratdsl.data.recipe import Recipe
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import group_products
from stratdsl.numerics.linalg import reciprocal
from stratdsl.numerics.long_run import SumsByKey, long_run
from stratdsl.terms.curvature import Curvature
from stratdsl.terms.losses.base import Information, Parameters
from stratdsl.terms.losses.counts import CountDistribution

_SERIAL_DRAWS = 8
_LEAST_KEPT = 0.25  # of the groups' variance, below which what the fit has left says too little to be scaled up


@dataclass(frozen=True)
class RowScores:
    """The training rows' scores, block by block."""

    recipe: Recipe
    information: Information
    dependence: Dependence
    repeated: bool  # whether a weight counts rows, so that its score's variance grows with it and not with its square
    counts: Array  # (K,) the number of rows that each stratum's weights stand for

    def scores(self, block: Block) -> tuple[Array, Array, Array]:
        """Return the (rows,) strata, the (rows, size) scores, and the (rows, 1) number of rows that each sums."""
        batch, information = self.recipe.training_batch(block), self.information
        scores = np.empty((len(block), information.space.size))
        for run in information.runs(batch):
            scores[run] = information.scores(batch.select(run))
        return batch.strata, scores, block.weights(self.recipe.loss.weights if self.repeated else None)[:, None]


@dataclass(frozen=True)
class Clusters:
    """The groups of rows that belong together."""

    total: int
    counts: Array  # (K,) those with rows in each stratum
    leverage: Array  # (K,) the share of the variance of a group's score that the fit has absorbed
    df: float  # Kish's effective number of groups, less what the fit has absorbed
    effects: Array  # by channel, the design effect: the variance of t by group over that by row


@dataclass(frozen=True)
class Dispersion:
    edf: Array  # (K,) each stratum's effective degrees of freedom, tr(H_k (A⁻¹)_kk)
    residual_df: float  # the residual degrees of freedom; zero if they cannot be told from none
    ratios: Array  # (size,) J over H, which differs only between the targets of a regression
    by_stratum: Array  # (K,) each stratum's own such ratio over that of all, for the target where it is largest
    serial: Array  # by channel, the long-run variance of t in time over its variance
    in_file: float  # the largest such ratio in the file's order
    clusters: Clusters | None


def measure(compiled: Compiled, rows: RowScores, curvature: Curvature, pilot: Array) -> Dispersion:
    """Measure it along (K, draws, size) `pilot` draws with the covariance A⁻¹."""
    information, counts, draws = rows.information, rows.counts, pilot.shape[1]
    space, rank = information.space, information.rank
    pilot = reduce(np.add, information.channels(pilot))  # which leaves out any slack variable
    targets = space.size // space.rows if information.loss.predictive.has_noise else 1
    masks = 1.0 * (np.arange(space.size)[:, None] % targets == np.arange(targets))
    energies = (pilot * curvature.times(pilot)) @ masks
    edf = energies.sum(axis=2).mean(axis=1)
    if rows.dependence.among == "matrices":  # their rows are made up, so only the model's variance means anything
        return Dispersion(edf, 0.0, np.zeros(space.size), np.zeros(len(edf)), np.ones(1), 1.0, None)
    # A row's residual has lost the share h = edf / (rows rank) of its variance.
    # The product of the two halves' means estimates edf² without bias.
    first, second = energies[:, : draws // 2].mean(axis=1), energies[:, draws // 2 :].mean(axis=1)
    lost = first * second * targets / np.where(counts > 0, counts * rank, np.inf)[:, None]
    expected = energies.mean(axis=1) - lost
    residual_df = float(counts.sum() * rank - edf.sum())
    error = float(energies.sum(axis=(0, 2)).std()) / math.sqrt(draws)
    parts = information.channels(pilot[:, :_SERIAL_DRAWS])
    starts = list(accumulate(compiled.training.scan(len), initial=0))[:-1]
    by_block = filter(None, compiled.training.scan(partial(_influences, rows, pilot, masks, parts), starts))
    squares, row_squares, cells, pairs = zip(*by_block, strict=True)
    known = residual_df > 0.5 + 3 * error and (expected.sum(axis=0) > 0).all()
    by_target = np.sum(squares, axis=0)
    ratios = by_target.sum(axis=0) / expected.sum(axis=0) if known else np.zeros(targets)
    by_stratum = (by_target * reciprocal(energies.mean(axis=1) * ratios)).max(axis=1)
    merged = {name: reduce(operator.add, (block[name] for block in cells)).sums for name in cells[0]}
    of_rows = np.sum(row_squares, axis=0).reshape(len(parts), -1).sum(axis=1)
    serial = {name: np.array([*map(_serial, _centred(sums, len(parts)), of_rows)]) for name, sums in merged.items()}
    clusters = None
    if rows.dependence.groups and (groups := merged["group"].shape[1]) > 1 and rows.dependence.samples(groups):
        clusters = _clusters(information, merged["group"], of_rows, np.unique(np.concatenate(pairs)), edf / space.size)
    in_time, residual_df = serial.get("time", np.ones(len(parts))), float(residual_df * known / rank)
    return Dispersion(edf, residual_df, masks @ ratios, by_stratum, in_time, serial["file"].max(), clusters)


def _centred(sums: Array, channels: int) -> list[Array]:
    """Return each channel's (draws, cells) sums of t about their mean, as a penalty's steady pull is no dependence."""
    return np.split(sums[1:] - np.outer(sums[1:].sum(axis=1), sums[0] / sums[0].sum()), channels)


def _clusters(information: Information, sums: Array, of_rows: Array, pairs: Array, edf_of_entry: Array) -> Clusters:
    """`pairs` has stratum + 1j group once for every group that has rows in a stratum."""
    counts = np.bincount(pairs.real.astype(np.intp), minlength=len(edf_of_entry))
    leverage = np.clip(edf_of_entry / np.maximum(counts, 1), 0, 1)
    lost, effective = leverage @ edf_of_entry / (edf_of_entry.sum() or 1), sums[0].sum() ** 2 / (sums[0] @ sums[0])
    effects = np.square(_centred(sums, len(of_rows))).sum(axis=(1, 2)) / np.where(of_rows > 0, of_rows, np.inf)
    # Each feature that is constant within groups absorbs as much again, and large groups lose more than small ones.
    features = 1 if information.widens_by_channel else effects.sum() / (effects.max() or 1)
    kept = max(1 - lost * features * len(sums[0]) / effective, _LEAST_KEPT)
    df = max(float((1 - lost) * effective), 1.0)
    return Clusters(len(np.unique(pairs.imag)), counts, leverage, df, np.maximum(effects / kept, 1))


def _influences(
    rows: RowScores, pilot: Array, masks: Array, parts: list[Array], block: Block, start: int
) -> tuple[Array, Array, dict[str, SumsByKey], Array] | None:
    """Sum t² by stratum and target and by draw, and 1 and t by cell. List each pair of stratum + 1j group."""
    if not len(block):
        return None
    strata, scores, repeats = rows.scores(block)
    by_target = (group_products(scores * mask, pilot.mT, strata) for mask in masks.T)
    squares = [np.bincount(strata, (np.square(t) / repeats).mean(axis=1), len(pilot)) for t in by_target]
    influences = np.hstack([group_products(scores, part.mT, strata) for part in parts])
    keys = rows.dependence.keys(block, start)
    cells = {name: SumsByKey.of(key, np.c_[repeats, influences].T) for name, key in keys.items()}
    cells["file"] = SumsByKey.of(
        start + np.arange(len(block)), np.c_[np.ones(len(block)), influences / np.sqrt(repeats)].T
    )
    pairs = np.unique(strata + 1j * keys["group"]) if "group" in keys else strata[:0]
    return np.transpose(squares), (np.square(influences) / repeats).sum(axis=0), cells, pairs


def _serial(sums: Array, of_rows: float) -> float:
    """Return the long-run variance over the sum of the rows' squares, or one unless it is clearly more.

    The rows of one time are added in the (draws, times) `sums`, as by Driscoll and Kraay (1998).
    """
    of_times, times = np.square(sums).sum(), sums.shape[1]
    if not of_rows > 0 or not of_times > 0:
        return 1.0
    variance, df, persistence = long_run(sums.T)
    persists = persistence > 2 / math.sqrt(times) or variance / of_times > 1 + 3 * math.sqrt(2 / df)
    widened = variance * (1 + 3 / df)  # as a t quantile is, since the variance is itself uncertain
    ratio = (max(widened, of_times) if persists else of_times) / of_rows
    return float(ratio) if ratio > 1 + 2 * math.sqrt(2 / times) else 1.0


def overdispersion(compiled: Compiled, fitted: Parameters, leverage: Array) -> dict[str, list[float]]:
    """Fit the variance of counts, over a Poisson's or a binomial's, as a + b x, given each stratum's leverage.

    x is the mean, or the trials less one.
    """
    from scipy.optimize import nnls

    if not isinstance(compiled.recipe.loss.predictive, CountDistribution):
        return {}
    by_block = compiled.training.scan(partial(_by_octave, compiled.recipe, fitted, np.clip(1 - leverage, 0.05, 1)))
    sums = np.sum(list(by_block), axis=0)
    rows, squares, variances, x = sums[:, sums[2] > 0]
    design, coefficients = np.c_[np.ones(len(x)), x / variances], np.array([1.0, 0.0])
    for _ in range(5 if len(x) else 0):  # each octave's ratio is weighted by its precision
        roots = np.sqrt(rows / (2 * np.maximum(design @ coefficients, 1) ** 2 + rows / variances))
        coefficients = nnls(design * roots[:, None], squares / variances * roots)[0]
    return {"overdispersion": coefficients.tolist()}


def _by_octave(recipe: Recipe, fitted: Parameters, kept: Array, block: Block) -> Array:
    """Sum the weights, the squared residuals, their variances without any excess, and those times x."""
    distribution, batch = recipe.loss.predictive, recipe.batch(block, *recipe.locate(block, False)[:2])
    assert isinstance(distribution, CountDistribution)
    means, variances, x = distribution.moments(fitted, batch)
    variances, octaves = variances * kept[batch.strata], np.clip(np.frexp(x)[1] + 8, 0, 63)
    terms = 1, (distribution.loss.counts(batch.numbers)[0] - means) ** 2, variances, variances * x
    return np.array([np.bincount(octaves, batch.weights * term, 64) for term in terms])
