"""A file that lists pairs of columns."""

import csv
from collections.abc import Sequence

import numpy as np

from stratdsl.data.readers import match_column, read_text
from stratdsl.errors import StratError, printable, quote, suggest
from stratdsl.numerics.arrays import Array


def read_pairs(columns: Sequence[str], path: str) -> Array:
    """Read two names a line into a symmetric mask of the columns. A first line that names no column is a header."""
    lines = [(number, line) for number, line in enumerate(read_text(path)[0].splitlines(), 1) if line.strip(" \t,;")]
    separator = next((mark for mark in "\t;," if all(mark in line for _, line in lines)), None)
    separator = separator or next((mark for mark in "\t;," if any(mark in line for _, line in lines)), " ")
    # The members of one group go by their plain names too.
    plain = [name.partition(".")[2] or name for name in columns]
    places = {name: i for i, name in enumerate(plain) if plain.count(name) == 1} | {n: i for i, n in enumerate(columns)}
    marks = np.zeros((len(columns), len(columns)), bool)
    for number, line in lines:
        names = [cell.strip() for cell in next(csv.reader([line.strip()], delimiter=separator, skipinitialspace=True))]
        matches = [name if name in places else match_column(name, list(places)) for name in names]
        where = f"{printable(path)}, line {number}"
        if len(names) != 2:
            raise StratError(f"{where}: a line needs the names of two columns, such as `a,b`, and nothing else")
        if number == lines[0][0] and not any(matches):
            continue
        if None in matches:
            name = names[matches.index(None)]
            raise StratError(f"{where}: the loss has no column {quote(name)}{suggest(name, columns, 'columns')}")
        i, j = (places[match or ""] for match in matches)
        if i == j:
            raise StratError(f"{where}: {quote(names[0])} is paired with itself; name two different columns")
        marks[i, j] = marks[j, i] = True
    if not marks.any():
        raise StratError(f"{printable(path)} lists no pair of the loss's columns; write two names a line, as in `a,b`")
    return marks
