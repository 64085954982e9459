"""Messages to and from workers. They are wrapped, as Dask would search a container and log an exception."""

import functools
import io
import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
from dask.sizeof import sizeof

from stratdsl.data.columns import Block
from stratdsl.errors import StratError, printable, quote
from stratdsl.terms.losses.summary import Summary


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Before Python 3.12 it holds a lock, which would keep a user's class from being sent by value.
        if isinstance(obj, functools.cached_property):
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        return super().reducer_override(obj)


@dataclass(repr=False, eq=False)
class Pickled:
    """A value that only the task which needs it unpickles. Classes from `__main__` go with their code."""

    data: bytes

    @staticmethod
    def of(value: Any) -> "Pickled":
        stream = io.BytesIO()
        try:
            _Pickler(stream, protocol=5).dump(value)
        except (TypeError, pickle.PicklingError) as error:
            raise StratError(
                f"the model cannot be sent to the workers: {printable(error)}; "
                "a registered term must not refer to an open file, a lock or a connection"
            ) from None
        return Pickled(stream.getvalue())

    def open(self) -> Any:
        try:
            return pickle.loads(self.data)
        except ModuleNotFoundError as error:
            raise StratError(
                f"a worker cannot import {quote(error.name)}, which the model uses; install it on every worker, "
                "or send it with `Client.upload_file`"
            ) from None

    def __sizeof__(self) -> int:
        return len(self.data)


@dataclass(repr=False, eq=False)
class Reply:
    """A task's value, or else the exception that it raised."""

    value: Any = None
    error: Pickled | None = None

    @staticmethod
    def failed(error: Exception) -> "Reply":
        if isinstance(error, StratError):
            return Reply(error=Pickled.of(StratError(str(error))))
        error.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        try:
            pickled = Pickled.of(error)
            pickled.open()
        except Exception:  # not every exception survives pickling
            pickled = Pickled.of(RuntimeError("".join(traceback.format_exception(error))))
        return Reply(error=pickled)

    def open(self) -> Any:
        if self.error is not None:
            raise self.error.open()
        return self.value

    def __sizeof__(self) -> int:
        """Dask spills the workers' data to disk by this measure."""
        return _bytes(self.value)


def _bytes(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(_bytes, value))
    if isinstance(value, Block):
        return value.lines.nbytes + sum(column.nbytes for column in value.values.values())
    return sizeof(vars(value) if isinstance(value, Summary) else value)


def run_task(function: Callable[..., Any], *arguments: Pickled | Reply) -> Reply:
    """Run the body of a task. A failure among the arguments becomes its own."""
    for argument in arguments:
        if isinstance(argument, Reply) and argument.error is not None:
            return argument
    try:
        return Reply(function(*(argument.open() for argument in arguments)))
    except Exception as error:
        return Reply.failed(error)
