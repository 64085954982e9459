"""Prediction intervals: where a new observation falls. With draws, they allow for the error in the fit as well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stratdsl.errors import StratError, quote, warn
from stratdsl.fit.parameters.intervals import cautions, check_level
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Batch, Parameters
from stratdsl.terms.losses.counts import CountDistribution

_DRAWS = 100  # the fit's error is a small part of the whole, so these are enough


@dataclass(frozen=True)
class PredictionIntervals:
    record: Record
    level: float
    given: Sequence[str]

    def __post_init__(self) -> None:
        check_level(self.level)
        loss = self.record.recipe.loss
        if why := loss.predictive.why_no_interval:
            reason = why.format(lower=(1 - self.level) / 2, upper=(1 + self.level) / 2)
            raise StratError(
                f"there is no prediction interval, as a {quote(loss.name)} fit {reason}; `export --level` has the "
                "intervals of theta"
            )
        warn(cautions(self.record))

    def __call__(self, predict: Callable[[Parameters], pd.DataFrame], batch: Batch) -> pd.DataFrame:
        """The predictions for the batch's rows, with NAME_lower and NAME_upper for each column that is predicted."""
        record, outputs = self.record, predict(self.record.fitted)
        names = [name for name in record.recipe.loss.modelled_columns if f"{name}_mean" in outputs]
        of_fit, unknown = np.zeros(outputs.shape), np.zeros(len(outputs), bool)
        if record.draws:
            of_fit = record.draws.variances(lambda near: predict(near).to_numpy(), record.fitted, most=_DRAWS)
            unknown = record.draws.unknown[batch.strata]
        variances = dict(zip(outputs, of_fit.T, strict=True))
        tails = np.array([[1 - self.level], [1 + self.level]]) / 2
        for name in names:
            with np.errstate(all="ignore"):
                if isinstance(distribution := record.recipe.loss.predictive, CountDistribution):
                    means, errors = outputs[f"{name}_mean"].to_numpy(), variances[f"{name}_mean"]
                    overdispersion = distribution.overdispersion(record.widened, batch)
                    ends = distribution.quantiles(tails, batch, means, errors, overdispersion)
                    lower, upper = np.where(unknown, 0, ends[0]), np.where(unknown, distribution.most(batch), ends[1])
                else:
                    lower, upper = self._continuous(name, outputs, variances, unknown)
            place = outputs.columns.get_loc(f"{name}_std" if f"{name}_std" in outputs else f"{name}_mean") + 1
            outputs.insert(place, f"{name}_lower", lower)
            outputs.insert(place + 1, f"{name}_upper", upper)
        return outputs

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
