"""What an expression is made of. A function's operands are the places of earlier functions in one list.

Values are columns: floats with NaN for a missing cell, a `pandas.Categorical` of labels, or datetime64. A test is 1
or 0. Numbers are complex only where `Formulas.sources` allows it.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.times import to_days
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key
from stratdsl.support.registry import Argument, Count, Positive, Registry, signature

Operand: TypeAlias = Annotated[int, Argument("operand")]
Operands: TypeAlias = Annotated[tuple[int, ...], Argument("operands")]

ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
COMPARISONS: dict[str, np.ufunc] = {
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal},
}

# Up to this length each window is summed afresh. That gives equal windows equal values, which then share a bin.
_SHORT_WINDOW = 500


@dataclass(frozen=True)
class Function:
    name: ClassVar[str]

    @functools.cached_property
    def operands(self) -> tuple[int, ...]:
        places: list[int] = []
        kind: Any = type(self)
        for parameter in signature(kind):
            if parameter.argument.kind == "operand":
                places.append(getattr(self, parameter.name))
            elif parameter.argument.kind == "operands":
                places += getattr(self, parameter.name)
        return tuple(places)

    def apply(self, *values: Any) -> Any:
        """Give the result at each row, from the operands at the same row."""
        raise NotImplementedError

    def decisive(self, *values: Any) -> list[Array | bool]:
        """Give for each operand the rows at which the result depends on it."""
        return [True] * len(values)

    def complex_operands(self, complex_result: bool) -> tuple[int, ...]:
        """Give the operands that may be complex, given whether the result may be."""
        return ()


FUNCTIONS: Registry[Function] = Registry("derived column")
PRIMITIVES: Registry[Function] = Registry("part of an expression")  # which are not written as calls


def as_kind(values: Any, kind: Kind) -> Any:
    """Turn numbers and times into labels, and times into days, where that kind is asked for."""
    if kind is Kind.LABEL and not isinstance(values, pd.Categorical):
        codes, distinct = pd.factorize(values)
        return pd.Categorical.from_codes(codes, pd.Index([*map(label_text, distinct)], dtype=object))
    return to_days(values) if kind in (Kind.NUMBER, Kind.ORDER) and values.dtype.kind == "M" else values


@PRIMITIVES.register("read")
@dataclass(frozen=True)
class Read(Function):
    """A column of the data. Without a `kind`, it is read as whatever its user asks for."""

    c: str
    kind: str = ""
    loose: bool = False

    @property
    def column(self) -> Column:
        return Column(self.c, Kind(self.kind), self.loose)


@PRIMITIVES.register("constant")
@dataclass(frozen=True)
class Constant(Function):
    value: Annotated[float | str, Argument("value")]

    def column(self, rows: int) -> Any:
        if isinstance(self.value, str):
            return pd.Categorical.from_codes(np.zeros(rows, np.int8), pd.Index([self.value], dtype=object))
        return np.full(rows, self.value)


@PRIMITIVES.register("operator")
@dataclass(frozen=True)
class Infix(Function):
    """A missing operand makes the result missing, unless the other one settles an `and` or an `or`."""

    sign: str
    a: Operand
    b: Operand

    def apply(self, *values: Any) -> Array:
        if any(isinstance(operand, pd.Categorical) for operand in values):
            a, b = _codes(*(as_kind(operand, Kind.LABEL) for operand in values))
        else:
            a, b = (as_kind(operand, Kind.NUMBER) for operand in values)
        missing = np.isnan(a) | np.isnan(b)
        if self.sign in ("and", "or"):
            settles = float(self.sign == "or")
            return np.where((a == settles) | (b == settles), settles, np.where(missing, np.nan, 1 - settles))
        return np.where(missing, np.nan, (ARITHMETIC | COMPARISONS)[self.sign](a, b))

    def complex_operands(self, complex_result: bool) -> tuple[int, ...]:
        return self.operands if complex_result and self.sign in ("+", "-", "*", "/") else ()


def _codes(*columns: pd.Categorical) -> list[Array]:
    """Give a number for each cell, the same for labels that would be one level."""
    codes: dict[str, int] = {}
    by_label = [[codes.setdefault(label_key(label), len(codes)) for label in column.categories] for column in columns]
    return [np.append(known, np.nan)[column.codes] for known, column in zip(by_label, columns, strict=True)]


@dataclass(frozen=True)
class ByCell(Function):
    of: ClassVar[np.ufunc]
    c: Operand

    def apply(self, *values: Any) -> Array:
        return self.of(values[0])


Log = FUNCTIONS.variant("log", ByCell, "The natural logarithm.", of=np.log)
Exp = FUNCTIONS.variant("exp", ByCell, "The exponential.", of=np.exp)
Sqrt = FUNCTIONS.variant("sqrt", ByCell, "The square root.", of=np.sqrt)
Floor = FUNCTIONS.variant("floor", ByCell, "Rounds down to a whole number.", of=np.floor)


@FUNCTIONS.register("abs")
class Abs(ByCell):
    """The absolute value, or the modulus of a complex number."""

    of = np.abs

    def complex_operands(self, complex_result: bool) -> tuple[int, ...]:
        return self.operands


@FUNCTIONS.register("where")
@dataclass(frozen=True)
class Where(Function):
    """`a` where the test is true, and `b` where it is false. Both are numbers, or both are labels."""

    test: Operand
    a: Operand
    b: Operand

    def apply(self, *values: Any) -> Any:
        test, a, b = values
        if not isinstance(a, pd.Categorical) and not isinstance(b, pd.Categorical):
            return np.where(np.isnan(test), np.nan, np.where(test == 1, a, b))
        a, b = as_kind(a, Kind.LABEL), as_kind(b, Kind.LABEL)
        labels = a.categories.union(b.categories, sort=False)
        codes = np.where(test == 1, a.set_categories(labels).codes, b.set_categories(labels).codes)
        return pd.Categorical.from_codes(np.where(np.isnan(test), -1, codes), labels)

    def decisive(self, *values: Any) -> list[Array | bool]:
        return [True, values[0] == 1, values[0] == 0]


@dataclass(frozen=True)
class Across(Function):
    """It reduces several columns to one with the ufunc `by`."""

    by: ClassVar[np.ufunc] = np.add
    cols: Operands

    def apply(self, *values: Any) -> Array:
        return functools.reduce(self.by, values)

    def complex_operands(self, complex_result: bool) -> tuple[int, ...]:
        return self.operands if complex_result and self.by is np.add else ()


@FUNCTIONS.register("mean")
class Mean(Across):
    """The mean of these columns in each row."""

    def apply(self, *values: Any) -> Array:
        return super().apply(*values) / len(values)


Sum = FUNCTIONS.variant("sum", Across, "Their sum in each row.")
Min = FUNCTIONS.variant("min", Across, "The least of them in each row.", by=np.minimum)
Max = FUNCTIONS.variant("max", Across, "The greatest of them in each row.", by=np.maximum)


@FUNCTIONS.register("rms")
class Rms(Across):
    """The root of their mean square in each row."""

    def apply(self, *values: Any) -> Array:
        return np.sqrt(sum(np.abs(column) ** 2 for column in values) / len(values))

    def complex_operands(self, complex_result: bool) -> tuple[int, ...]:
        return self.operands


@FUNCTIONS.register("any")
class AnyOf(Across):
    """Whether any of these tests is true in each row. It passes over missing ones, unless all are."""

    by = np.fmax


@dataclass(frozen=True)
class Change(Function):
    """A change is short for a formula in `c` and `lag(c, rows)`, or with `on`, in `Sampled` and its `Previous`."""

    c: Operand
    rows: Count = 1
    on: Operand | None = None

    def spelled_out(self, add: Callable[[Function], int]) -> Function:
        """Give the formula, whose parts `add` has given their places."""
        if self.on is None:
            return self.expand(add(Lag(self.c, self.rows)), add)
        sampled = add(Sampled(self.c, add(Pending(self.c, self.on)), self.on))
        return replace(self, c=sampled).expand(add(Previous(sampled, self.rows)), add)

    @abstractmethod
    def expand(self, earlier: int, add: Callable[[Function], int]) -> Function: ...


@FUNCTIONS.register("difference")
class Difference(Change):
    """`c - lag(c, rows)`. Here and in the next two, `on` chooses the rows that are compared."""

    def expand(self, earlier: int, add: Callable[[Function], int]) -> Function:
        return Infix("-", self.c, earlier)


@FUNCTIONS.register("returns")
class Returns(Change):
    """`c / lag(c, rows) - 1`."""

    def expand(self, earlier: int, add: Callable[[Function], int]) -> Function:
        return Infix("-", add(Infix("/", self.c, earlier)), add(Constant(1.0)))


@FUNCTIONS.register("log_returns")
class LogReturns(Change):
    """`log(c / lag(c, rows))`."""

    def expand(self, earlier: int, add: Callable[[Function], int]) -> Function:
        return Log(add(Infix("/", self.c, earlier)))


@dataclass(frozen=True)
class Earlier(Function):
    """A function of earlier rows alone."""

    c: Operand

    @property
    def history(self) -> int | None:
        """Tell how many earlier rows it reads. None means all of them, of which it needs one."""
        return None

    def without_operands(self) -> "Earlier":
        """Tell what functions have in common if they can advance together."""
        return replace(self, c=0)

    @abstractmethod
    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        """Advance m recursions at once. Values and each operand's inputs are (rows, m), the state (any, m)."""


@PRIMITIVES.register("pending")
@dataclass(frozen=True)
class Pending(Earlier):
    """The latest value of `c` before this row and after the last row in which `on` was true, if there is one."""

    on: Operand

    def without_operands(self) -> Earlier:
        return replace(self, c=0, on=0)

    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        values, on = np.hsplit(inputs, 2)
        start = np.full((1, values.shape[1]), np.nan) if state is None else state
        # No value is infinite, so infinity can mark the rows past which nothing is carried.
        carried = pd.DataFrame(np.vstack([start, np.where(on == 1, np.inf, values)])).ffill().to_numpy()
        carried = np.where(np.isinf(carried), np.nan, carried)
        return carried[:-1], carried[-1:].copy()


@PRIMITIVES.register("sampled")
@dataclass(frozen=True)
class Sampled(Function):
    """`c`, or else its `Pending` value, in the rows where `on` is true. It is missing in the others."""

    c: Operand
    pending: Operand
    on: Operand

    def apply(self, *values: Any) -> Array:
        current, pending, on = values
        return np.where(on == 1, np.where(np.isnan(current), pending, current), np.nan)


@PRIMITIVES.register("previous")
@dataclass(frozen=True)
class Previous(Earlier):
    """This is `lag` over only the rows that have a value. Its state is the last `rows` values."""

    rows: Count

    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        result, present = np.empty(inputs.shape), ~np.isnan(inputs)
        latest = np.full((self.rows, inputs.shape[1]), np.nan) if state is None else state.copy()
        for j, has_value in enumerate(present.T):
            values = np.concatenate([latest[:, j], inputs[has_value, j]])
            result[:, j], latest[:, j] = values[np.cumsum(has_value) - has_value], values[-self.rows :]
        return result, latest


@dataclass(frozen=True)
class Window(Earlier):
    """A window reads a fixed number of earlier rows, which are its state."""

    rows: Count

    @abstractmethod
    def _of(self, values: Array) -> Array:
        """Give the result for each run of `rows` consecutive values."""

    @property
    def history(self) -> int:
        return self.rows

    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        values = inputs if state is None else np.concatenate([state, inputs])
        result = np.full(values.shape, np.nan)
        if self.rows < len(values):
            for j, column in enumerate(values[:-1].T):
                result[self.rows :, j] = self._of(np.ascontiguousarray(column))
        return result[len(values) - len(inputs) :], values[-self.rows :].copy()


@FUNCTIONS.register("lag")
@dataclass(frozen=True)
class Lag(Window):
    """The value that many rows earlier."""

    rows: Count = 1

    def _of(self, values: Array) -> Array:
        return values[: len(values) - self.rows + 1]


@FUNCTIONS.register("trailing_mean")
class TrailingMean(Window):
    """The mean of that many rows before this one."""

    def _of(self, values: Array) -> Array:
        if self.rows > _SHORT_WINDOW:
            return _window_moments(values, self.rows)[0]
        return np.lib.stride_tricks.sliding_window_view(values, self.rows).mean(axis=1)


@FUNCTIONS.register("trailing_std")
@dataclass(frozen=True)
class TrailingStd(Window):
    """The standard deviation of that many rows before this one, with the divisor `rows - 1`."""

    rows: Annotated[int, Argument("number", lo=2, whole=True)]

    def _of(self, values: Array) -> Array:
        if self.rows > _SHORT_WINDOW:
            return np.sqrt(_window_moments(values, self.rows)[1])
        windows = np.lib.stride_tricks.sliding_window_view(values, self.rows)
        # Less its first value, a constant window is exactly zero.
        parts = np.array_split(windows, 1 + windows.size // 2**18)
        return np.concatenate([(part - part[:, :1]).std(axis=1, ddof=1) for part in parts])


def _window_moments(values: Array, rows: int) -> tuple[Array, Array]:
    """Give the mean and the variance of each run of `rows` values, in linear time.

    A running sum never recovers from a huge value that has left the window. So the values are cut into pieces of
    `rows`, and a window is the end of one piece plus the start of the next, measured from the first piece's last value.
    """
    pieces = np.pad(values, (0, rows + -len(values) % rows)).reshape(-1, rows)
    origins, count = pieces[:-1, -1:], len(values) - rows + 1
    ends, starts = pieces[:-1] - origins, np.pad(pieces[1:, :-1] - origins, ((0, 0), (1, 0)))
    sums, squares = ((ends**k)[:, ::-1].cumsum(axis=1)[:, ::-1] + (starts**k).cumsum(axis=1) for k in (1, 2))
    means, variances = origins + sums / rows, np.maximum(squares - sums**2 / rows, 0) / (rows - 1)
    return means.ravel()[:count], variances.ravel()[:count]


@FUNCTIONS.register("ewma")
@dataclass(frozen=True)
class Ewma(Earlier):
    """The mean of all earlier values, with weights that halve every `halflife` rows. It passes over missing cells."""

    halflife: Positive

    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        """The state (2, m) is the weighted sum and the sum of the weights, which each follow s <- (1 - a) s + a x."""
        present, width = ~np.isnan(inputs), inputs.shape[1]
        start = np.zeros(2 * width) if state is None else state.ravel()
        terms = pd.DataFrame(np.vstack([start, np.hstack([np.where(present, inputs, 0), present])]))
        rate = -np.expm1(-np.log(2) / self.halflife)
        sums = terms.ewm(alpha=rate, adjust=False).mean().to_numpy().reshape(-1, 2, width)
        return sums[:-1, 0] / sums[:-1, 1], sums[-1].copy()


@FUNCTIONS.register("datetime")
@dataclass(frozen=True)
class Datetime(Function):
    """The day in the column `date`, at the time of day in the column `time`."""

    date: Operand
    time: Operand

    def apply(self, *values: Any) -> Array:
        date, time = values
        # A time of day is read as one on 1 January 1970, and 24:00 as the start of the next day.
        clock = time - np.datetime64(0, "us")
        day = np.timedelta64(1, "D")
        return date.astype("datetime64[D]") + np.where(clock == day, clock, time - time.astype("datetime64[D]"))
