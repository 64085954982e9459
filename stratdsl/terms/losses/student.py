"""The `student` call: the multivariate t, which is fitted as a sequence of reweighted Gaussians."""

from dataclasses import dataclass, field
from typing import Annotated

from stratdsl.errors import StratError
from stratdsl.support.registry import Argument, ColumnNames
from stratdsl.terms.losses.base import LOSSES
from stratdsl.terms.losses.gaussian.family import Elliptical, Mean, Missing


@LOSSES.register("student")
@dataclass(frozen=True)
class Student(Elliptical):
    """(df + n) log(1 + y' theta y / df) - log det theta, for n columns: the t whose scale matrix is inv(theta)."""

    cols: ColumnNames
    df: Annotated[float, Argument("number", automatic=True)] | None = None
    mean: Mean | None = False
    missing: Missing = field(default="drop", kw_only=True)

    def __post_init__(self) -> None:
        if self.df is not None and self.df <= 2:
            raise StratError(
                f"`df` must be more than 2, not {self.df:g}, for the t to have a covariance; to fit it, write "
                "`df = auto` in the call itself, and not in a param"
            )
