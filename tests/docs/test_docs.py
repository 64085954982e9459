"""Every example in the manual runs, in a scratch folder that holds the quick start and made-up data files.

A block that cannot run has `<!-- not run: REASON -->` on the line above it. Its models and `stratdsl` commands must
still parse. Each line of output that a `console` block shows must be printed, up to the rounding of its numbers.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from models.recipes import make_data
from stratdsl.cli.arguments import build_parser
from tests.docs import reference
from tests.support import QUICKSTART, ROOT

README, TUTORIAL, RECIPES = ROOT / "README.md", ROOT / "docs" / "tutorial.md", ROOT / "docs" / "recipes.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
DECIMAL = r"-?\d+\.\d+(?:e[-+]\d+)?"


def blocks(page, language, runnable=True):
    found = re.findall(rf"(?ms)^(<!-- not run: \w[^\n]* -->\n)?```{language}\n(.*?)^```", page.read_text("utf-8"))
    return [text for reason, text in found if bool(reason) != runnable]


def commands(page, runnable=True):
    """The words of each command in the `sh` and `console` blocks, with the lines of output shown, in order."""
    found = []
    for text in blocks(page, "(?:sh|console)", runnable):
        for part in re.split(r"(?m)^\$ ", text)[1:] or text.splitlines():
            line, _, shown = part.partition("\n")
            found += [(shlex.split(own, comments=True), shown.splitlines()) for own in line.split("&&")]
    return [(words, shown) for words, shown in found if words]


def is_rounded(shown, printed):
    """Whether two lines differ only in spacing, and in their decimals by the last digit shown or by 0.5%."""
    if re.sub(DECIMAL, "#", shown).split() != re.sub(DECIMAL, "#", printed).split():
        return False
    pairs = zip(re.findall(DECIMAL, shown), re.findall(DECIMAL, printed), strict=True)
    return all(float(a) == pytest.approx(float(b), 0.005, 10.0 ** -len(a.partition(".")[2])) for a, b in pairs)


def statements(text):
    return [line for line in text.splitlines() if line and not line.startswith("#")]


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


@pytest.fixture
def scratch(data_files, tmp_path, monkeypatch):
    shutil.copytree(data_files, tmp_path, dirs_exist_ok=True)
    for name in ("quickstart", "families", "recipes"):
        shutil.copytree(ROOT / "models" / name, tmp_path / "models" / name)
    monkeypatch.chdir(tmp_path)


def run_commands(run, listed):
    """Gives what they wrote to standard error."""
    errors = ""
    for (program, *arguments), shown in listed:
        assert program == "stratdsl", "only stratdsl commands are run; mark this block with the reason"
        ran = run(*arguments)
        assert ran.status == 0, ran.err
        printed = ran.out.splitlines()
        assert [line for line in shown if not any(is_rounded(line, own) for own in printed)] == [], ran.out
        errors += ran.err
    return errors


def run_python(page):
    if code := "\n".join(blocks(page, "python")):
        if "from skfolio" in code:
            pytest.importorskip("skfolio", reason="the page's Python needs the skfolio extra")
        # In a process of its own, since an example may register terms.
        Path("page.py").write_text(code, "utf-8")
        done = subprocess.run(
            [sys.executable, "page.py"], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
        )
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if page not in (TUTORIAL, RECIPES)], ids=lambda p: p.name)
def test_examples(page, run, scratch):
    for text in blocks(page, "strat"):
        assert stratdsl.parse(text).text == text
        Path("page.strat").write_text(text, "utf-8")
        ran = run("solve", "page.strat", "--no-cross-check", "--threads", 1)
        assert ran.status == 0, ran.err
    run_commands(run, commands(page))
    run_python(page)


def test_the_tutorial_follows_its_own_starter_without_a_warning(run, scratch):
    first, *rest = commands(TUTORIAL)
    assert "warning" not in run_commands(run, [first])
    starter = Path("starter.strat").read_text("utf-8")
    shown, edited = blocks(TUTORIAL, "strat", runnable=False)
    assert statements(shown) == statements(starter)
    Path("seasons.strat").write_text(re.sub(r"(?m)^graph .*\n", edited, starter), "utf-8")
    assert "warning" not in run_commands(run, rest)
    run_python(TUTORIAL)


def test_the_recipes_find_the_truth_without_a_warning(run, scratch):
    files = [Path("models", "recipes", f"{name}.strat").read_text("utf-8") for name in ("prices", "deaths", "sensors")]
    assert blocks(RECIPES, "strat", runnable=False) == files
    assert run_commands(run, commands(RECIPES)) == ""
    run_python(RECIPES)
    rates = stratdsl.load_fit("deaths.npz").to_frame(level=0.9).astype({"age": str, "region": str})
    truth = make_data.death_rate(rates.age.str[:2].astype(int), rates.year, rates.region.map(make_data.REGIONS.index))
    assert truth.between(rates.lower, rates.upper).mean() > 0.8 and (rates.upper < 1.3 * rates.lower).mean() > 0.9
    assert pd.read_csv("scored.csv").query("p_value < 0.001").index.tolist() == make_data.FAULTY_ROWS
    assert pd.read_csv("filled.csv").notna().all(axis=None)


def test_the_recipes_data_is_what_its_script_draws(tmp_path):
    make_data.main(tmp_path)
    for path in (ROOT / "models" / "recipes").glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / path.name), pd.read_csv(path), atol=0.011)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_that_cannot_run_still_parse(page):
    for text in blocks(page, "strat", runnable=False) if page != TUTORIAL else ():  # its edit is no whole model
        assert stratdsl.parse(text).text == text
    for (program, *arguments), _ in commands(page, runnable=False):
        if program.endswith("stratdsl"):
            assert callable(build_parser().parse_args(arguments).run)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("models/**/README.md"))], ids=lambda page: page.name)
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


def test_the_readme_shows_the_quick_start_model():
    assert blocks(README, "strat")[0] in QUICKSTART.with_stem("auto").read_text("utf-8")


def test_the_readme_shows_real_output(run):
    run_commands(run, [(["stratdsl", "solve", QUICKSTART.with_stem("auto")], blocks(README, "text")[0].splitlines())])
