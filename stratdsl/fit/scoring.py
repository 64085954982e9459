"""Scores and calibration of a fit, and of the common model, on labelled rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stratdsl.compiler.building import training_rows
from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT, TRAIN
from stratdsl.errors import listing, plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Batch, Parameters

_BINS = 20


@dataclass
class Tally:
    """Sums over rows. `rows`, `skipped` and `weight` have the shape (splits,), and `losses` (splits, models)."""

    rows: Array
    skipped: Array
    weight: Array
    losses: Array
    calibration: Array  # (splits, models, [weight, claimed, observed], bins)
    reasons: list[str]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def score(self, recipe: Recipe, splits: int | slice, models: int = 2) -> dict[str, float]:
        weight, loss = float(np.sum(self.weight[splits])), recipe.loss
        totals = self.losses[splits].reshape(-1, models).sum(axis=0)
        scores = [loss.predictive.score(float(total) / weight) if weight else np.nan for total in totals]
        names = (loss.predictive.metric, f"common_{loss.predictive.metric}")
        return {"rows": int(np.sum(self.rows[splits]))} | dict(zip(names, scores, strict=False))

    def scores(self, recipe: Recipe, names: Sequence[str]) -> dict[str, dict[str, float]]:
        return {name: self.score(recipe, i) for i, name in enumerate(names) if self.rows[i] + self.skipped[i]}

    def curves(self, names: Sequence[str]) -> dict[str, dict[str, dict[str, list[float]]]]:
        def curve(sums: Array) -> dict[str, list[float]]:
            means = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
            return {"weight": sums[0].tolist(), "claimed": means[0].tolist(), "observed": means[1].tolist()}

        found = zip(names, self.calibration, strict=True)
        return {name: {"fit": curve(own[0]), "common": curve(own[1])} for name, own in found if own.any()}

    def notes(self, names: Sequence[str]) -> list[str]:
        counts = [
            f"{plural(int(n), 'row')}{f' of {quote(name)}' * bool(name)}"
            for name, n in zip(names, self.skipped, strict=True)
            if n
        ]
        return [f"skipped {listing(counts)} with a level that the fit lacks: {self.reasons[0]}"] if counts else []


def tally(recipe: Recipe, models: Sequence[Parameters], dataset: Dataset, calibrate: bool = False) -> Tally:
    """One pass over the rows. `models` holds the fit, and may then hold the common model."""
    first, *others = dataset.table.scan(partial(_tally, recipe, models, dataset.names, calibrate))
    return sum(others, first)


def _tally(recipe: Recipe, models: Sequence[Parameters], names: Sequence[str], calibrate: bool, block: Block) -> Tally:
    count, loss = len(names), recipe.loss
    strata, codes, reasons = recipe.locate(block, True)
    skipped = np.bincount(block.values[SPLIT][strata < 0], minlength=count)
    kept = (strata >= 0) & (block.weights(loss.weights) > 0)
    block = block.select(kept)
    splits, batch = block.values[SPLIT].astype(np.intp), recipe.batch(block, strata[kept], codes[kept])
    losses, calibration = np.zeros((count, len(models))), np.zeros((count, len(models), 3, _BINS))
    held_out = np.array([calibrate and name != TRAIN for name in names])[splits]
    for place, fitted in enumerate(models):
        own = replace(batch, strata=np.zeros_like(batch.strata)) if place else batch
        losses[:, place] = np.bincount(splits, batch.weights * recipe.losses(fitted, block, own), count)
        if (
            held_out.any()
            and (pairs := recipe.calibration(fitted, block.select(held_out), own := own.select(held_out))) is not None
        ):
            calibration[:, place] = _binned(own, splits[held_out], count, *pairs)
    rows, weight = np.bincount(splits, minlength=count), np.bincount(splits, batch.weights, count)
    return Tally(rows, skipped, weight.astype(float), losses, calibration, reasons[:1])


def _binned(batch: Batch, splits: Array, count: int, claimed: Array, observed: Array) -> Array:
    claimed, observed = claimed.reshape(len(splits), -1), observed.reshape(len(splits), -1)
    weights, claimed = batch.weights[:, None] * np.isfinite(claimed), np.nan_to_num(claimed)
    cells = (splits[:, None] * _BINS + np.minimum(claimed * _BINS, _BINS - 1).astype(np.intp)).ravel()
    sums = [np.bincount(cells, (weights * values).ravel(), count * _BINS) for values in (1, claimed, observed)]
    return np.stack(sums).reshape(3, count, _BINS).transpose(1, 0, 2)


def noise(recipe: Recipe, models: Sequence[Parameters], dataset: Dataset) -> list[Array]:
    """For each model, sum(w r rᵀ) / sum(w) over the training rows' residuals r, of shape (targets, targets)."""
    scatters = list(training_rows(dataset, recipe.loss.weights).scan(partial(_scatter, recipe, models)))
    return list(np.sum(scatters, axis=0) / recipe.loss.pooled.weight)


def _scatter(recipe: Recipe, models: Sequence[Parameters], block: Block) -> Array:
    batch = recipe.batch(block, *recipe.locate(block, False)[:2])
    batches = batch, replace(batch, strata=np.zeros_like(batch.strata))
    residuals = [recipe.loss.predictive.residuals(fitted, own) for fitted, own in zip(models, batches, strict=False)]
    return np.array([(own.T * batch.weights) @ own for own in residuals])
