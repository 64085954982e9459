"""In words: whether held-out rows bear out a fit's probabilities, in which direction they do not, and the cure."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stratdsl.errors import printable
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.counts import CountDistribution

_OVERDISPERSED = 1.5  # times a Poisson's variance
_TOLERATED = 0.05  # a gap in probability that is not worth a word, however many rows show it


class Miscalibration(NamedTuple):
    direction: str
    figures: str
    escapes: bool = False  # whether the widest region leaves out more rows than it should


def diagnosis(record: Record, split: str) -> str:
    """Empty unless the calibration on this split is poor, by more than its number of rows explains."""
    if split not in record.calibration or not sum((curves := record.calibration[split])["fit"]["weight"]) > 0:
        return ""
    rows = record.evidence.get(split, {}).get("effective_rows") or record.scores.get(split, {}).get("rows")
    rows = rows or sum(curves["fit"]["weight"])
    find = _of_coverage if record.recipe.loss.predictive.calibration_cumulative else _of_frequencies
    if (fault := find(record, curves["fit"], rows)) is None:
        if record.recipe.loss.name == "poisson" and (record.intervals or {}).get("dispersion", 1) > _OVERDISPERSED:
            return (
                "The counts are overdispersed. The intervals allow for that, and `loss negative_binomial(...)` fits it."
            )
        return ""
    shared = record.recipe.count == 1 or not sum(curves["common"]["weight"]) or find(record, curves["common"], rows)
    if fault.direction == _HEAVY and not shared and not fault.escapes:
        fault = fault._replace(direction=_WIDE)
    cure = _cure(record, fault.direction, bool(shared))
    return f"Calibration on {printable(split)} is poor: {fault.direction}. {fault.figures}. {cure}."


_HEAVY, _LIGHT = "the tails are heavier than the model's", "the tails are lighter than the model's"
_NARROW, _WIDE = "the forecasts are too narrow", "the forecasts are too wide"
_HIGH, _LOW = "the forecasts are too high", "the forecasts are too low"
_BOLD, _TIMID = "the probabilities are too extreme", "the probabilities are too cautious"


def _of_coverage(record: Record, bins: Mapping[str, list[float]], rows: float) -> Miscalibration | None:
    """From the distribution of the probability integral transform, which should be uniform."""
    shares = np.append(0, np.cumsum(bins["weight"]) / np.sum(bins["weight"]))
    allowed = _TOLERATED + 1.36 / math.sqrt(rows)  # Kolmogorov and Smirnov's 5% point
    region, middle = "ellipsoid", len(shares) // 2
    if "covariance" not in record.recipe.loss.predictive.views:
        gaps, region = shares - np.linspace(0, 1, len(shares)), "interval"
        is_shifted = abs(gaps[middle]) > 0.75 * np.abs(gaps).max()
        both_tails_overflow = gaps[1] > 0 > gaps[-2]  # as skewed counts do, whose median is then off too
        if np.abs(gaps).max() > allowed and is_shifted and not both_tails_overflow:
            figures = f"{shares[middle]:.0%} of the values lie below their forecast's median"
            return Miscalibration(_HIGH if gaps[middle] > 0 else _LOW, figures)
        shares = shares[middle:] - shares[middle::-1]
    nominal = np.linspace(0, 1, len(shares))
    gaps = shares - nominal
    worst = int(np.abs(gaps).argmax())
    if abs(gaps[worst]) <= allowed:
        return None
    # Heavy tails crowd the centre, and yet leave rows outside the widest region.
    outside = (1 - shares[-2]) / (1 - nominal[-2])
    crowded = _HEAVY if outside > 0.5 else _WIDE
    sparse = _NARROW if outside > 1 else _LIGHT
    direction = crowded if gaps[worst] > 0 else sparse
    figures = f"The {nominal[worst]:.0%} {region} holds {shares[worst]:.0%} of the rows"
    if worst < len(gaps) - 2:
        figures += f", and the {nominal[-2]:.0%} one {shares[-2]:.0%}"
    return Miscalibration(direction, figures, outside > 1)


def _of_frequencies(record: Record, bins: Mapping[str, list[float]], rows: float) -> Miscalibration | None:
    """From claimed against observed frequencies: over all rows, and over the likelier and less likely ones."""
    weight, claimed, observed = (np.array(bins[key]) for key in ("weight", "claimed", "observed"))
    weight = weight / weight.sum()

    def gap(chosen: Array) -> tuple[float, float] | None:
        if not (share := weight[chosen].sum()):
            return None
        said, seen = (float(weight[chosen] @ frequencies[chosen] / share) for frequencies in (claimed, observed))
        allowed = min(_TOLERATED, said / 4, (1 - said) / 4) + 3 * math.sqrt(max(said * (1 - said), 0) / (rows * share))
        return (said, seen) if abs(said - seen) > allowed + 1 / (rows * share) else None

    if missed := gap(weight > 0):
        (said, seen), quantile = missed, record.recipe.loss.predictive.predicts == "quantile"
        what = "of the values lie below the forecast" if quantile else "of the rows have the outcome"
        too_high = seen > said if quantile else said > seen
        return Miscalibration(_HIGH if too_high else _LOW, f"{seen:.1%} {what}, where {said:.1%} should")
    likelier = claimed > weight @ claimed
    for chosen, sign in ((likelier, 1), (~likelier, -1)):
        if missed := gap(chosen):
            said, seen = missed
            figures = f"Outcomes that were given {said:.0%} came about {seen:.0%} of the time"
            return Miscalibration(_BOLD if sign * (said - seen) > 0 else _TIMID, figures)
    return None


def _cure(record: Record, direction: str, shared: bool) -> str:
    """`shared` is whether the common model is poorly calibrated too, so that the strata are not the cause."""
    loss = record.recipe.loss
    timed = record.dependence.get("among") == "time"
    chooses = "" if record.was_tuned else "; `auto` in place of each weight chooses it"
    if direction in (_NARROW, _BOLD) and not shared:
        return f"The strata follow their training rows too closely, so try more smoothing{chooses}"
    if direction == _WIDE and not shared:
        return f"The smoothing or the regularizer may be too strong{chooses}"
    if "covariance" in loss.predictive.views:
        ideas = []
        if direction == _HEAVY and record.df is None and not loss.is_complex:
            ideas.append("`loss student(...)`")
        if timed and not record.recipe.preparation.tracking and not loss.is_complex and direction != _LIGHT:
            ideas.append("`prepare track(...)`, as the spread may change in time")
        if direction in (_LIGHT, _WIDE) and "mean" not in loss.predictive.views:
            ideas.append("`mean = true`, if the columns are not centred")
        if direction == _WIDE:
            ideas.append("a weaker regularizer, or `prepare winsorize(...)` if some training rows are wild")
        if direction == _NARROW:
            ideas.append("a stronger regularizer, if the training rows are few for so many columns")
        return f"Try {'; or '.join(ideas or ['a transformation of the columns, or a factor that explains the spread'])}"
    if direction in (_HIGH, _LOW):
        cause = "The level may drift in time; try a recent value as a feature" if timed else "Try a weaker regularizer"
        return f"{cause}, and check that the held-out rows are like the training rows"
    if direction in (_BOLD, _TIMID):
        return "Try a stronger regularizer" if direction == _BOLD else "Try a weaker regularizer, or less smoothing"
    if isinstance(loss.predictive, CountDistribution):
        if direction in (_NARROW, _HEAVY):
            other_loss = "`loss negative_binomial(...)`, or " if loss.name == "poisson" else ""
            return f"The counts are overdispersed; try {other_loss}more factors or features, and check any exposure"
        return "The counts vary less than such counts should; if they are scores or shares, try another loss"
    if direction == _HEAVY:
        return "Try `loss huber(...)`, or `loss quantile(...)` for an interval"
    return "The noise has one variance for all rows; try `loss quantile(...)` for an interval"
