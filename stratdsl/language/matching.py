"""Pairs a call's arguments with its parameters."""

from stratdsl.errors import listing, quote, suggest
from stratdsl.language.diagnostics import Fault
from stratdsl.language.tree import Call, Node
from stratdsl.support.registry import Parameter, signature, usage


def match(node: Call, kind: type) -> list[tuple[Parameter, Node]]:
    parameters = {parameter.name: parameter for parameter in signature(kind)}
    filled: dict[str, Node] = {}
    form, named = f"`{usage(kind)}`", False
    for place, (name, value) in enumerate(node.arguments):
        if name is None and named:
            raise Fault(value, f"this argument needs a name, since a named one comes before it; the call is {form}")
        if name is None and place >= len(parameters):
            raise Fault(value, f"too many arguments; the call is {form}")
        if name is not None and name.text not in parameters:
            hint = suggest(name.text, parameters, "arguments") or "; it takes none"
            raise Fault(name, f"{quote(node.name.text)} has no argument {quote(name.text)}{hint}")
        key = list(parameters)[place] if name is None else name.text
        if key in filled:
            raise Fault(name or value, f"{quote(key)} is given twice")
        filled[key], named = value, name is not None
    if missing := [quote(p.name) for p in parameters.values() if p.required and p.name not in filled]:
        raise Fault(node, f"{quote(node.name.text)} needs {listing(missing)}; the call is {form}")
    return [(parameters[key], value) for key, value in filled.items()]
