import contextlib
import gc
import os

import pytest

# The tests run two at a time, and an idle BLAS thread spins. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests import support

# By default Python searches the libraries' objects for cycles so often that it takes a sixth of the time.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def override():
    """Changes the solver's settings from here to the end of the test."""
    from stratdsl.solvers.settings import overridden

    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(overridden(**changes))


@pytest.fixture
def run(capsys):
    """The command line, in this process."""
    from stratdsl.cli import main

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit_:
            status = exit_.code
        return support.Ran(status, *capsys.readouterr())

    return call
