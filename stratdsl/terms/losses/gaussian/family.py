"""The `gaussian` call, and what it shares with `student`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, TypeAlias

import numpy as np

from stratdsl.errors import quoted
from stratdsl.support.registry import Argument, ColumnNames
from stratdsl.terms.losses.base import LOSSES, Loss
from stratdsl.terms.losses.gaussian.datafit import GaussianFit
from stratdsl.terms.losses.gaussian.distribution import GaussianDistribution
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.gaussian.information import PrecisionInformation
from stratdsl.terms.losses.gaussian.marginal import MarginalDistribution
from stratdsl.terms.space import PRECISION, HermitianSpace, Space

Missing: TypeAlias = Annotated[str, Argument("text", choices=("drop", "keep"))]
Mean: TypeAlias = Annotated[bool, Argument("flag", automatic=True)]


class Elliptical(Loss):
    """What the Gaussian and the t share: theta is the inverse of a matrix over `cols`. A subclass has the arguments."""

    kind = PRECISION
    has_scale_part = True
    datafit = cached_property(lambda self: (ExpectedFit if self._needs_em else GaussianFit)(self))
    predictive = cached_property(
        lambda self: (GaussianDistribution if self._plain else MarginalDistribution)(self, self.df)
    )
    information_type = PrecisionInformation

    if TYPE_CHECKING:
        cols: tuple[str, ...]
        mean: bool | None
        missing: str
        df: float | None  # infinite for a Gaussian, or None if they are to be estimated

    @property
    def _plain(self) -> bool:
        return not self.optional_columns and self.df == math.inf

    @property
    def _needs_em(self) -> bool:
        return self.pooled.has_holes or self.df != math.inf

    @property
    def optional_columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.cols if self.missing == "keep" else ()

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.cols

    @property
    def takes_complex(self) -> bool:  # type: ignore[override]
        return self._plain and (self.is_complex or not hasattr(self, "pooled"))

    @property
    def centred(self) -> tuple[str, ...]:
        return () if self.mean is False else self.cols

    @property
    def smooths_means(self) -> bool:  # type: ignore[override]
        return self.mean is None

    def check_step(self, step: str, columns: Sequence[str], mixes: bool) -> None:
        return

    def cautions(self) -> list[str]:
        pooled = self.pooled
        spread = np.sqrt(np.diag(pooled.covariance).real)
        # Further than a standard deviation from zero, and than a few rows could be by chance.
        far = np.abs(pooled.mean) > spread * max(1, 5 / math.sqrt(pooled.weight))
        if self.centred or not far.any():
            return []
        names = quoted(self.cols[j] for j in np.flatnonzero(far))
        return [
            f"`{self.name}` takes every mean to be zero, but the mean of {names} is more than a standard deviation "
            f"from it; write `{self.name}(..., mean = true)`, or add `prepare center(...)`"
        ]

    @cached_property
    def space(self) -> Space:
        size = len(self.cols) + bool(self.mean)
        return (HermitianSpace if self.is_complex else Space)(PRECISION, (size, size), bordered=bool(self.mean))

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"row": self.cols, "column": self.cols}


@LOSSES.register("gaussian")
@dataclass(frozen=True)
class Gaussian(Elliptical):
    """y' theta y - log det theta, for a precision matrix theta. With `mean = true`, y - mu in place of y.

    On complex columns it is the circular complex Gaussian: theta is Hermitian, and y' is the conjugate transpose.
    """

    df = math.inf

    cols: ColumnNames
    mean: Mean | None = False
    missing: Missing = field(default="drop", kw_only=True)
