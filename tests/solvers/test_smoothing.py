"""`scale` and `order = 2`, for every loss: against cvxpy, on threads, and where they leave something free."""

from itertools import cycle

import networkx as nx
import numpy as np
import pytest

import stratdsl
from tests.solvers.cases import STRATA, has_scale, smoothed_grid
from tests.support import (
    LOSS_CALLS,
    assert_backends_agree,
    assert_certified,
    each_loss_with,
    refusal,
    scale,
    solve,
    table,
)
from tests.terms.test_complex import NAMES, samples

pytestmark = pytest.mark.usefixtures("common_models_once")

GRAPHS = [
    "path(i, 2, scale = 0.1) * cycle(j, 0.7, scale = 5)",
    "path(i, 2, order = 2) * cycle(j, 0.7, order = 2)",
    "path(i, 2, scale = 0.3, order = 2) * path(j, 0.7, scale = 5, order = 2)",
    "path(i, 2, scale = 0) * complete(j, 0.7)",
    "path(i, 0, scale = 3) * star(j, 1, 0.7)",
]
LINE = "strata i = integers(i, 0, 2)\ngraph path(i, {})\nloss {}"


@pytest.mark.parametrize(("loss", "graph"), each_loss_with(GRAPHS))
def test_loss_with_smoothing(loss, graph):
    text = f"{STRATA}graph {graph}\nloss {loss}"
    if "scale" in graph and not has_scale(loss):
        assert ":3:7: `scale` weights the size of a precision or a regression's intercept" in refusal(text, table())
    else:
        assert_backends_agree(text, table(200))


@pytest.mark.parametrize(
    ("loss", "more"),
    list(zip(LOSS_CALLS, cycle(["regularize sum_squares(0.3) + l1(0.2)", "coupling laplacian(rank = 5)"]))),
)
def test_smoothing_with_other_terms_and_threads(loss, more, override):
    text = f"{smoothed_grid(loss)}loss {loss}\n{more}"
    alone = assert_backends_agree(text, table(200), threads=1)
    override(entries_per_thread=1)
    assert_certified(shared := solve(text, table(200), threads=3))
    assert shared.objective == pytest.approx(alone.objective, abs=1e-6 * scale(alone))


def test_the_objective_is_the_manuals():
    data = table()
    fit = solve(LINE.format("2, scale = 0.3, order = 2", "gaussian(a .. c)"), data)
    y, own = data[list("abc")].to_numpy(), fit.theta[data.i]
    loss = np.einsum("ri,rij,rj", y, own, y) - np.linalg.slogdet(own)[1].sum()
    bend = fit.theta[0] - 2 * fit.theta[1] + fit.theta[2]
    size = np.trace(bend) / 3 * np.eye(3)
    assert fit.objective == pytest.approx(loss + np.sum(2 * (bend - size) ** 2 + 0.3 * size**2) / 2)


def test_a_scale_of_zero_gives_each_stratum_its_own_intercept():
    data = table()
    theta = solve(LINE.format("1e8, scale = 0", "squared([y, y2], a .. c)"), data, tol=1e-10).theta
    best = np.linalg.lstsq(np.c_[data[list("abc")], np.eye(3)[data.i]], data[["y", "y2"]])[0]
    np.testing.assert_allclose(theta, [best[[0, 1, 2, 3 + k]] for k in range(3)], atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "same"), [("gaussian(a .. c)", "0.5, scale = 0.5"), ("gaussian(a)", "9, scale = 0.5")]
)
def test_a_scale_that_changes_nothing(loss, same):
    plain, apart = (solve(LINE.format(weights, loss), table()) for weights in ("0.5", same))
    np.testing.assert_allclose(apart.theta, plain.theta, atol=1e-4)


@pytest.mark.parametrize("loss", ["gaussian(a .. c, mean = true)", "squared([y, y2], a .. c)"])
def test_large_factors_need_no_eigenvectors(loss, monkeypatch):
    text, data = f"{STRATA}graph edges(j, weight = 2, scale = 0.1) * path(i, 3, order = 2)\nloss {loss}", table()
    data, graphs = data.assign(a=data.a * 10), {"j": nx.path_graph(3)}
    dense = solve(text, data, graphs=graphs)
    monkeypatch.setattr("stratdsl.graphs.factors.DENSE_IRREGULAR", 0)
    assert_certified(sparse := solve(text, data, graphs=graphs))
    assert sparse.objective == pytest.approx(dense.objective, abs=1e-6 * scale(dense))


@pytest.mark.parametrize("whole", [True, False])
def test_cross_checked_and_saved(whole, override, tmp_path):
    override(cross_check_seconds=20 if whole else 0.05)
    fit = solve(f"{smoothed_grid('a .. c')}loss gaussian(a .. c)", table(), cross_check=True)
    assert fit.cross_check["scope"] == ("whole" if whole else "blocks")
    assert abs(fit.cross_check["difference"]) < 1e-6 * scale(fit)
    fit.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(stratdsl.load_fit(tmp_path / "fit.npz").theta, fit.theta)


@pytest.mark.parametrize(
    ("weights", "more", "message"),
    [
        ("order = 2", "coupling l1()", ":2:7: `order = 2` is for `coupling laplacian()`, not `l1`"),
        ("scale = 2", "coupling norm2()", ":2:7: `scale` is for `coupling laplacian()`, not `norm2`"),
        ("scale = 0", "coupling laplacian(rank = 2)", ":2:7: under a limited `rank`, `weight` and `scale` must both"),
        ("order = 3", "", "`order` must be from 1 to 2"),
    ],
)
def test_what_has_no_meaning_is_refused(weights, more, message):
    assert message in refusal(LINE.format(weights, f"gaussian(a .. c)\n{more}"), table())


def test_second_differences_need_three_levels():
    text = "strata i = categories(yes)\ngraph cycle(i, order = 2)\nloss poisson(n)"
    assert ":2:7: `order = 2` needs three levels or more, and `i` has 2" in refusal(text, table())


@pytest.mark.parametrize(
    ("weights", "loss", "reason", "cure"),
    [
        ("order = 2", "gaussian(a .. c)", "`order = 2` makes a straight line along `i` free", "shrink(1)"),
        ("order = 2", "poisson(n)", "`order = 2` makes a straight line along `i` free", "sum_squares(1)"),
        ("scale = 0", "gaussian(a .. c)", "`scale = 0` leaves the scale uncoupled along `i`", "sum_squares(1)"),
        ("0, scale = 1", "squared(y, a .. c)", "`weight = 0` leaves all but the scale uncoupled along `i`", "l1(1)"),
    ],
)
def test_strata_that_nothing_determines_are_refused(weights, loss, reason, cure):
    text, data = LINE.format(weights, loss), table().assign(i=1)
    assert f":2:7: the training rows do not determine 2 strata, (i = 0) and (i = 2): {reason}" in refusal(text, data)
    assert_backends_agree(f"{text}\nregularize {cure}", data)


@pytest.mark.parametrize(
    ("weights", "loss", "change"),
    [
        ("order = 2", "gaussian(a .. c)", lambda d: d.assign(a=d.a * (d.i == 0))),
        ("order = 2", "gaussian(a .. c, mean = true)", lambda d: d.assign(a=d.a.where(d.i == 2, d.b + 1))),
        ("order = 2", "logistic(yes, a .. c)", lambda d: d.assign(yes=d.yes.where(d.i == 1, d.i // 2))),
        (
            "order = 2",
            "logistic(kind, a)",
            lambda d: d.assign(kind=d.kind.where(d.i == 0, d.kind.replace("top", "mid"))),
        ),
        ("order = 2", "categorical(kind)", lambda d: d.assign(kind=d.kind.where(d.i == 0, "mid"))),
        ("scale = 0", "gaussian([a, b])", lambda d: d.assign(a=d.a * (d.i > 0), b=d.b * (d.i > 0))),
        ("scale = 0", "logistic(yes, a .. c)\nregularize l1(1)", lambda d: d.assign(yes=d.yes * (d.i > 0))),
        ("0, scale = 1", "gaussian([a, b])", lambda d: d.assign(b=d.a * (d.i + 1))),
        ("0, scale = 1", "logistic(yes, a)", lambda d: d.assign(yes=d.yes.where(d.i > 0, 1 * (d.a > 0)))),
    ],
)
def test_what_grows_for_ever_in_a_free_direction_is_refused(weights, loss, change):
    data = change(table())
    assert_certified(solve(LINE.format("1", loss), data))
    message = refusal(LINE.format(weights, loss), data)
    assert "the problem is unbounded" in message
    assert "along `i`" in message


def test_one_sound_stratum_bounds_the_shape_of_all():
    data = table()
    assert_backends_agree(
        LINE.format("0, scale = 1", "gaussian([a, b])"), data.assign(b=data.b.where(data.i == 0, data.a))
    )


def test_a_slope_that_no_row_sees_is_named():
    data = table()
    fit = solve(LINE.format("order = 2", "squared(y, [a, b])"), data.assign(a=data.a * (data.i == 0)))
    assert any("the coefficients are not unique in (i = 1) and (i = 2)" in warning for warning in fit.warnings)


def test_a_norm_holds_the_coefficients_of_an_empty_stratum_but_a_box_does_not():
    text = "strata i = integers(i, 0, 5)\ngraph cycle(i, 0, scale = 1)\nloss squared([y, y2], a .. c)\nregularize "
    assert not assert_backends_agree(text + "l1(0.2)", table()).theta[3:, :-1].any()
    assert "do not determine 3 strata" in refusal(text + "box(-1, 1)", table())


def test_a_line_that_reaches_zero_past_the_last_rows_is_named():
    data = table().assign(n=lambda d: d.n + 8 - 4 * d.i)
    fit = assert_backends_agree("strata i = integers(i, 0, 5)\ngraph path(i, 5, order = 2)\nloss poisson(n)", data)
    assert any("singular" in warning and "(i = 5)" in warning and "`order = 2`" in warning for warning in fit.warnings)


@pytest.mark.parametrize("mean", ["false", "true"])
def test_complex_columns(mean):
    text = f"strata k = integers(k, 0, 3)\ngraph path(k, 9, scale = 0.5, order = 2)\nloss gaussian([{', '.join(NAMES)}]"
    assert_backends_agree(f"{text}, mean = {mean})", samples(), unique=True)
