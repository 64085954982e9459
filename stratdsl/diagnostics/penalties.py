"""Penalties that are far too strong for the units of the data."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stratdsl.errors import listing, quote
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.decomposition.rules import SPLITTING
from stratdsl.terms.losses import Loss
from stratdsl.terms.space import RATE

if TYPE_CHECKING:
    from stratdsl.compiler.building import Compiled

# A penalty outweighs the data at this many times the loss of all the rows, or of an average stratum's. A stratum can
# bear far more than its own rows' worth, as the coupling lends it its neighbours'.
_OF_ALL_ROWS, _OF_ONE_STRATUM = 3, 100


def outweighed(compiled: "Compiled") -> list[str]:
    """Warn of each penalty that charges far more for a theta of the data's own size than the rows could gain."""
    loss, warnings = compiled.recipe.loss, []
    limit = min(_OF_ALL_ROWS, _OF_ONE_STRATUM / np.count_nonzero(compiled.rows))
    for term in compiled.problem.regularizers:
        if loss.predictive.has_covariance and type(term) in SPLITTING and len(loss.numeric) > 2:
            term = term.bind(replace(term.setting, shape=(2, 2)))  # two columns cost the same among any number
        # Constraints have no strength, and `shrink` and `neg_log` do not pull towards zero.
        if term.constraint or term.sees_border or term.rewards_growth or term.value(np.zeros((1, *term.setting.shape))):
            continue
        for names, theta, gain in _typical_entries(loss, term.setting.shape):
            if limit < (ratio := term.value(theta[None]) / gain) < math.inf:
                scale = "" if loss.kind == RATE or compiled.plan.steps else "add `prepare standardize(...)`, or "
                warnings.append(
                    f"{quote(term.name)} outweighs the data in the units of {listing(list(map(quote, names)))}, so the "
                    f"fit says little about the rows; {scale}lower its strength from "
                    f"{term.strength:g} to about {_rounded(term.strength * limit / ratio / 1000)}"
                )
                break
    return warnings


def _rounded(value: float) -> str:
    return f"{float(f'{value:.0e}'):g}"


def _typical_entries(loss: Loss, shape: tuple[int, ...]) -> Iterator[tuple[list[str], Array, float]]:
    """Yield the entries of theta that the columns' units make largest, one at a time.

    For each: its columns, a theta with only that entry at its natural size, and the scale of the loss along it.
    """
    pooled, theta = loss.pooled, np.zeros(shape)
    squares = np.diag(pooled.covariance).real + (0 if loss.centred else np.abs(pooled.mean) ** 2)
    sizes, cost = loss.datafit.typical_response()
    if loss.kind == RATE and cost > 0:
        yield [loss.numeric[0]], theta + sizes[0], pooled.weight * cost
    names = loss.inputs or loss.numeric
    smallest = [int(j) for j in np.argsort(squares[: len(names)]) if squares[j] > 0][:2]
    if loss.predictive.has_covariance:
        places = smallest if shape[0] == len(names) else [0, 1]
        for j, place in zip(smallest, places, strict=False):
            i, theta = smallest[0], np.zeros(shape)
            theta[places[0], place] = theta[place, places[0]] = 1 / math.sqrt(squares[i]) / math.sqrt(squares[j])
            yield [names[k] for k in sorted({i, j})], theta, pooled.weight
    elif smallest and loss.inputs and sizes.any():
        theta[smallest[0]] = (sizes / np.sqrt(squares[smallest[0]])).reshape(-1 if len(shape) > 1 else ())
        yield [names[smallest[0]]], theta, pooled.weight * cost * theta[0].size / len(sizes)
