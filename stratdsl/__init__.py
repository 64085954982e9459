"""Laplacian regularized stratified models, declared in a small language and solved with a certificate.

The names here, in `stratdsl.extend` and in `stratdsl.sklearn` are the public interface. Other modules are private.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from stratdsl.errors import StratError, StratWarning
from stratdsl.version import __version__

if TYPE_CHECKING:
    from stratdsl.fit.result import Fit, load_fit
    from stratdsl.model import Model, load, parse

__all__ = ["Fit", "Model", "StratError", "StratWarning", "__version__", "load", "load_fit", "parse"]

# Imported on first use, so that the command can catch a Ctrl-C while NumPy and pandas load.
_HOMES = {"Fit": "fit.result", "load_fit": "fit.result", "Model": "model", "load": "model", "parse": "model"}


class _ReleasedHomes:
    """The last finder of modules. Pickles from the first release look for `Fit` and `Model` under these names."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> Any:
        if name in ("stratdsl.fit", "stratdsl.fit.result", "stratdsl.model"):
            return importlib.import_module("stratdsl.unpickling").alias(name)
        return None


sys.meta_path.append(_ReleasedHomes())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'stratdsl' has no attribute {name!r}")
        return getattr(importlib.import_module(f"stratdsl.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
