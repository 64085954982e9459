"""Copying the cells of new rows into an output, so that the fit reads them there as it did in the data."""

import codecs

import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import FileOptions, Source, match_column
from stratdsl.data.readers.table import Table
from stratdsl.data.recipe import Recipe
from stratdsl.data.tables.join import joins_of
from stratdsl.numerics.arrays import Array
from stratdsl.support.tables import Dialect


def dialect(options: FileOptions, source: Source) -> Dialect:
    """Choose how to write an output that holds the source's cells, and may be read with these options."""
    decimal = options.decimal or ("," if _has_decimal_commas(source.tables[0]) else ".")
    other_encoding = not codecs.lookup(options.encoding or "utf-8").name.startswith("utf-8")
    skip = 0 if options.header == 0 else options.skip or 0
    return Dialect(decimal, other_encoding, skip)


def _has_decimal_commas(table: Table) -> bool:
    marks = [table.decimal(column) for column in range(len(table.header))]
    return marks.count(",") > marks.count(".") and table.separator != ","


def has_several_dialects(source: Source) -> bool:
    return len(set(map(_has_decimal_commas, source.tables))) > 1


def respelled_columns(recipe: Recipe, source: Source) -> list[str]:
    """List the columns whose text could mean other numbers in an output, for a decimal mark or a joined file's `na`."""
    joined = [name for lookup in joins_of(source) for name in lookup.names]
    names = source.header if any(map(_has_decimal_commas, source.tables)) else joined
    return [name for name in names if name not in recipe.formulas]


def with_numbers(cells: pd.DataFrame, block: Block, respelled: list[str]) -> pd.DataFrame:
    """Replace the cells of those `respelled` columns that the block holds as numbers by these numbers."""
    cells = cells.reset_index(drop=True)
    columns = [key for key in block.values if isinstance(key, Column)] if respelled else []
    times = {column.name for column in columns if column.kind is Kind.TIME}  # whose numbers are days
    for column in columns:
        if column.kind is Kind.NUMBER and column.name not in times and (name := match_column(column.name, respelled)):
            cells[name] = _whole_if_possible(block.values[column])
    return cells


def _whole_if_possible(values: Array) -> Array:
    is_whole = values.dtype == float and bool(((values % 1 == 0) & (abs(values) < 2**53)).all())
    return values.astype(int) if is_whole else values
