"""The paper's three models, on the files in ../shared."""

import subprocess
import sys

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import stratdsl
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.shard import Shard
from stratdsl.workflows.request import Request, read
from tests.benchmarks import algorithm
from tests.benchmarks.measure import SHARED, alone, best_solve, eigh_unit, megabytes, timed

MODELS = {"sectors": (2500, 9), "radar": (1000, 30), "weather": (366, 24)}


def load(name):
    return stratdsl.load(SHARED / "models" / f"{name}.strat")


def ours(name):
    model, units = load(name), []
    for _ in range(5):
        seconds, fit = best_solve(model.solve, 1)
        units.append((seconds, eigh_unit(*MODELS[name])))
    seconds, unit = np.min(units, axis=0)
    return {
        "units": seconds / unit,
        "first": units[0][0] / unit,
        "iterations": fit.iterations,
        "optimum": fit.objective,
    }


def transcription(name, optimum):
    with read(load(name)._program, Request()) as (compiler, plan):
        compiled = compiler.compile(plan)
    problem, data = compiled.problem, compiled.statistics.apply(lambda summary: summary)
    count, strengths = problem.graph.count, {term.name: term.strength for term in problem.regularizers}
    laplacian = problem.graph.incidence.T @ problem.graph.incidence
    inputs = (
        data.dense("moment", count),
        data.weights(count),
        laplacian,
        strengths["trace"],
        strengths.get("offdiag_l1", 0),
    )
    with threadpool_limits(1):
        seconds, (theta, iterations) = timed(lambda: algorithm.solve(*inputs))
    excess = Shard(problem, data, count, Serial()).objective(theta) - optimum
    quality = f"{excess:,.2f} above the optimum" if np.isfinite(excess) else "not semidefinite"
    return f"{seconds / eigh_unit(*MODELS[name]):,.0f} units, {iterations} iterations, {quality}"


def against_cvxpy():
    data = pd.read_csv(SHARED / "data" / "sectors.csv").eval("vix_bin = vix_bin // 5\nvolume_bin = volume_bin // 5")
    model = stratdsl.parse(load("sectors").text.replace("0, 49", "0, 9"))
    (theirs, reference), (seconds, fit) = (
        timed(lambda: model.solve(data, backend="cvxpy")),
        best_solve(lambda: model.solve(data)),
    )
    return (
        f"{theirs / seconds:,.0f} times ours; the objectives differ by {abs(reference.objective - fit.objective):.1g}"
    )


def whole_process():
    def seconds(*arguments):
        return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))[0]

    solve = "-m", "stratdsl", "solve", SHARED / "models" / "sectors.strat"
    whole, bare = np.min([(seconds(*solve), seconds("-c", "import numpy, pandas")) for _ in range(5)], axis=0)
    return f"{whole / bare:.1f} times `import numpy, pandas`"


def tuning():
    model = load("sectors_tuned")
    cold = np.median([timed(model.solve)[0] for _ in range(5)])
    seconds, fit = timed(model.tune)
    return f"{seconds / cold:.0f} cold solves, {len(fit.trials)} trials, test nll {fit.scores['test']['nll']:.3f}"


def stall(units, coupling=""):
    data = pd.read_csv(SHARED / "data" / "sectors.csv")
    data.iloc[:, 1:10] *= units
    model, params = stratdsl.parse(load("sectors").text + coupling), {"w_vix": 1, "w_volume": 1} if coupling else {}
    seconds, fit = best_solve(lambda: model.solve(data, params=params), 1)
    assert fit.status == "optimal"
    speed = f"{seconds / eigh_unit(2500, 9):,.0f} units ({seconds:.1f} s)"
    return f"{speed}, {fit.iterations} iterations, objective {fit.objective:.2f}"


def rows():
    for name in MODELS:
        found = alone(ours, name)
        speed = f"{found['units']:.1f} units ({found['first']:.1f} in a fresh process)"
        yield name, f"{speed}, {found['iterations']} iterations, {megabytes(found['peak'])}"
        yield f"{name}, by the paper's Algorithm 2.1", transcription(name, found["optimum"])
    yield "sectors on a 10 x 10 grid, by cvxpy", against_cvxpy()
    yield "`stratdsl solve` on sectors, whole process", whole_process()
    yield "`tune` on sectors, three params", tuning()
    yield "sectors with the returns times 1,000", stall(1000)
    yield "sectors with columns 1e6 apart", stall(np.logspace(-3, 3, 9))
    yield "the same under `coupling l1()`, with weights of 1", stall(np.logspace(-3, 3, 9), "coupling l1()")
