"""Badly scaled and nearly degenerate problems, at default settings."""

import numpy as np
import pandas as pd
import pytest

from tests.support import (
    GRID,
    LOSS_CALLS,
    SHARED,
    all_pairs,
    assert_backends_agree,
    assert_certified,
    needs_shared,
    refusal,
    solve,
    table,
)

pytestmark = pytest.mark.usefixtures("common_models_once")

COLUMNS = list("abcde")
WEIGHTS = [1e-6, 1e-2, 1e3, 1e12]


def sparse_rows(rows=50, strata=40, seed=0):
    random = np.random.default_rng(seed)
    mixed = random.standard_normal((rows, 5)) @ (np.eye(5) + 0.4)
    return pd.DataFrame(mixed, columns=COLUMNS).assign(k=random.integers(0, strata, rows))


def path(weight, rest="", strata=40):
    return f"strata k = integers(k, 0, {strata - 1})\ngraph path(k, weight = {weight})\nloss gaussian(a .. e)\n{rest}"


@pytest.mark.parametrize("mean", ["false", "true"])
def test_other_units_give_the_same_fit_in_as_many_iterations(mean):
    def fit(s):
        data = sparse_rows()
        data[COLUMNS] *= s
        text = path(3 * s**4, f"regularize trace({0.2 * s**2}) + offdiag_l1({0.1 * s**2})")
        return solve(text.replace("a .. e", f"a .. e, mean = {mean}"), data)

    plain = fit(1)
    for s in (1e-6, 1e-3, 1e3, 1e6):
        assert_certified(scaled := fit(s))
        np.testing.assert_allclose(scaled.theta * s**2, plain.theta, atol=2e-3 * plain.theta.max())
        assert scaled.objective - 50 * 5 * np.log(s**2) == pytest.approx(plain.objective, abs=1e-6 * 250)
        assert abs(scaled.iterations - plain.iterations) <= 0.2 * plain.iterations


@pytest.mark.parametrize(
    ("weight", "terms", "decades"),
    all_pairs(WEIGHTS, ["", "regularize trace(0.1)", "regularize trace(0.1) + offdiag_l1(0.05)"], [3, 0]),
)
def test_any_weight_with_columns_a_million_apart(weight, terms, decades):
    data = sparse_rows()
    data[COLUMNS] *= np.logspace(-decades, decades, 5)
    assert_certified(solve(path(weight, terms), data))


@pytest.mark.parametrize(
    ("coupling", "terms", "weight"),
    all_pairs(
        ["l1()", "l1(diagonal = false)", "norm2()"],
        ["", "regularize trace(0.1)", "regularize sum_squares(1e-4) + offdiag_l1(0.05)"],
        [1e-6, 1e-3, 1, 1e3, 1e12],
        including=[("l1(diagonal = false)", "", 1e-6)],
    ),
)
def test_a_norm_on_the_edges_with_columns_a_million_apart(coupling, terms, weight):
    data = sparse_rows(30, 20)
    data[COLUMNS] *= np.logspace(-3, 3, 5)
    text = path(weight, f"coupling {coupling}\n{terms}", 20)
    if (coupling, terms, weight) == ("l1(diagonal = false)", "", 1e-6):
        # Here y' theta y is a sum of terms near 1e12 that comes to about one, so its rounding is above the tolerance.
        fit = solve(text, data, max_iterations=600)
        assert fit.status != "optimal"
        assert any("double precision cannot hold theta in (k = " in warning for warning in fit.warnings)
        text += "regularize shrink(0.1)"
    assert_certified(solve(text, data))


@pytest.mark.parametrize("coupling", ["l1()", "norm2()"])
@pytest.mark.parametrize("light", [1e-4, 1])
def test_one_factor_fused_by_a_weight_far_above_the_others(coupling, light):
    """It is then the problem without that factor, whose edges count once for each of its levels."""
    rest = f"strata j = integers(j, 0, 2)\ncoupling {coupling}\nloss gaussian(a .. c)\n"
    both = solve(f"strata i = integers(i, 0, 2)\ngraph cycle(i, 1e12) * path(j, {light})\n{rest}", table())
    alone = solve(f"graph path(j, {3 * light})\n{rest}", table())
    assert_certified(both)
    assert both.objective == pytest.approx(alone.objective, abs=1e-6 * 270)
    assert (both.theta == both.theta[0]).all()


@pytest.mark.parametrize("weight", [1e-6, 1e12])
@pytest.mark.parametrize("loss", LOSS_CALLS[2:])
def test_every_loss_at_extreme_weights(loss, weight):
    data = table()
    data[["a", "b"]] *= [1e3, 1e-3]
    assert_certified(solve(f"{GRID.replace('= 2)', f'= {weight})').replace('0.7', str(weight))}loss {loss}", data))


@pytest.mark.parametrize(
    ("loss", "term", "strength"), all_pairs(LOSS_CALLS, ["l1", "sum_squares", "norm2", "group_l1"], [1e-6, 1e12])
)
def test_every_loss_under_extreme_regularizers(loss, term, strength):
    assert_certified(solve(f"{GRID}loss {loss}\nregularize {term}({strength})", table()))


@pytest.mark.parametrize("term", ["l1", "norm2"])
def test_rates_under_an_overwhelming_regularizer_and_hardly_any_coupling(term):
    data = sparse_rows(30, 20).assign(n=np.arange(30) % 4)
    fit = solve(path(1e-6, f"regularize {term}(1e12)", 20).replace("gaussian(a .. e)", "poisson(n)"), data)
    assert_certified(fit)
    np.testing.assert_allclose(fit.theta * 1e12, np.bincount(data.k, data.n, 20), rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("terms", ["l1(1e12)", "trace(1e12) + offdiag_l1(1e-3)", "trace(1e12) + group_l1(0.1)"])
@pytest.mark.parametrize("mean", ["false", "true"])
def test_precisions_under_an_overwhelming_regularizer_and_hardly_any_coupling(mean, terms):
    data = sparse_rows()
    fit = solve(path(1e-6, f"regularize {terms}").replace("a .. e", f"a .. e, mean = {mean}"), data)
    assert_certified(fit)
    assert fit.iterations < 100
    rows = np.bincount(data.k, minlength=40)
    np.testing.assert_allclose(fit.theta[:, :5, :5] * 1e12, rows[:, None, None] * np.eye(5), atol=1e-2)


@pytest.mark.parametrize("mean", ["false", "true"])
def test_exact_zeros_in_nearly_singular_precisions_need_no_handover(mean, override):
    override(max_step_flops=0)
    random = np.random.default_rng(1)
    rows = (random.standard_normal((40, 16)) + 3 * random.standard_normal((40, 1))) * np.logspace(-1.5, 4.5, 16)
    data = pd.DataFrame(rows).add_prefix("x").assign(k=np.arange(40) % 10)
    text = path(0.1, "regularize trace(1e-6) + offdiag_l1(1)", 10).replace("a .. e", f"x0 .. x15, mean = {mean}")
    fit = solve(text, data)
    assert_certified(fit)
    assert (fit.theta == 0).mean() > 0.1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_numbers_beyond_double_precision_are_a_message():
    assert "double precision" in refusal(path(1, "regularize trace(1e300)"), sparse_rows())


def test_overwhelming_coupling_gives_the_pooled_precision():
    data = sparse_rows()
    rows = data[COLUMNS].to_numpy()
    theta = solve(path(1e12), data, tol=1e-10).theta
    np.testing.assert_allclose(theta, np.broadcast_to(np.linalg.inv(rows.T @ rows / 50), theta.shape), atol=1e-4)


@needs_shared
@pytest.mark.parametrize(("units", "best_known"), [(1000, 249179.44), (np.logspace(-3, 3, 9), 88759.11)])
def test_sectors_where_a_single_penalty_stalls(units, best_known):
    data = pd.read_csv(SHARED / "data" / "sectors.csv")
    data.iloc[:, 1:10] *= units
    fit = solve((SHARED / "models" / "sectors.strat").read_text(), data)
    assert_certified(fit)
    assert round(fit.objective, 2) <= best_known


@needs_shared
def test_sectors_fused_where_admm_stalls():
    data = pd.read_csv(SHARED / "data" / "sectors.csv").query("fold == 'train'").iloc[::14].copy()
    data.iloc[:, 1:10] *= np.logspace(-3, 3, 9)
    data[["vix_bin", "volume_bin"]] //= 4
    strata = "strata a = integers(vix_bin, 0, 12)\nstrata b = integers(volume_bin, 0, 12)\ngraph path(a) * path(b)\n"
    fit = solve(f"{strata}coupling l1()\nloss gaussian(XLB .. XLU)\nregularize trace(0.1)", data)
    assert_certified(fit)
    # ADMM alone comes to this value in 5,000 iterations, but cannot prove it.
    assert fit.objective == pytest.approx(5407.256, abs=3e-3)


@pytest.mark.parametrize("term", ["l1", "offdiag_l1"])
def test_thirty_rows_of_a_hundred_columns_with_a_tiny_weight(term):
    rows = np.random.default_rng(0).standard_normal((30, 100))
    fit = solve(f"loss gaussian(x0 .. x99)\nregularize {term}(1e-4)", pd.DataFrame(rows).add_prefix("x"))
    assert_certified(fit)
    # At an optimum, scaling theta gains nothing: its linear terms add up to rows times columns.
    penalty = 1e-4 * (abs(fit.theta).sum() - (term == "offdiag_l1") * np.trace(fit.theta))
    assert np.trace(rows.T @ rows @ fit.theta) + penalty == pytest.approx(3000, rel=2e-3)
    assert (fit.theta == 0).any()


@pytest.mark.parametrize("weight", [1e-2, 1, 100])
def test_exactly_one_row_in_every_stratum(weight):
    assert_backends_agree(path(weight, strata=12), sparse_rows(12).assign(k=range(12)), unique=True)


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_two_nearly_identical_columns(gap):
    data = sparse_rows(200)
    noise = data.e.to_numpy()
    twins = data.assign(e=data.d + gap * noise)
    # One stratum has a closed form, and the change of variables to the twins adds a known constant.
    rows = data[COLUMNS].to_numpy()
    expected = 200 * (5 + np.linalg.slogdet(rows.T @ rows / 200)[1] + 2 * np.log(gap))
    assert solve("loss gaussian(a .. e)", twins).objective == pytest.approx(expected, abs=1e-3)
    for terms in ("", "regularize trace(1e-3)", "regularize offdiag_l1(1e-3)"):
        assert_certified(solve(path(10, terms), twins))


@pytest.mark.parametrize("weight", [0, 1e-6, 1])
def test_strata_whose_scales_are_a_million_apart(weight):
    data = sparse_rows(300, 10)
    data[COLUMNS] *= 10 ** (data.k.to_numpy()[:, None] / 1.5 - 3)
    assert_certified(solve(path(weight, "regularize trace(1e-3)", strata=10), data))


def test_uncoupled_strata_a_million_apart_are_each_their_own_problem():
    data = sparse_rows(300, 10)
    data[COLUMNS] *= 10 ** (data.k.to_numpy()[:, None] / 1.5 - 3)
    fit = solve(path(0, "regularize offdiag_l1(0.01)", strata=10), data)
    assert_certified(fit)
    apart = [solve("loss gaussian(a .. e)\nregularize offdiag_l1(0.01)", own) for _, own in data.groupby("k")]
    assert fit.objective == pytest.approx(sum(own.objective for own in apart), abs=1e-6 * 1500)


def test_a_box_and_a_ridge_on_strata_with_no_rows_and_no_neighbours():
    text = (
        "strata i = integers(i, 0, 4)\nloss gaussian(a .. c, mean = true)\nregularize sum_squares(9) + box(0.02, inf)"
    )
    np.testing.assert_allclose(assert_backends_agree(text, table()).theta[3:], 0.02, atol=1e-5)


@pytest.mark.parametrize("terms", ["", "regularize offdiag_l1(0.5) + trace(2)", "coupling l1()"])
def test_an_iteration_limit_leaves_a_valid_theta_and_an_honest_gap(terms):
    best = solve(path(3, terms), sparse_rows())
    for limit in (1, 2, 5):
        fit = solve(path(3, terms), sparse_rows(), max_iterations=limit)
        assert (fit.status, fit.iterations) == ("max_iterations", limit)
        assert np.linalg.eigvalsh(fit.theta).min() >= 0
        assert best.lower_bound <= fit.objective < np.inf
        assert fit.lower_bound <= best.objective
        assert "the gap reached is" in fit.warnings[-1]


def test_a_tolerance_beyond_the_arithmetic_is_not_called_optimal():
    fit = solve(path(3, "regularize offdiag_l1(0.5)"), sparse_rows(), tol=1e-30)
    assert fit.status == "inaccurate"
    assert "loosen `tol` to 1e-10" in fit.warnings[-1]


def test_an_objective_too_large_for_the_tolerance_names_one_that_can_be_met():
    text = path(3, "regularize shrink(1e12)")
    fit = solve(text, sparse_rows())
    assert fit.status == "inaccurate"
    assert any(warning.endswith("so loosen `tol` to 1e-01, or lower the largest weight") for warning in fit.warnings)
    assert_certified(solve(text, sparse_rows(), tol=1e-1), 1e-1)


@pytest.mark.parametrize("loss", ["gaussian(a .. c)", "squared(y, a .. c)", "logistic(yes, a .. c)"])
def test_columns_in_unlike_units_are_named_if_it_does_not_converge(loss):
    data, text = table(), f"{GRID}loss {loss}"
    assert "standardize" not in solve(text, data, max_iterations=2).warnings[-1]
    data[["a", "c"]] *= [1e3, 1e-3] / data[["a", "c"]].std()
    assert "`a` varies 1e+06 times as much as `c`" in solve(text, data, max_iterations=2).warnings[-1]


@pytest.mark.parametrize("graph", ["", "graph path(k, weight = 1e-9)"])
@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_a_stratum_with_one_row_of_very_many_is_still_right(loss, graph):
    k = np.repeat(range(5), [100_000, 1, 3, 1, 50])
    data = pd.DataFrame({"k": k, "y": (np.arange(len(k)) % 3 == 1) * 1})
    fit = solve(f"strata k = integers(k, 0, 4)\nloss {loss}(y)\n{graph}", data)
    np.testing.assert_allclose(fit.theta, data.groupby("k").y.mean(), atol=5e-3 if graph else 1e-5)
