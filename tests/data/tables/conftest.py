import pytest


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, tmp_path):
    """Every table has several blocks, and a model's paths start from an empty folder."""
    monkeypatch.setattr("stratdsl.data.readers.table.BATCH_ROWS", 37)
    monkeypatch.chdir(tmp_path)
