"""The flags that say how to read a data file."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

from stratdsl.data.readers import FileOptions
from stratdsl.data.readers.options import DATE_ORDERS


def add_file_options(parser: ArgumentParser, default: str) -> None:
    group = parser.add_argument_group(f"reading DATA (default: {default})")
    for name in ("separator", "decimal", "encoding", "sheet"):
        group.add_argument(f"--{name}")
    group.add_argument("--dates", choices=DATE_ORDERS)
    group.add_argument("--na", action="append", metavar="CELL", help="a cell that means missing; may be repeated")
    group.add_argument("--header", type=int, metavar="LINE", help="the header's line, or 0 for none")
    group.add_argument("--skip", type=int, metavar="LINES", help="lines to skip after the header")


def file_options(arguments: Namespace, defaults: FileOptions) -> FileOptions:
    flags = {name: value for name in vars(defaults) if (value := getattr(arguments, name, None)) is not None}
    if flags.get("sheet", "").isdecimal():
        flags["sheet"] = int(flags["sheet"])
    return replace(defaults, **flags)
