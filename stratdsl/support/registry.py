"""Registries of the language's calls. A call is a dataclass, and its fields' annotations are its signature."""

import contextlib
import dataclasses
import functools
import json
import math
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Generic, TypeAlias, TypeVar

T = TypeVar("T")
C = TypeVar("C", bound=type)

# The first release's terms, which a user's own cannot hide. No name may ever be added.
RESERVED = {
    "loss": {"gaussian", "squared", "logistic", "poisson", "bernoulli", "categorical"},
    "regularizer": {
        *("trace", "shrink", "sum_squares", "differences", "quadratic", "neg_log"),
        *("l1", "offdiag_l1", "group_l1", "norm2", "nonnegative", "box", "simplex"),
    },
}


@dataclass(frozen=True)
class Argument:
    """What may fill an argument. `kind` picks the checker's conversion; the rest narrows it."""

    kind: str
    lo: float = -math.inf
    hi: float = math.inf
    whole: bool = False
    positive: bool = False
    infinite: bool = False
    choices: tuple[str, ...] = ()
    automatic: bool = False  # whether it may be `auto`, which stands for None

    def refusal(self, value: float) -> str | None:
        """Return what a number should have been, if it will not do."""
        if math.isnan(value) or (math.isinf(value) and not self.infinite):
            return "finite"
        if self.whole and (value != round(value) or abs(value) > 2**53):
            return "a whole number of at most 15 digits" if value == round(value) else "a whole number"
        if self.positive and value <= 0:
            return "more than 0"
        if not self.lo <= value <= self.hi:
            return f"{self.lo:g} or more" if self.hi == math.inf else f"from {self.lo:g} to {self.hi:g}"
        return None


Weight: TypeAlias = Annotated[float, Argument("number", lo=0)]
Positive: TypeAlias = Annotated[float, Argument("number", lo=0, positive=True)]
Fraction: TypeAlias = Annotated[float, Argument("number", lo=0, hi=1)]
Bound: TypeAlias = Annotated[float, Argument("number", infinite=True)]
Count: TypeAlias = Annotated[int, Argument("number", lo=1, whole=True)]
ColumnName: TypeAlias = Annotated[str, Argument("column")]
ColumnNames: TypeAlias = Annotated[tuple[str, ...], Argument("columns")]
FactorName: TypeAlias = Annotated[str, Argument("factor")]
Label: TypeAlias = Annotated[str, Argument("label")]
Labels: TypeAlias = Annotated[tuple[str, ...], Argument("labels")]
FilePath: TypeAlias = Annotated[str, Argument("path")]

_PLAIN = {float: Argument("number"), int: Argument("number", whole=True), bool: Argument("flag"), str: Argument("text")}


@dataclass(frozen=True)
class Parameter:
    name: str
    argument: Argument
    default: Any

    @property
    def required(self) -> bool:
        return self.default is dataclasses.MISSING


@functools.cache
def signature(call: type) -> tuple[Parameter, ...]:
    """Return the parameters of a registered dataclass, positional ones first."""
    hints = typing.get_type_hints(call, include_extras=True)
    fields = sorted(
        (field for field in dataclasses.fields(call) if field.init), key=lambda field: field.kw_only is True
    )
    return tuple(Parameter(field.name, _argument(hints[field.name], field.name), field.default) for field in fields)


def usage(call: Any) -> str:
    """Return a call as the manual writes it: `path(strata, weight = 1)`."""

    def shown(parameter: Parameter) -> str:
        default = parameter.default
        if parameter.required:
            return parameter.name
        if default is None or default == ():
            return f"{parameter.name} = {'auto' if parameter.argument.automatic else '...'}"
        return f"{parameter.name} = {json.dumps(default) if isinstance(default, bool | str) else format(default, 'g')}"

    return f"{call.name}({', '.join(map(shown, signature(call)))})"


def freeze(call: Any) -> dict[str, Any]:
    """Return a call as JSON data, under the language's own names."""
    values = {parameter.name: getattr(call, parameter.name) for parameter in signature(call.__class__)}
    return {"call": call.name, "built_in": is_built_in(call.__class__), "arguments": values}


def _argument(hint: Any, name: str) -> Argument:
    if typing.get_origin(hint) in (typing.Union, UnionType):
        hint = next(option for option in typing.get_args(hint) if option is not NoneType)
    if typing.get_origin(hint) is Annotated:
        return typing.cast(Argument, hint.__metadata__[0])
    if hint not in _PLAIN:
        raise TypeError(f"the argument {name} must be annotated float, int, bool, str or a type of stratdsl.extend")
    return _PLAIN[hint]


def is_built_in(call: type) -> bool:
    return call.__module__.startswith("stratdsl.")


class Registry(Generic[T]):
    """The calls that one statement accepts, by name.

    A user's call hides a built-in one of its name, so that a new built-in call breaks no program.
    """

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self._calls: dict[str, type[T]] = {}
        self._built_in: dict[str, type[T]] = {}

    def register(self, name: str) -> Callable[[C], C]:
        """Return a class decorator that makes a dataclass callable as `name` in model text."""

        def decorate(call: C) -> C:
            if not dataclasses.is_dataclass(call):
                raise TypeError(f"{call.__name__} must be a dataclass: its fields are the arguments of {name}(...)")
            if name in self._built_in and (is_built_in(call) or name in RESERVED.get(self.noun, ())):
                raise ValueError(f"{name} is a built-in {self.noun}; choose another name")
            signature(call)
            call.name = name  # type: ignore[attr-defined]
            self._calls[name] = typing.cast(type[T], call)
            if is_built_in(call):
                self._built_in[name] = self._calls[name]
            return typing.cast(C, call)

        return decorate

    def variant(self, name: str, base: C, meaning: str, **attributes: Any) -> C:
        """Register a subclass that only sets class attributes. For pickle, assign it to `name` in CamelCase."""
        namespace = attributes | {"__doc__": meaning, "__module__": base.__module__}
        return self.register(name)(typing.cast(C, type(name.title().replace("_", ""), (base,), namespace)))

    @contextlib.contextmanager
    def built_in_only(self) -> Iterator[None]:
        """Set the users' calls aside for a while, and afterwards forget what was registered meanwhile."""
        before = self._calls, self._built_in
        self._calls, self._built_in = dict(self._built_in), dict(self._built_in)
        try:
            yield
        finally:
            self._calls, self._built_in = before

    def frozen_class(self, frozen: dict[str, Any]) -> type[T] | None:
        """Return the class that a frozen call was made from, or None if it is not known here."""
        name = frozen["call"]
        # Format 1 does not say which it was, but then only the reserved names were built in.
        if frozen.get("built_in", name in RESERVED.get(self.noun, (name,))):
            return self._built_in.get(name)
        return None if (call := self._calls.get(name)) is self._built_in.get(name) else call

    def thaw(self, frozen: dict[str, Any]) -> T:
        """Return the inverse of `freeze`."""
        if (call := self.frozen_class(frozen)) is None:
            raise KeyError(frozen["call"])
        arguments = frozen["arguments"].items()
        return call(**{name: tuple(value) if isinstance(value, list) else value for name, value in arguments})

    def __getitem__(self, name: str) -> type[T]:
        return self._calls[name]

    def __contains__(self, name: str) -> bool:
        return name in self._calls

    def __iter__(self) -> Iterator[str]:
        return iter(self._calls)
