"""The commands and their flags. This imports nothing heavy, so that `--help` and a mistyped flag answer at once."""

import argparse
import gc
import importlib
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import shtab

from stratdsl import __version__
from stratdsl.errors import quote
from stratdsl.support.files import protecting

# Written out, since their own modules load NumPy and pandas. A test holds them to those modules.
BACKENDS = "auto", "admm", "cvxpy"
DATE_ORDERS = "day_first", "month_first", "year_first"
_VIEWS = "covariance", "precision", "correlation", "partial_correlation", "mean", "theta", "volatility"
_VIEWS_OF_COUNTS = "probability", "rate"
OTHER_EXPORTS = "edges", "rows", "forecasts", "calibration", "convergence", "tuning"

_WEIGHTS = "a portfolio: a table with a column of names and one of weights"
_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLS"}
_EPILOG = """\
examples:
  stratdsl init data.csv                    write a starter model
  stratdsl solve model.strat --out fit.npz  fit it
  stratdsl tune model.strat                 choose its weights
  stratdsl report fit.npz --out report.html

exit status:
  0 solved; 1 not converged, or the backends disagree; 2 the model, the data or the arguments are at fault"""


class _Command(argparse.ArgumentParser):
    """Refuses an unknown flag itself, so that the usage shown is this command's and not the whole program's."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        known, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return known, unknown


@cache
def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stratdsl",
        description="Fit a model for each of many conditions, smoothed over a graph, with a proof of how close it is.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"stratdsl {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True, parser_class=_Command)

    def command(function: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        module, name = function.split(".")
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog="examples:\n" + "\n".join(f"  stratdsl {name} {example}" for example in examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        sub.set_defaults(run=partial(_run, f"stratdsl.cli.{module}", name))
        return sub

    _init_command(command)
    _model_commands(command)
    _fit_commands(command)
    sub = command(
        "arguments.completion",
        "Print a shell's completion script.",
        "bash > ~/.local/share/bash-completion/completions/stratdsl",
        "zsh > ~/.zfunc/_stratdsl",
    )
    sub.add_argument("shell", choices=shtab.SUPPORTED_SHELLS)
    return parser


def _run(module: str, name: str, arguments: argparse.Namespace) -> int:
    if module not in sys.modules and gc.isenabled():
        # Imports make many objects and little garbage, so the collector would only walk them again and again.
        gc.disable()
        try:
            importlib.import_module(module)
            gc.freeze()
        finally:
            gc.enable()
    with protecting(set()):
        status: int = getattr(importlib.import_module(module), name)(arguments)
    return status


def completion(arguments: argparse.Namespace) -> int:
    print(shtab.complete(build_parser(), arguments.shell))
    return 0


def _init_command(command: Callable[..., argparse.ArgumentParser]) -> None:
    init = command(
        "models.init",
        "Write a commented starter model for a data file.",
        "data.csv",
        "patients.csv --target outcome --by age,sex",
        "sales.xlsx --sheet 2024 --dates day_first --out model.strat",
    )
    _file(init, "data", metavar="DATA", help="a path or glob")
    _file(init, "--out", metavar="MODEL.strat", help="default: beside DATA, under its name")
    init.add_argument(
        "--target", help="the column to predict, or several for their covariance: a,b or a..e", **_COLUMNS
    )
    init.add_argument("--by", help="the conditions; default: those that gain most on the training rows", **_COLUMNS)
    init.add_argument("--force", action="store_true", help="replace the file if it exists")
    _file_options(init, "detected")


def _model_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
    check = command(
        "models.check", "Read a model and its data, and describe the problem without solving it.", "model.strat"
    )
    solve = command(
        "models.solve",
        "Fit a model, after choosing any `auto` params.",
        "model.strat --out fit.npz",
        "model.strat --data 2024.csv --set w=300 --json",
    )
    tune = command(
        "models.tune",
        "Choose each param that is `auto` or has a range by its validation score, and fit the best.",
        "model.strat --write tuned.strat --out fit.npz",
        "model.strat --folds 5",
    )
    backtest = command(
        "models.backtest",
        "Walk forward over the held-out rows, fitting again on all earlier ones.",
        "model.strat --refit 63 --out report.html",
        "model.strat --out days.csv --json",
    )
    backtest.add_argument("--refit", type=int, metavar="ROWS", help="rows between fits (default: a tenth of them)")
    _file(backtest, "--weights", metavar="FILE", help=_WEIGHTS)
    backtest.add_argument(
        "--rebalance", type=int, default=1, metavar="ROWS", help="rows to hold the minimum-variance portfolio"
    )
    _file(backtest, "--out", metavar="FILE", help="a table of the rows; or a report (.html), or the last fit (.npz)")
    for sub in (check, solve, tune, backtest):
        _file(sub, "model", metavar="MODEL", help="a .strat file")
        _file(sub, "--data", metavar="PATH", help="a path or glob to read in place of the model's own")
        _join(sub, "the model's own")
        sub.add_argument(
            "--set", action="append", default=[], type=_assignment, metavar="NAME=VALUE", help="fix a param; may repeat"
        )
    tune.add_argument("--folds", type=int, metavar="N", help="cross-validate over the train and validate rows")
    tune.add_argument("--trials", type=int, metavar="N", help="the most to run (default: 10, and 10 a param)")
    tune.add_argument("--refit", action="store_true", help="make the final fit on the train and validate rows")
    _file(tune, "--write", metavar="TUNED.strat", help="write the model with the best values")
    solve.add_argument("--backend", choices=BACKENDS, help="default: the model's `solver`, or auto")
    _file(solve, "--checkpoint", metavar="FILE", help="save progress in this file, and resume from it if it exists")
    tune.add_argument("--checkpoint", help=argparse.SUPPRESS)  # to be refused with the way out
    for sub in (solve, tune):
        sub.add_argument(
            "--tol", type=float, metavar="T", help="the gap allowed, over the loss's scale (default: 1e-6)"
        )
        sub.add_argument("--max-iterations", type=int, metavar="N", help="default: 5000")
        sub.add_argument(
            "--cross-check",
            action=argparse.BooleanOptionalAction,
            help="check the answer with the other backend (default: if the problem is small)",
        )
        sub.add_argument("--intervals", action="store_true", help="also save what `--level` and `compare` need")
        _file(sub, "--out", metavar="FIT.npz", help="save the fit")
    for sub in (solve, tune, backtest):
        sub.add_argument("--threads", type=int, metavar="N", help="cores to use (default: all)")
        sub.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, or `local` to start a cluster here")
    for sub in (check, solve, tune, backtest):
        sub.add_argument("--json", action="store_true", help="print one JSON object")


def _fit_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
    score = command("fits.score", "Score a fit and its common model on rows.", "fit.npz new.csv")
    predict = command(
        "fits.predict",
        "Predict for each row: means and deviations, or class probabilities.",
        "fit.npz new.csv --given h00..h11 --out afternoon.csv",
    )
    sample = command(
        "fits.sample",
        "Draw the modelled columns afresh for each row.",
        "fit.npz conditions.csv --seed 1 --out draws.parquet",
    )
    impute = command(
        "fits.impute",
        "Fill each empty modelled cell with its mean, given the rest of its row.",
        "fit.npz holes.csv --out filled.csv",
    )
    update = command(
        "fits.update", "Move a fit's history and tracker on by later rows, without fitting again.", "fit.npz today.csv"
    )
    risk = command(
        "fits.risk",
        "Give a portfolio's volatility, value at risk and expected shortfall for the row after the last.",
        "fit.npz --weights book.csv --horizon 10",
    )
    export = command(
        "fits.export",
        "Write a fit's parameters, or anything else that the report draws, as a tidy labelled table.",
        "fit.npz --what correlation --out correlations.csv",
    )
    compare = command(
        "fits.compare",
        "Write the difference between two strata, entry by entry, with its interval.",
        "fit.npz season=1,hour=6 season=7,hour=6 --what correlation",
    )
    report = command(
        "fits.report", "Write one HTML page about a fit, which works offline.", "fit.npz --out report.html"
    )
    for sub in (score, predict, sample, impute, update, risk, export, compare, report):
        _file(sub, "fit", metavar="FIT", help="a fit saved by --out")
    for sub in (score, predict, sample, impute, update):
        _file(sub, "data", metavar="DATA", help="a path or glob")
    _file(risk, "--data", metavar="FILE", help="the next row's conditions, where its date does not give them")
    for sub in (score, predict, sample, impute, update, risk):
        _join(sub, "the one that was fitted")
        _file_options(sub, "as the model's `data` statement, else detected")
    _file(report, "--out", metavar="REPORT.html", required=True, help="the page to write")
    _file(score, "--against", metavar="OTHER", help="take the gain over this fit, and not over the common model")
    _file(update, "--out", metavar="FIT.npz", help="default: replace FIT")
    _file(risk, "--weights", metavar="FILE", required=True, help=_WEIGHTS)
    risk.add_argument("--level", type=float, default=0.99, metavar="P", help="of the value at risk (default: 0.99)")
    risk.add_argument("--horizon", type=int, default=1, metavar="ROWS", help="over which returns add up (default: 1)")
    predict.add_argument("--horizon", type=int, metavar="ROWS", help="write the covariance of a sum of this many rows")
    for sub in (score, risk):
        sub.add_argument("--json", action="store_true", help="print one JSON object")
    predict.add_argument("--given", nargs="+", metavar="COLS", help="for a Gaussian, the known columns: a,b or a..e")
    predict.add_argument("--keep", help="columns to copy, factors for their levels, or all", **_COLUMNS)
    predict.add_argument("--what", choices=["covariance"], help="write each row's covariance, an entry a line")
    sample.add_argument("--seed", type=int, metavar="S", help="default: a fresh one each run")
    predict.add_argument("--level", type=float, metavar="P", help="add an interval for a new observation, as in 0.9")
    export.add_argument("--level", type=float, metavar="P", help="add the columns lower and upper, as in 0.9")
    compare.add_argument("a", metavar="A", help="a stratum, as in season=1,hour=6")
    compare.add_argument("b", metavar="B", help="the stratum to take from it")
    compare.add_argument("--level", type=float, default=0.9, metavar="P", help="of the intervals (default: 0.9)")
    compare.add_argument("--what", metavar="QUANTITY", help="as for export")
    quantities = *_VIEWS, *_VIEWS_OF_COUNTS, "typical_covariance", *OTHER_EXPORTS
    export.add_argument("--what", choices=quantities, help="default: covariance for a Gaussian, else theta")
    for sub in (predict, sample, impute, export, compare):
        _file(sub, "--out", metavar="FILE", help="a .csv, .tsv or .parquet file (default: CSV on standard output)")


def _file(parser: argparse.ArgumentParser, name: str, **options: Any) -> None:
    parser.add_argument(name, **options).complete = shtab.FILE  # type: ignore[attr-defined]


def _join(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"a file to join in place of {default}; give one for each `join` statement, in order"
    _file(parser, "--join", action="append", default=[], metavar="PATH", help=text)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{quote(text)} is not NAME=NUMBER, as in --set w=100") from None


def _file_options(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group(f"reading DATA (default: {default})")
    for name in ("separator", "decimal", "encoding", "sheet"):
        group.add_argument(f"--{name}")
    group.add_argument("--dates", choices=DATE_ORDERS)
    group.add_argument("--na", action="append", metavar="CELL", help="a cell that means missing; may be repeated")
    group.add_argument("--header", type=int, metavar="LINE", help="the header's line, or 0 for none")
    group.add_argument("--skip", type=int, metavar="LINES", help="lines to skip after the header")
