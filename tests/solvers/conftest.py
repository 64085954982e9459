import pytest


@pytest.fixture
def matrix_file(tmp_path, monkeypatch):
    """The files that the cases of `quadratic` and `zeros` name."""
    (tmp_path / "A.csv").write_text("1,-2,1\n0,0.5,1\n")
    (tmp_path / "pairs.csv").write_text("a,c\n")
    monkeypatch.chdir(tmp_path)
