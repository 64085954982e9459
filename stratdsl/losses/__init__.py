"""Losses, one file each. Importing the package fills the registry."""

from stratdsl.losses import bernoulli, categorical, gaussian, logistic, poisson, squared  # noqa: F401
from stratdsl.losses.base import LOSSES, Loss

__all__ = ["LOSSES", "Loss"]
