from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[3] / "shared"
    if not (folder / "data" / "raw").is_dir():
        pytest.skip("the third-party data is not in ../shared, beside the repository")
    return folder


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).resolve().parents[2] / "models"
