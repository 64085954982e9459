"""Penalties that are far too strong for the units of the data."""

import math
from dataclasses import replace

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.errors import quote, quoted
from stratdsl.solvers.decomposition.rules import SPLITTING

# A penalty outweighs the data at this many times the loss of all the rows, or of an average stratum's. A stratum can
# bear far more than its own rows' worth, as the coupling lends it its neighbours'.
_OF_ALL_ROWS, _OF_ONE_STRATUM = 3, 100


def outweighed(compiled: Compiled) -> list[str]:
    """Warn of each penalty that charges far more for a theta of the data's own size than the rows could gain."""
    loss, warnings = compiled.recipe.loss, []
    limit = min(_OF_ALL_ROWS, _OF_ONE_STRATUM / np.count_nonzero(compiled.rows))
    for term in compiled.problem.regularizers:
        if loss.predictive.has_covariance and type(term) in SPLITTING and len(loss.numeric) > 2:
            term = term.bind(replace(term.setting, shape=(2, 2)))  # two columns cost the same among any number
        # Constraints have no strength, and `shrink` and `neg_log` do not pull towards zero.
        if term.constraint or term.sees_border or term.rewards_growth or term.value(np.zeros((1, *term.setting.shape))):
            continue
        for names, theta, gain in loss.datafit.largest_entries(term.setting.shape):
            if limit < (ratio := term.value(theta[None]) / gain) < math.inf:
                may_scale = (loss.inputs or loss.predictive.has_covariance) and not compiled.plan.steps
                scale = "add `prepare standardize(...)`, or " if may_scale else ""
                warnings.append(
                    f"{quote(term.name)} outweighs the data in the units of {quoted(names)}, so the "
                    f"fit says little about the rows; {scale}lower its strength from "
                    f"{term.strength:g} to about {_rounded(term.strength * limit / ratio / 1000)}"
                )
                break
    return warnings


def _rounded(value: float) -> str:
    return f"{float(f'{value:.0e}'):g}"
