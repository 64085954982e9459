"""Regularizers, one file a family. Importing the package fills the registry."""

from stratdsl.terms.regularizers import constraints, logarithmic, norms, quadratics, zeros  # noqa: F401
from stratdsl.terms.regularizers.base import REGULARIZERS, Folded, Regularizer, RegularizerSetting, chain, fold

__all__ = ["REGULARIZERS", "Folded", "Regularizer", "RegularizerSetting", "chain", "fold"]
