"""The package works installed, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import QUICKSTART, ROOT


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "-q", *arguments, "--no-deps", "--no-build-isolation"], check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_quick_start(source, tmp_path):
    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git repository")
    site = tmp_path / "site"
    pip("install", package, "--target", site, "--no-compile")
    shutil.copytree(QUICKSTART.parent, tmp_path / "work")

    def python(*arguments):
        options = {"cwd": tmp_path / "work", "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
        return subprocess.check_output([sys.executable, *arguments], **options)

    assert python("-c", "import stratdsl; print(stratdsl.__file__)").startswith(str(site))
    command = site / "bin" / "stratdsl"
    solved = python(command, "solve", "weather.strat", "--json", "--out", "fit.npz", "--no-cross-check")
    assert json.loads(solved)["status"] == "optimal"
    python(command, "report", "fit.npz", "--out", "report.html")
    assert "Stratifying beat" in (tmp_path / "work" / "report.html").read_text("utf-8")
