import pytest


@pytest.fixture
def matrix_file(tmp_path, monkeypatch):
    """The file that the case of `quadratic` names."""
    (tmp_path / "A.csv").write_text("1,-2,1\n0,0.5,1\n")
    monkeypatch.chdir(tmp_path)
