"""The calls of the `strata` statement. Importing the package fills the registry."""

from stratdsl.data.strata import binned, calendar, discrete  # noqa: F401
from stratdsl.data.strata.base import STRATA, Axis, Stratifier

__all__ = ["STRATA", "Axis", "Stratifier"]
