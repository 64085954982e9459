"""In words: whether stratifying paid, as far as the held-out rows can tell, and what to try if it did not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from stratdsl.data.splits import TEST, TRAIN, VALIDATE
from stratdsl.errors import listing, plural, printable
from stratdsl.fit.record import Record
from stratdsl.fit.scores.paired import FEWEST_TIMES, critical
from stratdsl.fit.words import calibration
from stratdsl.screening import doubtful

CROSS_VALIDATION = "cross_validation"
_PLACES = {CROSS_VALIDATION: "in cross-validation", "backtest": "in the backtest"}
# A search picks the luckiest of its trials, and folds share their training rows. Both make chance gains larger.
_TUNED = 1.5
# Strata that mean nothing can still beat the common model, as when one of them absorbs a wild training row. So a row's
# own stratum must also do better than an arbitrary one, by this many standard errors.
_PLACEBO = 1.5


class Outcome(Enum):
    BEAT = "beat"
    LOST = "lost"
    UNCLEAR = "unclear"
    INCIDENTAL = "incidental"  # clearly ahead, but not for being in the right stratum
    ALONE = "alone"  # one stratum is its own common model


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    headline: str
    remarks: tuple[str, ...] = ()  # on how far to trust it
    advice: str = ""
    calibration: str = ""  # empty unless it is poor

    @property
    def lines(self) -> list[str]:
        return list(filter(None, [self.headline, *self.remarks, self.advice, self.calibration]))


def figure(value: float, digits: int) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}".removesuffix(".")


def gain_of(record: Record, score: Mapping[str, float]) -> float:
    metric = record.recipe.loss.predictive.metric
    return score[f"common_{metric}"] - score[metric]


def is_fitted(record: Record, split: str) -> bool:
    return split == TRAIN or (split == VALIDATE and bool(record.tuning.get("refit")))


def is_tuned(record: Record, split: str) -> bool:
    return split in (VALIDATE, CROSS_VALIDATION) and bool(record.trials)


def _negligible(record: Record, score: Mapping[str, float]) -> bool:
    return abs(gain_of(record, score)) <= 1e-6 * abs(score[record.recipe.loss.predictive.metric]) < math.inf


def outcome(record: Record, split: str) -> Outcome:
    """Judge a split. It is unclear on rows that were fitted, and within about two standard errors."""
    score = record.scores[split]
    gain = gain_of(record, score)
    if is_fitted(record, split) or _negligible(record, score):
        return Outcome.UNCLEAR
    margin = critical(record.evidence.get(split, {}).get("df", 0)) * score.get("gain_se", math.nan)
    if gain < -margin or gain == -math.inf:
        return Outcome.LOST
    if not gain > margin * (_TUNED if is_tuned(record, split) else 1):
        return Outcome.UNCLEAR
    return Outcome.INCIDENTAL if record.evidence.get(split, {}).get("placebo", math.inf) < _PLACEBO else Outcome.BEAT


def held_out(record: Record) -> list[str]:
    """Return the splits that were not fitted, the most trustworthy first."""
    metric = record.recipe.loss.predictive.metric
    names = [
        name for name, score in record.scores.items() if not is_fitted(record, name) and not math.isnan(score[metric])
    ]
    return sorted(names, key=lambda name: (name != TEST, name == VALIDATE, name == CROSS_VALIDATION))


def verdict(record: Record) -> Verdict:
    """Judge the fit on the most trustworthy held-out split."""
    names = held_out(record)
    checked = [name for name in (*names, *record.calibration) if name in record.calibration]
    poor = calibration.diagnosis(record, checked[0]) if checked else ""
    if not names:
        question = "how well the model predicts" if record.recipe.count == 1 else "whether stratifying helps"
        cure = "hold out `test` rows" if record.tuning.get("refit") else "add a `split`"
        return Verdict(Outcome.UNCLEAR, f"No rows are held out, so nothing shows {question}; {cure}.")
    if record.recipe.count == 1:
        metric, where = record.recipe.loss.predictive.metric, _where(names[0])
        headline = f"The model scores {figure(record.scores[names[0]][metric], 6)} in {metric} {where}."
        flattered = ("Those rows also chose the params, which flatters the fit.",) if is_tuned(record, names[0]) else ()
        return Verdict(Outcome.ALONE, headline, flattered, calibration=poor)
    name, result = names[0], outcome(record, names[0])
    headline = _headline(record, name, result)
    others = [printable(other) for other in names[1:] if outcome(record, other) is Outcome.LOST]
    remarks = [f"It lost on {listing(others)}."] if others and result is not Outcome.LOST else []
    if is_tuned(record, name):
        remarks.append(
            "Those rows also chose the params, which flatters the fit, so a win needs three standard errors. "
            "Hold out `test` rows too."
        )
    if not _negligible(record, record.scores[name]):
        remarks += _doubts(record, record.evidence.get(name, {}))
    advice = "" if result is Outcome.BEAT else _advice(record, name)
    return Verdict(result, headline, tuple(remarks), advice, poor)


def _where(split: str) -> str:
    return _PLACES.get(split, f"on {printable(split)}")


def _headline(record: Record, split: str, result: Outcome) -> str:
    score, metric = record.scores[split], record.recipe.loss.predictive.metric
    where = _where(split)
    gain, error = gain_of(record, score), score.get("gain_se", math.nan)
    if _negligible(record, score):
        return f"Stratifying made no difference {where}."
    if gain == -math.inf:
        return f"Stratifying lost to the common model {where}, with an infinite {metric}."
    if not math.isfinite(gain):
        return f"The data cannot tell whether stratifying helps: {where}, the common model's {metric} is infinite."
    size = f"{figure(abs(gain), 3)} in {metric}"
    if math.isfinite(error):
        size += f" (standard error {figure(error, 2)})"
    if result in (Outcome.BEAT, Outcome.LOST):
        return f"Stratifying {'beat' if result is Outcome.BEAT else 'lost to'} the common model {where}, by {size}."
    size = f"{where} it is {'ahead' if gain > 0 else 'behind'} by {size}"
    if "gain_se" not in score:
        return f"This fit was saved without standard errors, so it gives no verdict: {size}."
    if math.isnan(error):
        size += ", with too few rows or groups for a standard error"
    if result is Outcome.INCIDENTAL:
        size += ", but rows score about as well in arbitrary strata as in their own"
    return f"The data cannot tell whether stratifying helps: {size}."


def _doubts(record: Record, evidence: Mapping[str, Any]) -> list[str]:
    doubts = []
    if places := evidence.get("decisive"):
        files = {place.rpartition(", ")[0] for place in places}
        places = [places[0], *(place.rpartition(", ")[2] if len(files) == 1 else place for place in places[1:])]
        doubts.append(
            f"{plural(len(places), 'row decides', 'rows decide')} the result: {listing([*map(printable, places)])}. "
            f"The other rows' gain is {figure(evidence['others'], 3)}."
        )
    if evidence.get("times", FEWEST_TIMES) < min(FEWEST_TIMES, evidence.get("effective_rows", 0) - 0.5):
        doubts.append(
            f"Those rows have only {plural(evidence['times'], 'distinct time')}, so the standard error takes them as "
            "independent, and may be too small."
        )
    if record.dependence.get("shuffled"):
        doubts.append(
            "The rows have an order in time but were split at random, which flatters the fit if neighbours are alike. "
            "Use `split chronological` or `split blocks`, or `split groups` if the rows are of several subjects."
        )
    return doubts


def _advice(record: Record, split: str) -> str:
    score = record.scores[split]
    gain = gain_of(record, score)
    if "gain_se" not in score:
        return "Solve again, or run `stratdsl score` on held-out rows."
    if gain == -math.inf:
        return "Some of its rows fall in singular strata."
    if doubtful(record.warnings):
        return "First settle the warning about doubtful data, which may be the cause."
    if not record.converged:
        return "First let the solve converge."
    if _negligible(record, score) or not math.isfinite(gain):
        return ""
    if record.evidence.get(split, {}).get("decisive"):
        robust = record.df is None and "covariance" in record.recipe.loss.predictive.views
        return "Check those cells; if they are right, try `loss student(...)`." if robust else "Check those cells."
    if outcome(record, split) is Outcome.INCIDENTAL:
        return "The common model may be a poor one: look for wild training rows, and try another regularizer."
    if record.factors and not any(factor.get("matters", True) for factor in record.factors.values()):
        return "Try other conditions, or use the common model."
    if gain > 0:
        return f"More held-out rows would tell{'' if record.was_tuned else ', and tuned weights may gain more'}."
    if TRAIN in record.scores and gain_of(record, record.scores[TRAIN]) < 0:
        return "It is behind on the training rows too. A regularizer counts once per stratum, so try a weaker one."
    if not record.coupled:
        return "The strata share nothing; join them with a `graph`."
    if record.dependence.get("among") == "time" and any(
        outcome(record, other) is Outcome.BEAT for other in record.scores
    ):
        return "It won on other rows, so the pattern may change in time; `stratdsl backtest` refits as it goes."
    loss, ideas = record.recipe.loss, []
    sizes = np.diag(loss.pooled.covariance).real[: len(loss.inputs or loss.numeric)]
    if sizes.max(initial=0) > 10 * sizes.min(initial=math.inf):
        ideas.append("`prepare standardize(...)`, as the columns differ in scale")
    if not record.trials:
        ideas.append("stronger coupling" + ("" if record.was_tuned else ", or `auto` in place of each weight"))
    return f"Try {'; or '.join(ideas or ['other conditions, or fewer levels: even tuned, these say little'])}."
