"""Prediction intervals: where a new observation falls. With draws, they allow for the error in the fit as well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, quote, warn
from stratdsl.fit.parameters.intervals import cautions, check_level
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Batch, Parameters
from stratdsl.terms.losses.classes import ClassDistribution
from stratdsl.terms.losses.counts import BinomialDistribution, CountDistribution
from stratdsl.terms.losses.gaussian.distribution import GaussianDistribution
from stratdsl.terms.losses.quantile import Quantile
from stratdsl.terms.losses.squared import SquaredDistribution
from stratdsl.terms.space import SCALARS

Predictor: TypeAlias = Callable[[Parameters], pd.DataFrame]

_DRAWS = 100  # the fit's error is a small part of the whole, so these are enough


@dataclass(frozen=True)
class PredictionIntervals:
    record: Record
    level: float
    given: Sequence[str]

    def __post_init__(self) -> None:
        check_level(self.level)
        loss = self.record.recipe.loss
        if isinstance(loss.predictive, GaussianDistribution | SquaredDistribution | CountDistribution):
            warn(cautions(self.record))
            return
        reason = "has no distribution for a new row"
        if isinstance(loss.predictive, ClassDistribution):
            reason = "predicts a class, and the probabilities already say how sure that is"
        elif isinstance(loss, Quantile):
            tail = (1 - self.level) / 2
            reason = f"has only one quantile of a new row; fit the levels {tail:g} and {1 - tail:g} for the two ends"
        raise StratError(
            f"there is no prediction interval, as a {quote(loss.name)} fit {reason}; `export --level` has the "
            "intervals of theta"
        )

    def __call__(self, predict: Predictor, batch: Batch) -> pd.DataFrame:
        """The predictions for the batch's rows, with NAME_lower and NAME_upper for each column that is predicted."""
        record, outputs = self.record, predict(self.record.fitted)
        names = [name for name in record.recipe.loss.modelled_columns if f"{name}_mean" in outputs]
        variances = self._variances(predict, outputs)
        unknown = record.draws.unknown[batch.strata] if record.draws else np.zeros(len(outputs), bool)
        for name in names:
            with np.errstate(all="ignore"):
                if isinstance(record.recipe.loss.predictive, CountDistribution):
                    lower, upper = self._counts(name, outputs, variances, batch, unknown)
                else:
                    lower, upper = self._continuous(name, outputs, variances, unknown)
            place = outputs.columns.get_loc(f"{name}_std" if f"{name}_std" in outputs else f"{name}_mean") + 1
            outputs.insert(place, f"{name}_lower", lower)
            outputs.insert(place + 1, f"{name}_upper", upper)
        return outputs

    def _variances(self, predict: Predictor, outputs: pd.DataFrame) -> dict[str, Array]:
        """Of each output, from the error in the fit. They are zero without draws."""
        draws, values = self.record.draws, outputs.to_numpy()
        squares = np.zeros(values.shape)
        for perturbed, step in draws.perturbed(self.record.fitted, most=_DRAWS) if draws else ():
            with np.errstate(invalid="ignore"):
                squares += np.abs((predict(perturbed).to_numpy() - values) / step) ** 2
        return dict(zip(outputs, squares.T / min(len(draws or ()) or 1, _DRAWS), strict=True))

    def _continuous(
        self, name: str, outputs: pd.DataFrame, variances: dict[str, Array], unknown: Array
    ) -> tuple[Array, Array]:
        """A t about the mean. An uncertain scale lowers its degrees of freedom, by Satterthwaite's rule."""
        from scipy.special import stdtrit

        record, means = self.record, outputs[f"{name}_mean"].to_numpy()
        if f"{name}_std" in outputs:
            noise = outputs[f"{name}_std"].to_numpy().real ** 2
            df = (record.df or np.inf) + len(set(self.given))
            inverse_df = 1 / df + 2 * variances[f"{name}_std"] / noise
            noise = noise * (1 - 2 / df)
        else:
            place = record.recipe.loss.modelled_columns.index(name)
            noise, inverse_df = record.fitted["noise"][place, place], np.zeros(())
            if record.intervals and (residual_df := record.intervals["residual_df"]):
                edf = record.intervals["edf"] / len(record.fitted["noise"])
                noise, inverse_df = noise * (1 + edf / residual_df), np.asarray(1 / residual_df)
        critical = stdtrit(1 / np.clip(inverse_df, 1e-12, 1), (1 + self.level) / 2)
        half = np.where(unknown, np.inf, critical * np.sqrt(noise + variances[f"{name}_mean"]))
        if np.iscomplexobj(means):  # each part has half of the variance
            half = (half / np.sqrt(2)).repeat(2).view(complex)
        return means - half, means + half

    def _counts(
        self, name: str, outputs: pd.DataFrame, variances: dict[str, Array], batch: Batch, unknown: Array
    ) -> tuple[Array, Array]:
        """Quantiles of a Poisson or a binomial, mixed over a gamma or a beta that supplies any further variance."""
        from scipy import stats

        loss, means = self.record.recipe.loss, outputs[f"{name}_mean"].to_numpy()
        tails = np.array([[1 - self.level], [1 + self.level]]) / 2
        excess, extra = (self.record.intervals or {}).get("dispersion", 1.0) - 1, variances[f"{name}_mean"]
        excess *= not loss.weights  # with weights, it measures their size too
        # At a rate of zero, the mixing distribution is that of one event.
        floor = np.sqrt(extra) * (loss.kind in SCALARS)
        if isinstance(loss.predictive, BinomialDistribution):
            most = loss.predictive.loss.counts(batch.numbers)[1]
            means = np.where(means < floor / 100, np.minimum(floor, most / 2), means)
            means = np.where(most - means < floor / 100, most - np.minimum(floor, most / 2), means)
            p = np.nan_to_num(means / most)
            ends = stats.binom.ppf(tails, most, p)
            correlation = np.minimum(excess / (most - 1) + extra / (most * most * p * (1 - p)), 0.99)
            if (mixed := (most > 1) & (correlation * most > 0.01) & (p > 0) & (p < 1)).any():
                ends[:, mixed] = _beta_binomial(tails, most[mixed], p[mixed], 1 / correlation[mixed] - 1)
        else:
            most, means = np.full(len(means), np.inf), np.where(means < floor / 100, floor, means)
            ends, extra = stats.poisson.ppf(tails, means), extra + excess * means
            if (mixed := (extra > 1e-6 * means) & (means > 0)).any():
                own, more = means[mixed], extra[mixed]
                ends[:, mixed] = stats.nbinom.ppf(tails, own * own / more, own / (own + more))
        return np.where(unknown, 0, ends[0]), np.where(unknown, most, ends[1])


def _beta_binomial(tails: Array, trials: Array, p: Array, size: Array) -> Array:
    """(2, rows) quantiles. Beyond 200 trials they are those of the beta with the same two moments."""
    from scipy import stats

    spread = np.maximum(trials * (size + 1) / (size + trials) - 1, 1e-3)
    ends = np.round(trials * stats.beta.ppf(tails, p * spread, (1 - p) * spread))
    for count in np.unique(trials[trials <= 200]):
        own = trials == count
        a, b = (share[own, None] * size[own, None] for share in (p, 1 - p))
        through = stats.betabinom.pmf(np.arange(count + 1), count, a, b).cumsum(axis=1)
        ends[:, own] = np.minimum((through < tails[:, :, None]).sum(axis=2), count)
    return ends
