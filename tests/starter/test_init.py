"""`stratdsl init`: what it writes must solve and tune as it stands."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.starter import survey

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.errors.StratWarning")
untried = pytest.mark.usefixtures("no_budget")

COUNT = 200
RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.standard_normal((3, COUNT))
SHOP = RANDOM.choice(["north", "south", "west"], COUNT)
A = A + 3 * (SHOP == "north")
HELD_OUT = np.random.default_rng(0).permutation(COUNT)[-1]
DAYS = pd.date_range("2020-01-01", periods=COUNT, freq="5D")
HOURS = pd.date_range("2020", periods=COUNT, freq="h")
BASE = pd.DataFrame({"a": A, "b": B, "shop": SHOP})
AMBIGUOUS = BASE.assign(when=[f"{1 + i % 12:02}/{1 + i // 12 % 12:02}/2020" for i in range(COUNT)])


def written(data="data.csv", *flags):
    assert main(["init", data, "--out", "model.strat", *flags]) == 0
    return Path("model.strat").read_text("utf-8")


def started(data="data.csv", *flags):
    text = written(data, *flags)
    assert stratdsl.load("model.strat").tune(trials=2, threads=1).status in ("optimal", "stationary")
    return text


CASES = {
    "labels": (BASE, "strata shop = categories(shop)", "loss gaussian([a, b], mean = auto)", "split random("),
    "dates": (BASE.assign(when=DAYS), "strata month = month(when)", "split chronological(when,"),
    "compact dates": (BASE[["a", "b"]].assign(date=DAYS.strftime("%Y%m%d")), "month(date)"),
    "hours": (BASE.assign(at=HOURS, b=B + 2 * np.cos(HOURS.hour * np.pi / 12)), "cycle(hour, auto, scale = auto)"),
    "disjoint gaps": (BASE.assign(a=np.where(C > 0, A, np.nan), b=np.where(C < 0, B, np.nan)), "often missing"),
    "odd names": (
        pd.DataFrame({"price ($)": A, "true": B, "a`b": C, "two\nlines": A * B, "2 # é": SHOP}),
        "[`price ($)`, `true`, `two lines`]",
        "strata by_2_é = categories(`2 # é`)",
    ),
    "repeated names": (BASE.assign(c=C).set_axis(["a", "a", "shop", "c"], axis=1), "gaussian(c", "repeated"),
    "folds": (BASE.assign(part=RANDOM.choice(["Train", "validate", "test"], COUNT)), "split column(part)"),
    "codes": (BASE[["a", "b"]].assign(grade=RANDOM.integers(1, 6, COUNT)), "integers(grade, 1, 5)"),
    "only measurements": (BASE[["a", "b"]].assign(c=C), "init --by", "gaussian([a, b, c],"),
    "one column": (BASE[["a"]], "gaussian(a,"),
    "no numbers": (BASE[["shop"]].assign(paid=np.where(A > 0, "yes", "no")), "bernoulli(paid)", "categories(shop)"),
    "few rows": (BASE.head(6), "too few rows to hold any out"),
    "wide": (
        pd.DataFrame(RANDOM.standard_normal((60, 30))).add_prefix("x"),
        "gaussian(x0 .. x11",
        "so few rows allow: x12",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_starter_solves_and_tunes(case):
    frame, *expected = CASES[case]
    frame.to_csv("data.csv", index=False)
    text = started()
    assert [part for part in expected if part not in text] == []


@untried
def test_each_column_left_out_has_its_reason_and_a_few_bad_cells_get_a_warning(capsys):
    AMBIGUOUS.assign(
        n=range(COUNT),
        userId=RANDOM.permutation(COUNT),
        one=1,
        no=None,
        total=A + B + 3,
        rare=np.where(C > 1.2, C, np.nan),
        note=[f"note {i}" for i in range(COUNT)],
        dirty=[*C[1:], "oops"],
        infinite=[*C[1:], np.inf],
        held_out=np.where(np.arange(COUNT) == HELD_OUT, 0.5, 0),
    ).to_csv("data.csv", index=False)
    text, warnings = started(), capsys.readouterr().err
    assert "gaussian([a, b]," in text
    reasons = ["an identifier: n and userId", "constant: one", "empty: no", "other columns: total", "missing: rare"]
    reasons += ["many different values: note", "unusable in some rows: when, dirty and infinite"]
    assert [reason for reason in reasons if reason not in text] == []
    assert re.search("left out `dirty`.*`oops`", warnings)
    assert re.search("left out `when`.*`--dates day_first`", warnings)


def test_without_validation_rows_it_cross_validates():
    BASE.assign(part=np.where(C > 1, "test", "train")).to_csv("data.csv", index=False)
    assert "split column(part)" in started()


def test_three_rows_solve_with_fixed_weights():
    BASE.head(3).to_csv("data.csv", index=False)
    assert main(["init", "data.csv"]) == 0
    assert "auto" not in Path("data.strat").read_text()
    assert stratdsl.load("data.strat").solve(threads=1).status == "optimal"


@untried
def test_reading_flags_reach_the_model():
    AMBIGUOUS.to_csv("data.csv", index=False, sep="\t")
    text = written("data.csv", "--dates", "day_first", "--separator", "tab")
    assert 'data file("data.csv", separator = "tab", dates = "day_first")' in text
    assert "chronological(when," in text


def test_other_formats():
    pytest.importorskip("pyarrow"), pytest.importorskip("openpyxl")
    frame = BASE.assign(when=DAYS, flag=A > 0, count=pd.array([None, *RANDOM.integers(0, 99, COUNT - 1)], "Int64"))
    frame.assign(when=DAYS.tz_localize("UTC"), shop=pd.Categorical(SHOP), more=[[1]] * COUNT).to_parquet("data.parquet")
    with pd.ExcelWriter("data.xlsx") as book:
        for sheet in ("first", "second"):
            frame.to_excel(book, sheet_name=sheet, index=False)
    frame.to_csv("data.csv.gz", index=False, sep=";", decimal=",")
    for name in ("data.parquet", "data.xlsx", "data.csv.gz"):
        text = written(name, "--force", "--by", "when")
        assert "month(when)" in text
        assert "gaussian([a, b, count]," in text
    assert "gaussian([a, b, count]," in started("data.parquet", "--force", "--by", "shop,flag")


@untried
def test_a_column_that_goes_bad_beyond_the_survey_is_left_out(monkeypatch, capsys):
    monkeypatch.setattr(survey, "MOST_CELLS", 1)
    BASE.to_csv("part1.csv", index=False)
    BASE.assign(b="oops").to_csv("part2.csv", index=False)
    assert "loss gaussian(a," in written("part*.csv")
    assert "left out `b`" in capsys.readouterr().err


@untried
def test_it_writes_beside_the_data_and_keeps_what_exists(capsys):
    Path("in here").mkdir()
    BASE.to_csv("in here/sales.csv.gz", index=False)
    assert main(["init", "in here/sales.csv.gz"]) == 0
    assert "stratdsl solve 'in here/sales.strat'" in capsys.readouterr().out
    model = Path("in here/sales.strat")
    assert 'data "sales.csv.gz"' in model.read_text()
    model.write_text("mine")
    assert main(["init", "in here/sales.csv.gz"]) == 2
    assert "--force" in capsys.readouterr().err
    assert model.read_text() == "mine"
    assert main(["init", "in here/sales.csv.gz", "--out", "in here/sales.csv.gz", "--force"]) == 2
    assert len(pd.read_csv("in here/sales.csv.gz")) == COUNT


@pytest.mark.parametrize(
    ("content", "message"),
    [("a,b\n1,2\n", "nothing to model: `a` (constant)"), ("name\nx\ny\nz\n", "nothing to model"), ("", "is empty")],
)
def test_a_hopeless_file_is_refused(content, message, capsys):
    Path("data.csv").write_text(content)
    assert main(["init", "data.csv"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("data.strat").exists()


@pytest.mark.skipif(not shutil.which("bash"), reason="no bash on PATH")
@pytest.mark.parametrize(
    ("words", "completed"),
    [("rep", "report"), ("init --fo", "--force"), ("init da", "data.csv"), ("report fit.npz --o", "--out")],
)
def test_bash_completes_the_commands(words, completed, capsys):
    Path("data.csv").touch()
    main(["completion", "bash"])
    script = f"""{capsys.readouterr().out}
        COMP_WORDS=(stratdsl {words}); COMP_CWORD={len(words.split())}
        _shtab_stratdsl; echo "${{COMPREPLY[*]}}" """
    assert subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout.strip() == completed
