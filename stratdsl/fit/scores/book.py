"""The portfolios that a backtest of a covariance holds, under the fit, the common model and the EWMAs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import Table
from stratdsl.fit.scores.portfolios import LEVEL, equal_weights, returns_and_loadings
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import unit_diagonal
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.losses.gaussian.marginal import degrees_of_freedom
from stratdsl.tracking import tails
from stratdsl.tracking.ewma import HALF_LIVES, CovarianceEwma
from stratdsl.tracking.experts import across, silences, without_stale
from stratdsl.tracking.forecasts import SCENARIOS, TRACK, Rows
from stratdsl.tracking.roots import Spectra, as_objects

ROW = "row"  # a block's key for each row's number among the usable ones
RIVALS = {"ewma": False, "shrunk_ewma": True}  # whether each is shrunk

Outcomes: TypeAlias = dict[Any, Array]
"""By row. A model's "loss", and for a covariance its "portfolio" and "variance", have the key (model, what)."""


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


class Book:
    """It has the shifted numbers of all usable `rows`. `given` is the user's portfolio, if there is one.

    A portfolio holds the columns that had a value in the `stale` rows before, so that all models have one universe.
    """

    def __init__(self, rows: Rows, stale: float, given: Array | None, rebalance: int) -> None:
        self._rows, self._given, self._rebalance = rows, given, rebalance
        self._chosen = defaultdict[str, Array](partial(np.full, rows.values.shape, np.nan))
        self._active, self._scored = np.zeros(rows.values.shape, bool), np.zeros(len(rows.values), bool)
        for run in rows.runs.values():
            self._active[run] = silences({}, without_stale({}, rows.values[run])) < stale

    def _held(self, model: str, rows: Array) -> Array:
        """The minimum-variance weights from when each row's group last rebalanced, less any that have retired."""
        latest = np.arange(len(self._scored))
        for run in (run[self._scored[run]] for run in self._rows.runs.values()):
            latest[run] = run[np.arange(len(run)) // self._rebalance * self._rebalance]
        return self._chosen[model][latest[rows]] * self._active[rows]

    def of_fit(
        self, recipe: Recipe, models: Mapping[str, Parameters], table: Table, blocks: Sequence[Block]
    ) -> Outcomes:
        """For the `blocks` that one fit forecasts, which are among the rows of its `table`.

        "earned", "variances" and "limits" are (rows, portfolios), in the order of `PORTFOLIOS`.
        """
        by_block = []
        for block in blocks:
            rows, strata = block.values[ROW], recipe.locate(block, True)[0]
            by_block.append({name: recipe.corrected(models[name], block, strata * (name == "fit")) for name in models})
            self._scored[rows] = True
            for name, corrected in by_block[-1].items():
                self._chosen[name][rows] = corrected.minimum_variance(self._active[rows])
        parts = []
        for block, forecasts in zip(blocks, by_block, strict=True):
            rows, shifted, fit = block.values[ROW], recipe.shifted(block), forecasts["fit"]
            given = [] if self._given is None else [self._given * self._active[rows]]
            weights = [
                equal_weights(self._active[rows]),
                self._held("fit", rows),
                *given,
                equal_weights(~np.isnan(shifted)),
            ]
            earned, loadings = returns_and_loadings(fit, np.stack(weights, axis=1), shifted)
            variances = {name: corrected.variances(loadings) for name, corrected in forecasts.items()}
            part: Outcomes = {"returns": block.numbers(recipe.loss.numeric), "realized": earned[:, -1]}
            part |= {"earned": earned[:, :-1], "variances": variances["fit"][:, :-1]}
            part["directions"] = (loadings / np.sqrt(np.maximum(variances["common"], 1e-300))[:, :, None])[:, :-1]
            for name in models:
                part[name, "portfolio"], part[name, "variance"] = self._held(name, rows), variances[name][:, -1]
            parts.append(part | {ROW: rows})
        outcomes = joined(parts)
        directions = outcomes.pop("directions")
        quantiles = np.full(directions.shape[:2], tails.from_distribution(degrees_of_freedom(models["fit"]), LEVEL)[0])
        if recipe.preparation.tracking:
            self._from_scenarios(table, outcomes[ROW], directions, quantiles)
        return outcomes | {"limits": quantiles * np.sqrt(outcomes["variances"])}

    def _from_scenarios(self, table: Table, rows: Array, directions: Array, quantiles: Array) -> None:
        """Set the quantiles as `risk` would have, on each row that has enough earlier ones."""
        scenarios, places = np.full(self._active.shape, np.nan), np.full(len(self._active), -1)
        for numbers, whitened in table.scan(lambda block: (block.values[ROW], block.values[TRACK].scenarios)):
            scenarios[numbers] = whitened
        places[rows] = np.arange(len(rows))
        for run in self._rows.runs.values():
            usable = ~np.isnan(scenarios[run]).any(axis=1)
            earlier, counts, wanted = scenarios[run[usable]], np.cumsum(usable) - usable, places[run] >= 0
            for place, count in zip(places[run][wanted], counts[wanted], strict=True):
                if tails.is_enough(count, LEVEL):
                    standardized = directions[place] @ earlier[max(count - SCENARIOS, 0) : count].T
                    quantiles[place] = tails.quantiles(standardized, LEVEL)

    def of_rivals(self, times: Array, starts: Array, wanted: Array, centred: bool) -> Outcomes:
        """The EWMAs' outcomes on the rows `wanted`. At each refit, each takes the half-life that was best so far."""
        values = self._rows.values - np.nan_to_num(across(self._rows.values[times < starts[0]].T).T) * centred
        start, filled = _start_and_filled(values, times < starts[0])
        window, outcomes = np.searchsorted(starts, times, "right"), Outcomes()
        runs, equal = self._rows.runs.values(), equal_weights(~np.isnan(values))
        # With a much shorter half-life than columns, the mean is nearly singular.
        half_lives = HALF_LIVES[min(values.shape[1] / 4, HALF_LIVES[-1]) <= HALF_LIVES]
        for name, shrunk in RIVALS.items():
            losses, variances = np.zeros((len(half_lives), len(values))), np.zeros(len(values))
            for (place, half_life), run in product(enumerate(half_lives), runs):
                losses[place, run] = CovarianceEwma(half_life, shrunk, start).losses(values[run], filled[run])
            so_far = np.cumsum([np.bincount(window, by_row, len(starts) + 1) for by_row in losses], axis=1)
            best = np.nan_to_num(so_far, nan=np.inf).argmin(axis=0)[window - 1]
            for place, run in product(np.unique(best[wanted]), runs):
                ewma, used = CovarianceEwma(half_lives[place], shrunk, start), best[run] == place
                weights, forecasts = ewma.portfolios(filled[run], self._active[run], equal[run])
                self._chosen[name][run[used]], variances[run[used]] = weights[used], forecasts[used]
            outcomes |= {(name, "loss"): losses[best[wanted], wanted], (name, "portfolio"): self._held(name, wanted)}
            outcomes |= {(name, "variance"): variances[wanted], (name, "half_life"): half_lives[best[wanted]]}
        return outcomes


def _start_and_filled(values: Array, earlier: Array) -> tuple[Array, Array]:
    """Return the mean of y y' over the earlier rows, and all rows with seeded conditional draws in their holes."""
    known, counts = np.nan_to_num(values[earlier]), (~np.isnan(values[earlier])).sum(axis=0)
    correlation, scales = unit_diagonal(known.T @ known)
    scales = np.where(known.any(axis=0), scales / np.sqrt(np.maximum(counts, 1)), np.nan)
    scales = np.where(np.isnan(scales), np.nanmedian(scales), scales)
    np.fill_diagonal(correlation, 1)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    spectra = Spectra(np.sqrt(eigenvalues + len(vectors) / len(known))[None], as_objects([vectors]))
    filled, random = values.copy(), np.random.default_rng(0)
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        filled[row] = scales * spectra.fill(values[row, None] / scales, random)[0]
    return correlation * np.outer(scales, scales), filled
