"""A command loads only what it uses."""

import subprocess
import sys
from pathlib import Path

from stratdsl.cli import arguments
from stratdsl.data.readers.options import DATE_ORDERS
from stratdsl.report.exports import OTHERS
from stratdsl.solvers.problem import SOLVERS

MODEL = Path(__file__).parents[2] / "models/families/trials.strat"


def loaded(*words):
    script = "import atexit, sys, stratdsl.cli; atexit.register(lambda: print(*sys.modules)); stratdsl.cli.main()"
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_nothing_heavy():
    assert not loaded("--help") & {"numpy", "pandas", "lark"}


def test_a_plain_solve_loads_no_other_workflow():
    modules = loaded("solve", str(MODEL), "--no-cross-check")
    assert "stratdsl.solvers.admm.loop" in modules
    unused = "workflows.tuning workflows.backtest compiler.checkpointing uncertainty.sampling fit.rows report"
    assert not modules & {f"stratdsl.{name}" for name in unused.split()}


def test_the_choices_of_flags_are_those_that_the_code_knows():
    written = arguments.BACKENDS, arguments.DATE_ORDERS, arguments.OTHER_EXPORTS
    assert written == (tuple(SOLVERS), DATE_ORDERS, OTHERS)
