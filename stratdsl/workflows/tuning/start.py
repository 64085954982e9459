"""Where the search for an `auto` param starts: at weights that match the curvature of the training rows' loss.

Each start has the units of its weight, so the search is the same in any units of the data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stratdsl.compiler.building import Compiled, Compiler
from stratdsl.errors import StratError, quote
from stratdsl.graphs.factors import Factor
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.terms.couplings import EdgeNorm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import Rotation
from stratdsl.terms.regularizers import Regularizer
from stratdsl.workflows.tuning.weights import INTERACTIONS, PlanAt, Weight, changed_otherwise, changed_weights

_REGULARIZER_ROWS = 0.1  # what a regularizer is worth at the start, in rows per stratum
_INTERACTIONS, _NEARLY_ADDITIVE = 4.0, 5.0  # where `interactions` starts, and beyond which the weights stop falling


@dataclass(frozen=True)
class RowCurvature:
    """The curvature of one row's loss, at the common model."""

    entries: Array  # (size,) for each packed entry
    theta: Array  # (1, *shape) about the common model
    dispersion: float  # the variance of a row's gradient over its curvature, which is 1 for a likelihood

    @staticmethod
    def of(compiled: Compiled) -> "RowCurvature":
        problem = compiled.problem
        bare = Problem(problem.loss, (), problem.coupling, problem.graph)
        likelihood = compiled.recipe.loss.predictive.metric == "nll"
        return compiled.statistics.apply(partial(_curvature, bare, likelihood), np.zeros(problem.graph.count, np.intp))


def _curvature(problem: Problem, likelihood: bool, pooled: Summary) -> RowCurvature:
    shard = Shard(problem.common(pooled), pooled, 1, Serial())
    theta, weight = shard.theta0(), float(pooled.weights(1)[0])
    entries = shard.term.preconditioner(theta, shard.everywhere, Rotation.BARRED).curvature / weight
    mean_loss = 0.0 if likelihood else shard.term.value(theta) / weight
    return RowCurvature(entries, theta, mean_loss if 0 < mean_loss < math.inf else 1.0)


def starting_values(compiler: Compiler, plan_at: PlanAt, names: Sequence[str]) -> dict[str, float]:
    """The values that bring the weights nearest to their starts, in the least squares of their logarithms."""
    values = dict.fromkeys(names, 1.0)
    plan, weights = plan_at(values), dict[Weight, None]()
    for name in names:
        doubled = plan_at(values | {name: 2.0})
        changed, others = changed_weights(plan, doubled), changed_otherwise(plan, doubled)
        if others or not changed:
            with plan.blame(others[0] if others else None):
                raise StratError(
                    f"{quote(name)} is `auto`, which is for a graph's `weight` or `scale` and a regularizer's "
                    f"strength; give it a value and a range, as in `param {name[:60]} = 10 in 2 .. 50`"
                )
        weights |= dict.fromkeys(changed)
    compiled = compiler.compile(plan)
    curvature = RowCurvature.of(compiled)
    wanted = np.log([_start(compiled, curvature, weight) for weight in weights])
    weaker = weakening(_INTERACTIONS if INTERACTIONS in weights else INTERACTIONS.value(plan), len(plan.strata))
    wanted -= [math.log(weaker) if isinstance(weight.owner, str) else 0 for weight in weights]

    def logs(at: Mapping[str, float]) -> Array:
        moved_plan = plan_at(at)
        return np.log([max(weight.value(moved_plan), 1e-300) for weight in weights])

    for _ in range(2):  # one Gauss-Newton step is exact where weights are products of powers of the params
        here = logs(values)
        powers = np.array([logs(values | {name: 2 * values[name]}) - here for name in names]).T / math.log(2)
        steps = np.clip(np.linalg.lstsq(powers, wanted - here, rcond=1e-3)[0], -300, 300)
        moved = {name: values[name] * math.exp(step) for name, step in zip(names, steps, strict=True)}
        try:
            if np.linalg.norm(wanted - logs(moved)) < np.linalg.norm(wanted - here):
                values = moved
        except StratError:
            break
    return values


def _start(compiled: Compiled, curvature: RowCurvature, weight: Weight) -> float:
    problem, space = compiled.problem, compiled.problem.loss.space
    if weight.owner is None:
        return _INTERACTIONS
    if isinstance(weight.owner, int):
        return _strength(compiled, curvature, weight.call(compiled.plan))
    if (factor := factor_of(compiled, weight.owner)) is None:
        return 1.0
    entries = curvature.entries[space.scale_entries] if weight.argument == "scale" else curvature.entries
    stratum = math.exp(np.log(entries).mean()) * compiled.recipe.loss.pooled.weight / problem.graph.count
    lowest = float(factor.smoothest_curves(1)[0][0])
    if isinstance(problem.coupling, EdgeNorm):
        # About the noise in a stratum's gradient, which is what an edge must hold to keep its ends equal.
        entries_in_norm = 1 if problem.coupling.entrywise else space.size
        return math.sqrt(stratum * curvature.dispersion * entries_in_norm / factor.mean_degree / math.sqrt(lowest)) / 2
    # The smoothest change along the factor is halved. A scale varies more, and starts halfway to the typical change.
    return stratum / (math.sqrt(lowest * factor.mean_degree) if weight.argument == "scale" else lowest)


def weakening(interactions: float, factors: int) -> float:
    """By which the graph's weights start weaker. The best fall about as c^(1 - factors), until the fit is additive."""
    return min(interactions or 1, _NEARLY_ADDITIVE) ** max(factors - 1, 0)


def factor_of(compiled: Compiled, name: str) -> Factor | None:
    """The factor's graph, unless it has no edge or no weight."""
    link = compiled.problem.graph.links.get(list(compiled.plan.strata).index(name))
    return link[0] if link else None


def _strength(compiled: Compiled, curvature: RowCurvature, term: Regularizer) -> float:
    """At which doubling a typical theta costs about as much as moving it by its error does in a few rows' loss."""
    datafit, space = compiled.problem.loss, compiled.problem.loss.space
    typical = space.in_general_position(curvature.theta, np.sqrt(curvature.dispersion / curvature.entries))
    seen = typical if term.sees_border else space.penalized(typical)
    bound = next((other for other in compiled.problem.regularizers if other == term), None)
    cost = abs(bound.value(2 * seen) - bound.value(seen)) / term.strength if bound else 0.0
    rows = _REGULARIZER_ROWS * (math.sqrt(compiled.recipe.count) if term.spans_strata else 1)
    weight = datafit.loss.pooled.weight / max(int(compiled.rows.sum()), 1)
    return rows * weight * curvature.dispersion * space.rows / cost if 0 < cost < math.inf else 1.0
