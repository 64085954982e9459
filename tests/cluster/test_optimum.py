"""A cluster finds the optimum that this machine finds."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import stratdsl
from stratdsl.solvers.solve import Settings
from stratdsl.workflows.request import Request, read
from tests import support
from tests.cluster.support import GAUSSIAN, GRID, assert_same_optimum, make_frame

BY_LOSS = {
    "gaussian": "loss gaussian([x, y, z], mean = true)\nregularize offdiag_l1(2) + shrink(1)",
    "squared": "loss squared(y, features = [x, z])\nregularize group_l1(20)",
    "logistic": "loss logistic(yes, features = [x, y])\nregularize sum_squares(0.1)",
    "categorical": "loss categorical(kind)",
    # One entry per stratum leaves a rank with no part in the consensus step.
    "bernoulli": "loss bernoulli(yes)",
    "poisson": "loss poisson(n)",
}
LAGGED = "strata q = quantiles(trailing_mean(x, 3), 3)\ngraph path(q)\nloss gaussian([x, y])"
# A coupling never sees how the rows were read, so these take a frame, which is one block to scan.
BY_COUPLING = {
    "l1": GAUSSIAN + "coupling l1()",
    "l1 off the diagonal": GAUSSIAN + "coupling l1(diagonal = false)",
    "norm2": GAUSSIAN + "coupling norm2()",
    "l1 on a scalar": GRID + "loss poisson(n)\ncoupling l1()",
    "norm2 on a scalar": GRID + "loss bernoulli(yes)\ncoupling norm2()",
    "limited rank": GAUSSIAN + "coupling laplacian(rank = 5)",
    "scale and second differences": "strata a = integers(a, 0, 5)\ngraph path(a, 50, scale = 2, order = 2)\n"
    "loss gaussian([x, y, z], mean = true)",
    "an intercept of its own": "strata a = integers(a, 0, 5)\ngraph path(a, 50, scale = 0)\nloss logistic(yes, x)",
}
BY_ROWS = {
    "one stratum": "loss gaussian([x, y, z])",
    "no graph": "strata kind = categories(kind)\nloss squared(y, features = x)",
    "strata with no rows": "strata a = integers(a, 0, 40)\ngraph path(a)\nloss logistic(yes, features = x)",
    "across files": """
        split random(0.6, 0.2, 0.2, seed = 3)
        strata q = quantiles(lag(x, 4), 3)
        strata m = quantiles(trailing_mean(y, 5), 4)
        graph path(q) * path(m)
        prepare winsorize([x, y])
        prepare standardize([x, y])
        loss gaussian([x, y], weights = n)
    """,
    "earlier rows of a group": "order time(t, by = kind)\n" + LAGGED,
    "earlier rows after a sort": "order time(z, by = kind)\n" + LAGGED,
    "an estimated size": "strata b = integers(b, 0, 3)\ngraph path(b)\nloss negative_binomial(n)",
    "in time order": GAUSSIAN + "split chronological(t, 0.3, 0.3, 0.4)",
}
MODELS = {name: GRID + text for name, text in BY_LOSS.items()} | BY_COUPLING | BY_ROWS


@pytest.mark.parametrize("name", [name for name in support.LOSS_CASES if name not in BY_LOSS])
def test_every_other_loss_gives_the_local_optimum(client, name):
    text, data = f"{support.GRID}loss {support.LOSS_CASES[name][0]}\nregularize sum_squares(0.1)", support.table()
    assert_same_optimum(support.solve(text, data, scheduler=client), support.solve(text, data))


@pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
@pytest.mark.parametrize("name", MODELS)
def test_each_model_gives_the_local_optimum(client, files, frame, name):
    model, data = stratdsl.parse(MODELS[name]), frame if name in BY_COUPLING else files
    fit, local = model.solve(data, scheduler=client), model.solve(data)
    assert_same_optimum(fit, local)
    assert fit.warnings == local.warnings


def test_a_frame_of_several_blocks_with_large_arguments(client, frame, monkeypatch):
    from stratdsl.runtime.cluster.workers import Workers

    sent, scatter = [], Workers.scatter
    monkeypatch.setattr(Workers, "scatter", lambda *own: sent.append(type(own[-1]).__name__) or scatter(*own))
    monkeypatch.setattr("stratdsl.data.readers.table.BATCH_ROWS", 500)
    monkeypatch.setattr("stratdsl.runtime.cluster.workers.INLINE_BYTES", 0)
    model = stratdsl.parse(GAUSSIAN + "split random(0.9, test = 0.1)")
    assert_same_optimum(model.solve(frame, scheduler=client), model.solve(frame))
    assert sent.count("Reply") == 2  # the blocks
    assert "Pickled" in sent


def test_an_address_a_relative_path_and_a_graph(client, processes, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("rows.csv", index=False)
    model = stratdsl.parse("strata kind = categories(kind)\nloss poisson(n)")
    given = {"data": "rows.csv", "graphs": {"kind": nx.path_graph("prq")}}
    assert_same_optimum(model.solve(**given, scheduler=processes.address), model.solve(**given))


def test_one_worker_finishes_a_stalled_solve(client, tmp_path):
    frame = make_frame(30).assign(x=lambda rows: rows.x * 1e3, z=lambda rows: rows.z / 1e3)
    model = stratdsl.parse(GAUSSIAN.replace("= 3)", "= 1e12)").replace("= 2)", "= 1e-3)") + "coupling l1()")
    # Too few iterations for the interior-point method to be tried.
    with pytest.warns(stratdsl.StratWarning, match="not converged"):
        stalled = model.solve(frame, max_iterations=199)
    assert (stalled.status, stalled.to_dict()["solvers"]) == ("max_iterations", ["admm"])
    fit, local = model.solve(frame, scheduler=client, max_iterations=400), model.solve(frame)
    assert fit.status == "optimal"
    assert local.lower_bound <= fit.objective <= local.objective + 1e-6 * 90
    fit.save(tmp_path / "fit.npz")
    assert stratdsl.load_fit(tmp_path / "fit.npz").to_dict()["solvers"] == ["admm", "interior_point"]


def test_the_cross_check_runs_on_a_worker(client, frame):
    fit = stratdsl.parse(MODELS["poisson"]).solve(frame, scheduler=client, cross_check=True)
    assert fit.cross_check["verdict"] == "agree"


def test_solves_can_share_single_threaded_workers(client, frame):
    models = [stratdsl.parse(MODELS[name]) for name in ("l1", "norm2", "gaussian")]
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda model: model.solve(frame, scheduler=client), models))
    for fit, model in zip(fits, models, strict=True):
        assert_same_optimum(fit, model.solve(frame))


def test_workers_hold_only_their_own_strata_and_progress_arrives(client, files):
    request = Request(files, scheduler=client)
    with read(stratdsl.parse(GAUSSIAN)._program, request) as (compiler, plan):
        compiled, seen = compiler.compile(plan), []
        solution = compiled.statistics.solve(compiled.problem, Settings(), watcher=seen.append)
        held = client.run(_strata_held)
    assert [set(counts) for counts in held.values()] == [{12}, {12}]
    assert np.diff(compiled.statistics.sent).min() >= 24 * 6 * 4
    assert seen[-1] == solution.history[-1]
    assert (np.diff([point.iteration for point in seen]) > 0).all()


def _strata_held(dask_worker):
    values = [getattr(reply, "value", None) for reply in dask_worker.data.values()]
    return [len(value.strata) for value in values if hasattr(value, "strata")]


SCRIPT = """
import functools, sys
import numpy as np, psutil, stratdsl
from stratdsl.extend import ColumnName, Regularizer, RowLoss, Weight, register
from tests import support
from tests.cluster.support import GRID, assert_same_optimum, make_frame

@register("huber")
class Location(RowLoss):
    c: ColumnName
    names = ("centre",)
    columns = functools.cached_property(lambda self: (self.c,))
    def value(self, theta, values): return np.square(theta - values)[:, 0]
    def gradient(self, theta, values): return 2 * (theta - values)
    def hessian(self, theta, values): return np.full((len(theta), 1, 1), 2.0)

@register("zeros")
class Ridge(Regularizer):
    g: Weight
    def value(self, theta): return self.g * float(np.square(theta).sum())
    def prox(self, v, step): return v / (1 + 2 * self.g * step)
    def conjugate(self, y): return y, float(np.square(y).sum()) / (4 * self.g)

stratdsl.parse(GRID + "loss poisson(n)").solve(make_frame())
assert "distributed" not in sys.modules
model = stratdsl.parse(GRID + "param g = 1 in 0.1 .. 10\\nloss huber(y)\\nregularize zeros(g)")
fit = model.tune(make_frame(), folds=2, trials=2, scheduler="local")
assert fit._record.scores.pop("cross_validation")["rows"]
assert_same_optimum(fit, model.solve(make_frame(), fit.params))
assert not psutil.Process().children()
"""


def test_a_script_with_its_own_terms_and_no_main_guard_starts_a_quiet_cluster(tmp_path, request, monkeypatch):
    pytest.importorskip("distributed")
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    command = [sys.executable, "-W", "ignore:the best", "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_em_takes_the_same_steps(client):
    text = f'{support.GRID}prepare whiten(a .. c)\nloss student(a .. c, mean = true, missing = "keep")'
    data = support.table().assign(c=lambda own: own.c.where(own.index % 4 > 0))
    here, there = support.solve(text, data), support.solve(text, data, scheduler=client)
    assert here.status == there.status == "stationary" and there.df == pytest.approx(here.df, rel=0.01)
    assert there.objective == pytest.approx(here.objective, abs=2e-6 * support.scale(here))
