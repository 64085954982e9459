"""What `check` says of a problem."""

from functools import partial
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.compiler.limits import in_bytes
from stratdsl.compiler.soundness import doubts, require_bounded
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.data.splits import SPLIT
from stratdsl.errors import plural, printable
from stratdsl.fit.summary import aligned, strata_line
from stratdsl.numerics.arrays import Array


def describe(compiled: Compiled) -> dict[str, Any]:
    require_bounded(compiled)
    recipe, problem, names = compiled.recipe, compiled.problem, compiled.dataset.names
    counts = np.sum(list(compiled.dataset.table.scan(partial(_count_splits, recipe, len(names)))), axis=0)
    return {
        "rows": {name: int(count) for name, count in zip(names, counts, strict=True) if count},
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
    """Also refuses any held-out value outside its strata, as `solve` would."""
    recipe.locate(block, True)
    return np.bincount(block.values[SPLIT], minlength=count)


def description_text(found: dict[str, Any]) -> str:
    strata, graph = found["strata"], found["graph"]
    size = " x ".join(map(str, found["parameter_shape"])) or "one number"
    facts = {
        "rows": ", ".join(f"{count:,} {printable(name)}" for name, count in found["rows"].items()),
        "strata": strata_line(strata["factors"], strata["shape"], strata["empty"])
        + f"; the fullest has {plural(strata['most_rows'], 'training row')}",
        "graph": f"{plural(graph['edges'], 'edge')}, {plural(graph['components'], 'connected component')}, "
        f"{found['coupling']} coupling",
        "loss": f"{found['loss']}, {size} a stratum",
        "regularize": " + ".join(found["regularizers"]) or "none",
        "params": ", ".join(f"{printable(name)} = {value:g}" for name, value in found["params"].items()) or "none",
        "memory": f"about {in_bytes(found['memory_bytes'])} to solve",
    }
    return "\n".join(aligned(facts))
