"""Losses, one file each. Importing the package fills the registry."""

from stratdsl.terms.losses import bernoulli, categorical, gaussian, logistic, poisson, squared  # noqa: F401
from stratdsl.terms.losses.base import LOSSES, Datafit, Loss

__all__ = ["LOSSES", "Datafit", "Loss"]
