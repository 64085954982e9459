"""On one stratum with many rows, the intervals are the textbook's. Ends are measured from the value."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from tests.support import solve

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

N, Z = 4000, stats.norm.ppf(0.95)


@pytest.fixture
def random():
    return np.random.default_rng(1)


def ends(text, data, what=None):
    """(3, entries) the values, and the lower and upper ends."""
    table = solve(text, pd.DataFrame(data), intervals=True).to_frame(what, level=0.9)
    return table[["value", "lower", "upper"]].to_numpy().T


def assert_ends(found, lower, upper, rel=0.08):
    np.testing.assert_allclose(found[1:] - found[0], np.array([lower, upper]) - found[0], rtol=rel)


def assert_errors(found, errors, rel=0.08):
    assert_ends(found, found[0] - Z * errors, found[0] + Z * errors, rel)


def pair(random, correlation=0.8):
    return random.multivariate_normal([0, 0], [[4, 2 * correlation], [2 * correlation, 1]], N).T


def test_a_gaussian_has_fishers_z_the_chi_square_and_the_error_of_a_mean(random):
    x, y = pair(random)
    text, data = "prepare whiten([x, y])\nloss gaussian([x, y], mean = true)", {"x": x + 50, "y": y}
    assert_ends(ends(text, data, "correlation")[:, 1], *stats.pearsonr(x, y).confidence_interval(0.9))
    assert_ends(ends(text, data, "covariance")[:, 0], *(N * x.var() / stats.chi2.ppf([0.95, 0.05], N - 1)))
    assert_errors(ends(text, data, "mean"), np.array([stats.sem(x), stats.sem(y)]))


def test_a_complex_variance_has_twice_the_degrees_of_freedom(random):
    z = random.standard_normal(N) + 1j * random.standard_normal(N)
    found = ends("loss gaussian(z)", {"z": z})[:, 0]
    assert not found.imag.any()
    assert_ends(found.real, *(2 * N * found[0].real / stats.chi2.ppf([0.95, 0.05], 2 * N)))


def test_heavy_tails_widen_a_variance_by_the_fourth_moment(random):
    x = random.laplace(size=N)
    assert_errors(ends("loss gaussian(x)", {"x": x})[:, 0], stats.sem(x * x), 0.1)


def test_a_t_has_the_inverse_of_its_observed_information_in_scale_and_df(random):
    x = random.standard_t(5, N)
    fit = solve("loss student(x)", pd.DataFrame({"x": x}), intervals=True)
    found = fit.to_frame("theta", level=0.9).to_numpy()[0, -3:].astype(float)
    point, steps = np.array([found[0], fit.df]), 1e-3 * np.eye(2)

    def nll(at):
        return -stats.t.logpdf(x, at[1], scale=at[0] ** -0.5).sum()

    hessian = [
        [sum(s * t * nll(point + s * a + t * b) for s in (-1, 1) for t in (-1, 1)) for a in steps] for b in steps
    ]
    assert_errors(found, np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6)[0, 0]), 0.1)


def test_a_column_with_holes_counts_only_its_own_cells(random):
    x, y = pair(random, 0)
    y[N // 4 :] = np.nan
    found = ends('loss gaussian([x, y], missing = "keep")', {"x": x, "y": y})
    assert_errors(found[:, [0, 3]], found[0, [0, 3]] * np.sqrt([2 / N, 8 / N]), 0.12)


def test_a_rate_has_the_exact_poisson_interval(random):
    exposure = random.uniform(1, 2, N)
    events = random.poisson(0.3 * exposure)
    exact = stats.chi2.ppf([0.05, 0.95], 2 * events.sum() + np.array([0, 2])) / (2 * exposure.sum())
    assert_ends(ends("loss poisson(y, exposure = e)", {"y": events, "e": exposure})[:, 0], *exact)


def test_overdispersed_counts_have_the_error_of_their_mean(random):
    events = random.negative_binomial(1, 0.2, N)
    assert_errors(ends("loss poisson(y)", {"y": events})[:, 0], stats.sem(events))


@pytest.mark.parametrize("successes", [0, 3, 400])
@pytest.mark.parametrize("loss", ["bernoulli(y, trials = n)", "bernoulli(label, weights = count)"])
def test_a_share_has_wilsons_interval(loss, successes):
    data = {"y": [successes], "n": [1000]}
    if "label" in loss:
        data = {"label": [1, 0], "count": [successes, 1000 - successes]}
    found = ends(f"loss {loss}", data)[:, 0]
    wilson = stats.binomtest(successes, 1000).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose(found[1:] - found[0], np.array(wilson) - found[0], rtol=0.08, atol=1e-6)


def design(random):
    x = 10 + 2 * random.standard_normal(N)
    return x, np.column_stack([x, np.ones(N)])


@pytest.mark.parametrize("backend", ["admm", "cvxpy"])
def test_least_squares_has_each_targets_own_noise_variance(random, backend):
    x, matrix = design(random)
    y = x[:, None] + random.standard_normal((N, 2)) * [1, 300]
    variances = np.linalg.lstsq(matrix, y)[1] / (N - 2)
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(matrix.T @ matrix)), variances)).ravel()
    text = f"prepare standardize(x)\nloss squared([a, b], features = x)\nsolver {backend}()"
    assert_errors(ends(text, {"x": x, "a": y[:, 0], "b": y[:, 1]}), errors)


def test_weighted_least_squares_with_unequal_noise_has_the_sandwich(random):
    (x, matrix), w = design(random), random.uniform(0.01, 0.2, N)
    y = x + (x - 10) * random.standard_normal(N)
    found = ends("loss squared(y, features = x, weights = w)", {"x": x, "y": y, "w": w})
    influences = (matrix.T * w * (y - matrix @ found[0])).T @ np.linalg.inv((matrix.T * w) @ matrix)
    assert_errors(found, np.sqrt(np.square(influences).sum(axis=0)))


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_generalized_linear_model_has_walds_interval(random, loss):
    x, matrix = design(random)
    y = random.poisson(np.exp(x / 4 - 2)) if loss == "poisson" else 1 * (random.logistic(size=N) < x / 2 - 5)
    found = ends(f"loss {loss}(y, features = x)", {"x": x, "y": y})
    variances = np.exp(matrix @ found[0]) if loss == "poisson" else stats.logistic.pdf(matrix @ found[0])
    assert_errors(found, np.sqrt(np.diag(np.linalg.inv((matrix.T * variances) @ matrix))))


@pytest.mark.parametrize("loss", ["quantile(y, 0.7, features = x)", "huber(y, 1, features = x)"])
def test_quantile_and_huber_regression_have_their_asymptotic_variances(random, loss):
    x, matrix = design(random)
    found = ends(f"loss {loss}", {"x": x, "y": x + random.standard_normal(N)})
    inside = 2 * stats.norm.cdf(1) - 1
    variance = 0.21 / stats.norm.pdf(stats.norm.ppf(0.7)) ** 2
    variance = (1 - 2 * stats.norm.pdf(1)) / inside**2 if "huber" in loss else variance
    assert_errors(found, np.sqrt(variance * np.diag(np.linalg.inv(matrix.T @ matrix))), 0.12)


def test_rows_in_time_have_the_long_run_variance_and_others_a_warning(random):
    data = pd.DataFrame({"t": np.arange(N), "y": signal.lfilter([1], [1, -0.7], random.standard_normal(N))})
    shuffled = data.sample(frac=1, random_state=0)
    assert_errors(ends("order time(t)\nloss squared(y)", shuffled)[:, 0], 1 / 0.3 / np.sqrt(N), 0.15)
    assert any("order time" in note for note in solve("loss squared(y)", data, intervals=True).warnings)
    assert not solve("loss squared(y)", shuffled, intervals=True).warnings


def test_a_prediction_from_few_rows_is_students(random):
    x, y = random.standard_normal((2, 12))
    fit = solve("loss squared(y, features = x)", pd.DataFrame({"x": x, "y": y}), intervals=True)
    matrix, new = np.column_stack([x, np.ones(12)]), np.array([3, 1])
    variance = np.linalg.lstsq(matrix, y)[1][0] / 10 * (1 + new @ np.linalg.solve(matrix.T @ matrix, new))
    with pytest.warns(match="few rows"):
        found = fit.predict(pd.DataFrame({"x": [3]}), level=0.9).iloc[0]
    assert found.y_upper - found.y_mean == pytest.approx(stats.t.ppf(0.95, 10) * np.sqrt(variance), rel=0.15)


def test_holes_that_depend_on_another_column_give_the_error_of_a_regression_estimate(random):
    x, y = pair(random, 0.3)
    seen = (x < 0) | (random.random(N) < 0.1)
    line = stats.linregress(x[seen] - x.mean(), y[seen])
    text = 'loss gaussian([x, y], mean = true, missing = "keep")'
    found = ends(text, {"x": x, "y": np.where(seen, y, np.nan)}, "mean")
    assert_errors(found[:, 1], np.hypot(line.intercept_stderr, line.slope * stats.sem(x)))


def test_a_median_under_unequal_noise_covers_in_small_strata(random):
    x, noise = random.standard_normal((2, 3 * N))
    data = {"s": np.arange(3 * N) % 100, "x": x, "y": noise * (0.2 + abs(x) ** 1.5)}
    _, lower, upper = ends("strata s = integers(s, 0, 99)\nloss quantile(y, 0.5, features = x)", data)[:, ::2]
    assert np.mean((lower < 0) & (upper > 0)) == pytest.approx(0.9, abs=0.06)


def test_a_plain_gaussian_has_the_p_value_of_a_chi_square(random):
    rows = pd.DataFrame(dict(zip("xy", pair(random), strict=True)))
    predicted = solve("loss gaussian([x, y])", rows).predict(rows)
    np.testing.assert_allclose(predicted.p_value, stats.chi2.sf(predicted.mahalanobis**2, 2))
