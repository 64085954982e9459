"""`missing = "keep"` and `student`, against plain EM, SciPy's densities and a general optimizer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stratdsl
from stratdsl.cli import main
from tests.support import GRID, SHARED, needs_shared, refusal, solve, table

ABC = list("abc")
KEEP = 'gaussian(a .. c, missing = "keep")'
BOTH = 'student(a .. c, mean = true, missing = "keep", weights = w)'
ROOT = np.array([[1, 0.6, -0.4], [0, 1, 0.5], [0, 0, 0.7]])
MIXED = "prepare standardize(a .. c)\nprepare whiten(a .. c)\n"


def rows(count=200, df=None, holes=0.0, mean=0.0, seed=0):
    random = np.random.default_rng(seed)
    values = random.standard_normal((count, 3)) @ ROOT * [1, 10, 0.1]
    values = values * (np.sqrt(df / random.chisquare(df, (count, 1))) if df else 1) + mean
    empty = random.random(values.shape) < holes
    frame = pd.DataFrame(np.where(empty & ~empty.all(axis=1, keepdims=True), np.nan, values), columns=ABC)
    return frame.assign(w=random.uniform(0.5, 2, count), t=np.arange(count))


def holed(frame, share=0.15):
    return frame.assign(**frame[ABC].mask(np.random.default_rng(1).random((len(frame), 3)) < [share, share, 0]))


def densities(values, mean, scale, df=None):
    """Each row's log density, of the cells that it has."""
    logs, seen = np.empty(len(values)), ~np.isnan(values)
    for own in np.unique(seen, axis=0):
        chosen, shape = (seen == own).all(axis=1), scale[np.ix_(own, own)]
        law = stats.multivariate_t(mean[own], shape, df) if df else stats.multivariate_normal(mean[own], shape)
        logs[chosen] = law.logpdf(values[chosen][:, own])
    return logs


def plain_em(values, weights, centred):
    mean, covariance = np.zeros(3), np.eye(3)
    for _ in range(60):
        filled, extra = values.copy(), np.zeros((3, 3))
        for empty in np.unique(np.isnan(values), axis=0):
            own, seen = (np.isnan(values) == empty).all(axis=1), ~empty
            gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, empty)])
            filled[np.ix_(own, empty)] = mean[empty] + (values[own][:, seen] - mean[seen]) @ gain
            left = covariance[np.ix_(empty, empty)] - covariance[np.ix_(empty, seen)] @ gain
            extra[np.ix_(empty, empty)] += weights[own].sum() * left
        mean = weights @ filled / weights.sum() * centred
        covariance = (((filled - mean).T * weights) @ (filled - mean) + extra) / weights.sum()
    return mean, covariance


def error(theta, other):
    return np.abs(np.linalg.eigvals(np.linalg.solve(other, theta - other))).max()


def assert_stationary(fit):
    assert (fit.status, fit.lower_bound) == ("stationary", None)
    objectives = fit._record.history[:, 2]
    assert objectives[-1] == fit.objective and (np.diff(objectives) <= 1e-12 * np.abs(objectives[1:]) + 1e-9).all()


@pytest.mark.parametrize("steps", ["", MIXED])
@pytest.mark.parametrize("centred", [False, True])
def test_holes_match_plain_em(centred, steps):
    data = rows(holes=0.25, mean=50.0 * centred)
    fit = solve(f'{steps}loss gaussian(a .. c, {centred}, w, missing = "keep")', data)
    mean, covariance = plain_em(data[ABC].to_numpy(), data.w.to_numpy(), centred)
    assert_stationary(fit)
    assert error(fit.covariance(), covariance) < 1e-4 and fit.rows == 200
    assert not centred or fit.mean == pytest.approx(mean, abs=1e-4)
    expected = -np.average(densities(data[ABC].to_numpy(), mean, covariance), weights=data.w)
    assert fit.scores["train"]["nll"] == pytest.approx(expected, abs=1e-7)


def test_the_t_is_scipys_maximum_likelihood():
    data = rows(300, df=4, holes=0.15, mean=3)
    fit, values = solve(f"loss {BOTH}", data), data[ABC].to_numpy()
    root, lower = np.linalg.cholesky(np.linalg.inv(fit.theta)), np.tril_indices(3)

    def nll(x):
        factor = np.eye(3)
        factor[lower] += x[3:9]
        logs = densities(values, fit.mean + root @ x[:3], root @ factor @ factor.T @ root.T, fit.df * np.exp(x[9]))
        return -np.average(logs, weights=data.w)

    assert_stationary(fit)
    assert fit.scores["train"]["nll"] == pytest.approx(nll(np.zeros(10)), abs=1e-10)
    assert np.abs(optimize.approx_fprime(np.zeros(10), nll, 1e-7)).max() < 1e-4
    assert fit.covariance() == pytest.approx(np.linalg.inv(fit.theta) * fit.df / (fit.df - 2))
    assert fit.precision() == pytest.approx(np.linalg.inv(fit.covariance()))
    constant = (data.w * data[ABC].notna().sum(axis=1)).sum() * np.log(2 * np.pi)
    assert fit.objective == pytest.approx(2 * data.w.sum() * nll(np.zeros(10)) - constant)


def test_without_holes_keep_is_the_convex_problem():
    kept, plain = (solve(f"{GRID}loss {loss}", table()) for loss in (KEEP, "gaussian(a .. c)"))
    assert (kept.status, kept.objective) == ("optimal", plain.objective)
    assert kept.scores["train"] == pytest.approx(plain.scores["train"])


@pytest.mark.parametrize(
    "terms",
    [
        "regularize shrink(1) + trace(0.1)",
        "regularize offdiag_l1(2) + sum_squares(0.1)",
        "coupling l1()\nregularize trace(0.2)",
        "coupling laplacian(rank = 4)",
    ],
)
def test_the_last_convex_problem_agrees_with_cvxpy(terms):
    fit = solve(f"{GRID}loss {BOTH}\n{terms}", holed(table()), cross_check=True)
    assert_stationary(fit)
    assert fit.cross_check["verdict"] == "agree"


def test_both_backends_reach_the_same_point():
    text = f"strata i = integers(i, 0, 2)\ngraph path(i, 5)\nloss {BOTH}\nregularize shrink(1)"
    ours, theirs = (solve(text, holed(table()), backend=name, cross_check=False) for name in ("admm", "cvxpy"))
    assert_stationary(theirs)
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-3) and error(ours.theta, theirs.theta) < 0.01


@pytest.mark.parametrize("newton", [True, False])
def test_a_slow_em_is_not_taken_for_a_stationary_one(newton, monkeypatch):
    """Only the coupling says anything about `c` in the first strata, where a step of EM covers 1% of the way."""
    if not newton:
        monkeypatch.setattr("stratdsl.solvers.em.newton.cost", lambda *_: np.inf)
    data = rows(240).assign(s=lambda own: own.t // 60)
    data[ABC] *= np.outer(1 + data.s / 3, [1, 0.1, 10])
    data.loc[data.s < 2, "c"] = np.nan
    fit = solve(f"strata s = integers(s, 0, 3)\ngraph path(s, 2)\nloss {KEEP}", data)

    def objective(x):
        change = x.reshape(4, 3, 3)
        theta = fit.theta + (change + change.mT) / 2
        total, gradient = np.square(np.diff(theta, axis=0)).sum(), np.zeros(theta.shape)
        gradient[1:] += 2 * np.diff(theta, axis=0)
        gradient[:-1] -= 2 * np.diff(theta, axis=0)
        for k, size in enumerate([2, 2, 3, 3]):
            y, part = data[ABC].to_numpy()[60 * k : 60 * k + 60, :size], np.linalg.inv(theta[k])[:, :size]
            marginal = np.linalg.inv(part[:size])
            total += np.sum(y @ marginal * y) - 60 * np.linalg.slogdet(marginal)[1]
            gradient[k] += part @ (marginal @ y.T @ y @ marginal - 60 * marginal) @ part.T
        return total, gradient.ravel()

    best = optimize.minimize(objective, np.zeros(36), jac=True, options={"gtol": 1e-8})
    assert_stationary(fit)
    assert fit.objective == pytest.approx(objective(np.zeros(36))[0])
    assert error(fit.theta, fit.theta + best.x.reshape(4, 3, 3)) < 0.01 and fit.objective - best.fun < 720e-6


def test_a_solve_that_is_cut_short_says_so():
    fit = solve(f"{GRID}loss {BOTH}", holed(table()), max_iterations=3)
    assert fit.status == "max_iterations" and "not converged" in fit.warnings[-1]


def test_columns_that_are_never_seen_together_are_named():
    data = rows()
    data.loc[:99, "a"] = data.loc[100:, "c"] = np.nan
    fit = solve(f"loss {KEEP}", data)
    assert fit.status == "stationary" and "no training row has both `a` and `c`" in fit.warnings[0]
    assert "no training row has `c`, so" in solve(f"loss {KEEP}", rows().assign(c=np.nan)).warnings[0]
    data = rows().assign(s=lambda own: own.t // 100, c=lambda own: own.c.where(own.t >= 100))
    assert "in (s = 0), some covariances" in solve(f"strata s = integers(s, 0, 1)\nloss {KEEP}", data).warnings[0]


def test_dropped_rows_point_to_keep():
    data = rows().assign(c=lambda own: own.c.where(own.t >= 30))
    data.loc[0, ABC] = np.nan
    assert solve("loss gaussian(a .. c)", data).warnings[0].endswith('"keep"` in the loss would use 29 of them')
    assert solve(f"loss {KEEP}", data).warnings == ["dropped 1 row of 200: 1 missing every modelled cell"]
    assert "keep" not in solve("loss squared(c, a)", data).warnings[0]


@pytest.mark.parametrize(
    ("loss", "data", "cause"),
    [
        (KEEP, holed(rows().assign(c=lambda own: own.a + own.b)), "`a`, `b` and `c` falls to zero"),
        ("student(a .. c, 3)", rows().assign(c=lambda own: own.c * (own.t < 20)), "`c` falls to zero"),
        ("student(a .. c)", rows(2), "too few training rows"),
    ],
)
def test_an_unbounded_likelihood_is_refused_and_the_cure_works(loss, data, cause):
    message = refusal(f"loss {loss}", data)
    assert "unbounded" in message and cause in message
    assert solve(f"loss {loss}\nregularize shrink(1)", data).status == "stationary"


def test_mistakes_are_explained():
    assert "more than 2" in refusal("loss student(a .. c, df = 2)", rows())
    assert '"drop" or "keep"' in refusal('loss student(a .. c, missing = "fill")', rows())
    assert "least that `auto` allows" in solve("loss student(a .. c, df = auto)", rows(df=1)).warnings[-1]
    with pytest.raises(stratdsl.StratError, match="not convex"):
        stratdsl.parse("loss student(a .. c)").to_cvxpy(rows())
    with pytest.raises(stratdsl.StratError, match="needs a `gaussian` or `student`"):
        solve("loss squared(c, a)", rows()).impute(rows())


@pytest.mark.parametrize("loss", ["gaussian(a .. c, true)", "student(a .. c, 5, true)"])
def test_impute_gives_conditional_moments(loss):
    fit, data = solve(f"{MIXED}loss {loss}", rows(df=5, mean=2)), rows(4).set_axis(list("wxyz"))
    data.loc["x", "b"] = data.loc["y", ABC] = np.nan
    filled, scale, seen = pickle.loads(pickle.dumps(fit)).impute(data), np.linalg.inv(fit.theta), [0, 2]
    gap = data.loc["x", ["a", "c"]].to_numpy(float) - fit.mean[seen]
    inner = np.linalg.inv(scale[np.ix_(seen, seen)])
    variance = scale[1, 1] - scale[1, seen] @ inner @ scale[seen, 1]
    variance *= (5 + gap @ inner @ gap) / 5 if fit.df else 1
    assert list(filled) == [*data, "a_std", "b_std", "c_std"]
    assert filled.loc["x", "b"] == pytest.approx(fit.mean[1] + scale[1, seen] @ inner @ gap)
    assert filled.loc["x", ["a_std", "b_std"]].tolist() == pytest.approx([0, variance**0.5])
    assert filled.loc["y", "c_std"] == pytest.approx(fit.covariance()[2, 2] ** 0.5)
    assert filled[list(data)].where(data.notna()).equals(data)
    assert fit.predict(data.loc[["x"]], ["a", "c"]).b_std.item() == pytest.approx(variance**0.5)


@pytest.mark.parametrize("loss", [KEEP, 'student(a .. c, 5, missing = "keep")'])
def test_a_p_value_allows_for_the_cells_that_a_row_has(loss):
    fit = solve(f"loss {loss}", rows())
    new = pd.DataFrame({"a": [2.5, 40, np.nan], "b": [np.nan, 9, np.nan], "c": [np.nan, 0.1, np.nan]})
    alone = stats.norm(0, 1) if fit.df is None else stats.t(5)
    predicted = fit.predict(new)
    assert predicted.p_value[0] == pytest.approx(2 * alone.sf(2.5 / np.linalg.inv(fit.theta)[0, 0] ** 0.5))
    assert predicted.p_value[1] < 1e-5 and np.isnan(predicted.p_value[2])


def test_samples_of_a_t_are_calibrated():
    fit = solve("loss student(a .. c, 4, true)", rows(df=4, mean=5))
    drawn = fit.sample(rows(3000), seed=0)
    assert stats.kstest(fit.predict(drawn).mahalanobis ** 2 / 3, stats.f(3, 4).cdf).pvalue > 0.01
    again = solve(f"split random(0.5, 0, 0.5)\nloss {BOTH}", holed(drawn))
    assert np.std(again._record.calibration["test"]["fit"]["weight"]) < 20 and 3.3 < again.df < 4.8


@pytest.mark.parametrize("after", ["", "prepare center(a .. c)\nprepare whiten(a .. c)\n"])
def test_tracked_rows_count_by_their_marginal_likelihood(after):
    data = rows(300, df=5, holes=0.15)
    fit = solve(f'prepare track(a .. c)\n{after}loss student(a .. c, missing = "keep")', data)
    values, predicted = data[ABC].to_numpy(), fit.predict(data)
    means, scales = predicted[[f"{name}_mean" for name in ABC]].to_numpy(), fit.covariances(data) * (1 - 2 / fit.df)

    def nll(factor):
        return -np.mean([densities(y[None], m, factor * s, fit.df) for y, m, s in zip(values, means, scales)])  # noqa: B905

    assert_stationary(fit)
    assert fit.scores["train"]["nll"] == pytest.approx(nll(1)) == pytest.approx(-predicted.log_likelihood.mean())
    assert abs(nll(1.001) - nll(0.999)) < 1e-6
    assert fit.impute(data)[ABC].notna().all(axis=None)


def test_a_tracked_calibration_counts_the_rows_with_holes():
    fit = solve(f"split chronological(t, 0.5, 0, 0.5)\nprepare track(a .. c)\nloss {KEEP}", rows(holes=0.3))
    assert sum(fit._record.calibration["test"]["fit"]["weight"]) == 100


def test_the_command_line_solves_reports_and_imputes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (data := holed(table())).to_csv("rows.csv", index=False)
    (tmp_path / "m.strat").write_text(f'data "rows.csv"\n{GRID}loss {BOTH}')
    assert main(["solve", "m.strat", "--out", "fit.npz", "--no-cross-check"]) == 0
    assert main(["impute", "fit.npz", "rows.csv", "--out", "filled.csv"]) == 0
    filled = pd.read_csv("filled.csv")
    assert filled[ABC].notna().all(axis=None) and (filled.a_std > 0).equals(data.a.isna())
    assert "reached a stationary point" in stratdsl.load_fit("fit.npz")._repr_html_()


@pytest.mark.parametrize("weight", ["3 in 0.1 .. 100", "auto"])
def test_tune_takes_stationary_trials(weight):
    text = f"split random(0.6, 0.4)\nparam g = {weight}\nstrata i = integers(i, 0, 2)\ngraph path(i, g)\nloss {BOTH}"
    fit = stratdsl.parse(text).tune(holed(table(200)), trials=4)
    assert {trial["status"] for trial in fit.trials} == {fit.status} == {"stationary"}


@needs_shared
def test_every_row_before_a_late_column_counts():
    folder = SHARED / "cases" / "late-column"
    text = (folder / "m.strat").read_text().replace("gaussian(A .. D", 'gaussian(A .. D, missing = "keep"')
    fit = solve(text, folder / "r.csv")
    assert fit.status == "stationary" and [own["rows"] for own in fit.scores.values()] == [300, 100, 100]


@needs_shared
def test_a_tracked_t_forecasts_the_five_factors():
    data = pd.read_csv(SHARED / "data" / "factors5.csv").set_axis(["time", *"abcde"], axis=1)
    fit = solve("split chronological(time, 0.6, 0.2, 0.2)\nprepare track(a .. e)\nloss student(a .. e)", data)
    assert fit.status == "stationary" and fit.scores["test"]["nll"] <= 3.25


@pytest.mark.parametrize("seed", [2, 5])
def test_second_differences_with_few_complete_rows_stop_at_the_stationary_point(seed):
    """With 97% of a column empty, EM covers 2% of the way a step, so its stop rests on the Newton step."""
    random, levels, weight = np.random.default_rng(seed), 20, 1e6
    k, (a, noise) = random.integers(levels, size=1000), random.normal(size=(2, 1000))
    correlation = -0.8 + 1.6 * k / (levels - 1)
    b = (correlation * a + np.sqrt(1 - correlation**2) * noise) * (1 + k / levels)
    b[random.random(1000) < 0.97] = np.nan
    text = f"strata k = integers(k, 0, {levels - 1})\ngraph path(k, {weight}, order = 2)\n"
    fit = solve(text + 'loss gaussian([a, b], missing = "keep")', pd.DataFrame({"k": k, "a": a, "b": b}))
    differences = np.diff(np.eye(levels), 2, axis=0)
    bends, modes = np.linalg.eigh(weight * differences.T @ differences)

    def entries(step):
        return fit.theta.reshape(levels, 4)[:, [0, 1, 3]] + modes / np.sqrt(50 + abs(bends)) @ step.reshape(levels, 3)

    def objective(step):
        p, q, r = entries(step)[k].T
        if (determinant := p * r - q * q).min() <= 0:
            return 1e9
        of_both = p * a * a + 2 * q * a * b + r * b * b - np.log(determinant)
        losses = np.where(np.isnan(b), determinant / r * a * a - np.log(determinant / r), of_both)
        return losses.sum() + weight / 2 * ((differences @ entries(step)) ** 2 @ [1, 2, 1]).sum()

    best = entries(optimize.minimize(objective, np.zeros(3 * levels)).x)[:, [0, 1, 1, 2]].reshape(-1, 2, 2)
    assert fit.status == "stationary" and error(fit.theta, best) < 0.01


def test_a_norm_that_pulls_df_down_is_named():
    """The rows have 15 degrees of freedom, but at a low df the loss hardly resists the norm's shrinking of theta."""
    random = np.random.default_rng(0)
    values = (random.normal(size=(40, 50)) + random.normal(size=(40, 1))) / np.sqrt(random.chisquare(15, (40, 1)) / 15)
    fit = solve("loss student(x0 .. x49)\nregularize offdiag_l1(3)", pd.DataFrame(values).add_prefix("x"))
    assert any("`offdiag_l1` has pulled it down" in warning for warning in fit.warnings)
