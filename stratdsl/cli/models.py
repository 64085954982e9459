"""The commands that start from a model."""

import json
import os
import sys
from argparse import Namespace
from pathlib import Path

from stratdsl.cli.description import describe, description_text
from stratdsl.compiler.program import Program
from stratdsl.errors import StratError, warn
from stratdsl.fit import storage, summary
from stratdsl.fit.record import Record
from stratdsl.language.rewrite import rewrite
from stratdsl.support.files import check_writable, replacing, strict_json
from stratdsl.workflows import fitting

NOT_SOLVED = 1


def check(arguments: Namespace) -> int:
    """Read a model and its data, and describe the problem without solving it."""
    request = fitting.Request(arguments.data, dict(arguments.set), progress=sys.stderr.isatty())
    with fitting.joined(Program.read(arguments.model), request) as ready:
        description = describe(ready.compiler.compile(ready.plan))
    warn(description["warnings"])
    print(json.dumps(strict_json(description), indent=2) if arguments.json else description_text(description))
    return 0


def solve(arguments: Namespace) -> int:
    """Fit a model."""
    program = Program.read(arguments.model)
    return _finish(fitting.solve(program, _request(program, arguments)), arguments)


def tune(arguments: Namespace) -> int:
    """Choose each param that has a range by its validation score, and fit the best."""
    program = Program.read(arguments.model)
    request = _request(program, arguments)
    if arguments.write is not None:
        check_writable(arguments.write, _inputs(program, arguments))
        if arguments.out and os.path.realpath(arguments.out) == os.path.realpath(arguments.write):
            raise StratError("--write and --out name the same file; give each its own")
    record = fitting.tune(program, request, arguments.folds, arguments.trials)
    status = _finish(record, arguments)
    if arguments.write is not None:
        plan = program.plan(request.params)
        values = {name: record.outcome.params[name] for name in (*request.params, *plan.spans)}
        text = rewrite(plan, program.statements, values, Path(arguments.write).absolute().parent)
        with replacing(arguments.write) as file:
            try:
                file.write(text.encode(program.document.encoding))
            except UnicodeEncodeError:
                file.write(text.encode())
    return status


def _inputs(program: Program, arguments: Namespace) -> list[str | Path | None]:
    plan = program.validate(arguments.data, dict(arguments.set))
    return [arguments.data, *(program.document.folder / path.text for path in plan.paths)]


def _request(program: Program, arguments: Namespace) -> fitting.Request:
    if arguments.out is not None:
        check_writable(arguments.out, [arguments.model, *_inputs(program, arguments)])
    flags = ("backend", "tol", "max_iterations", "cross_check", "threads", "scheduler")
    chosen = {name: getattr(arguments, name, None) for name in flags}
    return fitting.Request(
        arguments.data, dict(arguments.set), progress=sys.stderr.isatty(), kept=arguments.out is not None, **chosen
    )


def _finish(record: Record, arguments: Namespace) -> int:
    outcome = record.outcome
    warn(outcome.warnings)
    if arguments.out is not None:
        storage.save(record, arguments.out)
    print(json.dumps(summary.as_json(record), indent=2) if arguments.json else summary.as_text(record))
    disagree = outcome.cross_check is not None and outcome.cross_check["verdict"] == "disagree"
    return NOT_SOLVED if outcome.status != "optimal" or disagree else 0
