"""The commands that write a model or start from one."""

import json
import os
import re
import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from stratdsl.cli.inputs import file_options, given_data
from stratdsl.compiler.program import Program
from stratdsl.data.readers import FileOptions
from stratdsl.errors import StratError, printable, require, warn
from stratdsl.fit import storage
from stratdsl.fit.record import Record
from stratdsl.fit.words import summary
from stratdsl.language.rewrite import rewrite
from stratdsl.solvers.problem import CONVERGED
from stratdsl.support.files import check_writable, note_input, protecting, replacing, strict_json
from stratdsl.support.progress import Progress
from stratdsl.support.tables import check_table_path, write_table
from stratdsl.workflows import solve as solving
from stratdsl.workflows.request import Request

NOT_SOLVED = 1


def check(arguments: Namespace) -> int:
    from stratdsl.workflows import check as checking

    request = Request(given_data(arguments), dict(arguments.set), progress=sys.stderr.isatty())
    description = checking.check(Program.read(arguments.model), request)
    warn(description["warnings"])
    print(json.dumps(strict_json(description), indent=2) if arguments.json else checking.as_text(description))
    return 0


def solve(arguments: Namespace) -> int:
    program, checkpoint = Program.read(arguments.model), arguments.checkpoint
    if checkpoint and arguments.out and os.path.realpath(arguments.out) == os.path.realpath(checkpoint):
        raise StratError("--checkpoint and --out name the same file; give each its own")
    return _finish(solving.solve(program, replace(_request(program, arguments), checkpoint=checkpoint)), arguments)


def tune(arguments: Namespace) -> int:
    from stratdsl.workflows import tune as tuning

    if arguments.checkpoint is not None:
        raise StratError(
            "a checkpoint holds one solve, and `tune` takes many; write its choice with --write, and give "
            "--checkpoint to `solve` on that model"
        )
    with protecting(set()):  # `--write` may put the chosen values into the model's own file, but `--out` may not
        program = Program.read(arguments.model)
        if arguments.out is not None:
            check_writable(arguments.out)
    request = _request(program, arguments)
    if arguments.write is not None:
        check_writable(arguments.write)
        if arguments.out and os.path.realpath(arguments.out) == os.path.realpath(arguments.write):
            raise StratError("--write and --out name the same file; give each its own")
    record = tuning.tune(program, request, arguments.folds, arguments.trials, arguments.refit)
    status = _finish(record, arguments)
    if arguments.write is not None:
        plan = program.plan(request.params)
        values = {name: record.params[name] for name in (*request.params, *plan.spans, *plan.auto)}
        text = rewrite(plan, program.statements, values, Path(arguments.write).absolute().parent)
        with replacing(arguments.write) as file:
            try:
                file.write(text.encode(program.document.encoding))
            except UnicodeEncodeError:
                file.write(text.encode())
    return status


def backtest(arguments: Namespace) -> int:
    from stratdsl.backtest import Backtest
    from stratdsl.workflows import backtest as backtesting

    program, out = Program.read(arguments.model), arguments.out
    request, ending = _request(program, arguments), Path(out or "").suffix.lower()
    if ending in (".html", ".htm"):
        require("plotly", "report", "The report")
    elif out is not None and ending != ".npz":
        check_table_path(out)
    result = Backtest(*backtesting.backtest(program, request, arguments.refit, arguments.weights, arguments.rebalance))
    warn(result["warnings"])
    if ending in (".html", ".htm"):
        result.report(out)
    elif ending == ".npz":
        result.fit.save(out)
    elif out is not None:
        write_table([result.to_frame()], out)
    print(json.dumps(result.to_dict(), indent=2) if arguments.json else repr(result))
    return 0 if result["status"] in CONVERGED else NOT_SOLVED


def _request(program: Program, arguments: Namespace) -> Request:
    # The model's own files are kept even if `--data` stands in for them, and some are read only late.
    for path in program.validate(given_data(arguments), dict(arguments.set)).paths:
        note_input(program.document.folder / os.path.expanduser(path.text))
    if arguments.out is not None:
        check_writable(arguments.out)
    flags = ("backend", "tol", "max_iterations", "cross_check", "threads", "scheduler")
    chosen = {name: getattr(arguments, name, None) for name in flags}
    return Request(
        given_data(arguments),
        dict(arguments.set),
        progress=sys.stderr.isatty(),
        kept=arguments.out is not None,
        intervals=getattr(arguments, "intervals", False),
        **chosen,
    )


def _finish(record: Record, arguments: Namespace) -> int:
    warn(record.warnings)
    if arguments.out is not None:
        storage.save(record, arguments.out)
    print(json.dumps(summary.as_json(record), indent=2) if arguments.json else summary.as_text(record))
    disagree = record.cross_check is not None and record.cross_check["verdict"] == "disagree"
    return NOT_SOLVED if not record.converged or disagree else 0


def init(arguments: Namespace) -> int:
    from stratdsl.starter.writing import starter

    out = _beside(arguments.data) if arguments.out is None else arguments.out
    if os.path.isfile(out) and not arguments.force:
        raise StratError(f"{printable(out)} exists; name another file with --out, or replace it with --force")
    options, folder = file_options(arguments, FileOptions()), Path(out).absolute().parent
    progress = Progress(sys.stderr.isatty())
    text, notes = starter(arguments.data, options, folder, arguments.target, arguments.by, progress)
    with replacing(out) as file:
        file.write(text.encode())
    warn(notes)
    steps = [["solve", out, "--out", "fit.npz"], ["report", "fit.npz", "--out", "report.html"]]
    print(f"{text}\nwrote {printable(out)}; next:")
    print("\n".join(f"  stratdsl {printable(shlex.join(step))}" for step in steps))
    return 0


def _beside(data: str) -> str:
    """data.csv.gz gives data.strat. A glob has no one name, so it gives model.strat here."""
    path = Path(os.path.expanduser(data))
    if path.name in ("", "..") or (not path.exists() and re.search(r"[*?[]", data)):
        return "model.strat"
    return str(path.with_name(re.sub(r"(?i)(?<=.)(\.\w+)?\.(gz|bz2|xz|zip)$|(?<=.)\.\w+$", "", path.name) + ".strat"))
