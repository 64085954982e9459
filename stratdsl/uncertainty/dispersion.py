"""How much noisier the rows are than the loss assumes, measured by their scores along a few pilot draws.

For a draw d with the covariance A⁻¹, row i has the influence t_i = <s_i, d>. The sum of t² estimates tr(A⁻¹ J), where J
is the covariance of the scores, and the long-run variance of t gives what dependence between rows adds to it.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import group_products, run_starts, run_sums
from stratdsl.numerics.long_run import long_run
from stratdsl.terms.curvature import Curvature
from stratdsl.terms.losses.base import Information

_SERIAL_DRAWS = 8


@dataclass(frozen=True)
class RowScores:
    """The training rows' scores, block by block."""

    recipe: Recipe
    information: Information
    repeated: bool  # whether a weight counts rows, so that its score's variance grows with it and not with its square

    def scores(self, block: Block) -> tuple[Array, Array]:
        """Return the rows' strata, and their (rows, size) scores, whose squares sum to J."""
        batch, information = self.recipe.training_batch(block), self.information
        scores = np.empty((len(block), information.space.size))
        for run in information.runs(batch):
            scores[run] = information.scores(batch.select(run))
        return batch.strata, scores / np.sqrt(batch.weights)[:, None] if self.repeated else scores


@dataclass(frozen=True)
class Dispersion:
    edf: Array  # (K,) each stratum's effective degrees of freedom, tr(H_k (A⁻¹)_kk)
    residual_df: float  # the residual degrees of freedom; zero if they cannot be told from none
    ratios: Array  # (size,) J over H, which differs only between the targets of a regression
    serial: Array  # by channel, the long-run variance of t over its variance


def measure(compiled: Compiled, rows: RowScores, curvature: Curvature, counts: Array, pilot: Array) -> Dispersion:
    """Measure it along (K, draws, size) `pilot` draws with the covariance A⁻¹, given each stratum's rows."""
    information, draws = rows.information, pilot.shape[1]
    space, rank = information.space, information.rank
    pilot = reduce(np.add, information.channels(pilot))  # which leaves out any slack variable
    targets = space.size // space.rows if information.loss.predictive.has_noise else 1
    masks = 1.0 * (np.arange(space.size)[:, None] % targets == np.arange(targets))
    energies = (pilot * curvature.times(pilot)) @ masks
    edf = energies.sum(axis=2).mean(axis=1)
    # A row's residual has lost the share h = edf / (rows rank) of its variance.
    # The product of the two halves' means estimates edf² without bias.
    first, second = energies[:, : draws // 2].mean(axis=1), energies[:, draws // 2 :].mean(axis=1)
    lost = first * second * targets / np.where(counts > 0, counts * rank, np.inf)[:, None]
    expected = (energies.mean(axis=1) - lost).sum(axis=0)
    residual_df = float(counts.sum() * rank - edf.sum())
    error = float(energies.sum(axis=(0, 2)).std()) / math.sqrt(draws)
    parts = information.channels(pilot[:, :_SERIAL_DRAWS])
    by_block = compiled.training.scan(partial(_influences, rows, pilot, masks, parts))
    squares, moments = (np.sum(sums, axis=0) for sums in zip(*by_block, strict=True))
    known = residual_df > 0.5 + 3 * error and (expected > 0).all()
    ratios = masks @ (squares / expected) if known else np.zeros(space.size)
    serial = np.array([_dependence(*channel) for channel in moments])
    return Dispersion(edf, float(residual_df * known / rank), ratios, serial)


def _influences(rows: RowScores, pilot: Array, masks: Array, parts: list[Array], block: Block) -> tuple[Array, Array]:
    """Sum t² by target, and by channel the arguments of `_dependence`, which add over the blocks."""
    squares, moments = np.zeros(masks.shape[1]), np.zeros((len(parts), 6))
    if not len(block):
        return squares, moments
    strata, scores = rows.scores(block)
    for place, mask in enumerate(masks.T):
        squares[place] = np.square(group_products(scores * mask, pilot.mT, strata)).sum() / pilot.shape[1]
    order = rows.recipe.order
    times = np.arange(len(block)) if order.time is None else order.times(block)
    by_time = np.argsort(times, kind="stable")
    starts = run_starts(np.unique(times[by_time], return_inverse=True)[1])
    for channel, part in enumerate(parts):
        influences = group_products(scores, part.mT, strata)
        influences -= influences.mean(axis=0)  # a penalty's steady pull is no dependence
        series = run_sums(influences[by_time], starts)  # rows of one time are summed, as by Driscoll and Kraay (1998)
        of_times, (variance, df, persistence) = np.square(series).sum(), long_run(series)
        moments[channel] = np.square(influences).sum(), of_times, variance, persistence * of_times, len(series), df
    return squares, moments


def _dependence(of_rows: float, of_times: float, variance: float, lagged: float, times: float, df: float) -> float:
    """The long-run variance over the sum of the rows' squares, or one unless it is clearly more.

    `of_times` is the sum of squares once the rows of each time are added, and `lagged` the sum of products at lag one.
    """
    if not of_rows > 0 or not of_times > 0:
        return 1.0
    persists = lagged / of_times > 2 / math.sqrt(times) or variance / of_times > 1 + 3 * math.sqrt(2 / df)
    widened = variance * (1 + 3 / df)  # as a t quantile is, since the variance is itself uncertain
    ratio = (max(widened, of_times) if persists else of_times) / of_rows
    return float(ratio) if ratio > 1 + 2 * math.sqrt(2 / times) else 1.0
