import pytest

from stratdsl.starter import trials


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_budget(monkeypatch):
    """No factor is tried, for a test of what is settled before the trials."""
    monkeypatch.setattr(trials, "BUDGET", 0)
