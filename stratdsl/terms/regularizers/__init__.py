"""Regularizers, one file a family. Importing the package fills the registry."""

from stratdsl.terms.regularizers import constraints, logarithmic, norms, quadratics  # noqa: F401
from stratdsl.terms.regularizers.base import REGULARIZERS, Regularizer, Setting

__all__ = ["REGULARIZERS", "Regularizer", "Setting"]
