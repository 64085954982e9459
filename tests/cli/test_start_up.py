"""A command loads only what it uses."""

import subprocess
import sys
from pathlib import Path

import stratdsl
from stratdsl.cli import arguments
from stratdsl.data.readers.options import DATE_ORDERS
from stratdsl.report.exports import OTHERS
from stratdsl.solvers.problem import SOLVERS

MODEL = Path(__file__).parents[2] / "models/families/trials.strat"
INTERRUPTED = """
import sys

class Interrupt:
    def find_spec(self, name, *rest):
        if name in ("numpy", "pandas", "networkx"):
            raise KeyboardInterrupt

sys.meta_path.insert(0, Interrupt())
from stratdsl.cli import main
sys.exit(main(["solve", "m.strat"]))
"""


def loaded(*words):
    script = "import atexit, sys, stratdsl.cli; atexit.register(lambda: print(*sys.modules)); stratdsl.cli.main()"
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_nothing_heavy():
    assert not loaded("--help") & {"numpy", "pandas", "lark"}


def test_a_plain_solve_loads_no_other_workflow():
    modules = loaded("solve", str(MODEL), "--no-cross-check")
    assert "stratdsl.solvers.admm.loop" in modules
    unused = "workflows.tuning workflows.backtest runtime.checkpoints uncertainty.sampling fit.rows report"
    assert not modules & {f"stratdsl.{name}" for name in unused.split()}
    assert "networkx" not in modules


def test_the_choices_of_flags_are_those_that_the_code_knows():
    written = arguments.BACKENDS, arguments.DATE_ORDERS, arguments.OTHER_EXPORTS
    assert written == (tuple(SOLVERS), DATE_ORDERS, OTHERS)


def test_ctrl_c_while_the_libraries_load_is_no_traceback():
    ran = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (130, "error: interrupted\n")


def test_each_public_name_can_be_the_first_one_used():
    assert set(stratdsl.__all__) <= set(dir(stratdsl))
    for statement in ("from stratdsl import *", "from stratdsl import load_fit", "import stratdsl.extend"):
        subprocess.run([sys.executable, "-c", statement], check=True)
