"""`auto` in place of a weight or a strength, which is short for a param of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from stratdsl.graphs.calls import GRAPHS
from stratdsl.language.diagnostics import Fault
from stratdsl.language.matching import match
from stratdsl.language.tree import Call, Name, Node, Statement
from stratdsl.support.registry import Registry
from stratdsl.terms.couplings import COUPLINGS
from stratdsl.terms.regularizers import REGULARIZERS

_WEIGHTED: dict[str, Registry[Any]] = {"graph": GRAPHS, "coupling": COUPLINGS, "regularize": REGULARIZERS}


def with_params(statements: Sequence[Statement]) -> tuple[Statement, ...]:
    """Add a `param NAME = auto` for each `auto` in place. Its value keeps that place, for `rewrite`."""
    names = {each.target.text for each in statements if each.keyword.text == "param" and each.target}
    if "auto" in names:
        return tuple(statements)
    params: list[Statement] = []

    def named(call: Node, registry: Registry[Any]) -> Node:
        replacements = {}
        for stem, word in _places(call, registry):
            numbered = (f"{stem}{n}" for n in range(2, len(names) + 3))
            name = next(name for name in (stem, *numbered) if name not in names)
            names.add(name)
            replacements[word] = replace(word, text=name)
            keyword = replace(word, text="param")
            params.append(Statement(word.start, word.end, keyword, (word,), (), replacements[word]))
        if not isinstance(call, Call):
            return call
        return replace(call, arguments=tuple((key, replacements.get(value, value)) for key, value in call.arguments))

    rewritten = []
    for statement in statements:
        if (registry := _WEIGHTED.get(statement.keyword.text)) is not None:
            statement = replace(statement, terms=tuple(named(term, registry) for term in statement.terms))
        rewritten.append(statement)
    return *rewritten, *params


def _places(call: Node, registry: Registry[Any]) -> list[tuple[str, Any]]:
    """List each `auto` that stands for a weight, after its name: the factor or the call, and the argument."""
    if not isinstance(call, Call) or call.name.text not in registry:
        return []
    try:
        arguments = match(call, registry[call.name.text])
    except Fault:  # which the checker reports
        return []
    factors = [node for parameter, node in arguments if parameter.argument.kind == "factor" and isinstance(node, Name)]
    owner = factors[0] if factors else call.name
    return [
        (f"{owner.text}.{parameter.name}", node)
        for parameter, node in arguments
        if isinstance(node, Name) and node.text == "auto"
        if parameter.argument.kind == "number" and parameter.argument.lo == 0 and not parameter.argument.whole
    ]
