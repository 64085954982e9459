"""Losses, one file each. Importing the package imports every file in it, which fills the registry."""

import importlib
import pkgutil

from stratdsl.terms.losses.base import LOSSES, Datafit, Loss

__all__ = ["LOSSES", "Datafit", "Loss"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
