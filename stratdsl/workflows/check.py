"""`check` and `to_cvxpy`: read the rows and compile the problem, but do not solve it."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.compiler.limits import in_bytes
from stratdsl.compiler.program import Program
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT
from stratdsl.diagnostics.soundness import doubts, require_bounded
from stratdsl.errors import StratError, plural, printable, quote, warn
from stratdsl.fit.words.summary import aligned, strata_line
from stratdsl.language.plan import Plan
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.solvers import reference
from stratdsl.workflows.means.stages import smooth_means
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.tuning.start import starting_values


def check(program: Program, request: Request) -> dict[str, Any]:
    """Return what `check --json` prints."""
    with read(program, request) as (compiler, plan):
        smooth_means(compiler, plan, request, searches=False)
        if not plan.auto:
            return _describe(compiler.compile(plan))

        def plan_at(values: Mapping[str, float]) -> Plan:
            return program.plan({**request.params, **values}, compiler.header)

        return _describe(compiler.compile(plan_at(starting_values(compiler, plan_at, plan.auto)))) | {"auto": plan.auto}


def _describe(compiled: Compiled) -> dict[str, Any]:
    require_bounded(compiled)
    recipe, problem, names = compiled.recipe, compiled.problem, compiled.dataset.names
    counts = np.sum(list(compiled.dataset.table.scan(partial(_count_splits, recipe, len(names)))), axis=0)
    return {
        "rows": {name: int(count) for name, count in zip(names, counts, strict=True) if count},
        "row_counts": compiled.dataset.counts,
        "strata": {
            "factors": [axis.name for axis in recipe.axes],
            "shape": list(recipe.shape),
            "count": recipe.count,
            "empty": int((compiled.rows == 0).sum()),
            "most_rows": int(compiled.rows.max()),
        },
        "graph": {"edges": problem.graph.edge_count, "components": int(problem.graph.components.max()) + 1},
        "loss": recipe.loss.name,
        "parameter_shape": [len(labels) for labels in recipe.loss.axes.values()],
        "regularizers": [term.name for term in problem.regularizers],
        "coupling": problem.coupling.name,
        "params": compiled.plan.params,
        "memory_bytes": round(compiled.memory),
        "warnings": compiled.notes + doubts(compiled),
    }


def _count_splits(recipe: Recipe, count: int, block: Block) -> Array:
    """Count each split's rows, and refuse any held-out value outside its strata, as `solve` would."""
    recipe.locate(block, True)
    return np.bincount(block.values[SPLIT], minlength=count)


def as_text(report: dict[str, Any]) -> str:
    strata, graph = report["strata"], report["graph"]
    size = " x ".join(map(str, report["parameter_shape"])) or "one number"
    params = [
        f"{printable(name)} = " + (f"auto (from {value:.3g})" if name in report.get("auto", ()) else f"{value:g}")
        for name, value in report["params"].items()
    ]
    fates = [f"{count:,} {fate.replace('_', ' ')}" for fate, count in report["row_counts"].items() if count]
    facts = {
        "data": ", ".join(fates),
        "rows": ", ".join(f"{count:,} {printable(name)}" for name, count in report["rows"].items()),
        "strata": strata_line(strata["factors"], strata["shape"], strata["empty"])
        + f"; the fullest has {plural(strata['most_rows'], 'training row')}",
        "graph": f"{plural(graph['edges'], 'edge')}, {plural(graph['components'], 'connected component')}, "
        f"{report['coupling']} coupling",
        "loss": f"{report['loss']}, {size} per stratum",
        "regularize": " + ".join(report["regularizers"]) or "none",
        "params": ", ".join(params) or "none",
        "memory": f"about {in_bytes(report['memory_bytes'])} to solve",
    }
    return "\n".join(aligned(facts))


def to_cvxpy(program: Program, request: Request, constraints: Callable[[Array], Iterable[Expression]] | None) -> Any:
    import cvxpy as cp

    with read(program, request) as (compiler, plan):
        if plan.auto:
            raise StratError(f"{quote(plan.auto[0])} is `auto`; let `tune` choose it, and pass its value in `params`")
        if plan.loss.smooths_means:
            with plan.blame(plan.loss):
                raise StratError("`mean = auto` solves several problems in turn; for one problem, write `mean = true`")
        compiled = compiler.compile(plan, may_rotate=False)
        if not compiled.problem.loss.convex:
            with plan.blame(plan.loss):
                raise StratError(
                    "a t, `size = auto` or a loss on rows with empty cells is not convex, so it has no cvxpy problem; "
                    '`solve(backend="cvxpy")` fits it by a sequence of them'
                )
        if constraints is None:
            require_bounded(compiled)
        formulation = compiled.statistics.apply(lambda summary: reference.formulate(compiled.problem, summary))
    space, theta = compiled.recipe.loss.space, np.empty(compiled.recipe.count, object)
    for k in range(len(theta)):
        theta[k] = space.published_expression(formulation.theta[k])
    theta = theta.reshape(compiled.recipe.shape or 1)
    extra = list(constraints(theta)) if constraints else []
    problem = cp.Problem(formulation.problem.objective, formulation.problem.constraints + extra)
    problem.theta = theta
    warn(compiled.notes)
    return problem
