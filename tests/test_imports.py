"""No modules import each other in a circle, even inside a function or only for annotations."""

import ast
import graphlib
from pathlib import Path

import stratdsl

ROOT = Path(stratdsl.__file__).parent


def imported(path, modules):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module


def test_imports_form_no_circle():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }
    # The package itself imports its public names on first use, so every module may read its version.
    graph = {name: set(imported(path, paths)) - {"stratdsl"} for name, path in paths.items()}
    assert "stratdsl.terms.space" in graph["stratdsl.terms.losses.base"]
    graphlib.TopologicalSorter(graph).prepare()  # which raises an error that lists a circle
