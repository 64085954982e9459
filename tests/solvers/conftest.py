import pytest

from stratdsl.solvers.settings import overridden
from tests.support import solve


@pytest.fixture
def matrix_file(tmp_path, monkeypatch):
    """The files that the cases of `quadratic` and `zeros` name."""
    (tmp_path / "A.csv").write_text("1,-2,1\n0,0.5,1\n")
    (tmp_path / "pairs.csv").write_text("a,c\n")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def finished():
    """Like `solve`, but the interior-point method takes over at once. Unless ADMM `resumes`, it may not go on."""

    def run(text, data, resumes=False, **options):
        with overridden(newton=False, handover_at=2, resumes=resumes):
            fit = solve(text, data, **options)
        assert resumes or "interior_point" in fit.to_dict()["solvers"]
        return fit

    return run
