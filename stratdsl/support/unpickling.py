"""Loading pickles from the first release, which name its private classes wherever they then lived.

Such a pickle names `Fit` or `Model` first, and makes an empty one. From then until its state is set, the unpickler
gets a stand-in for each private class, whether or not that class or its module still exists. A stand-in only collects
its attributes, and those of a fit are written out as the archive that the release would have saved. So nothing here
depends on today's private code, and the names below describe the release: they are never to be updated.
"""

import dataclasses
import importlib
import io
import json
import sys
import threading
from types import FrameType, ModuleType
from typing import Any, Self

import numpy as np

_MODULES = (
    "compiler.program data.columns data.prepare data.readers.options data.recipe data.series data.strata.base "
    "data.strata.binned data.strata.calendar data.strata.discrete fit.record language.diagnostics language.tree "
    "losses.base losses.bernoulli losses.categorical losses.gaussian.family losses.logistic losses.poisson "
    "losses.squared space"
)
# A call's name is its class's in lower case, except for these.
_CALLS = {"DayOfYear": "day_of_year", "TrailingMean": "trailing_mean"}
_ARGUMENTS = "c cols count edges features hi intercept levels lo mean rows targets weights"

_loading = threading.local()  # `caller` is the frame that is unpickling a fit or a model in this thread


class _StandIn:
    def __init__(self, *value: Any) -> None:
        """A member of an enum is made from its value."""


class _ReleasedModule(ModuleType):
    """To all but the unpickler, it is the module that it was before."""

    def __getattribute__(self, name: str) -> Any:
        if name[:1].isupper() and getattr(_loading, "caller", None) is _outside_pickle(sys._getframe(1)):
            return type(name, (_StandIn,), {})
        return super().__getattribute__(name)


def _outside_pickle(frame: FrameType) -> FrameType:
    """Unpicklers written in Python, such as joblib's, add frames of their own."""
    while frame.f_back and (frame.f_globals.get("__name__") == "pickle" or frame.f_code.co_name == "find_class"):
        frame = frame.f_back
    return frame


class Released:
    """A base of `Fit` and `Model`. Only such a pickle makes one with no arguments."""

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        if not arguments and not named:
            for name in (f"stratdsl.{name}" for name in _MODULES.split()):
                try:
                    importlib.import_module(name).__class__ = _ReleasedModule
                except ModuleNotFoundError:
                    sys.modules[name] = _ReleasedModule(name)
            _loading.caller = _outside_pickle(sys._getframe(1))
        return super().__new__(cls)


def model_source(state: dict[str, Any]) -> tuple[Any, ...]:
    """Return the text, name, folder, encoding and params of a `Model`."""
    _loading.caller = None
    document = state["_program"].document
    return document.text, document.name, str(document.folder), document.encoding, state["params"]


def fit_archive(state: dict[str, Any]) -> bytes:
    """Write a `Fit` in format 1."""
    _loading.caller = None
    record = state["_record"]
    axes, preparation, loss = record.recipe.axes, record.recipe.preparation, record.recipe.loss
    meta = {
        "format": 1,
        "outcome": vars(record.outcome),
        "options": vars(record.options),
        "split_column": record.split_column,
        "loss": _call(loss),
        "weight": loss.pooled.weight,
        "classes": loss.pooled.classes,
        "axes": [vars(axis) | {"call": _call(axis.call)} for axis in axes],
        "seasons": [season.time for season in preparation.seasons],
    }
    arrays = record.fitted | {f"common_{name}": values for name, values in record.common.items()}
    if record.basis is not None:
        arrays |= {"basis": record.basis, "coefficients": np.tensordot(record.basis.T, arrays.pop("theta"), 1)}
    arrays |= {f"season_{place}": season.coefficients for place, season in enumerate(preparation.seasons)}
    matrix = np.eye(len(preparation.columns)) if preparation.matrix is None else preparation.matrix
    arrays |= {"rows": record.rows, "history": record.history, "offset": preparation.offset, "matrix": matrix}
    arrays |= {"pooled_mean": loss.pooled.mean, "pooled_covariance": loss.pooled.covariance}
    np.savez(stream := io.BytesIO(), meta=np.array(json.dumps(meta)), **arrays)
    return stream.getvalue()


def _call(call: Any) -> dict[str, Any]:
    if isinstance(call, _StandIn):
        name, names = _CALLS.get(type(call).__name__, type(call).__name__.lower()), _ARGUMENTS.split()
    else:  # a user's own loss
        name, names = call.name, [field.name for field in dataclasses.fields(call) if field.init]
    values = {key: value for key, value in vars(call).items() if key in names}
    return {"call": name, "arguments": {k: _call(v) if isinstance(v, _StandIn) else v for k, v in values.items()}}
