"""Everything that a fit holds. It needs neither the model's files nor the data."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from stratdsl.data.readers import FileOptions
from stratdsl.data.recipe import Recipe
from stratdsl.data.tables.assembly import Assembly
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.problem import CONVERGED
from stratdsl.terms.losses.base import Parameters
from stratdsl.terms.losses.counts import CountDistribution
from stratdsl.uncertainty.draws import Draws


@dataclass
class Record:
    recipe: Recipe
    fitted: Parameters
    common: Parameters  # the common model, as one stratum
    rows: Array  # (K,) training rows
    history: Array  # (iterations, 4): the fields of `ConvergenceCheck`
    options: FileOptions
    split_column: str | None
    basis: Array | None  # (K, m), under a limited rank
    assembly: Assembly = field(default_factory=Assembly)
    draws: Draws | None = None  # of the fit's error, if intervals were asked for
    typical: Array | None = None  # (K, n, n) after `track`: the mean forecast over each stratum's training rows
    # The keyword-only fields are plain data, and are saved as JSON. Older files lack any that are new.
    _: KW_ONLY
    model: str  # its text
    status: str
    backend: str
    solvers: list[str]  # the methods that ran, in order
    iterations: int
    objective: float
    lower_bound: float | None
    tol: float
    scale: float  # the gap was to be at most tol * scale
    params: dict[str, float]
    scores: dict[str, dict[str, float]]  # by split: "rows", the loss's metric, "common_" + it, "gain" and "gain_se"
    # By held-out split, then "fit" or "common": the "weight", mean "claimed" and mean "observed" of each of 20 equal
    # bins of claimed probability. See `Distribution.calibration`.
    calibration: dict[str, dict[str, dict[str, list[float]]]]
    warnings: list[str]
    # By split: the "df" of `gain_se` and the "effective_rows"; the places of any "decisive" rows, with the gain of the
    # "others"; for rows in time, their "span" and the number of "times"; after `track`, "tracking_se"; and as
    # "placebo", by how many standard errors held-out rows score better in their own strata than in arbitrary ones.
    evidence: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The fields of `Dependence`; whether its times are "dated"; and whether rows in time were "shuffled" by the split.
    dependence: dict[str, Any] = field(default_factory=dict)
    source: str | None = None  # the data's name
    # By factor: the pairs of levels that its graph joins, unless they are very many.
    neighbours: dict[str, list[list[int]]] = field(default_factory=dict)
    coupled: bool = True  # whether any edge joins the strata
    seconds: dict[str, float] = field(default_factory=dict)
    cross_check: dict[str, Any] | None = None
    trials: list[dict[str, Any]] = field(default_factory=list)  # each with "params", "score", "status", "iterations"
    tuning: dict[str, Any] = field(default_factory=dict)  # "auto" (names), "folds" and "refit", after a search
    # By factor, with `auto` params: "levels" and "edf", and perhaps "scale_edf" and "matters".
    factors: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Under `mean = auto`, by column: its mean's "weights" by factor, "order", "interactions", "edf" and "status".
    means: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Under `interactions`: the shares of theta's variance in the "main_effects", by factor, and in the "interactions".
    variation: dict[str, Any] | None = None
    backtest: dict[str, Any] | None = None  # its results, if this is the last fit of one
    # Root mean squares by window of "rows" rows: at "times", the "realized" and the forecast by "fit" and any rivals.
    volatility: dict[str, Any] | None = None
    # After `track`: realized over forecast volatility of "equal_weights" and "min_variance", on the rows of a "split".
    volatility_ratios: dict[str, Any] = field(default_factory=dict)
    # With `draws`: their number as "draws", and "edf", "residual_df", "dispersion", "serial" and "cautions".
    intervals: dict[str, Any] | None = None

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED

    @property
    def was_tuned(self) -> bool:
        """Say whether a search may have chosen its params. A backtest keeps no trials."""
        return bool(self.trials or self.backtest)

    @property
    def widened(self) -> Parameters:
        """The fit with what its intervals add to the noise of a new row, on average over the rows."""
        facts = self.intervals or {}
        if "noise" in self.fitted and facts.get("residual_df"):
            edf = facts["edf"] / len(self.fitted["noise"])
            return self.fitted | {"noise": self.fitted["noise"] * (1 + 2 * edf / facts["residual_df"])}
        if isinstance(self.recipe.loss.predictive, CountDistribution) and facts:
            older = [1 if self.recipe.loss.weights else facts["dispersion"], 0]
            return self.fitted | {"excess": np.array(facts.get("overdispersion", older))}
        return self.fitted

    @property
    def df(self) -> float | None:
        """Return the degrees of freedom of a t."""
        return float(self.fitted["df"][0]) if "df" in self.fitted else None

    @property
    def size(self) -> float | None:
        """Return the size of a negative binomial."""
        return float(self.fitted["size"][0]) if "size" in self.fitted else None


def as_written(times: Array, dated: bool) -> Array:
    """Return a record's times as the data had them: days since 1970 as dates, and whole numbers as such."""
    if dated:
        return np.round(times * 86_400_000).astype("datetime64[ms]")
    return times.astype(np.int64) if np.array_equal(times, np.round(times)) else times
