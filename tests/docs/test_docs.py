"""Every example in the manual runs, in a scratch folder that holds a copy of models/."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import stratdsl
from tests.docs import reference
from tests.support import QUICKSTART, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, run, tmp_path, monkeypatch):
    shutil.copytree(QUICKSTART.parent, tmp_path / "models" / "quickstart")
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "strat"):
        assert stratdsl.parse(text).text == text
    for command in re.findall(r"(?m)^\$ stratdsl (.*)", "".join(blocks(page, "console"))):
        ran = run(*shlex.split(command))
        assert ran.status == 0, ran.err
    if code := "\n".join(blocks(page, "python")):
        # In a process of its own, since an example may register terms.
        (tmp_path / "page.py").write_text(code, "utf-8")
        done = subprocess.run(
            [sys.executable, "page.py"], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
        )
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_language_tables_are_the_registries():
    text = reference.PAGE.read_text("utf-8")
    assert text == reference.generated(text)


def test_the_readme_and_tutorial_show_the_quick_start_model():
    for page in (PAGES[0], ROOT / "docs" / "tutorial.md"):
        assert blocks(page, "strat")[0] in QUICKSTART.read_text("utf-8")


def test_the_readme_shows_real_output(run):
    shown, printed = blocks(PAGES[0], "text")[0], run("solve", QUICKSTART).out

    def scores(text):
        return [float(number) for number in re.findall(r"\d+\.\d+", text.partition("\nsplit")[2])]

    assert re.sub(r"[\d.e-]+| +", "", shown) == re.sub(r"[\d.e-]+| +", "", printed)
    assert scores(shown) == pytest.approx(scores(printed), abs=0.011)
