"""`source = ...` and `data matrices(...)`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.scores import means
from tests.support import refusal, solve

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
BY_FILE = "strata s = categories(who)\ngraph path(s, 3)\nloss gaussian(a .. c)\n"
MATRICES = 'data matrices("cov*.csv", rows = 50, source = who)\n'


@pytest.fixture
def subjects():
    random = np.random.default_rng(0)
    frames = {f"cov{i}": pd.DataFrame(random.standard_normal((50, 3)) * i, columns=list("abc")) for i in (1, 2, 3, 4)}
    for name, frame in frames.items():
        (frame.T @ frame / 50).to_csv(f"{name}.csv")
    return frames


def stacked(frames):
    return pd.concat([frame.assign(who=name) for name, frame in frames.items()], ignore_index=True)


def test_source_labels_each_row_by_its_file(subjects):
    for (name, frame), ending in zip(subjects.items(), ["tsv", "tsv.gz", "txt", "tsv"], strict=True):
        frame.to_csv(f"sub-{name}.{ending}", sep="\t", index=False)
    solve('data file("sub-*", source = who)\n' + BY_FILE).save("fit.npz")
    fit, plain = stratdsl.load_fit("fit.npz"), solve(BY_FILE, stacked(subjects))
    assert fit.levels["s"] == ("sub-cov1", "sub-cov2", "sub-cov3", "sub-cov4")
    np.testing.assert_allclose(fit.theta, plain.theta)
    assert fit.score("sub-cov2.tsv.gz") == pytest.approx(plain.score(subjects["cov2"].assign(who="cov2")))
    fit.sample("sub-*", seed=0).to_csv("draws.csv", index=False)
    assert fit.score("draws.csv")["rows"] == 200
    assert "already has a column `a`" in refusal('data file("sub-*", source = a)\n' + BY_FILE)


def test_files_of_one_name_are_named(subjects):
    for name, frame in subjects.items():
        Path(name).mkdir()
        frame.to_csv(f"{name}/rest.csv", index=False)
    assert "share the label `rest`" in str(solve('data file("*/rest.csv", source = who)\n' + BY_FILE).warnings)


def test_matrices_give_the_fit_and_the_scores_of_their_rows(subjects):
    tail = BY_FILE + "prepare standardize(a .. c)\nregularize offdiag_l1(2)"
    plain = solve(tail, stacked(subjects), tol=1e-10)
    for data in (None, {name: frame.T @ frame / 50 for name, frame in subjects.items()}):
        fit = solve(MATRICES + tail, data, tol=1e-10)
        np.testing.assert_allclose(fit.theta, plain.theta, atol=1e-6)
        assert means(fit.scores["train"]) == pytest.approx(means(plain.scores["train"]))
        assert fit.warnings == plain.warnings
    fit.save("fit.npz")
    fit, rows = stratdsl.load_fit("fit.npz"), subjects["cov3"].assign(who="cov3")
    assert means(fit.score("cov3.csv")) == pytest.approx(means(plain.score(rows)))
    assert np.isnan(fit.score("cov3.csv")["gain_se"])
    assert fit.score(rows) == pytest.approx(plain.score(rows))
    assert len(fit.sample({"who": ["cov1", "cov4"]})) == 2


def test_auto_asks_for_no_more_folds_than_there_are_matrices(subjects):
    levels = 'categories(who, ["cov1", "cov2", "cov3", "cov4"])'
    model = "param w = auto\n" + BY_FILE.replace("3", "w").replace("categories(who)", levels)
    assert solve(MATRICES + model).status == "optimal"


def test_folds_hold_out_whole_matrices(subjects):
    Path("ages.csv").write_text("who,age\ncov1,20\ncov2,70\ncov3,30\ncov4,60\n")
    tail = 'join file("ages.csv", on = who)\nparam w = 1 in 1 .. 100\nstrata s = bins(age, 2, 0, 100)\n'
    tail += "graph path(s, w)\nloss gaussian(a .. c)"
    ours = stratdsl.parse(MATRICES + tail).tune(folds=2, trials=2)
    plain = stratdsl.parse("split groups(who, 1)\n" + tail).tune(stacked(subjects), folds=2, trials=2)
    assert [t["score"] for t in ours.trials] == pytest.approx([t["score"] for t in plain.trials], rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,1,.5,-.3\nb,.5,1,0\nc,-.3,0,1\n",
        "a,b,c\n1,.5,-.3\n.5,1,0\n-.3,0,1\n",
        '"a" "b" "c"\n"a" 1 .5 -.3\n"b" .5 1 0\n"c" -.3 0 1\n',
        "name;a;b;c\nc;-0,3;0;1\na;1;;\nb;0,5;1;\n",
    ],
)
def test_spellings_of_a_matrix(text):
    Path("m.csv").write_text(text)
    fit = solve('data matrices("m.csv", rows = 3)\nloss gaussian(a .. c)\nregularize offdiag_l1(0.03)', tol=1e-10)
    np.testing.assert_allclose(fit.covariance()[0], [1, 0.49, -0.29], atol=1e-5)
    assert not fit.warnings


def test_a_matrix_given_as_rows_points_to_matrices(subjects):
    assert "data matrices(" in str(solve('data "cov1.csv"\nloss gaussian(a .. c)').warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,1,.5\nb,.4,1", "differs between the two triangles"),
        (",a,b\na,1,2\nb,2,1", "have the eigenvalue -1"),
        (",a,b\na,0,.5\nb,.5,0", "must be above 0"),
        (",a,b\na,1,\nb,,1", "`a` and `b` is missing"),
        (",a,b\na,1,.5\nz,.5,1", "the column `b` but no such row"),
        ("a,b\n1,2\n3,4\n5,6", "3 rows and 2 columns of numbers"),
        (",a,b,c\na,1,0,0\nb,0,1,0\nc,0,0,1", "has rank 3, so it cannot stand for 2 rows"),
    ],
)
def test_what_is_no_covariance_is_refused(text, message):
    Path("m.csv").write_text(text)
    assert message in refusal('data matrices("m.csv", rows = 2)\nloss gaussian([a, b])')


@pytest.mark.parametrize(
    "text",
    [
        "loss gaussian(a .. c, mean = true)",
        "loss gaussian(a .. c)\nkeep a > 0",
        "let r = log(abs(a .. c))\nloss gaussian(r)",
        "loss squared(a, features = [b])",
        "loss gaussian(a .. b, weights = c)",
        "loss gaussian(a .. c)\nsplit random(0.5, 0.5)",
        "loss gaussian(a .. b)\nsplit chronological(c, 0.5, 0.5)",
        "loss gaussian(a .. b)\nstrata s = quantiles(c, 2)",
        "loss gaussian(a .. c)\nprepare winsorize(a .. c)",
    ],
)
def test_what_needs_single_rows_is_refused(subjects, text):
    assert "a matrix has no single rows" in refusal(MATRICES + text)
