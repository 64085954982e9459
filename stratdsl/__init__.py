"""Laplacian regularized stratified models, declared in a small language and solved with a certificate.

The names here, in `stratdsl.extend` and in `stratdsl.sklearn` are the public interface. Other modules are private.
"""

from stratdsl.errors import StratError, StratWarning
from stratdsl.fit.result import Fit, load_fit
from stratdsl.model import Model, load, parse
from stratdsl.version import __version__

__all__ = ["Fit", "Model", "StratError", "StratWarning", "__version__", "load", "load_fit", "parse"]
