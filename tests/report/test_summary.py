"""The summary's order, and the names in it."""

import pandas as pd
import pytest

import stratdsl


def test_the_answer_comes_first_and_the_proof_last(fits):
    answer, scores, proof = repr(fits("one")).split("\n\n")
    assert answer.startswith("Stratifying beat the common model on test")
    assert scores.split()[:5] == ["split", "rows", "nll", "common", "gain"]
    assert "proven within" in proof.splitlines()[-1]


def test_a_failed_solve_is_said_before_any_score(fits):
    assert repr(fits("unconverged")).startswith("The solve did not converge.\n")


def test_one_stratum_is_not_compared_with_itself(frame, run, tmp_path):
    fit = stratdsl.parse("split random(0.7, 0, 0.3)\nloss gaussian(a .. c)").solve(frame, threads=1)
    assert repr(fit).startswith(f"The model scores {fit.scores['test']['nll']:#.6g} in nll on test.")
    fit.save(tmp_path / "fit.npz")
    frame.to_csv(tmp_path / "rows.csv")
    scored = run("score", tmp_path / "fit.npz", tmp_path / "rows.csv").out
    for text in (repr(fit), fit._repr_html_(), scored):
        assert "nll" in text and "common" not in text and "gain" not in text
    assert fit.to_dict()["scores"]["test"]["gain"] == 0


def test_months_and_weekdays_have_names_but_keep_their_levels(frame):
    rows = frame.assign(day=pd.date_range("2024-01-01", periods=len(frame)))
    text = "strata m = month(day)\nstrata d = weekday(day)\ngraph cycle(m) * cycle(d)\nloss gaussian(a)"
    fit = stratdsl.parse(text).solve(rows, threads=1)
    assert "(m = Mar, d = Mon)" in repr(fit.at(m=3, d=0))
    assert fit.at(m="Mar", d="mon").volatility.item() == fit.at(m=3, d=0).volatility.item()
    assert (fit.levels["m"][2], fit.levels["d"][0], fit.to_frame("volatility").m[0]) == ("3", "0", 1)
    with pytest.raises(stratdsl.StratError, match="did you mean `Mar`"):
        fit.at(m="March", d=0)


def test_a_factor_that_moves_only_the_means_is_not_called_idle(frame):
    rows = frame.assign(y=frame.a + 5 * frame.j)
    text = "split random(0.7, 0.3)\nstrata j = integers(j, 0, 3)\ngraph path(j, auto)\nloss gaussian(y, mean = auto)"
    summary = repr(stratdsl.parse(text).solve(rows, threads=1))
    assert summary.startswith("Stratifying beat")
    assert "`j` does not matter to the covariance" in summary
