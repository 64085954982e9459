"""A factor's effective degrees of freedom: how many independent levels the smoothing leaves it."""

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.graphs.factors import Factor
from stratdsl.graphs.product import Graph
from stratdsl.numerics.arrays import Array
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.workflows.tuning.start import Curvature, factor_of

_DENSE = 600  # levels
_EQUAL = 1e-3  # of an entry's standard error from one row


def degrees_of_freedom(compiled: Compiled, theta: Array) -> dict[str, dict[str, float]]:
    """By factor with a graph: its "levels", "edf" and, if it has a `scale`, "scale_edf"."""
    curvature, problem, found = Curvature.of(compiled), compiled.problem, {}
    space, graph = problem.loss.space, problem.graph
    rows = compiled.rows[:, None] * (compiled.recipe.loss.pooled.weight / compiled.rows.sum())
    for axis, name in enumerate(compiled.plan.strata):
        if (factor := factor_of(compiled, name)) is None or name not in compiled.plan.graphs:
            continue
        call, own = compiled.plan.graphs[name], dict[str, float](levels=factor.size)
        if isinstance(problem.coupling, EdgeNorm):
            errors = (space.pack(theta) * np.sqrt(curvature.entries / curvature.dispersion))[:, problem.coupled]
            own["edf"] = _distinct(factor, graph.along(errors, axis))
        else:
            levels, entries = graph.along(rows, axis).mean(axis=(0, 2)), curvature.entries[problem.coupled]
            own["edf"] = _trace(factor, levels, getattr(call, "weight", 1.0) / entries)
            if (scale := getattr(call, "scale", None)) is not None:
                own["scale_edf"] = _trace(factor, levels, scale / (entries if space.symmetric else entries[-1:]))
        found[name] = own
    return found


def _trace(factor: Factor, rows: Array, weights: Array) -> float:
    """The mean over the weights w of tr((N + w L)⁻¹ N), where N = diag(rows), for (levels,) rows.

    For many levels, N is taken to be a multiple of the identity, and the trace is estimated from random signs.
    """
    weights = np.quantile(weights, (np.arange(16) + 0.5) / 16)
    if factor.size > _DENSE:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (factor.size, 256))
        shifts = np.tile(rows.mean() / np.maximum(weights, 1e-12 * rows.mean()), 16)
        solved = Graph((factor.size,), [(factor, 1.0)]).solver(shifts, np.ones(256))(signs.copy())
        return max(1.0, float((signs * solved * shifts).sum(axis=0).mean()))
    import scipy.linalg

    # With the shares m of N in N + u L, which are its generalized eigenvalues, the trace is sum m / (m + w/u (1 - m)).
    unit = rows.mean() / factor.mean_degree
    total = np.diag(rows + 1e-12 * rows.mean()) + unit * factor.apply(np.eye(factor.size)[None])[0]
    shares = np.clip(scipy.linalg.eigh(np.diag(rows), total, eigvals_only=True), 0, 1)
    rest = np.where(shares > 1 - 1e-10, 0, 1 - shares)
    return float((shares / np.maximum(shares + weights[:, None] / unit * rest, 1e-300)).sum(axis=1).mean())


def _distinct(factor: Factor, x: Array) -> float:
    """From the share of the edges whose ends differ, for x of shape (before, levels, after). Exact on a path."""
    heads, tails, _ = factor.edges
    components = int(factor.components.max()) + 1
    return components + (factor.size - components) * float((np.abs(x[:, heads] - x[:, tails]) > _EQUAL).mean())
