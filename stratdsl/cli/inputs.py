"""The flags that say which data to read, and how."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from stratdsl.data.readers import FileOptions


def given_data(arguments: Namespace) -> Any:
    """DATA, in a list with the files of `--join` if there are any."""
    return [arguments.data, *arguments.join] if arguments.join else arguments.data


def file_options(arguments: Namespace, defaults: FileOptions) -> FileOptions:
    flags = {name: value for name in vars(defaults) if (value := getattr(arguments, name, None)) is not None}
    if flags.get("sheet", "").isdecimal():
        flags["sheet"] = int(flags["sheet"])
    return replace(defaults, **flags)
