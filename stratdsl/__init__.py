"""Laplacian regularized stratified models, declared in a small language and solved with a certificate.

The names here, and in `stratdsl.extend`, `.sklearn` and `.skfolio`, are the public interface. The rest is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stratdsl.errors import StratError, StratWarning

if TYPE_CHECKING:
    from stratdsl.model import Model, load, parse
    from stratdsl.result import Fit, load_fit

__version__ = "0.1.0"
__all__ = ["Fit", "Model", "StratError", "StratWarning", "__version__", "load", "load_fit", "parse"]

# Imported on first use, so that the command can catch a Ctrl-C while NumPy and pandas load.
_HOMES = {"Fit": "result", "load_fit": "result", "Model": "model", "load": "model", "parse": "model"}


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'stratdsl' has no attribute {name!r}")
        return getattr(importlib.import_module(f"stratdsl.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
