import subprocess
import sys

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


def test_ctrl_c_while_the_libraries_load_is_no_traceback():
    ran = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (130, "error: interrupted\n")


def test_each_public_name_can_be_the_first_one_used():
    import stratdsl

    assert set(stratdsl.__all__) <= set(dir(stratdsl))
    for statement in ("from stratdsl import *", "from stratdsl import load_fit", "import stratdsl.extend"):
        subprocess.run([sys.executable, "-c", statement], check=True)
