"""Files that say which levels are neighbours: edge lists, adjacency matrices, and the GAL and GWT of spatial tools."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import FileOptions, Source, label_text, open_files, read_text
from stratdsl.data.readers.numbers import is_number
from stratdsl.errors import StratError, plural, printable, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key, places

GWT = "GWT file"
_ROW_NUMBER = re.compile(r"column_1|unnamed: 0|#|[of]id_?|objectid|index|row|(row|edge|link)[ _.]?(id|no|number)")
_FIRST_END = re.compile(r"from|source|src|focal|origin|start")
_WEIGHT = re.compile(r"^w(t|gt|ij)?$|weight|strength|value|length|dist|count|flow|cost|similar|corr")


class Arc(NamedTuple):
    """An edge in the direction in which it is listed."""

    a: str
    b: str
    weight: float
    place: str


@dataclass
class Listing:
    kind: str
    nodes: list[str]  # those without an arc too
    arcs: list[Arc]
    notes: list[str] = field(default_factory=list)
    # A level missing from the file ends the run before any warning is shown, so that error tells these doubts too.
    caveats: list[str] = field(default_factory=list)
    islands: int = 0  # the levels that the file counts but does not name


def read_neighbours(path: str, options: FileOptions) -> Listing:
    suffix = Path(path).suffix.lower()
    if suffix in (".gal", ".gwt"):
        text = read_text(Path(path).expanduser(), options.encoding)[0]
        lines = [(number, line.split()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
        parse = _gal if suffix == ".gal" else _gwt
        return parse(printable(path), lines) if lines else Listing("file", [], [])
    source = open_files(path, options)
    if all(map(is_number, source.header)) and len(set(source.header)) < len(source.header):
        raise StratError(
            f"{source.name} has no header; put the levels above the columns of an adjacency matrix, or a header "
            "such as `from,to,weight` above an edge list"
        )
    labels = _read(source, source.header[:4], Kind.LABEL)
    listing = _matrix(source, labels) or _edge_list(source, labels)
    listing.notes[:0] = source.notes
    if any("Windows-1252" in note for note in source.notes):
        listing.caveats.insert(0, "which was read as Windows-1252, for want of an `encoding` in `edges(...)`")
    return listing


def _read(source: Source, names: Sequence[str], kind: Kind) -> list[Any]:
    """Give whole columns: numbers, or text that is empty for an empty cell."""
    columns = [Column(name, kind) for name in names]
    blocks = list(source.read(columns))
    if kind is Kind.NUMBER:
        return [np.concatenate([block.values[column] for block in blocks]) for column in columns]
    return [[x if isinstance(x, str) else "" for block in blocks for x in block.values[column]] for column in columns]


def _row_places(source: Source) -> list[str]:
    blocks = source.read([Column(source.header[0], Kind.LABEL)])
    return [block.place(row) for block in blocks for row in range(len(block))]


def _matrix(source: Source, labels: list[list[str]]) -> Listing | None:
    """Give a square table with the levels across its top, down its side, or both. None if the table is not one."""
    size = len(labels[0])
    if size < 2 or len(source.header) - size not in (0, 1):
        return None
    names = source.header[-size:]
    across = [label_text(name) for name in names]
    down = labels[0] if len(source.header) > size else across
    order = places(down, across)
    named = down is not across and sorted(order) == list(range(size))
    numeric = size >= 3 and all(map(is_number, filter(None, labels[-1])))
    if not named and not numeric:
        return None
    try:
        matrix: Array = np.nan_to_num(np.column_stack(_read(source, names, Kind.NUMBER)))
    except StratError:
        if named:
            raise
        return None
    if named:
        matrix = matrix[:, order]
    elif np.diag(matrix).any() or (len(source.header) < 5 and ((matrix != 0) != (matrix.T != 0)).any()):
        return None  # an edge list that happens to be square
    elif down is not across and _counts_rows(down) and not any(re.fullmatch(r"[VX]\d+", name) for name in across):
        down = across  # the side holds row numbers, and the top is not R's stand-in for names
    if len({label_key(label) for label in down if label}) < size:
        raise StratError(f"{source.name} is an adjacency matrix, so each of its rows needs a label of its own")
    rows = _row_places(source)
    arcs = [Arc(down[i], down[j], float(matrix[i, j]), rows[i]) for i, j in np.argwhere(matrix).tolist()]
    return Listing("adjacency matrix", down, arcs)


def _counts_rows(labels: list[str]) -> bool:
    return any(labels == list(map(str, range(first, first + len(labels)))) for first in (0, 1))


def _edge_list(source: Source, labels: list[list[str]]) -> Listing:
    names, listing = source.header, Listing("edge list", [], [])
    if len(names) in (3, 4) and _opens_with_row_numbers(source, labels, listing.notes):
        names, labels = names[1:], labels[1:]
    if len(names) not in (2, 3):
        raise StratError(
            f"{source.name} has {len(names)} columns; an edge list has a header, two columns of labels and an "
            "optional third of weights, and an adjacency matrix is square, with the levels as its header"
        )
    weights = _read(source, names[2:], Kind.NUMBER)[0] if len(names) == 3 else np.ones(len(labels[0]))
    rows = list(map(Arc, labels[0], labels[1], weights.tolist(), _row_places(source)))
    listing.nodes = [end for row in rows for end in row[:2] if end]
    listing.arcs = [row for row in rows if row.a and row.b]
    nodes = set(map(label_key, listing.nodes))
    if any(label_key(label_text(name)) in nodes for name in names[:2]) or is_number(names[-1]):
        listing.notes.append(
            f"the first row of {source.name}, {quote(names[0])} and {quote(names[1])}, is read as its header; "
            "if it is an edge, put a header such as `from,to` above it"
        )
        listing.caveats.append("whose first row is read as its header")
    return listing


def _opens_with_row_numbers(source: Source, labels: list[list[str]], notes: list[str]) -> bool:
    """The first ends of a path or a tree count the rows too, so three columns of whole numbers can be in doubt."""
    first, third = (name.casefold() for name in source.header[:3:2])
    counting = _counts_rows(labels[0])
    is_named_key = first != "column_1" and len(set(labels[0])) == len(labels[0])
    if _ROW_NUMBER.fullmatch(first) and (counting or is_named_key):
        return True
    if not counting or len(labels) == 4:
        return counting
    if _FIRST_END.search(first) or _WEIGHT.search(third):
        return False
    if not all(is_number(cell) for cell in labels[2] if cell):
        return True
    if not all(cell.isdigit() for cell in labels[2] if cell):
        return False
    a, b, c = map(quote, source.header)
    if first == "id":
        notes.append(
            f"{source.name}: {a} counts the rows, so the edges are read from {b} to {c}; if {c} holds weights, "
            "name it `weight`"
        )
    else:
        notes.append(
            f"{source.name}: the edges are read from {a} to {b}, with {c} as their weights, though {a} counts the "
            "rows; delete it if it is a row number, or else name the third column `weight`"
        )
    return first == "id"


def _stated_count(header: list[str]) -> str:
    """The header of a GAL or GWT file is the number of levels alone, or has it second, as in `0 49 map id`."""
    return header[1] if len(header) > 1 else header[0]


def _gal(name: str, lines: list[tuple[int, list[str]]]) -> Listing:
    """Read a header with the number of levels, and then each level's label, its count, and that many neighbours."""
    (first, header), listing, rest = lines[0], Listing("GAL file", [], []), iter(lines[1:])
    stated = _stated_count(header)
    if not stated.isdecimal():
        raise StratError(f"{name}, line {first}: a GAL file opens with its number of levels, as in `0 49 map id`")
    for number, words in rest:
        if len(words) != 2 or not words[1].isdecimal():
            raise StratError(f"{name}, line {number}: expected a label and its number of neighbours, as in `17 4`")
        label, count, neighbours = label_text(words[0]), int(words[1]), list[str]()
        while len(neighbours) < count and (line := next(rest, None)):
            neighbours += line[1]
        if len(neighbours) != count:
            raise StratError(
                f"{name}, line {number}: {quote(label)} should have {plural(count, 'neighbour')}, but "
                f"{len(neighbours):,} follow; correct the count or the list"
            )
        listing.nodes.append(label)
        listing.arcs += [Arc(label, label_text(other), 1.0, f"{name}, line {number}") for other in neighbours]
    if len(listing.nodes) != int(stated):
        raise StratError(
            f"{name}, line {first}: the header counts {stated} levels, but the file has {len(listing.nodes):,}; "
            "it may be cut short, so save it again"
        )
    return listing


def _gwt(name: str, lines: list[tuple[int, list[str]]]) -> Listing:
    """Read a header like a GAL file's, and then two labels and a weight on each line."""
    listing, header = Listing(GWT, [], []), lines[0][1]
    has_header = len(header) != 3 or not is_number(header[2])
    for number, words in lines[1:] if has_header else lines:
        try:
            a, b, weight = words
            arc = Arc(label_text(a), label_text(b), float(weight.replace(",", ".")), f"{name}, line {number}")
        except ValueError:
            raise StratError(f"{name}, line {number}: expected two labels and a weight, as in `17 23 1.5`") from None
        listing.arcs.append(arc)
    if has_header and (stated := _stated_count(header)).isdecimal():
        listed = {label_key(end) for arc in listing.arcs for end in (arc.a, arc.b)}
        listing.islands = max(int(stated) - len(listed), 0)
    return listing
