"""What users can rely on, as JSON, found through the public interface alone but for the language's registries."""

import argparse
import contextlib
import importlib.util
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import stratdsl
from stratdsl.cli import main
from stratdsl.support.registry import Registry, signature

# The members that the manual documents. The other members of these two classes are private.
PROTOCOLS = {
    "Regularizer": ["value", "prox", "conjugate", "expression", "constraint"],
    "RowLoss": ["columns", "names", "value", "gradient", "hessian", "row_expression", "never_negative"],
}
EXPORTS = ["covariance", "precision", "correlation", "partial_correlation", "mean", "theta"]


def surface(rows, models, commands):
    """Flat, so that a difference names what changed. The first word of a key says what kind of thing it is."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return dict(sorted([*_python(), *_language(), *_flags(), *_outputs(rows, models), *_commands(commands)]))


def _python():
    modules = ["stratdsl", "stratdsl.extend", "stratdsl.sklearn", "stratdsl.skfolio"]
    for module in map(importlib.import_module, filter(importlib.util.find_spec, modules)):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield f"name {path}", True
            if inspect.isfunction(thing) or name.startswith("Stratified"):
                yield f"signature {path}", _parameters(thing)
            if inspect.isclass(thing):
                yield from _members(thing, path)


def _members(owner, path):
    yield f"includes bases of {path}", [base.__name__ for base in owner.__mro__ if "stratdsl" not in base.__module__]
    yield f"abstract {path}", sorted(getattr(owner, "__abstractmethods__", []))
    ours = [base for base in owner.__mro__ if "stratdsl" in base.__module__]
    public = [name for base in ours for name in vars(base) if not name.startswith(("_", "set_"))]
    for name in PROTOCOLS.get(owner.__name__, public):
        member = getattr(owner, name)
        if inspect.isfunction(member):
            yield f"signature {path}.{name}", _parameters(member)
        else:
            yield f"name {path}.{name}", member if isinstance(member, bool) else True


def _parameters(function):
    """Each one's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}" for p in found]


def _language():
    modules = [module for name, module in sys.modules.items() if name.startswith("stratdsl.")]
    registries = {id(thing): thing for module in modules for thing in vars(module).values() if type(thing) is Registry}
    for registry in registries.values():
        for name in (name for name in registry if registry[name].__module__.startswith("stratdsl.")):
            parameters = signature(registry[name])
            yield (
                f"signature {registry.noun} {name}",
                [f"{p.name} POSITIONAL_OR_KEYWORD {'required' if p.required else repr(p.default)}" for p in parameters],
            )
            for parameter in (parameter for parameter in parameters if parameter.argument.choices):
                yield f"includes choices of {name}({parameter.name})", list(parameter.argument.choices)


def _flags():
    parsers = []

    def spy(parser, *arguments):
        parsers.append(parser)
        raise KeyboardInterrupt

    with mock.patch.object(argparse.ArgumentParser, "parse_args", spy):
        _run()
    (commands,) = (action.choices for action in parsers[0]._actions if isinstance(action.choices, dict))
    for command, parser in ({"stratdsl": parsers[0]} | commands).items():
        actions = [action for action in parser._actions if not isinstance(action.choices, dict)]
        yield f"abstract flags of {command}", [flag for a in actions if a.required for flag in a.option_strings]
        yield f"name arguments of {command}", [action.metavar for action in actions if not action.option_strings]
        for action in actions:
            for flag in action.option_strings:
                yield f"name {command} {flag}", f"takes {action.nargs}, default {action.default!r}"
                if action.choices:
                    yield f"includes choices of {command} {flag}", list(action.choices)


def _run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        main(list(arguments))
    return out.getvalue()


def _outputs(rows, models):
    rows.assign(part=["train", "train", "test"] * (len(rows) // 3)).to_csv("rows.csv", index=False)
    for name, text in models.items():
        Path("m.strat").write_text(f'data "rows.csv"\nsplit column(part)\n{text}')
        checked = "--cross-check" if name == "poisson" else "--no-cross-check"
        commands = [
            ["check", "m.strat"],
            ["solve", "m.strat", "--out", "f.npz", checked],
            ["score", "f.npz", "rows.csv"],
        ]
        if name == "poisson":
            commands.append(["tune", "m.strat", "--folds", "2", "--trials", "2"])
        for command in commands:
            yield f"includes keys of {command[0]}, {name}", sorted(set(_keys(json.loads(_run(*command, "--json")))))
        tables = {command: [command, "f.npz", "rows.csv"] for command in ("predict", "sample")}
        tables |= {"export": ["export", "f.npz"]}
        if name == "gaussian":
            tables |= {f"export {what}": ["export", "f.npz", "--what", what] for what in EXPORTS}
            tables |= {"predict given": [*tables["predict"], "--given", "a"]}
        for label, command in tables.items():
            yield f"columns of {label}, {name}", _run(*command).partition("\n")[0].split(",")
    yield "includes attributes of Fit", [name for name in dir(stratdsl.load_fit("f.npz")) if name[0] != "_"]
    yield "includes attributes of Model", [name for name in dir(stratdsl.load("m.strat")) if name[0] != "_"]


def _commands(commands):
    for name, (text, *lines) in commands.items():
        Path("m.strat").write_text(f'data "rows.csv"\n{text}')
        for line in lines:
            output = _run(*line.split())
            if "--json" in line:
                yield f"includes keys of {line}, {name}", sorted(set(_keys(json.loads(output))))
            else:
                yield f"columns of {line}, {name}", output.partition("\n")[0].split(",")
    if commands:
        yield "columns of backtest", Path("days.csv").read_text().partition("\n")[0].split(",")
        yield "includes attributes of Fit.at", dir(stratdsl.load_fit("f.npz").at())
        yield from _members(importlib.import_module("stratdsl.backtest").Backtest, "stratdsl.backtest.Backtest")


def _keys(value, prefix=""):
    for item in value if isinstance(value, list) else []:
        yield from _keys(item, prefix)
    for key, item in value.items() if isinstance(value, dict) else []:
        yield prefix + key
        yield from _keys(item, f"{prefix}{key}.")
