"""Draws of the means' error under `mean = auto`. To first order it is independent of the covariance's."""

from dataclasses import replace

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.errors import quote
from stratdsl.support.progress import Progress
from stratdsl.uncertainty import sampling
from stratdsl.uncertainty.draws import Draws


def with_mean_errors(compiled: Compiled, draws: Draws, progress: Progress) -> tuple[Draws, list[str]]:
    """Return the draws with those of each column's own problem, and the first reason to doubt the latter."""
    pooled, unknown, columns, doubts = compiled.recipe.loss.pooled, draws.unknown, [], []
    for place, mean in enumerate(compiled.means):
        stage = replace(mean.compiled, training=compiled.training.map(mean.read))
        sampled, facts = sampling.sample(stage, mean.solution, stage.publish(mean.solution.theta), progress, False)
        # Every column has the same random numbers, so each starts at another draw.
        columns.append(sampled.errors["theta"][(np.arange(len(draws)) + place + 1) % len(sampled), :, 0, 0])
        doubts += [f"for the mean of {quote(mean.name)}, {text}" for text in facts["cautions"]]
        unknown = unknown | sampled.unknown
    errors = np.stack(columns, axis=2).astype(float).view(pooled.mean.dtype)
    # A t's weights fall as a row moves away, which leaves less curvature than the last weighted problem has.
    errors *= 1 + 2 / (pooled.df + len(pooled.mean))
    if tracking := compiled.recipe.preparation.tracking:
        errors = errors @ tracking.reference.T
    return replace(draws, errors=draws.errors | {"mean": errors}, unknown=unknown), doubts[:1]
