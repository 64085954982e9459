"""Repairing the flows tightens the bound, and never makes it false."""

import numpy as np
import pandas as pd
import pytest

from tests.support import assert_certified, scale, solve

pytestmark = pytest.mark.usefixtures("common_models_once")


def sparse_grid():
    """Most of the strata have no rows."""
    random = np.random.default_rng(0)
    rows = random.standard_normal((40, 4)) @ (np.eye(4) + 0.4) * np.logspace(-2, 2, 4)
    cells = dict(zip("ij", random.integers(0, 8, (2, 40)), strict=True))
    return pd.DataFrame(rows, columns=list("abcd")).assign(**cells, n=random.poisson(cells["i"] / 4))


def model(coupling, loss):
    strata = "strata i = integers(i, 0, 7)\nstrata j = integers(j, 0, 7)\ngraph path(i, 0.3) * path(j, 0.2)\n"
    return f"{strata}coupling {coupling}\nloss {loss}"


def gap(fit):
    return fit.objective - fit.lower_bound


@pytest.mark.parametrize("coupling", ["l1()", "norm2()"])
def test_repair_closes_most_of_a_slow_solves_gap(coupling, override):
    text = model(coupling, "gaussian(a .. d)\nregularize trace(0.1)")
    with_repair = solve(text, sparse_grid(), max_iterations=190, tol=1e-12)
    override(max_repair_sweeps=0)
    assert gap(with_repair) < gap(solve(text, sparse_grid(), max_iterations=190, tol=1e-12)) / 3


@pytest.mark.parametrize(
    ("coupling", "loss", "threads"),
    [
        ("l1()", "gaussian(a .. d)\nregularize trace(0.1) + offdiag_l1(0.05)", (1, 3)),
        ("l1(diagonal = false)", "gaussian(a .. d, mean = true)\nregularize l1(0.1)", (3, 1)),
        ("norm2()", "gaussian(a .. d, mean = true)\nregularize norm2(0.1) + nonnegative()", (3, 1)),
        ("l1()", "poisson(n)\nregularize l1(0.1)", (1, 3)),
    ],
)
def test_a_repaired_bound_is_a_bound(coupling, loss, threads, override):
    best = solve(model(coupling, loss), sparse_grid())
    assert_certified(best)
    override(entries_per_thread=1, repair_after=0)
    for count, limit in zip(threads, [60, 150], strict=True):
        fit = solve(model(coupling, loss), sparse_grid(), max_iterations=limit, tol=1e-12, threads=count)
        assert -np.inf < fit.lower_bound <= best.objective + 1e-11 * scale(fit)
