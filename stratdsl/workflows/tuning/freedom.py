"""What each factor does in a fit: how many independent levels the smoothing leaves it, and how much it varies."""

import math
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.graphs.factors import Factor
from stratdsl.graphs.interactions import variation
from stratdsl.graphs.parts import Part
from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Layout, Serial
from stratdsl.solvers.coupling import QuadraticCoupling
from stratdsl.solvers.hessian import Hessian
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.curvature import Blocks
from stratdsl.terms.space import RATE, Space
from stratdsl.workflows.tuning.start import RowCurvature, factor_of

_DENSE = 600  # levels
_TOL = 1e-3  # with equal rows the preconditioner is exact, so one step meets this
_EQUAL = 1e-3  # of an entry's standard error from one row


def degrees_of_freedom(compiled: Compiled, theta: Array) -> dict[str, dict[str, float]]:
    """By factor with a graph: its "levels", "edf" and, if it has a `scale`, "scale_edf"."""
    curvature, problem, factors = RowCurvature.of(compiled), compiled.problem, {}
    space, graph = problem.loss.space, problem.graph
    rows = compiled.rows[:, None] * (compiled.recipe.loss.pooled.weight / compiled.rows.sum())
    for axis, name in enumerate(compiled.plan.strata):
        if (factor := factor_of(compiled, name)) is None or name not in compiled.plan.graphs:
            continue
        call, facts = compiled.plan.graphs[name], dict[str, float](levels=factor.size)
        if isinstance(problem.coupling, EdgeNorm):
            errors = (space.pack(theta) * np.sqrt(curvature.entries / curvature.dispersion))[:, problem.coupled]
            facts["edf"] = _distinct(factor, graph.along(errors, axis))
        else:
            levels, entries = graph.along(rows, axis).mean(axis=(0, 2)), curvature.entries[problem.coupled]
            facts["edf"] = _trace(factor, levels, getattr(call, "weight", 1.0) / entries)
            if (scale := getattr(call, "scale", None)) is not None:
                facts["scale_edf"] = _trace(factor, levels, scale / entries[space.scale_entries])
        factors[name] = facts
    return factors


def shares_of_variation(compiled: Compiled, theta: Array) -> dict[str, Any]:
    """The shares of theta's variance over the strata, with each entry in units of its standard error from one row."""
    entries = compiled.problem.loss.space.pack(theta) * np.sqrt(RowCurvature.of(compiled).entries)
    *effects, rest = variation(compiled.recipe.shape, entries[:, compiled.problem.coupled]).tolist()
    return {"main_effects": dict(zip(compiled.plan.strata, effects, strict=True)), "interactions": rest}


def _trace(factor: Factor, rows: Array, weights: Array) -> float:
    """The mean over the weights w of tr((N + w L)⁻¹ N), where N = diag(rows), for (levels,) rows.

    For many levels, N is taken to be a multiple of the identity, and the trace is estimated from random signs.
    """
    weights, counts = np.unique(np.quantile(weights, (np.arange(16) + 0.5) / 16), return_counts=True)
    space, layout, traces = Space(RATE, ()), Layout(Serial(), factor.size, 1), []
    is_exact, random = factor.size <= _DENSE, np.random.default_rng(0)
    curvature = Blocks(space, (rows if is_exact else np.full(len(rows), rows.mean()))[:, None, None])
    for weight, count in zip(weights, counts, strict=True):
        graph = Graph((factor.size,), [(factor, weight)])
        coupling = QuadraticCoupling(space, graph, (Part(graph, np.zeros((1, 0))),), np.ones(1), layout)
        if is_exact:
            probes = np.eye(factor.size)[:, :, None]
        else:
            probes = random.choice([-1.0, 1.0], (factor.size, 16 * count, 1)) / math.sqrt(16 * count)
        hessian = Hessian(coupling, curvature, budget=math.inf if is_exact else 0)
        traces.append(np.vdot(probes, hessian.solve(curvature.times(probes), _TOL)[0]))
    return max(1.0, float(np.average(traces, weights=counts)))


def _distinct(factor: Factor, x: Array) -> float:
    """From the share of the edges whose ends differ, for x of shape (before, levels, after). Exact on a path."""
    heads, tails, _ = factor.edges
    components = int(factor.components.max()) + 1
    return components + (factor.size - components) * float((np.abs(x[:, heads] - x[:, tails]) > _EQUAL).mean())
