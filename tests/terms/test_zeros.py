"""`zeros`, for pairs of columns known to be conditionally independent."""

import numpy as np
import pandas as pd
import pytest

from tests.support import GRID, assert_backends_agree, assert_certified, refusal, solve, table


@pytest.fixture
def zeros(tmp_path):
    def statement(text):
        (tmp_path / "pairs.csv").write_text(text)
        return f'\nregularize zeros("{(tmp_path / "pairs.csv").as_posix()}")'

    return statement


@pytest.mark.parametrize("text", ["a,c", "from,to\nc,a\na,c\n\n", '\ufeff"A"; "c"\r\n', "x\ty\na\tc", "a c"])
def test_the_covariance_is_the_samples_wherever_the_precision_is_free(text, zeros):
    """That characterizes Dempster's covariance selection."""
    data = table()
    fit, free = (
        solve("prepare standardize(a .. c)\nloss gaussian(a .. c, mean = true)" + zeros(text), data),
        [0, 1, 4, 5, 8],
    )
    assert fit.theta[0, 2] == fit.theta[2, 0] == 0
    np.testing.assert_allclose(fit.covariance().flat[free], data[list("abc")].cov(ddof=0).to_numpy().flat[free], 1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,c\nb,d", "line 2: the loss has no column `d`"),
        ("a,cc", "line 1: the loss has no column `cc`"),
        ("b,b", "line 1: `b` is paired with itself"),
        ("a,b,c", "line 1: a line needs the names of two columns"),
        ("from,to", "lists no pair"),
    ],
)
def test_mistakes_in_the_file(text, message, zeros):
    assert message in refusal("loss gaussian(a .. c)" + zeros(text), table())


def test_conflicts(zeros):
    assert "no value meets both" in refusal("loss gaussian(a .. c)" + zeros("a,c") + " + box(0.1, 5)", table())
    assert "would break it" in refusal("prepare whiten(a .. c)\nloss gaussian(a .. c)" + zeros("a,c"), table())


def test_zeros_bound_the_precision_only_where_they_cut_the_dependence(zeros):
    twins = table().eval("b = 2 * a")
    assert "`a` and `b` are linearly dependent" in refusal("loss gaussian(a .. c)" + zeros("a,c"), twins)
    assert_certified(solve("loss gaussian(a .. c)" + zeros("a,b"), twins))
    assert_certified(solve("loss gaussian(a .. c)" + zeros("a,c"), table()[:2]))


@pytest.mark.parametrize(("order", "bounded"), [([0, 1, 2, 3], False), ([0, 2, 1, 3], True)])
def test_two_rows_bound_a_cycle_of_four_unless_their_angles_follow_it(order, bounded, zeros):
    angles = np.array([0.1, 0.7, 1.5, 2.4])[order]
    text, data = (
        "loss gaussian(a .. d)" + zeros("a,c\nb,d"),
        pd.DataFrame([np.cos(angles), np.sin(angles)], columns=[*"abcd"]),
    )
    assert solve(text, data).status == "optimal" if bounded else "unbounded" in refusal(text, data)


def test_complex_columns(zeros):
    data, other = table(), table(seed=1)
    data[list("abc")] += 1j * other[list("abc")]
    assert not assert_backends_agree(f"{GRID}loss gaussian(a .. c)" + zeros("a,c"), data).theta[..., 0, 2].any()


def test_zeros_and_signs_are_tested_together_for_boundedness(zeros):
    """The precision can grow along (1, 0, 1), whose outer product has no negative entry, unless a and c are a pair."""
    text, row = "loss gaussian(a .. c){} + nonnegative()", pd.DataFrame({"a": [1], "b": [-1], "c": [-1]})
    assert "too few training rows" in refusal(text.format(zeros("a,b")), row)
    assert solve(text.format(zeros("a,b\na,c")), row).objective == pytest.approx(3, abs=1e-5)
