"""The quantities that can be drawn over the strata, for the report and `Fit.plot`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stratdsl.data.recipe import Recipe
from stratdsl.errors import printable
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.terms.losses.base import Loss, Parameters
from stratdsl.terms.space import COEFFICIENTS, LOGITS, PROBABILITY, RATE
from stratdsl.uncertainty.draws import of_strata


@dataclass(frozen=True)
class Overall:
    """One number that stands for all of a stratum's entries."""

    title: str
    reduce: Callable[[Array], Array]


@dataclass(frozen=True)
class Quantity:
    """A number, vector or matrix for each stratum."""

    name: str
    title: str
    compute: Callable[[Parameters], Array]
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    overall: Overall | None = None
    is_correlation: bool = False  # symmetric, between -1 and 1, with a unit diagonal
    is_rate: bool = False
    multiplier: int = 1  # by which the report shows it

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    def over(self, record: Record, strata: Array, pick: Callable[[Array], Array]) -> Array:
        """Return what `pick` takes from these strata's values, computed a chunk at a time to bound the memory."""
        fitted = record.fitted | {"rows": record.rows.astype(float)}
        runs = chunks(len(strata), fitted["theta"][0].size, 1 << 21)
        return np.concatenate([pick(self.compute(of_strata(fitted, strata[run]))).copy() for run in runs])

    def common(self, record: Record) -> Array | None:
        """Return the common model's values, as one stratum, if there is one to compare with."""
        return None if self is ROWS or record.recipe.count == 1 else self.compute(record.common)


ROWS = Quantity("rows", "training rows", lambda fitted: fitted["rows"])


def quantities(recipe: Recipe) -> list[Quantity]:
    """Return what can be drawn for this loss, the most informative first."""
    loss, drawn = recipe.loss, _of(recipe.loss)
    if recipe.preparation.tracking:  # whose covariance is the forecast
        drawn.append(Quantity("covariance", "covariance", partial(_unless_singular, loss, "covariance"), loss.axes))
    return [replace(quantity, axes=recipe.labelled(quantity.axes)) for quantity in drawn]


def rate_title(loss: Loss, per: int = 1) -> str:
    """Name a rate by its unit, as in "deaths per 100,000 person_years"."""
    exposure = getattr(loss, "exposure", None)
    unit = "row" if exposure is None else f"unit of {exposure}" if per == 1 else f"{per:,} {exposure}"
    return printable(f"{loss.modelled_columns[0]} per {unit}")


def _of(loss: Loss) -> list[Quantity]:
    if loss.predictive.has_covariance:
        return _gaussian(loss)
    shape = loss.space.shape
    axes = loss.axes or {f"axis {i}": tuple(map(str, range(size))) for i, size in enumerate(shape)}
    title = {COEFFICIENTS: "coefficient", LOGITS: "logit"}.get(loss.kind, loss.kind.removeprefix("a "))
    if loss.kind == PROBABILITY and loss.pooled.classes:
        title += f" that {printable(loss.label)} = {printable(loss.pooled.classes[-1])}"
    theta = Quantity("theta", title, lambda fitted: fitted["theta"], axes)
    view = loss.predictive.view
    if loss.kind == RATE:
        return [replace(theta, title=rate_title(loss), is_rate=True)]
    if "rate" in loss.predictive.views:
        return [Quantity("rate", rate_title(loss), partial(view, what="rate"), is_rate=True), theta]
    views = [name for name in loss.predictive.views if name != "theta"]
    return [*(Quantity(name, name, partial(view, what=name), axes) for name in views), theta]


def _gaussian(loss: Loss) -> list[Quantity]:
    columns = {"column": loss.numeric}
    # Unlike the plain mean, the geometric one is not ruled by whichever column has the largest units.
    typical = Overall("geometric mean volatility", lambda values: np.exp(np.log(values).mean(axis=1)))
    several, modulus = len(loss.numeric) > 1, "modulus of the " if loss.is_complex else ""
    volatility = partial(_drawn, loss, "volatility")
    drawn = [Quantity("volatility", "volatility", volatility, columns, typical if several else None)]
    if "mean" in loss.predictive.views:
        drawn.append(Quantity("mean", f"{modulus}mean", partial(_drawn, loss, "mean"), columns))
    for name in ("correlation", "partial_correlation") if several else ():
        title = modulus + name.replace("_", " ")
        overall = Overall(f"mean {title}", _mean_off_diagonal)
        drawn.append(Quantity(name, title, partial(_unless_singular, loss, name), loss.axes, overall, True))
    return drawn


def _drawn(loss: Loss, what: str, fitted: Parameters) -> Array:
    values = loss.predictive.view(fitted, what)
    return np.abs(values) if loss.is_complex else values


def _unless_singular(loss: Loss, what: str, fitted: Parameters) -> Array:
    return np.where(fitted["singular"][:, None, None], np.nan, _drawn(loss, what, fitted))


def _mean_off_diagonal(matrices: Array) -> Array:
    size = matrices.shape[1]
    return (matrices.sum(axis=(1, 2)) - size) / (2 * math.comb(size, 2))


def grid(shape: Sequence[int], places: Sequence[Sequence[int]]) -> Array:
    """Return the flattened strata at each combination of these levels, with an axis for each factor."""
    return np.asarray(np.ravel_multi_index(np.ix_(*places), shape) if shape else 0)
