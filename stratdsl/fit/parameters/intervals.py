"""Intervals for any smooth function of a fit's parameters, and for its difference between two strata.

The draws give a standard error by the delta method. The interval is then symmetric on a scale that suits the quantity's
range. See "Intervals" in docs/mathematics.md.
"""

import numbers
from enum import Enum, auto
from functools import partial

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.terms import space
from stratdsl.uncertainty.draws import Draws, Quantity, of_strata


class Domain(Enum):
    """Where a quantity lies, and so the form of its interval."""

    REAL = auto()
    POSITIVE = auto()  # symmetric in the logarithm
    CORRELATION = auto()  # symmetric in Fisher's z
    RATE = auto()  # the score interval of a Poisson mean
    SHARE = auto()  # Wilson's interval
    DEFINITE = auto()  # a matrix whose diagonal is positive


REAL, POSITIVE, CORRELATION, RATE, SHARE, DEFINITE = Domain
_ENDS = {POSITIVE: (0, np.inf), RATE: (0, np.inf), CORRELATION: (-1, 1), SHARE: (0, 1)}
_OF_VIEW = {
    "correlation": CORRELATION,
    "partial_correlation": CORRELATION,
    "volatility": POSITIVE,
    "rate": POSITIVE,
    "probability": SHARE,
    "mean": REAL,
}
_OF_THETA = {space.RATE: RATE, space.PROBABILITY: SHARE}


def check_level(level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        example = f"{level / 100:g}" if isinstance(level, int | float) and 1 < level < 100 else "0.9"
        raise StratError(f"the level must be more than 0 and less than 1, such as {example}, not {quote(level)}")
    return float(level)


def draws_of(record: Record) -> Draws:
    if record.draws is None:
        raise StratError("this fit has no intervals; solve or tune it again with --intervals, or `intervals=True`")
    return record.draws


def cautions(record: Record) -> list[str]:
    """Return the reasons to doubt this fit's intervals."""
    return list((record.intervals or {}).get("cautions", ()))


def critical_value(record: Record, level: float) -> float:
    """Return a quantile of the t whose degrees of freedom allow for the number of draws, and for an estimated noise."""
    from scipy.special import stdtrit

    count, facts = len(draws_of(record)), record.intervals or {}
    df = 1 / (1 / count + 1 / (facts.get("group_df") or facts.get("residual_df") or np.inf))
    return float(stdtrit(df, (1 + check_level(level)) / 2))


def _parts(values: Array) -> Array:
    """Stack the real part and any imaginary one, as (1 or 2, ...)."""
    return np.stack([values.real, values.imag]) if np.iscomplexobj(values) else values[None]


def _joined(parts: Array) -> Array:
    if len(parts) == 1:
        return parts[0]
    joined = parts[0].astype(complex)
    joined.imag = parts[1]
    return joined


def band(
    record: Record,
    quantity: Quantity,
    level: float,
    strata: Array | slice = slice(None),
    kind: Domain = REAL,
    unknown: Array | None = None,
) -> tuple[Array, Array]:
    """Return the lower and upper ends of each of the quantity's entries, and of both parts of a complex one.

    If the quantity's rows are not the strata, `unknown` marks those that rest on a stratum without bounds.
    """
    critical, draws = critical_value(record, level), draws_of(record)
    values = _parts(quantity(of_strata(record.fitted, strata)))
    errors = np.sqrt(draws.variances(lambda fitted: _parts(quantity(fitted)), record.fitted, strata))
    errors[:, draws.unknown[strata] if unknown is None else unknown] = np.inf
    if kind is DEFINITE:
        diagonal = np.eye(values.shape[-1], dtype=bool)
        ends = np.array(_ends(REAL, values, errors, critical))
        ends[:, :, :, diagonal] = 0
        ends[:, 0][:, :, diagonal] = _ends(POSITIVE, values[0][:, diagonal], errors[0][:, diagonal], critical)
    else:
        ends = np.array(_ends(kind, values, errors, critical))
    return _joined(np.minimum(ends[0], values)), _joined(np.maximum(ends[1], values))


@np.errstate(all="ignore")
def _ends(kind: Domain, x: Array, errors: Array, critical: float) -> tuple[Array, Array]:
    half = critical * errors
    if kind is POSITIVE:
        lower, upper = x * np.exp(-half / x), x * np.exp(half / x)
    elif kind is CORRELATION:
        inside = np.abs(x) < 1 - 1e-12
        lower, upper = (np.where(inside, np.tanh(np.arctanh(x) + s * half / (1 - x * x)), x) for s in (-1, 1))
    elif kind in (RATE, SHARE):
        # The roots of (x - m)² = c V(m), with c such that c V(x) is half². At an end, V(x) is that of one event.
        variance = x if kind is RATE else x * (1 - x)
        c = half**2 / np.where(variance > errors / 100, variance, np.minimum(errors, np.inf if kind is RATE else 0.25))
        a, middle = 1 + c * (kind is SHARE), x + c / 2
        upper = (middle + np.sqrt(c * np.maximum(variance, 0) + c * c / 4)) / a
        lower = x * x / (a * upper)
    else:
        lower, upper = x - half, x + half
    lo, hi = _ENDS.get(kind, (-np.inf, np.inf))
    lower, upper = (np.where(errors == 0, x, np.clip(end, lo, hi)) for end in (lower, upper))
    return np.where(np.isinf(errors), lo, lower), np.where(np.isinf(errors), hi, upper)


def range_of(record: Record, what: str) -> Domain:
    """Return the domain of one of the loss's views."""
    loss = record.recipe.loss
    return _OF_VIEW.get(what) or (DEFINITE if loss.predictive.root_space else _OF_THETA.get(loss.kind, REAL))


def viewed(record: Record, what: str) -> Quantity:
    if what not in record.recipe.loss.predictive.views:
        raise StratError(f"{quote(what)} has no intervals; `export` gives its values if you leave out the level")
    return partial(record.recipe.loss.predictive.view, what=what)


def held_at_zero(record: Record, what: str) -> Array:
    """Return which entries of a view the regularizers hold at zero, as a mask or as a single False."""
    lo, hi = draws_of(record).limits
    return (lo == 0) & (hi == 0) if what in ("theta", "precision", "partial_correlation") else np.array(False)


def view_band(record: Record, what: str, level: float, strata: Array | slice = slice(None)) -> tuple[Array, Array]:
    """Return the band of one of the loss's views, within any limits that the regularizers set."""
    lower, upper = band(record, viewed(record, what), level, strata, range_of(record, what))
    lo, hi = draws_of(record).limits
    held = held_at_zero(record, what)
    lower[:, held] = upper[:, held] = 0
    is_theta = what == "theta" or (what == "precision" and record.df is None)
    if is_theta and not np.iscomplexobj(lower):
        values = record.fitted["theta"][strata]
        return np.minimum(np.maximum(lower, lo), values), np.maximum(np.minimum(upper, hi), values)
    return lower, upper


def difference(record: Record, what: str, strata: Array, level: float) -> Array:
    """Return the lower and upper ends of a view in the first of two strata less that in the second.

    Neighbours err together, so this is much narrower than their two bands suggest.
    """
    quantity, unknown = viewed(record, what), draws_of(record).unknown[strata].any(keepdims=True)
    unknown &= strata[0] != strata[1]
    lower, upper = band(record, lambda at: np.subtract(*quantity(at))[None], level, strata, unknown=unknown)
    ends = np.concatenate([lower, upper])
    lo, hi = _ENDS.get(range_of(record, what), (-np.inf, np.inf))
    ends[:, held_at_zero(record, what)] = 0
    return _joined(np.clip(_parts(ends), lo - hi, hi - lo))
