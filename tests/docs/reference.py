"""The tables of calls in the manual, from the registries. `python -m tests.docs.reference` rewrites them."""

import re
from pathlib import Path

from stratdsl.data.expressions.functions import FUNCTIONS
from stratdsl.language.checker import FORMS
from stratdsl.support.registry import usage
from stratdsl.terms.losses import LOSSES
from stratdsl.terms.regularizers import REGULARIZERS

PAGES = [Path(__file__).parents[2] / "docs" / name for name in ("language.md", "expressions.md")]


def built_in(registry):
    return {name: registry[name] for name in registry if registry[name].__module__.startswith("stratdsl.")}


def table(key):
    registry = FUNCTIONS if key == "functions" else FORMS[key].registry
    rows = [["call", "meaning"], ["---", "---"]]
    rows += [[f"`{usage(call)}`", " ".join(call.__doc__.split())] for call in built_in(registry).values()]
    if registry is REGULARIZERS:
        losses = built_in(LOSSES)
        suited = [[name for name in losses if losses[name].kind in call.kinds] for call in built_in(registry).values()]
        cells = ["losses", "---", *("all" if len(names) == len(losses) else ", ".join(names) for names in suited)]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def generated(text):
    return re.sub(r"(?s)<!-- (\w+) -->\n.*?<!-- end -->", lambda m: f"<!-- {m[1]} -->\n{table(m[1])}<!-- end -->", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(generated(page.read_text("utf-8")), "utf-8")
