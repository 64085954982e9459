"""`param w = auto`, the gradient behind it, and `refit`."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.compiler.program import Program
from stratdsl.language.diagnostics import Document
from stratdsl.sklearn import StratifiedModel
from stratdsl.solvers import sensitivity
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning import gradient, trials
from stratdsl.workflows.tuning.descent import descend
from tests.support import LOSS_CALLS, refusal, solve, table

HEAD = "split column(fold)\nparam w = auto\nstrata k = integers(k, 0, 11)\ngraph path(k, weight = w)\n"
GAUSSIAN = HEAD + "loss gaussian([a, b])\n"


def rows(count=600, unit=1.0):
    """Everything changes along k, and nothing along `noise`."""
    random = np.random.default_rng(3)
    k = random.integers(0, 12, count)
    wave, (a, b, c) = np.sin(k / 2), random.standard_normal((3, count))
    return (
        pd.DataFrame({"a": a * np.exp(wave / 2), "b": b + a * wave, "y": a * wave + c})
        .mul(unit)
        .assign(
            k=k,
            noise=random.integers(0, 5, count),
            n=random.poisson(np.exp(wave)),
            yes=(2 * wave + c > 0).astype(int),
            fold=np.resize(["train", "validate", "train", "test"], count),
        )
    )


def tune(text, data, **options):
    with warnings.catch_warnings(action="ignore", category=stratdsl.StratWarning):
        return stratdsl.parse(text).tune(data, **options)


def validated(fit):
    return next(value for name, value in fit.scores["validate"].items() if name != "rows")


REGULARIZED = [
    "gaussian(a .. c)\nregularize shrink(g) + trace(g)",
    "gaussian(a .. c, mean = true)\nregularize shrink(g)",
    "squared(y, a .. c)\nregularize differences(g) + box(-50, 50)",
    "gaussian(a .. c)\nprepare winsorize(a .. c, 0.05, 0.95)\nprepare whiten(a .. c)\nregularize sum_squares(g)",
]


@pytest.mark.parametrize("loss", [f"{call}\nregularize sum_squares(g)" for call in LOSS_CALLS] + REGULARIZED)
@pytest.mark.usefixtures("common_models_once")
def test_the_gradient_is_that_of_differences(loss, monkeypatch):
    monkeypatch.setattr(trials, "TOLERANCE", 1e-12)
    monkeypatch.setattr(gradient, "sensitivity", lambda *a, **k: sensitivity.sensitivity(*a, **k, tol=1e-6))
    text = (
        "split random(0.6, 0.4)\nparam u = 9\nparam g = 0.5\n"
        "strata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 2)\n"
        f"graph path(i, weight = u) * cycle(j, weight = 5)\nsolver admm(tol = 1e-11)\nloss {loss}"
    )
    data = table(150)
    data.loc[:9, ["i", "j"]] = 1 if "mean" not in loss else 0
    program = Program.of(Document(text))
    with read(program, Request(data)) as (compiler, plan):
        runs = trials.Trials(compiler)

        def at(name, factor):
            return program.plan({name: factor * plan.params[name]}, compiler.header)

        found = runs.attempt(plan, None, [at(name, 1.02) for name in "ug"])
        if any(kinked in loss for kinked in ("quantile", "huber")):
            assert found.changes is None
            return
        wanted = [runs.attempt(at(n, 1.01), None).loss - runs.attempt(at(n, 0.99), None).loss for n in "ug"]
    if "student" in loss or "keep" in loss:  # EM's convex problem overstates the curvature
        assert found.changes == pytest.approx(wanted, rel=0.35, abs=1e-3)
    else:
        assert found.changes == pytest.approx(wanted, rel=0.03, abs=1e-4)


@pytest.mark.parametrize(
    "rest",
    [
        "loss gaussian([a, b])",
        "loss squared(y, a)",
        "loss poisson(n)",
        "loss logistic(yes, a)",
        "loss gaussian([a, b])\ncoupling l1()",
        "loss squared(y, a)\ncoupling norm2()",
        "loss squared(y, a)\ncoupling laplacian(rank = 5)",
        "loss gaussian([a, b])\nregularize offdiag_l1(0.5)",
    ],
)
def test_auto_is_as_good_as_a_grid(rest):
    data = rows()
    fit = solve(HEAD + rest, data)
    grid = [validated(solve(HEAD + rest, data, params={"w": w})) for w in np.geomspace(0.3, 300, 7)]
    assert validated(fit) <= min(grid) + 1e-3 < max(grid)
    assert fit.factors["k"]["matters"]
    assert 2 < fit.factors["k"]["edf"] <= 12


@pytest.mark.parametrize(
    "rest",
    [
        "loss gaussian([a, b])\nregularize trace(g)",
        "loss gaussian([a, b])\nregularize offdiag_l1(g)\ncoupling l1()",
        "loss squared(y, a, intercept = false)\nregularize sum_squares(g)",
    ],
)
def test_the_fit_is_the_same_in_any_units(rest):
    def gain(unit):
        test = tune(HEAD + "param g = auto\n" + rest, rows(unit=unit), trials=10).scores["test"]
        return test["common_nll"] - test["nll"] if "nll" in test else np.log(test["common_rmse"] / test["rmse"])

    plain = gain(1)
    assert plain > 0.05
    assert [gain(1e-5), gain(1e4)] == pytest.approx([plain, plain], abs=2e-3)


def test_scale_and_second_differences_on_one_thread_or_two(override):
    override(entries_per_thread=1)
    text = GAUSSIAN.replace("weight = w", "weight = w, scale = s, order = 2") + "param s = auto"
    one, two = (solve(text, rows(), threads=threads) for threads in (1, 2))
    assert one.params == pytest.approx(two.params, rel=0.02)
    assert len(one.trials) <= 10
    for name, factor in [("w", 0.3), ("w", 3), ("s", 0.3), ("s", 3)]:
        beside = solve(text, rows(), params=one.params | {name: factor * one.params[name]})
        assert validated(one) < validated(beside) + 1e-3


def test_test_rows_have_no_say():
    data = rows()
    other = data.assign(a=data.a.mask(data.fold == "test", 7 * data.b))
    for folds in (None, 2):
        assert tune(GAUSSIAN, data, folds=folds).trials == tune(GAUSSIAN, other, folds=folds).trials


def test_without_validation_rows_it_cross_validates_and_says_so():
    fit = solve(GAUSSIAN.replace("split column(fold)", ""), rows())
    assert "chose w by 5-fold cross-validation" in repr(fit)
    assert fit.scores["train"]["rows"] == 600


@pytest.mark.parametrize(("gain", "done"), [(1e-4, True), (0.1, False)])
def test_a_lost_gradient_calls_for_another_search_only_while_steps_gain(gain, done):
    ends = np.array([-9.0]), np.array([9.0])
    assert descend(lambda x: (1 - gain, None), np.zeros(1), (1.0, np.array([gain])), *ends, 1e-6, 9) is done


def test_a_fold_whose_rows_all_have_new_levels_fails_no_trial():
    data = rows(5).assign(k=["p", "p", "p", "p", "q"])
    text = "param w = auto\nstrata k = categories(k)\ngraph complete(k, weight = w)\nloss squared(y)"
    assert {trial["status"] for trial in solve(text, data).to_dict()["trials"]} == {"optimal"}


@pytest.mark.parametrize(
    "rest",
    [
        "loss student([a, b])",
        'loss gaussian([a, holed], missing = "keep")',
        "loss gaussian(z)",
        "loss quantile(y, 0.7, features = a)",
        "loss huber(y, 1, features = a)",
        "loss gaussian([a, b])\nprepare track([a, b])",
    ],
)
def test_other_losses_and_arithmetic_on_the_param(rest):
    data = rows(400).assign(z=lambda own: own.a * np.exp(1j * own.y), holed=lambda own: own.b.mask(own.noise == 0))
    text = HEAD.replace("weight = w", "weight = 1e6 / w^2") + rest
    fit = solve(text, data)
    beside = [validated(solve(text, data, params={"w": factor * fit.params["w"]})) for factor in (1 / 3, 3)]
    assert validated(fit) <= min(beside) + 1e-3
    assert validated(fit) < max(beside) - 1e-3  # or else the weight would not matter


def test_it_says_which_factor_does_not_matter():
    text = GAUSSIAN.replace("weight = w)", "weight = w) * complete(z, weight = v)")
    fit = solve(text + "param v = auto\nstrata z = categories(noise)", rows())
    assert [own["matters"] for own in fit.factors.values()] == [True, False]
    assert fit.factors["z"]["edf"] < 2
    assert "The factor `z` does not matter" in repr(fit)


def test_degrees_of_freedom_are_the_trace_of_the_smoother():
    data = rows().assign(y=lambda own: own.y + np.sin(own.k / 2))
    fit = solve(HEAD + "loss squared(y)", data)
    curvature, differences = 2 * np.diag(fit.rows.astype(float)), np.diff(np.eye(12), axis=0)
    smoother = np.linalg.solve(curvature + fit.params["w"] * differences.T @ differences, curvature)
    assert fit.factors["k"]["edf"] == pytest.approx(np.trace(smoother), rel=1e-6)


def test_beside_params_with_ranges():
    text = GAUSSIAN.replace("integers(k, 0, 11)", "quantiles(k, n)") + "param n = 2 in 2 .. 8\n"
    text += "param r = 5 in 0.01 .. 10\nregularize shrink(r)"
    solved, tuned = solve(text, rows()), tune(text, rows(), trials=25)
    assert (solved.params["n"], solved.params["r"]) == (2, 5)
    assert tuned.params["n"] > 3
    assert 0.01 <= tuned.params["r"] < 5
    assert len(tuned.trials) <= 25
    assert validated(tuned) < validated(solved) - 0.02


def test_a_range_bounds_an_auto_param():
    fit = solve(GAUSSIAN.replace("auto", "auto in 500 .. 900"), rows())
    assert fit.params == {"w": 500}
    assert any("lower end" in warning for warning in fit.warnings)


def test_what_cannot_be_auto_is_refused():
    message = refusal(GAUSSIAN.replace("integers(k, 0, 11)", "quantiles(k, n)") + "param n = auto", rows())
    assert "`n` is `auto`" in message
    assert "quantiles(k, n)" in message
    with pytest.raises(stratdsl.StratError, match="`w` is `auto`"):
        stratdsl.parse(GAUSSIAN).to_cvxpy(rows())


def test_a_param_named_auto_is_still_a_param():
    fit = solve(GAUSSIAN + "param auto = 3", rows())
    assert (fit.params["w"], fit.trials) == (3, [])


def test_refit_trains_on_the_validation_rows_and_does_not_score_them():
    data = rows()
    fit = tune(GAUSSIAN, data, refit=True)
    by_hand = solve(GAUSSIAN, data.replace({"fold": {"validate": "train"}}), params=fit.params)
    assert fit.params == tune(GAUSSIAN, data).params
    assert fit.scores == by_hand.scores
    assert list(fit.scores) == ["train", "test"]


def test_the_written_model_the_saved_fit_and_the_report_have_the_values(tmp_path, run):
    rows().to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "m.strat").write_text(f'data "rows.csv"\n{GAUSSIAN}')
    assert "w = auto (from " in run("check", tmp_path / "m.strat").out
    found = run(
        "tune", tmp_path / "m.strat", "--write", tmp_path / "t.strat", "--out", tmp_path / "f.npz", "--json"
    ).json
    line = f"param w = {found['params']['w']:g}\n"
    assert line in (tmp_path / "t.strat").read_text()
    again = run("solve", tmp_path / "t.strat", "--json").json
    assert (again["scores"], "trials" in again) == (found["scores"], False)
    saved = stratdsl.load_fit(tmp_path / "f.npz")
    assert saved.factors == found["factors"]
    saved.report(tmp_path / "r.html")
    assert line in (tmp_path / "r.html").read_text()


def test_the_estimator_chooses_within_its_own_rows():
    estimator = StratifiedModel(HEAD + "loss squared(y, a)")
    assert "params__w" not in estimator.get_params()
    assert estimator.fit(rows()).fit_.trials
    assert not estimator.set_params(w=3).fit(rows()).fit_.trials


def test_the_descent_leaves_a_plateau_and_reports_a_misleading_gradient():
    seen = []

    def evaluate(x, sign=1):
        seen.append(x)
        wells = np.array([1, 0.01]) * np.exp(-np.square(x - [3, -6]) / 18)
        return -wells.sum(), sign * wells * (x - [3, -6]) / 9

    start, bound = np.zeros(2), np.full(2, 20.0)
    assert descend(evaluate, start, evaluate(start), -bound, bound, 1e-6, 30)
    assert seen[-1] == pytest.approx([3, -6], abs=0.1)
    assert not descend(lambda x: evaluate(x, -1), start, evaluate(start, -1), -bound, bound, 1e-6, 30)


def test_there_is_a_gradient_where_strata_differ_greatly_in_size():
    """The adjoint's preconditioner has the common model's curvature, which suits none of these strata."""
    random, k = np.random.default_rng(0), np.arange(1800) % 30
    sizes = np.exp(random.uniform(-2.5, 2.5, (30, 4)))
    data = pd.DataFrame(random.standard_normal((len(k), 4)) * sizes[k], columns=list("abcd")).assign(k=k)
    text = (
        "split random(0.6, 0.4)\nparam w = 1e-4\nstrata k = categories(k)\ngraph complete(k, weight = w)\n"
        "prepare whiten(a .. d)\nloss gaussian(a .. d, mean = true)\nsolver admm(tol = 1e-9)"
    )
    program = Program.of(Document(text))
    with read(program, Request(data)) as (compiler, plan):
        runs = trials.Trials(compiler)
        lower, upper, further = (program.plan({"w": 1e-4 * factor}, compiler.header) for factor in (0.9, 1.1, 1.2))
        wanted = runs.attempt(upper, None).loss - runs.attempt(lower, None).loss
        assert runs.attempt(plan, None, [further]).changes == pytest.approx([wanted], rel=0.1)


def test_second_differences_choose_alike_with_and_without_eigenvectors():
    random, chosen = np.random.default_rng(2), []
    place = random.random(3000)
    data = pd.DataFrame({"y": np.sin(2 * np.pi * place) / 2 + random.normal(size=3000)})
    for levels in (500, 1500):
        text = HEAD.replace("11", str(levels - 1)).replace("= w)", "= w, order = 2)") + "loss squared(y)"
        fit = solve(text, data.assign(k=(place * levels).astype(int), fold=np.resize(["train", "validate"], 3000)))
        assert fit.warnings == []
        chosen.append(fit.params["w"] / levels**3)  # the weight on the integral of the squared second derivative
    assert chosen[1] == pytest.approx(chosen[0], rel=0.5)


def test_a_search_that_ends_at_a_limit_says_so_and_its_advice_goes_further():
    """The validation rows have the opposite slope, so no ridge is too strong."""
    x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    trains = np.arange(len(x)) < 150
    data = pd.DataFrame({"x": x, "y": np.where(trains, x, -x) + noise, "fold": np.where(trains, "train", "validate")})
    text = "split column(fold)\nparam g = auto\nloss squared(y, x)\nregularize sum_squares(g)"
    capped = solve(text, data)
    (warning,) = capped.warnings
    assert "upper end of what `auto` searched" in warning
    assert validated(solve(text.replace("param g = auto", warning.split("`")[-2]), data)) < 0.9 * validated(capped)


def test_a_search_that_runs_out_of_its_default_trials_says_so():
    """The best weight lies at the end of a narrow valley in six params."""
    params = "\n".join(f"param p{j} = 0 in -2 .. 2" for j in range(6))
    valley = " + ".join(f"3000 * (p{j} - p{j + 1}) * (p{j} - p{j + 1})" for j in range(5))
    weight = f"10 + {valley} + 1000 * (p0 - 1) * (p0 - 1)"
    text = HEAD.replace("param w = auto", params).replace("= w)", f"= {weight})") + "loss poisson(n)"
    assert "default limit of 70 trials" in tune(text, rows()).warnings[0]
    assert tune(GAUSSIAN, rows(), trials=1).warnings == []
    assert tune(GAUSSIAN, rows()).warnings == []
