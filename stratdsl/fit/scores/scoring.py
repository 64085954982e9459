"""Scores and calibration of a fit, and of the common model, on labelled rows."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from stratdsl.compiler.building import training_rows
from stratdsl.data.columns import Block
from stratdsl.data.dataset import Dataset
from stratdsl.data.dependence import Dependence, Keys
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT, TRAIN
from stratdsl.errors import listing, plural, quote
from stratdsl.fit.scores.paired import Paired
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import golden_sequence, run_starts, sorting
from stratdsl.terms.losses.base import Batch, Parameters

_BINS = 20
RIVAL = "rival"  # a block's key for each row's loss under another fit, over which the gain is then taken


@dataclass
class Tally:
    """Sums over rows. `rows`, `skipped` and `weight` have the shape (splits,), and `losses` (splits, models)."""

    rows: Array
    skipped: Array
    weight: Array
    losses: Array
    calibration: Array  # (splits, models, [weight, claimed, observed], bins)
    reasons: list[str]
    pairs: dict[int, Paired]  # by split, if the models were compared
    placebos: dict[int, Paired]  # the same against the fit itself, with each held-out row in an arbitrary stratum
    dependence: Dependence
    has_rival: bool

    def __add__(self, other: "Tally") -> "Tally":
        summed = ("rows", "skipped", "weight", "losses", "calibration")
        sums = {name: getattr(self, name) + getattr(other, name) for name in summed}
        pairs, placebos = _merged(self.pairs, other.pairs), _merged(self.placebos, other.placebos)
        return replace(self, **sums, reasons=self.reasons or other.reasons, pairs=pairs, placebos=placebos)

    @property
    def paired(self) -> Paired:
        return reduce(operator.add, self.pairs.values())

    def judged(self, recipe: Recipe, splits: int | slice) -> tuple[dict[str, float], dict[str, Any]]:
        """The scores of two models on these splits together, and the evidence for the gain."""
        weight, predictive = float(np.sum(self.weight[splits])), recipe.loss.predictive
        means = [float(total) / weight if weight else np.nan for total in self.losses[splits].reshape(-1, 2).sum(0)]
        scores = {"rows": int(np.sum(self.rows[splits]))} | {
            prefix + predictive.metric: predictive.score(mean) if weight else np.nan
            for prefix, mean in zip(("", "common_"), means, strict=True)
        }
        chosen = np.atleast_1d(np.arange(len(self.rows))[splits])
        pairs, placebos = ([by_split[i] for i in chosen if i in by_split] for by_split in (self.pairs, self.placebos))
        if not pairs:
            return scores | {"gain": np.nan, "gain_se": np.nan}, {}
        paired = reduce(operator.add, pairs)
        if self.has_rival:
            means[1] = means[0] + float(paired.moments[1]) / weight
            scores[f"against_{predictive.metric}"] = predictive.score(means[1])
        gain, evidence = paired.gain(self.dependence, predictive.score, *means)
        if placebos:
            evidence["placebo"] = reduce(operator.add, placebos).ratio(self.dependence)
        return scores | gain, evidence

    def evidence(self, recipe: Recipe, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        return {name: self.judged(recipe, i)[1] for i, name in enumerate(names) if self.rows[i]}

    def scores(self, recipe: Recipe, names: Sequence[str]) -> dict[str, dict[str, float]]:
        return {name: self.judged(recipe, i)[0] for i, name in enumerate(names) if self.rows[i] + self.skipped[i]}

    def curves(self, names: Sequence[str]) -> dict[str, dict[str, dict[str, list[float]]]]:
        def curve(sums: Array) -> dict[str, list[float]]:
            means = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
            return {"weight": sums[0].tolist(), "claimed": means[0].tolist(), "observed": means[1].tolist()}

        splits = zip(names, self.calibration, strict=True)
        return {name: {"fit": curve(sums[0]), "common": curve(sums[1])} for name, sums in splits if sums.any()}

    def notes(self, names: Sequence[str]) -> list[str]:
        counts = [
            f"{plural(int(count), 'row')} of {quote(name)}" if name else plural(int(count), "row")
            for name, count in zip(names, self.skipped, strict=True)
            if count
        ]
        return [f"skipped {listing(counts)} with a level that the fit lacks: {self.reasons[0]}"] if counts else []


def _merged(first: dict[int, Paired], second: dict[int, Paired]) -> dict[int, Paired]:
    return first | {split: first[split] + sums if split in first else sums for split, sums in second.items()}


def tally(
    recipe: Recipe,
    models: Sequence[Parameters],
    dataset: Dataset,
    dependence: Dependence | None = None,
    calibrate: bool = False,
    trained: Array | None = None,
) -> Tally:
    """One pass over the rows. With a `dependence`, `models` holds a fit and the common model to compare it with.

    `trained` counts each stratum's training rows, in proportion to which the placebo's strata are drawn.
    """
    table, starts = dataset.table, [0] * len(dataset.table)
    if dependence and dependence.among == "time" and not dependence.name:
        starts = list(accumulate(table.scan(len), initial=0))[:-1]
    calibrate = calibrate and not (dependence and dependence.among == "matrices")
    shares = None
    if trained is not None and recipe.count > 1 and (usable := trained * ~models[0]["singular"]).any():
        shares = np.cumsum(usable) / usable.sum()
    function = partial(_tally, recipe, models, dataset.names, dependence, calibrate, shares)
    return reduce(operator.add, table.scan(function, starts))


def _tally(
    recipe: Recipe,
    models: Sequence[Parameters],
    names: Sequence[str],
    dependence: Dependence | None,
    calibrate: bool,
    shares: Array | None,
    block: Block,
    start: int,
) -> Tally:
    count, loss = len(names), recipe.loss
    strata, codes, reasons = recipe.locate(block, True)
    skipped = np.bincount(block.values[SPLIT][strata < 0], minlength=count)
    kept = (strata >= 0) & (block.weights(loss.weights) > 0)
    account = dependence or Dependence()
    block, keys = block.select(kept), _selected(account.keys(block, start), kept)
    splits, batch = block.values[SPLIT].astype(np.intp), recipe.batch(block, strata[kept], codes[kept])
    losses, calibration = np.zeros((count, len(models))), np.zeros((count, len(models), 3, _BINS))
    held_out = np.array([calibrate and name != TRAIN for name in names])[splits]
    by_row: list[Array] = []
    for place, fitted in enumerate(models):
        if place and fitted["theta"] is models[0]["theta"]:  # one stratum is its own common model
            by_row.append(by_row[0])
            losses[:, place], calibration[:, place] = losses[:, 0], calibration[:, 0]
            continue
        read = _as_seen_by(fitted, batch)
        by_row.append(recipe.losses(fitted, block, read))
        losses[:, place] = np.bincount(splits, batch.weights * by_row[-1], count)
        if held_out.any():
            checked = read.select(held_out)
            if (pairs := recipe.calibration(fitted, block.select(held_out), checked)) is not None:
                calibration[:, place] = _binned(checked, splits[held_out], count, *pairs)
    rows, weight = np.bincount(splits, minlength=count), np.bincount(splits, batch.weights, count)
    if has_rival := RIVAL in block.values:
        by_row[1] = block.values[RIVAL]
    paired = _paired(block, splits, batch.weights, by_row, keys, account) if dependence else {}
    placebos = {}
    if shares is not None and (others := np.array([name != TRAIN for name in names])[splits]).any():
        part = block.select(others)
        drawn = np.searchsorted(shares, golden_sequence(part.lines), "right")
        both = by_row[0][others], recipe.losses(models[0], part, replace(batch.select(others), strata=drawn))
        placebos = _paired(part, splits[others], batch.weights[others], both, _selected(keys, others), account)
    return Tally(
        rows, skipped, weight.astype(float), losses, calibration, reasons[:1], paired, placebos, account, has_rival
    )


def _as_seen_by(fitted: Parameters, batch: Batch) -> Batch:
    """The common model has one stratum, which holds every row."""
    return replace(batch, strata=np.zeros_like(batch.strata)) if len(fitted["theta"]) == 1 else batch


def scorable(recipe: Recipe, block: Block) -> Block:
    """Select the rows that have a weight, and only levels that the fit knows."""
    return block.select((recipe.locate(block, True)[0] >= 0) & (block.weights(recipe.loss.weights) > 0))


def row_losses(recipe: Recipe, fitted: Parameters, block: Block) -> Array:
    """Return the loss of each row, all of whose levels the fit must know."""
    return recipe.losses(fitted, block, _as_seen_by(fitted, recipe.batch(block, *recipe.locate(block, True)[:2])))


def _selected(keys: Keys, rows: Array) -> Keys:
    return {name: key[rows] for name, key in keys.items()}


def _paired(
    block: Block, splits: Array, weights: Array, losses: Sequence[Array], keys: Keys, dependence: Dependence
) -> dict[int, Paired]:
    with np.errstate(invalid="ignore"):
        differences = losses[1] - losses[0]
    order = sorting(splits)

    def of(rows: Array) -> Paired:
        chosen = weights[rows], differences[rows], _selected(keys, rows)
        return Paired.of(*chosen, lambda row: block.place(rows[row]), dependence.frequency)

    return {int(splits[rows[0]]): of(rows) for rows in np.split(order, run_starts(splits[order])[1:]) if len(rows)}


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
    residuals = [recipe.loss.predictive.residuals(fitted, _as_seen_by(fitted, batch)) for fitted in models]
    return np.array([(errors.T * batch.weights) @ errors for errors in residuals])
