"""Intervals over strata: every loss, the ranges, the cautions, the saved fit, `compare` and predictions."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratdsl
from stratdsl.extend import ColumnName, RowLoss, register
from stratdsl.uncertainty import sampling
from tests.support import GRID, LOSS_CALLS, solve, table

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

PATH = "strata s = integers(s, 0, 7)\ngraph path(s, weight = {})\n"


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DRAWS", 50)
    monkeypatch.setattr(sampling, "MOST_COSTLY_DRAWS", 50)


def rows(count=600, seed=0):
    """Strata 6 and 7 are empty."""
    random = np.random.default_rng(seed)
    s, (x, z, noise) = random.integers(0, 6, count), random.standard_normal((3, count))
    y = (s > 2) * x + noise
    return pd.DataFrame({"t": np.arange(count), "s": s, "x": x, "z": z, "y": y, "n": random.poisson(1 + s)})


def widths(fit, what=None):
    found = fit.to_frame(what, level=0.9)
    return (found.upper - found.lower).to_numpy().reshape(fit.rows.size, -1)


@pytest.mark.parametrize("loss", [*LOSS_CALLS, 'student(a .. c, mean = true, missing = "keep")'])
def test_every_loss_has_intervals_about_its_values_that_are_saved(loss, tmp_path):
    data = table(200)
    data.loc[::7, "b"] = np.nan
    fit = solve(f"{GRID}loss {loss}", data, intervals=True)
    fit.save(tmp_path / "fit.npz")
    found = stratdsl.load_fit(tmp_path / "fit.npz").to_frame("theta", level=0.9)
    pd.testing.assert_frame_equal(found, fit.to_frame("theta", level=0.9))
    assert ((found.lower < found.value) & (found.value < found.upper) & np.isfinite(found.upper - found.lower)).all()


@pytest.mark.parametrize("arguments", ["30", "30, scale = 3", "30, order = 2"])
def test_a_gaussian_posterior_is_matched_in_each_stratum_and_in_a_difference(arguments, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DRAWS", 1000)
    data = rows(1200).assign(y=lambda own: own.z)
    fit = solve(PATH.format(arguments) + "loss squared(y)", data, intervals=True)
    steps = np.diff(np.eye(8), 2 if "order" in arguments else 1, axis=0)
    hessian = np.diag(2.0 * fit.rows) + (3 if "scale" in arguments else 30) * steps.T @ steps
    posterior, z = 2 * data.y.var() * np.linalg.inv(hessian), stats.norm.ppf(0.95)
    np.testing.assert_allclose(widths(fit)[:, 0], 2 * z * np.sqrt(np.diag(posterior)), rtol=0.12)
    assert widths(fit)[7] > widths(fit)[6] > 2 * widths(fit)[3]
    found, contrast = fit.compare("s=7", {"s": 6}).iloc[0], np.eye(8)[7] - np.eye(8)[6]
    assert found.difference == pytest.approx(found.a - found.b)
    assert found.upper - found.difference == pytest.approx(z * np.sqrt(contrast @ posterior @ contrast), rel=0.12)


@pytest.mark.parametrize("loss", ["gaussian(x .. y, mean = true)", "squared(y, features = [x, z])"])
def test_conjugate_gradients_agree_with_the_factorization(loss):
    """A full `rank` is the same problem, but is never factorized."""
    text = PATH.format("50, scale = 5") + f"loss {loss}\nregularize sum_squares(0.5)"
    direct = widths(solve(text, rows(), intervals=True))
    iterated = widths(solve(text + "\ncoupling laplacian(rank = 8)", rows(), intervals=True))
    np.testing.assert_allclose(iterated, direct, rtol=0.02)


def test_intervals_keep_to_their_range():
    data = rows(60).assign(y=lambda own: own.x + own.z / 20, n=lambda own: own.n * (own.s > 0))
    fit = solve(PATH.format(0.001) + "loss gaussian([x, y])", data, intervals=True)
    assert fit.to_frame("correlation", level=0.999)[["lower", "upper"]].abs().max().max() <= 1 + 1e-12
    assert (fit.to_frame("covariance", level=0.999).query("row == column").lower >= 0).all()
    text = "strata s = integers(s, 0, 7)\nloss poisson(n)"
    found = solve(text, data, intervals=True).to_frame(level=0.9)
    assert found.upper[0] == pytest.approx(2.7 / (data.s == 0).sum(), rel=0.1)
    assert (found.lower[7], found.upper[7]) == (0, np.inf)
    text = PATH.format(1) + "prepare standardize(z)\nloss squared(x, features = z)\nregularize nonnegative()"
    found = solve(text, data, intervals=True).to_frame(level=0.9).groupby("feature", observed=True).lower.min()
    assert found["z"] == pytest.approx(0, abs=1e-9) and found["(intercept)"] < -0.1


def test_a_pair_held_at_zero_has_no_width(tmp_path):
    (tmp_path / "pairs.csv").write_text("one,other\nx,z\n")
    text = PATH.format(30) + f'loss gaussian(x .. y)\nregularize zeros("{(tmp_path / "pairs.csv").as_posix()}")'
    found = widths(solve(text, rows(), intervals=True), "precision")
    assert not found[:, [1, 3]].any() and found[:, [0, 2, 5]].all()


@pytest.mark.parametrize(
    ("text", "caution"),
    [
        (PATH.format(30) + "loss gaussian(x .. y)\nregularize offdiag_l1(3)", "only a guide under `offdiag_l1`"),
        (PATH.format(5) + "loss squared(y, x)\ncoupling norm2()", "only a guide under the coupling `norm2`"),
        (PATH.format(5) + "loss squared(y, x)\ncoupling laplacian(rank = 3)", "`rank`"),
        (PATH.format(5) + "loss squared(y, x)\nregularize box(0, 0.5)", "on a boundary"),
        (PATH.format(1e5) + "loss squared(y, x)", "differ far more than the graph's weights allow"),
        ("strata s = integers(s, 0, 7)\nloss squared(y, x)", "2 strata span the whole range"),
        (PATH.format(1e5) + "loss squared(z)", "smoothed almost flat along `s`"),
        (PATH.format(5) + "loss squared(z * (1 + 4 * (s == 2)))", "noise is far larger than elsewhere in (s = 2),"),
        ("loss quantile(n, 0.5)", "tie with the quantile"),
        ("loss squared(y, x, weights = n)", "each weight in `n` for that many rows"),
    ],
)
def test_doubtful_intervals_say_so_when_made_and_when_used(text, caution):
    fit = solve(text, rows(), intervals=True)
    assert any(caution in note for note in fit.warnings)
    with pytest.warns(stratdsl.StratWarning) as caught:
        fit.to_frame(level=0.9)
    assert any(caution in str(note.message) for note in caught)


def test_an_interval_is_wider_at_a_peak_by_the_bias_that_smoothing_gives_it(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DRAWS", 1000)
    data = rows(1200).assign(y=lambda own: own.z + (own.s == 2) / 3)
    fit = solve(PATH.format(300) + "loss squared(y)", data, intervals=True)
    laplacian = 300 * (steps := np.diff(np.eye(8), axis=0)).T @ steps
    inverse, theta = np.linalg.inv(np.diag(2.0 * fit.rows) + laplacian), fit.to_frame().value.to_numpy()
    variances, bias = 2 * data.z.var() * np.diag(inverse), inverse @ laplacian @ theta
    assert bias[2] ** 2 > variances[2] / 3
    np.testing.assert_allclose(widths(fit)[:, 0], 2 * stats.norm.ppf(0.95) * np.sqrt(variances + bias**2), rtol=0.07)


def test_an_interval_under_l1_reaches_the_value_that_was_shrunk():
    data = rows().assign(y=lambda own: own.x + own.z)
    found = solve("loss squared(y, x)\nregularize l1(400)", data, intervals=True).to_frame(level=0.9).iloc[0]
    assert found.value < 0.8 and found.upper > 1


def test_a_users_loss_has_the_intervals_of_the_same_built_in_one():
    @register("own_mean")
    class Mean(RowLoss):
        c: ColumnName
        columns, names = property(lambda self: (self.c,)), ("mean",)

        def value(self, theta, values):
            return (theta - values)[:, 0] ** 2

        def gradient(self, theta, values):
            return 2 * (theta - values)

        def hessian(self, theta, values):
            return np.full((len(theta), 1, 1), 2.0)

    own, built_in = (
        solve(PATH.format(9) + f"loss {name}(y)", rows(), intervals=True) for name in ("own_mean", "squared")
    )
    np.testing.assert_allclose(widths(own), widths(built_in), rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "given"),
    [
        ("loss gaussian([x, y], mean = true)", "x"),
        ("order time(t)\nprepare track([x, y])\nloss student([x, y], df = 30)", None),
        ("loss squared(y, x)", None),
    ],
)
@pytest.mark.parametrize("intervals", [False, True])
def test_prediction_intervals_hold_new_rows_as_often_as_they_say(text, given, intervals):
    fit = solve(PATH.format(10) + text, rows(), intervals=intervals)
    new = rows(1000, 1).assign(t=lambda own: own.t + 600)
    found = fit.predict(new, given, level=0.8)
    assert ((found.y_lower <= new.y) & (new.y <= found.y_upper)).mean() == pytest.approx(0.8, abs=0.04)


def test_a_counts_prediction_interval_is_its_distributions_and_widens_with_overdispersion():
    data = rows().assign(m=40, n=lambda own: np.random.default_rng(0).binomial(40, stats.norm.cdf(own.x / 2)))
    for loss, distribution in (
        ("poisson(n)", stats.poisson(data.n.mean())),
        ("bernoulli(n, trials = m)", stats.binom(40, data.n.mean() / 40)),
    ):
        plain, full = (solve(f"loss {loss}", data, intervals=own).predict(data, level=0.9) for own in (False, True))
        assert plain[["n_lower", "n_upper"]].iloc[0].tolist() == distribution.ppf([0.05, 0.95]).tolist()
        assert 0.86 < data.n.between(full.n_lower, full.n_upper).mean() < 0.96


def test_the_command_line_tunes_exports_compares_and_predicts(run, tmp_path):
    model, data, fit = (tmp_path / name for name in ("m.strat", "rows.csv", "fit.npz"))
    rows().to_csv(data, index=False)
    model.write_text(
        'data "rows.csv"\nsplit random(train = 0.8, validate = 0.2)\nparam w = 9 in 1 .. 99\n'
        + PATH.format("w")
        + "loss squared(y, x)"
    )
    assert (
        run("tune", model, "--trials", 3, "--no-cross-check", "--intervals", "--out", fit, "--json").json["intervals"][
            "draws"
        ]
        == 50
    )
    assert run("export", fit, "--level", 0.9).out.startswith("s,feature,target,value,lower,upper\n")
    assert pd.read_csv(io.StringIO(run("compare", fit, "s=5", "s=0").out)).differs.tolist() == [True, False]
    assert "y_mean,y_lower,y_upper" in run("predict", fit, data, "--level", 0.5).out
    for arguments, message in [
        (("export", fit, "--level", 90), "such as 0.9, not"),
        (("compare", fit, "s=5", "hour=1"), "no factor `hour`"),
        (("compare", fit, "s=5", "s=Monday"), "is not a level of `s`"),
        (("compare", fit, "s=5", "s=1,s=2"), "give each factor once"),
        (("compare", fit, "s=5", "s=1", "--what", "correlation"), "has no `correlation`"),
    ]:
        ran = run(*arguments)
        assert (ran.status, ran.out) == (2, "") and message in ran.err


def test_what_has_no_meaning_is_refused():
    with pytest.raises(stratdsl.StratError, match="again with --intervals"):
        solve("loss squared(y)", rows()).to_frame(level=0.9)
    with pytest.raises(stratdsl.StratError, match=r"fit the levels 0\.05 and 0\.95"):
        solve("loss quantile(y, 0.5)", rows()).predict(rows(), level=0.9)
    with pytest.raises(stratdsl.StratError, match="predicts a class"):
        solve("loss categorical(s)", rows()).predict(rows(), level=0.9)
