"""The command that starts from a data file."""

import os
import re
import shlex
from argparse import Namespace
from pathlib import Path

from stratdsl.cli.reading import file_options
from stratdsl.data.readers import FileOptions
from stratdsl.errors import StratError, printable, warn
from stratdsl.support.files import check_writable, replacing


def init(arguments: Namespace) -> int:
    """Write a commented starter model for a data file."""
    from stratdsl.cli.starter.writing import starter

    out = _beside(arguments.data) if arguments.out is None else arguments.out
    if os.path.isfile(out) and not arguments.force:
        raise StratError(f"{printable(out)} exists; name another file with --out, or replace it with --force")
    made = starter(arguments.data, file_options(arguments, FileOptions()), Path(out).absolute().parent)
    check_writable(out, [arguments.data])
    with replacing(out) as file:
        file.write(made.text.encode())
    warn(made.notes)
    steps = [["solve", out, "--out", "fit.npz"], ["report", "fit.npz", "--out", "report.html"]]
    if made.tune_flags is not None:
        steps.insert(1, ["tune", out, *made.tune_flags, "--out", "fit.npz"])
    print(f"{made.text}\nwrote {printable(out)}; next:")
    print("\n".join(f"  stratdsl {printable(shlex.join(step))}" for step in steps))
    return 0


def _beside(data: str) -> str:
    """data.csv.gz gives data.strat. A glob has no one name, so it gives model.strat here."""
    path = Path(os.path.expanduser(data))
    if path.name in ("", "..") or (not path.exists() and re.search(r"[*?[]", data)):
        return "model.strat"
    return str(path.with_name(re.sub(r"(?i)(?<=.)(\.\w+)?\.(gz|bz2|xz|zip)$|(?<=.)\.\w+$", "", path.name) + ".strat"))
