"""The circular complex Gaussian, against formulas and cvxpy problems that are written here in complex numbers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import stratdsl
from tests.support import refusal, scale, solve

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")

NAMES = ["a", "b", "c"]
MIXING = np.array([[1, 0.5 + 0.6j, 0.1j], [0, 1j, 0.4 - 0.3j], [0, 0, 1.5]])
PATH = "strata k = integers(k, 0, 3)\ngraph path(k, weight = 2)\n"


def samples(rows=60, seed=0, mean=0.0):
    """Stratum 1 is empty, and stratum 3 has one row."""
    random = np.random.default_rng(seed)
    k = np.r_[3, random.choice([0, 2], rows - 1)]
    noise = random.standard_normal((rows, 3, 2)) @ [1, 1j] / np.sqrt(2)
    y = noise @ MIXING * np.exp(0.3j * np.outer(k, range(3))) * (0.7 + k / 5)[:, None] + mean
    return pd.DataFrame(y, columns=NAMES).assign(k=k, w=random.uniform(0.5, 1.5, rows))


def moment(y, weights):
    return np.einsum("r,ri,rj->ij", weights, y, y.conj())


def density(y, mean, covariance):
    """The log density, as that of the real and imaginary parts."""
    real = np.block([[covariance.real, -covariance.imag], [covariance.imag, covariance.real]]) / 2
    return multivariate_normal(np.r_[mean.real, mean.imag], real).logpdf(np.c_[y.real, y.imag])


@pytest.mark.parametrize("step", ["", "prepare standardize(a .. c)", "prepare center(a .. c) + whiten(a .. c)"])
@pytest.mark.parametrize("mean", [False, True])
def test_one_stratum_is_the_sample_covariance(step, mean, tmp_path):
    data = samples(mean=np.array([0.3 - 0.2j, 0.1j, -0.4]))
    step = step.replace(" + ", "\nprepare ")
    fit = solve(f"{step}\nloss gaussian(a .. c, mean = {str(mean).lower()}, weights = w)", data)
    y, w = data[NAMES].to_numpy(), data.w.to_numpy()
    centre = np.average(y, axis=0, weights=w) * (mean or "center" in step)
    covariance = moment(y - centre, w) / w.sum()
    fit.save(tmp_path / "fit.npz")
    for own in (fit, stratdsl.load_fit(tmp_path / "fit.npz")):
        assert own.status == "optimal" and not own.warnings
        np.testing.assert_allclose(own.covariance(), covariance, atol=1e-6)
        np.testing.assert_allclose(own.to_frame().value, covariance.ravel(), atol=1e-6)
        assert own.score(data)["nll"] == pytest.approx(-np.average(density(y, centre, covariance), weights=w))
        predicted = own.predict(data, given=["a", "c"])
        gain = np.linalg.solve(covariance[::2, ::2], covariance[::2, 1]).conj()
        np.testing.assert_allclose(predicted.b_mean, centre[1] + (y - centre)[:, ::2] @ gain, atol=1e-5)
        np.testing.assert_allclose(predicted.b_std**2, (covariance[1, 1] - gain @ covariance[::2, 1]).real, atol=1e-5)
        np.testing.assert_allclose(predicted.log_likelihood, density(y, centre, covariance), atol=1e-4)


def by_cvxpy(data, regularizer, coupling):
    import cvxpy as cp

    y, w, off = data[NAMES].to_numpy(), data.w.to_numpy(), 1 - np.eye(3)
    thetas = [cp.Variable((3, 3), hermitian=True) for _ in range(4)]

    def loss(theta, scatter, rows):
        return cp.real(cp.trace(scatter @ theta)) - (rows * cp.log_det(theta) if rows else 0)

    def squares(x):
        return cp.sum_squares(cp.abs(x))

    def norm(x):
        return cp.norm(cp.vec(cp.abs(x), order="C"))

    each = {
        "trace(0.5)": lambda t: 0.5 * cp.real(cp.trace(t)),
        "shrink(2)": lambda t: loss(t, 2 * moment(y, w) / w.sum(), 2),
        "sum_squares(0.7)": lambda t: 0.35 * squares(t),
        "l1(1)": lambda t: cp.sum(cp.abs(t)),
        "offdiag_l1(2)": lambda t: 2 * cp.sum(cp.multiply(off, cp.abs(t))),
        "norm2(1)": norm,
    }
    edge = {
        "laplacian()": squares,
        "l1()": lambda d: 2 * cp.sum(cp.abs(d)),
        "l1(diagonal = false)": lambda d: 2 * cp.sum(cp.multiply(off, cp.abs(d))),
        "norm2()": lambda d: 2 * norm(d),
    }
    total = sum(loss(t, moment(y, w * (data.k == k)), w[data.k == k].sum()) for k, t in enumerate(thetas))
    total += sum(edge[coupling](s - t) for s, t in itertools.pairwise(thetas))
    if regularizer == "group_l1(20)":
        total += 20 * sum(norm(cp.hstack([t[i, j] for t in thetas])) for i, j in np.argwhere(off))
    else:
        total += sum(map(each[regularizer], thetas))
    problem = cp.Problem(cp.Minimize(total), [thetas[1] >> 0])
    problem.solve(cp.CLARABEL)
    return problem.value, np.array([t.value for t in thetas])


CASES = [
    ("trace(0.5)", "l1()"),
    ("shrink(2)", "l1(diagonal = false)"),
    ("sum_squares(0.7)", "norm2()"),
    ("l1(1)", "l1()"),
    ("offdiag_l1(2)", "laplacian()"),
    ("group_l1(20)", "laplacian()"),
    ("norm2(1)", "laplacian()"),
]


def model(regularizer, coupling, more=""):
    return f"{PATH}coupling {coupling}\nloss gaussian(a .. c, weights = w{more})\nregularize {regularizer}"


@pytest.mark.parametrize(("regularizer", "coupling"), CASES)
@pytest.mark.usefixtures("common_models_once")
def test_every_solver_finds_the_optimum_on_a_graph(regularizer, coupling, override):
    data, text = samples(), model(regularizer, coupling)
    value, theta = by_cvxpy(data, regularizer, coupling)
    fits = [solve(text, data, backend=backend) for backend in ("admm", "cvxpy")]
    override(entries_per_thread=1)
    fits.append(solve(text, data, backend="admm", threads=2))
    override(entries_per_thread=10**9, handover_at=2)
    fits.append(solve(text, data, backend="admm"))
    assert "interior_point" in fits[-1].to_dict()["solvers"]
    for fit in fits:
        assert fit.status == "optimal"
        assert fit.objective == pytest.approx(value, abs=2e-6 * scale(fit))
        assert fit.backend == "cvxpy" or fit.lower_bound <= value + 1e-7 * scale(fit)
        np.testing.assert_allclose(fit.theta[::2], theta[::2], atol=5e-3)
        if regularizer in ("offdiag_l1(2)", "group_l1(20)") and fit.backend == "admm":
            assert (fit.theta == 0).any() and np.array_equal(fit.theta == 0, abs(theta) < 1e-5)


@pytest.mark.parametrize(("regularizer", "coupling"), [("shrink(2)", "l1()"), ("offdiag_l1(2)", "laplacian()")])
def test_the_backends_agree_on_a_mean(regularizer, coupling):
    fit = solve(model(regularizer, coupling, ", mean = true"), samples(mean=1 - 2j), cross_check=True)
    assert fit.status == "optimal" and fit.cross_check["verdict"] == "agree"
    assert abs(fit.mean[0] - (1 - 2j)).max() < 0.5


def test_nearly_dependent_columns_keep_their_small_variance():
    data = samples()
    data["c"] = (1 + 2j) * data.a + 1e-5 * data.c
    y = data[NAMES].to_numpy()
    fit = solve("loss gaussian(a .. c, mean = true)", data)
    logs = 2 * np.log(np.linalg.svd((y - y.mean(axis=0)) / np.sqrt(len(y)))[1]).sum()
    assert fit.scores["train"]["nll"] == pytest.approx(3 + 3 * np.log(np.pi) + logs, abs=1e-4)
    np.testing.assert_allclose(fit.mean, y.mean(axis=0), atol=1e-4)


def test_a_season_is_removed_from_both_parts():
    data = samples(200).assign(day=np.arange(200) * 3)
    design = np.c_[np.ones(200), np.cos(data.day * 2 * np.pi / 365.25), np.sin(data.day * 2 * np.pi / 365.25)]
    data[NAMES] += design @ MIXING.T
    residuals = data[NAMES].to_numpy() - design @ np.linalg.lstsq(design, data[NAMES].to_numpy())[0]
    fit = solve("prepare deseasonalize(a .. c, day)\nloss gaussian(a .. c)", data)
    np.testing.assert_allclose(fit.covariance(), moment(residuals, np.ones(200)) / 200, atol=1e-6)


def test_draws_are_circular_and_calibrated(tmp_path):
    fit = solve("loss gaussian(a .. c, mean = true)", samples(mean=2j))
    drawn = fit.sample(pd.DataFrame({"k": np.zeros(20_000)}), seed=1)
    y = drawn[NAMES].to_numpy() - fit.mean
    np.testing.assert_allclose(moment(y, np.ones(len(y))) / len(y), fit.covariance(), atol=0.08)
    assert abs(y.T @ y / len(y)).max() < 0.1
    again = solve("split random(train = 0.5, test = 0.5)\nloss gaussian(a .. c, mean = true)", drawn)
    weights = np.array(again._record.calibration["test"]["fit"]["weight"])
    np.testing.assert_allclose(weights / weights.sum(), 0.05, atol=0.01)
    again.report(tmp_path / "fit.html")
    assert "modulus of the correlation" in (tmp_path / "fit.html").read_text()


def test_n_rows_suffice_for_n_columns():
    text, data = "loss gaussian(a .. c)", samples()
    assert solve(text, data[:3]).status == "optimal"
    assert "too few training rows" in refusal(text, data[:2])
    assert "too few training rows" in refusal("loss gaussian(a .. c, mean = true)", data[:3])
    assert "`a` and `c` are linearly dependent" in refusal(text, data.assign(c=1j * data.a))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loss gaussian(a .. c)\nregularize box(-5, 5)", "`box` needs real entries"),
        ("loss gaussian(a .. c)\nregularize nonnegative()", "`nonnegative` needs real entries"),
        ("prepare winsorize(a .. c)\nloss gaussian(a .. c)", "`winsorize` needs real columns"),
        ("prepare track(a .. c)\nloss gaussian(a .. c)", "`track` needs real columns"),
        ("let z = 2 * a\nloss squared(w, z)", "is complex"),
        ("loss student(a .. c)", "is complex"),
        ('loss gaussian(a .. c, missing = "keep")', "is complex"),
        ("loss squared(w, a .. c)", "row 1, column `a`"),
        ("loss gaussian(a .. b, weights = c)", "is complex"),
        ("strata s = quantiles(a, 2)\nloss gaussian(a .. c)", "is complex"),
    ],
)
def test_what_needs_real_numbers_is_refused(text, message):
    assert message in refusal(text, samples())


def test_a_real_fit_refuses_complex_rows():
    data = samples()
    fit = solve("loss gaussian(a .. c)", data.apply(np.real))
    for use in (fit.score, fit.predict):
        with pytest.raises(stratdsl.StratError, match="is complex"):
            use(data)


def test_columns_that_are_not_circular_are_named():
    data = samples(200)
    assert "`b` is not" in solve("loss gaussian(a .. c)", data.assign(b=data.b.to_numpy().real)).warnings[0]
    assert "`c` is not" in solve("loss gaussian(a .. c)", data.assign(c=np.real(data.c) * (1 + 1j))).warnings[0]
    shifted = data.assign(a=data.a + 5 * data.k)
    assert not solve(PATH + "loss gaussian(a .. c, mean = true)", shifted).warnings
    slip = data.apply(np.real).astype(object)
    slip.loc[7, "a"] = "2j"
    for rows in (slip, slip[5:9].reset_index(drop=True).reindex([0, 1, 3, 2])):
        with pytest.raises(stratdsl.StratError, match=r"row [84], column `a`: `2j` is complex, but .* correct or"):
            solve("loss gaussian(a .. c)", rows)
    slip.loc[7, "b"] = None  # the row is dropped, and its cell would still make the fit complex
    with pytest.raises(stratdsl.StratError, match="199 of the column's 200 numbers are real"):
        solve("loss gaussian(a .. c)", slip)


@pytest.mark.parametrize("graph", ["path(k, weight = 2, scale = 0.1)", "path(k, weight = 2, order = 2)"])
def test_other_smoothers_commute_with_a_change_of_phase(graph):
    data, phases = samples(), np.exp([0.3j, 2j, -1j])
    text = f"strata k = integers(k, 0, 3)\ngraph {graph}\nloss gaussian(a .. c)"
    fit, turned = solve(text, data, cross_check=True), solve(text, data.assign(**data[NAMES] * phases))
    assert fit.cross_check["verdict"] == "agree"
    np.testing.assert_allclose(turned.theta, fit.theta * np.outer(phases, phases.conj()), atol=1e-3)


def test_expressions_keep_the_imaginary_part():
    data = samples()
    text = "let y = (a - 2 * b) / w\nlet z = mean(a .. c) * c\nkeep abs(a) > 0.3\nloss gaussian([y, z])"
    kept = data[abs(data.a) > 0.3]
    y = np.c_[(kept.a - 2 * kept.b) / kept.w, kept[NAMES].mean(axis=1) * kept.c]
    fit = solve(text, data)
    np.testing.assert_allclose(fit.covariance(), moment(y, np.ones(len(y))) / len(y), atol=1e-5)
    with pytest.warns(stratdsl.StratWarning, match="keep"):
        assert fit.predict(data).log_likelihood.mean() == pytest.approx(-fit.scores["train"]["nll"])
    power = solve("let p = rms(a .. c)\nloss gaussian(p, mean = true)", data)
    assert not power.warnings and power.mean == pytest.approx(np.sqrt((abs(data[NAMES]) ** 2).mean(axis=1)).mean())
    assert solve("strata s = quantiles(lag(abs(a)), 2)\nloss gaussian(a .. c)", data).theta.dtype == complex


@pytest.mark.parametrize("formula", ["log(a)", "a ^ 2", "max(a .. c)", "lag(a)", "where(a > 0, 1, 2)", "a + sqrt(a)"])
def test_other_expressions_are_refused(formula):
    assert "is complex" in refusal(f"let z = {formula}\nloss gaussian(z)", samples())


def test_a_limited_rank_is_saved(tmp_path):
    fit = solve(model("trace(0.5)", "laplacian(rank = 2)"), samples())
    fit.save(tmp_path / "fit.npz")
    np.testing.assert_allclose(stratdsl.load_fit(tmp_path / "fit.npz").theta, fit.theta, atol=1e-10)


def test_tuning_finds_the_best_of_a_grid():
    text = "split random(0.5, 0.5)\nparam w = 1 in 1e-2 .. 1e3\n" + PATH.replace("= 2", "= w") + "loss gaussian(a .. c)"
    data = samples(100)
    best = min(solve(text, data, params={"w": w}).scores["validate"]["nll"] for w in np.logspace(-2, 3, 11))
    assert stratdsl.parse(text).tune(data).scores["validate"]["nll"] < best + 1e-3


def test_the_estimator_takes_a_complex_array():
    from stratdsl.sklearn import StratifiedModel

    y = samples()[NAMES].to_numpy()
    estimator = StratifiedModel("loss gaussian(x0 .. x2)", given=["x0", "x1"]).fit(y)
    np.testing.assert_allclose(estimator.predict(y), y[:, :2] @ np.linalg.lstsq(y[:, :2], y[:, 2])[0], atol=1e-5)
    assert estimator.score(y) == pytest.approx(density(y, np.zeros(3), moment(y, np.ones(60)) / 60).mean())


def test_the_cvxpy_problem_has_a_complex_theta():
    problem = stratdsl.parse("loss gaussian(a .. c)").to_cvxpy(samples(), constraints=lambda t: [t[0][0, 1] == 0.2j])
    problem.solve("CLARABEL")
    assert problem.theta[0].value[1, 0] == pytest.approx(-0.2j, abs=1e-6)
