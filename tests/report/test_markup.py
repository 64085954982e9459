"""The verdict, as a notebook and the report show it."""

import copy
import html
import re

import pytest


def verdicts(fit):
    return re.findall(r'class="verdict (\w+)"><p><strong>(.*?)</strong></p><p>(.*?)</p>', fit._repr_html_())


@pytest.mark.parametrize(
    ("name", "place", "tone", "words"),
    [
        ("one", 0, "good", "Stratifying beat the common model on test"),
        ("one", 1, "good", "The solve is certified."),
        ("four", 0, "bad", "Stratifying lost"),
        ("none", 0, "unsure", "nothing shows how well the model predicts"),
        ("tuned", 0, "unsure", "also chose the params"),
        ("unconverged", 1, "bad", "The solve did not converge."),
    ],
)
def test_verdicts(fits, name, place, tone, words):
    shown = verdicts(fits(name))[place]
    assert shown[0] == tone
    assert words in " ".join(shown)


@pytest.mark.parametrize(
    ("changes", "tone", "words"),
    [
        ({"lower_bound": None}, "unsure", "not certified"),
        ({"lower_bound": -1e9}, "unsure", "not certified"),
        ({"cross_check": {"verdict": "disagree", "reason": ""}}, "bad", "backends disagree"),
    ],
)
def test_only_a_proof_certifies(fits, changes, tone, words):
    fit = copy.deepcopy(fits("one"))
    vars(fit._record).update(changes)
    assert verdicts(fit)[1][0] == tone
    assert words in verdicts(fit)[1][1]


def test_scores_and_odd_names(fits, odd):
    fit = fits("odd")
    shown = fit._repr_html_()
    assert f"<td>{fit.scores['train']['nll']:#.6g}</td>" in shown
    assert html.escape(odd[1]) in shown
    assert not any(name in shown for name in odd)
