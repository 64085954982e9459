import contextlib
import copy
import dataclasses
import gc
import os
import pickle

import pytest

# The tests run two at a time, and an idle BLAS thread spins. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests import support

# By default Python searches the libraries' objects for cycles so often that it takes a sixth of the time.
gc.set_threshold(50_000)

_COMMON_MODELS = {}


def pytest_collection_finish():
    gc.freeze()


def pytest_collection_modifyitems(items):
    """The many quick tests of data come last, so that no process is left waiting for another's long test."""
    items.sort(key=lambda item: item.nodeid.startswith("tests/data/"))


@pytest.fixture
def one_core():
    with support.on_one_core():
        yield


@pytest.fixture
def override():
    """Changes the solver's settings from here to the end of the test."""
    from stratdsl.solvers.settings import overridden

    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(overridden(**changes))


@pytest.fixture
def common_models_once(monkeypatch):
    """Fits that differ only in their graph, coupling, method or `tol` share one solve of their common model.

    It is for tests that take only the size of the loss from it, for which the default tolerance will do.
    """
    from stratdsl.compiler import building
    from stratdsl.solvers.settings import Settings, overridden

    solve_common = building.solve
    defaults = {field.name: field.default for field in dataclasses.fields(Settings) if field.kw_only}

    def cached(problem, pooled, settings):
        if (key := pickle.dumps((problem, pooled))) not in _COMMON_MODELS:
            with overridden(**defaults):  # whichever test comes first
                _COMMON_MODELS[key] = solve_common(problem, pooled, Settings(1e-6, settings.max_iterations))
        return copy.deepcopy(_COMMON_MODELS[key])

    monkeypatch.setattr(building, "solve", cached)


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
