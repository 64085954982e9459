"""Huber's robust regression."""

from dataclasses import dataclass
from functools import cached_property

from stratdsl.errors import StratError, quote
from stratdsl.support.registry import ColumnNames, Positive
from stratdsl.terms.losses.base import LOSSES
from stratdsl.terms.losses.piecewise import PiecewiseDistribution, PiecewiseRegression, Shape

_LEAST_WIDTH = 1e-200


@LOSSES.register("huber")
@dataclass(frozen=True)
class Huber(PiecewiseRegression):
    """For r = y - theta' x: r² within `width`, which is in the target's units, and 2 width abs(r) - width² beyond."""

    predictive = cached_property(lambda self: PiecewiseDistribution(self))
    width: Positive
    features: ColumnNames = ()
    intercept: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width < _LEAST_WIDTH:
            raise StratError(f"a `width` of {self.width:g} is too small to compute with; use `quantile` for the median")

    @property
    def shape(self) -> Shape:
        return Shape(-2 * self.width, 2 * self.width, 0.5)

    def cautions(self) -> list[str]:
        spread = self.pooled.covariance[-1, -1] ** 0.5
        if not 0 < spread < self.width / 100:
            return []
        return [
            f"`width` is {self.width:g}, and {quote(self.c)} has a standard deviation of only {spread:.3g}, so this is "
            "least squares; give `width` in the target's units, at about the size of an ordinary residual"
        ]
