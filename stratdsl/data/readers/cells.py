"""The untyped cells of one column in one batch, with their places for error messages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Mark, Meaning
from stratdsl.data.readers.names import fold, trim
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array

MISSING = frozenset(
    ["", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "(null)", "none", "#n/a", "#na", "<na>", "\\n"]
)
# Eurostat's colon with any flags, the World Bank's dots, the codes of Stata and SAS, and the words of CDC WONDER.
ABSENT = re.compile(r":(?: ?@?[a-z]{1,3})?|\.{2,3}|\.[a-z_]|not (?:applicable|available)", re.IGNORECASE)


def is_null(value: object) -> bool:
    return pd.isna(value) is True


def is_missing(value: object) -> bool:
    """Tell whether a cell stands for no number or time."""
    if not isinstance(value, str):
        return is_null(value)
    text = trim(value).lower()
    return text in MISSING or ABSENT.fullmatch(text) is not None


@dataclass
class Cells:
    values: Any  # a NumPy or pandas array
    name: str
    block: Block | None = None  # whose rows they are

    @cached_property
    def _factorized(self) -> tuple[Array, list[Any]]:
        if self.values.dtype == object and pd.api.types.infer_dtype(self.values) != "string":
            # Hashing would merge True with 1, and one instant written in two time zones.
            return np.arange(len(self.values)), list(self.values)
        try:
            codes, distinct = pd.factorize(self.values)
        except (ValueError, NotImplementedError):  # pandas cannot hash Arrow's lists or big-endian numbers
            return np.arange(len(self.values)), list(self.values)
        if distinct.dtype.kind == "f" and hasattr(distinct.dtype, "numpy_dtype"):
            distinct = distinct.to_numpy(distinct.dtype.numpy_dtype)  # as Python's floats, float32 would gain digits
        return codes, list(distinct) if distinct.dtype.kind in "fMm" else distinct.tolist()

    @property
    def distinct(self) -> list[Any]:
        """Give the values in order of appearance, so that the work on each is done once."""
        return self._factorized[1]

    def spread(self, results: Array, missing: object) -> Array:
        """Expand one result per distinct value to one result per row."""
        return np.append(results, np.array([missing], results.dtype))[self._factorized[0]]

    def rows_of(self, chosen: Sequence[bool] | Array) -> Array:
        """Expand a mask of the distinct values to a mask of the rows."""
        return self.spread(np.array(chosen, bool), False)

    def replacing(self, distinct: Sequence[Any]) -> "Cells":
        """Put these values in place of the distinct ones."""
        return replace(self, values=self.spread(np.fromiter(distinct, object, len(distinct)), None))

    def mark(self, meaning: Meaning, rows: Array, text: str = "") -> None:
        """Record in the block how the rows of this mask were read. `text` is that of the first, unless it is given."""
        if block := self.block:
            text = text or trim(str(self.values[rows.argmax()]))
            block.marks = [*block.marks, Mark(meaning, self.name, text, block.lines[rows], block.origin, block.unit)]

    def error(self, index: int, problem: str) -> StratError:
        """Give an error about the first cell that holds `distinct[index]`."""
        return self.error_at(int(np.argmax(self._factorized[0] == index)), problem)

    def error_at(self, row: int, problem: str) -> StratError:
        where = f"{self.block.place(row)}, " if self.block else ""
        if isinstance(self.values[row], str) and fold(self.values[row]) == fold(self.name):
            problem = "repeats the header, as where files were joined; delete that row, or name the files with a glob"
        return StratError(f"{where}column {quote(self.name)}: {quote(self.values[row])} {problem}")
