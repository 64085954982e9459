"""Every example in the manual runs, in a scratch folder that holds the quick start and made-up data files.

A block that cannot run has `<!-- not run: REASON -->` on the line above it. Its models and `stratdsl` commands must
still parse.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli.arguments import build_parser
from tests.docs import reference
from tests.support import QUICKSTART, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language, runnable=True):
    found = re.findall(rf"(?ms)^(<!-- not run: \w[^\n]* -->\n)?```{language}\n(.*?)^```", page.read_text("utf-8"))
    return [text for reason, text in found if bool(reason) != runnable]


def commands(page, runnable=True):
    """The words of each command in the `sh` and `console` blocks, in the page's order."""
    found = []
    for text in blocks(page, "(?:sh|console)", runnable):
        lines = re.findall(r"(?m)^\$ (.*)", text) or text.splitlines()
        found += [shlex.split(command, comments=True) for line in lines for command in line.split("&&")]
    return [words for words in found if words]


@pytest.fixture(scope="module")
def data_files(tmp_path_factory):
    """The files that the manual's models name."""
    folder, random = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    shutil.copy(QUICKSTART.with_suffix(".csv"), folder)
    pd.DataFrame(random.standard_normal((500, 20))).add_prefix("x").to_csv(folder / "rows.csv", index=False)
    returns = pd.DataFrame(random.standard_normal((600, 3)), columns=["XLB", "XLK", "XLU"])
    returns = returns.assign(date=pd.bdate_range("2020-01-01", periods=600), **{"VIX close": random.gamma(9, 2, 600)})
    returns.to_csv(folder / "returns.csv", index=False)
    (folder / "returns").mkdir()
    for year, own in returns.groupby(returns.date.dt.year):
        own.to_csv(folder / "returns" / f"{year}.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    return folder


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, run, data_files, tmp_path, monkeypatch):
    shutil.copytree(data_files, tmp_path, dirs_exist_ok=True)
    shutil.copytree(QUICKSTART.parent, tmp_path / "models" / "quickstart")
    shutil.copytree(QUICKSTART.parents[1] / "families", tmp_path / "models" / "families")
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "strat"):
        assert stratdsl.parse(text).text == text
        (tmp_path / "page.strat").write_text(text, "utf-8")
        ran = run("solve", "page.strat", "--no-cross-check", "--threads", 1)
        assert ran.status == 0, ran.err
    for program, *arguments in commands(page):
        assert program == "stratdsl", "only stratdsl commands are run; mark this block with the reason"
        ran = run(*arguments)
        assert ran.status == 0, ran.err
    if code := "\n".join(blocks(page, "python")):
        # In a process of its own, since an example may register terms.
        (tmp_path / "page.py").write_text(code, "utf-8")
        done = subprocess.run(
            [sys.executable, "page.py"], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
        )
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_that_cannot_run_still_parse(page):
    for text in blocks(page, "strat", runnable=False):
        assert stratdsl.parse(text).text == text
    for program, *arguments in commands(page, runnable=False):
        if program.endswith("stratdsl"):
            assert callable(build_parser().parse_args(arguments).run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.name)
def test_the_language_tables_are_the_registries(page):
    text = page.read_text("utf-8")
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
