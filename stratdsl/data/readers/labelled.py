"""A table with one more column, which has the same label in every row."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from stratdsl.data.readers.table import RawRows, RawTable, RowSpan


class LabelledTable(RawTable):
    def __init__(self, inner: RawTable, column: str, label: str) -> None:
        self._inner, self._label, self._place = inner, label, len(inner.header)
        self.header = [*inner.header, column]
        for name in ("name", "size", "has_rows", "unit", "notes", "marks", "separator", "first_rows"):
            setattr(self, name, getattr(inner, name))

    def spans(self) -> list[RowSpan]:
        return self._inner.spans()

    def batches(
        self, span: RowSpan, columns: Sequence[int], numbers: Collection[int] = (), glance: bool = False
    ) -> Iterator[RawRows]:
        inner = [column for column in columns if column != self._place]
        for batch in self._inner.batches(span, inner or [0], set(numbers) - {self._place}, glance):
            labels = pd.Categorical.from_codes(np.zeros(len(batch.lines), np.int8), [self._label])
            cells = batch.cells | {self._place: labels}
            yield RawRows({column: cells[column] for column in columns}, batch.lines)

    def decimal(self, column: int | None = None) -> str | None:
        return "." if column == self._place else self._inner.decimal(column)
