import copy
import pickle
from dataclasses import replace

import pytest

from stratdsl.compiler import building
from stratdsl.solvers.settings import overridden
from tests.support import solve

_COMMON_MODELS = {}


@pytest.fixture
def matrix_file(tmp_path, monkeypatch):
    """The files that the cases of `quadratic` and `zeros` name."""
    (tmp_path / "A.csv").write_text("1,-2,1\n0,0.5,1\n")
    (tmp_path / "pairs.csv").write_text("a,c\n")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def common_models_once(monkeypatch):
    """Fits that differ only in their graph, coupling, method or `tol` share one solve of their common model.

    These tests take only the size of the loss from it, so the default tolerance will do.
    """
    solve_common = building.solve

    def cached(problem, pooled, settings):
        if (key := pickle.dumps((problem, pooled))) not in _COMMON_MODELS:
            with overridden(handover_at=None, resumes=True):
                _COMMON_MODELS[key] = solve_common(problem, pooled, replace(settings, tol=1e-6))
        return copy.deepcopy(_COMMON_MODELS[key])

    monkeypatch.setattr(building, "solve", cached)


@pytest.fixture
def finished():
    """Like `solve`, but the interior-point method takes over at once. Unless ADMM `resumes`, it may not go on."""

    def run(text, data, resumes=False, **options):
        with overridden(handover_at=2, resumes=resumes):
            fit = solve(text, data, **options)
        assert resumes or "interior_point" in fit.to_dict()["solvers"]
        return fit

    return run
