"""Data files and frames as people save them, read into typed columns a block at a time."""

from stratdsl.data.readers.encoding import read_text
from stratdsl.data.readers.files import open_files
from stratdsl.data.readers.frames import convert_values, open_frame
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.names import find_column, match_column
from stratdsl.data.readers.options import FileOptions
from stratdsl.data.readers.source import Partition, Source, read_cells

__all__ = [
    "FileOptions",
    "Partition",
    "Source",
    "convert_values",
    "find_column",
    "label_text",
    "match_column",
    "open_files",
    "open_frame",
    "read_cells",
    "read_text",
]
