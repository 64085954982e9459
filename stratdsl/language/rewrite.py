"""A model's text with new values for its params, and everything else as it was."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from stratdsl.language.plan import Plan
from stratdsl.language.tree import Node, Statement


def rewrite(plan: Plan, statements: Sequence[Statement], values: Mapping[str, float], folder: Path) -> str:
    """Return the model's text with these param values, and its relative paths adjusted for a file in `folder`."""
    edits: list[tuple[Node, str]] = [
        (statement.terms[0], repr(float(values[name])).removesuffix(".0"))
        for statement in statements
        if statement.keyword.text == "param" and statement.target and (name := statement.target.text) in values
        if getattr(statement.terms[0], "value", None) != values[name]
    ]
    home, folder = plan.document.folder.resolve(), folder.resolve()
    for path in plan.paths if home != folder else []:
        if not os.path.isabs(os.path.expanduser(path.text)):
            target = (home / path.text).resolve()
            with contextlib.suppress(ValueError):  # no relative path leads to another of Windows' drives
                target = Path(os.path.relpath(target, folder))
            edits.append((path, f'"{target.as_posix()}"'))
    text = plan.document.text
    for node, new in sorted(edits, key=lambda edit: -edit[0].start):
        text = text[: node.start] + new + text[node.end :]
    return text
