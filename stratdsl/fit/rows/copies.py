"""Copying the cells of new rows into an output, so that the fit reads them there as it did in the data."""

import codecs
import re

import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import FileOptions, Source, match_column
from stratdsl.data.readers.table import RawTable
from stratdsl.data.recipe import Recipe
from stratdsl.data.tables.join import joins_of
from stratdsl.support.tables import Dialect

_NUMERAL = re.compile(r"-?(0|[1-9]\d{0,8})(\.\d{1,6})?")  # which a float holds exactly


def dialect(options: FileOptions, source: Source) -> Dialect:
    """Choose how to write an output that holds the source's cells, and may be read with these options."""
    decimal = options.decimal or ("," if _has_decimal_commas(source.tables[0]) else ".")
    other_encoding = not codecs.lookup(options.encoding or "utf-8").name.startswith("utf-8")
    skip = 0 if options.header == 0 else options.skip or 0
    return Dialect(decimal, other_encoding, skip)


def _has_decimal_commas(table: RawTable) -> bool:
    marks = [table.decimal(column) for column in range(len(table.header))]
    return marks.count(",") > marks.count(".") and table.separator != ","


def has_several_dialects(source: Source) -> bool:
    return len(set(map(_has_decimal_commas, source.tables))) > 1


def respelled_columns(recipe: Recipe, source: Source) -> dict[Kind, list[str]]:
    """List, by how they are read, the columns whose text could mean something else in an output."""
    has_commas = source.options.decimal == "," or any(map(_has_decimal_commas, source.tables))
    names, times = list(source.header) if has_commas else [], list[str]()
    for lookup in joins_of(source):
        other = lookup.other
        if not has_commas and (other.options.na or any(map(_has_decimal_commas, other.tables))):
            names += lookup.names
        if other.options.dates != source.options.dates:
            times += lookup.names
    names = [name for name in names if name not in recipe.formulas]
    return {Kind.LABEL: names, Kind.NUMBER: names, Kind.TIME: times}


def with_values(cells: pd.DataFrame, block: Block, respelled: dict[Kind, list[str]]) -> pd.DataFrame:
    """Replace the cells of the `respelled` columns by the values that the block holds for them."""
    cells = cells.reset_index(drop=True)
    columns = [key for key in block.values if isinstance(key, Column) and respelled.get(key.kind)]
    for column in columns:
        is_days = column.kind is not Kind.TIME and Column(column.name, Kind.TIME) in block.values
        if not is_days and (name := match_column(column.name, respelled[column.kind])):
            cells[name] = as_numbers(pd.Series(block.values[column]))
    return cells


def as_numbers(values: pd.Series) -> pd.Series:
    """Convert labels that are all numerals, so that they take the output's decimal mark. Whole numbers get none."""
    if values.dtype.kind == "O":
        values = values.astype(object)
        if not all(isinstance(label, str) and _NUMERAL.fullmatch(label) for label in values.dropna().unique()):
            return values
        values = values.astype(float)
    is_whole = values.dtype == float and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return values.astype(int) if is_whole else values
