"""Quantile regression."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import ColumnNames
from stratdsl.terms.losses.base import LOSSES, Batch, Parameters
from stratdsl.terms.losses.piecewise import PiecewiseDistribution, PiecewiseRegression, Shape

_LEAST_LEVEL = 1e-12


@LOSSES.register("quantile")
@dataclass(frozen=True)
class Quantile(PiecewiseRegression):
    """The pinball loss of r = y - theta' x: level r above zero, and (level - 1) r below."""

    predictive = cached_property(lambda self: QuantileDistribution(self))
    prepares_targets = True
    level: float
    features: ColumnNames = ()
    intercept: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.level < 1:
            example = f"{self.level / 100:g}" if 1 < self.level < 100 else "0.5 for the median"
            raise StratError(f"`level` must be more than 0 and less than 1, such as {example}, not {self.level:g}")
        if self.level < _LEAST_LEVEL:
            raise StratError(f"a `level` of {self.level:g} is lost in rounding; give {_LEAST_LEVEL:g} or more")

    @property
    def shape(self) -> Shape:
        return Shape(self.level - 1, self.level, 0.0)


class QuantileDistribution(PiecewiseDistribution):
    loss: Quantile
    predicts = "quantile"
    why_no_interval = "has only one quantile of a new row; fit the levels {lower:g} and {upper:g} for the two ends"
    calibration_axes = ("nominal quantile", "share of targets below it")

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        below = self.residuals(fitted, batch)[:, 0] <= 0
        return np.full(len(below), self.loss.level), 1.0 * below
