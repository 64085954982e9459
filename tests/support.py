"""Data and shortcuts that several test files use."""

import contextlib
import functools
import itertools
import json
import os
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import stratdsl

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
QUICKSTART = ROOT / "models" / "quickstart" / "weather.strat"

needs_shared = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the real data in ../shared is absent")

LOSS_CASES = {
    "gaussian": ["gaussian(a .. c)", "gaussian(a .. c, mean = true, weights = w)"],
    "squared": ["squared([y, y2], a .. c)", "squared(y, a .. c, intercept = false, weights = w)"],
    "logistic": ["logistic(yes, a .. c, weights = w)", "logistic(kind, a .. c)", "logistic(n, a .. c, trials = m)"],
    "poisson": ["poisson(n, weights = w)", "poisson(n, exposure = w)", "poisson(n, features = a .. c, exposure = w)"],
    "negative_binomial": ["negative_binomial(n, 2.5, features = a .. c, exposure = w)"],
    "bernoulli": ["bernoulli(yes, weights = w)", "bernoulli(n, trials = m)"],
    "quantile": ["quantile(y, 0.7, a .. c, weights = w)"],
    "huber": ["huber(y, 0.8, a .. c, weights = w)"],
    "categorical": ["categorical(kind, weights = w)"],
}
CANNOT_SAMPLE = ("quantile", "huber")
LOSS_CALLS = [call for calls in LOSS_CASES.values() for call in calls]
# Calls that differ only in how they count their rows or targets, and so take turns in meeting another feature.
_ALIKE = [
    LOSS_CASES["squared"],
    LOSS_CASES["bernoulli"],
    [call for call in LOSS_CASES["logistic"] if "kind" not in call],
    [call for call in LOSS_CASES["poisson"] if "features" not in call],
]
LOSS_GROUPS = _ALIKE + [[call] for call in LOSS_CALLS if not any(call in group for group in _ALIKE)]

GRID = """
strata i = integers(i, 0, 2)
strata j = integers(j, 0, 2)
graph path(i, weight = 2) * cycle(j, weight = 0.7)
"""


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


def all_pairs(*factors, including=()):
    """Cases in which each level of a factor meets each level of every other. They start with those `including`."""

    def pairs(case):
        return set(itertools.combinations(enumerate(case), 2))

    candidates, cases = {case: pairs(case) for case in itertools.product(*factors)}, list(including)
    unmet = set().union(*candidates.values()).difference(*map(pairs, cases))
    while unmet:
        # Among equals, the one that repeats the fewest pairs, which spreads the smaller factors evenly.
        met = Counter(pair for case in cases for pair in candidates[case])
        cases.append(
            max(candidates, key=lambda own: (len(candidates[own] & unmet), -sum(map(met.__getitem__, candidates[own]))))
        )
        unmet -= candidates[cases[-1]]
    return cases


def each_loss_with(levels):
    """Cases (loss, level) in which each level meets one call of every group in LOSS_GROUPS."""
    return [case for group in LOSS_GROUPS for case in zip(itertools.cycle(group), levels)]


def in_turn(cases, levels):
    """Each case once, with the next of the levels added to it."""
    return [(*case, level) for case, level in zip(cases, itertools.cycle(levels))]


@contextlib.contextmanager
def on_one_core():
    """Keeps this thread, and all that it starts meanwhile, on one core. A fit's default number of threads is unchanged.

    Processes that mostly wake one another then take a third less CPU time.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores, turn = sorted(os.sched_getaffinity(0)), int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as stack:
        patch.setattr("stratdsl.runtime.machine.available_cores", lambda: len(cores))
        stack.callback(os.sched_setaffinity, 0, cores)
        os.sched_setaffinity(0, [cores[turn % len(cores)]])
        yield


def table(rows=90, seed=0):
    """Columns for every loss, on the strata of GRID. Stratum (1, 1) is empty, and (2, 2) has one row."""
    return _table(rows, seed).copy()


@functools.cache
def _table(rows, seed):
    random = np.random.default_rng(seed)
    cells = np.r_[8, random.choice([0, 1, 2, 3, 5, 6, 7], rows - 1)]
    x = random.standard_normal((rows, 3)) @ [[1, 0.5, 0], [0, 1, 0.4], [0, 0, 1]] * (0.7 + cells / 10)[:, None] + 0.2
    y = x @ [1, -0.5, 0] * (1 + cells / 8) + random.standard_normal(rows)
    return pd.DataFrame(x, columns=list("abc")).assign(
        i=cells // 3,
        j=cells % 3,
        y=y,
        y2=x[:, 2] + random.standard_normal(rows) + 3,
        yes=(y + 2 * random.standard_normal(rows) > 0).astype(int),
        kind=np.array(["low", "mid", "top"])[np.digitize(y + 2 * random.standard_normal(rows), [-1, 1])],
        n=random.poisson(0.5 + cells / 3),
        w=random.uniform(0.5, 1.5, rows),
        m=lambda own: own.n + random.integers(1, 4, rows),
    )


def solve(text, data=None, **options):
    """Warnings stay in `fit.warnings`."""
    with warnings.catch_warnings(action="ignore", category=stratdsl.StratWarning):
        return _parsed(text, Path.cwd()).solve(data, **options)


@functools.lru_cache(64)
def _parsed(text, folder):
    """Many tests solve one model in several ways. Its paths start from the folder in which it was parsed."""
    return stratdsl.parse(text)


def refusal(text, data=None, **options):
    with pytest.raises(stratdsl.StratError) as caught:
        solve(text, data, **options)
    return str(caught.value)


def scale(fit):
    return fit._record.scale


def assert_certified(fit, tol=1e-6):
    assert fit.status == "optimal"
    assert 0 <= fit.objective - fit.lower_bound <= tol * scale(fit)


def assert_backends_agree(text, data, unique=False, **options):
    """Where the default is Newton's method, ADMM is held to the same."""
    theirs = solve(text, data, backend="cvxpy", **options)
    assert theirs.status == "optimal"
    ours = _assert_agrees(theirs, text, data, unique, options)
    if "newton" in ours._record.solvers:
        _assert_agrees(theirs, text, data, unique, options | {"backend": "admm"})
    return ours


def _assert_agrees(theirs, text, data, unique, options):
    ours = solve(text, data, **options)
    assert_certified(ours)
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-5 * scale(ours))
    # cvxpy's objective is that of a feasible point, so no valid bound can be above it.
    assert ours.lower_bound <= theirs.objective + 1e-9 * scale(ours)
    if unique:
        close = solve(text, data, tol=1e-10, **options).theta
        if "coupling l1()" in text and getattr(ours._record.recipe.loss, "has_intercept", False):
            # An empty stratum's intercept is any weighted median of its neighbours'.
            close[ours.rows == 0, -1] = theirs.theta[ours.rows == 0, -1]
        assert np.linalg.norm(close - theirs.theta) <= 2e-3 * np.linalg.norm(theirs.theta) + 1e-6
    return ours


def kind_of(loss):
    return stratdsl.parse(f"loss {loss}")._program.plan().loss.kind
