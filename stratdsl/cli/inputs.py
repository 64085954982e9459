"""The flags that say which data to read, and how."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from stratdsl.data.readers import FileOptions
from stratdsl.errors import StratError, quote


def given_data(arguments: Namespace) -> Any:
    """Return DATA, in a list with the files of `--join` if there are any."""
    return [arguments.data, *arguments.join] if arguments.join else arguments.data


def file_options(arguments: Namespace, defaults: FileOptions) -> FileOptions:
    flags = {name: value for name in vars(defaults) if (value := getattr(arguments, name, None)) is not None}
    if flags.get("sheet", "").isdecimal():
        flags["sheet"] = int(flags["sheet"])
    if "na" in flags:
        flags["na"] = [_only(cell) if cell.startswith("only(") else cell for cell in flags["na"]]
    return replace(defaults, **flags)


def _only(text: str) -> Any:
    """Read the flag's value as a model's `na` would take it."""
    from stratdsl.compiler.program import Program
    from stratdsl.language.diagnostics import Document

    try:
        declared: Any = Program.of(Document(f'data file("-", na = [{text}])')).tables().data
    except StratError:
        raise StratError(f"--na takes a cell or a call such as `only([wave, period], 99)`, not {quote(text)}") from None
    return declared.na[0]
