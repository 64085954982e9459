"""A starter that predicts one column: a rate, a share, a class or a number."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from stratdsl.data.columns import Kind
from stratdsl.errors import StratError, quote
from stratdsl.language.spelling import runs
from stratdsl.numerics.arrays import Array
from stratdsl.starter.conditions import MOST_LABELS, Factor, leaks
from stratdsl.starter.covariance import covariance, lagged
from stratdsl.starter.gains import Scores
from stratdsl.starter.setting import Draft, Setting, independent, is_skewed, whitened
from stratdsl.starter.survey import Field
from stratdsl.starter.syntax import bracketed, comment, words

_MOST_FEATURES = 40
_FEWEST_FOR_LOG = 20  # rows
_MOST_INDICATORS = 15  # for one column of labels
_EXPOSURE = words(
    r"pop|population|exposures?|person[ _.-]?(years|time)|pyears|pyrs|py|at[ _.]?risk|holders|inhabitants"
)
_TRIALS = words(r"tests|tested|trials|n|total\w*|attempts|examined|screened|sampled|size")
_EVENTS = words(r"deaths?|dead|died|cases|events|counts?|claims?|births|incidents|accidents|positives?|successes")
_PAIRS = [
    (words(f"n?({successes})"), words(f"n?({failures})"))
    for successes, failures in [
        ("cases", "controls|non[ _.-]?cases"),
        ("success(es)?", "failures?"),
        ("positives?", "negatives?"),
        ("deaths|dead|died", "alive|survived|survivors"),
    ]
]
_RATIO = words("rates?|per|ratio|share|pct|percent|amount|cost")
_OUTCOME = re.compile(r"(?i)target|outcome|label|class|response|diagnosis|survived|died|churn|default|(sale_?)?price")
_CLASSES = re.compile(r"(?i)target|outcome|label|class|diagnosis")
_YES_NO = [{"0.0", "1.0"}, {"no", "yes"}, {"false", "true"}]


def _is_count(column: Field) -> bool:
    return column.is_whole and not column.loose and column.known.min() >= 0


def counts_among(fields: Sequence[Field], target: Field | None) -> tuple[Field, Field, str] | None:
    """A column of counts, the column that they are out of, and whether that is an `exposure` or `trials`.

    Where a table has successes and failures, the trials are their sum, under the failures' name.
    """
    numbers = [own for own in fields if own.is_real and own.known.min() >= 0]
    for kind, pattern in (("exposure", _EXPOSURE), ("trials", _TRIALS)):
        for base in (own for own in numbers if own is not target and pattern.search(own.name)):
            others = [own for own in numbers if own is not base and not own.is_code]
            alone = [own for own in others if not any(key.kind is Kind.LABEL and key.determines(own) for key in fields)]
            alone = [
                own for own in alone if not any((own.values + more.values).equals(base.values) for more in numbers)
            ]
            events = [own for own in numbers if own is not base and _EVENTS.search(own.name)]
            events = sorted((own for own in events if not _RATIO.search(own.name)), key=lambda own: not own.is_whole)
            for count in [target] if target else events or alone[: len(alone) == 1]:
                if _is_out_of(count, base, kind, count in events):
                    return count, base, kind
    counts = [own for own in numbers if _is_count(own) and own.known.max() > 1]
    for successes, failures in _PAIRS:
        for count in (own for own in counts if successes.search(own.name) and target in (None, own)):
            if rest := next((own for own in counts if own is not count and failures.search(own.name)), None):
                total, term = count.values + rest.values, f"{count.term} + {rest.term}"
                return count, Field(rest.name, Kind.NUMBER, total, expression=term), "trials"
    return None


def _is_out_of(count: Field, base: Field, kind: str, named: bool) -> bool:
    """A column that is not `named` as a count must be whole, and keep under the base while it follows or nears it."""
    if not count.is_real or count.known.min() < 0 or ((count.values > 0) & (base.values == 0)).any():
        return False
    if kind == "exposure" and named:  # deaths are often apportioned, and so not whole
        return True
    if not _is_count(count) or (count.values > base.values).any() or (kind == "trials" and not base.is_whole):
        return False
    reaches = kind == "trials" and (count.values / base.values).quantile(0.95) > 0.5
    with np.errstate(all="ignore"):
        return named or (count.distinct > 2 and (reaches or count.values.rank().corr(base.values.rank()) > 0.2))


def is_event_count(column: Field) -> bool:
    return _is_count(column) and bool(_EVENTS.search(column.name))


def likely_outcome(fields: Sequence[Field]) -> tuple[Field, str] | None:
    """The column that a table was evidently made to predict, and the evidence."""
    for own in fields if len(fields) > 2 else ():
        if _OUTCOME.fullmatch(own.name) and (own.is_real or (own.kind is Kind.LABEL and own.distinct <= 10)):
            return own, "by its name"
    if len(fields) < 5 or {str(value).casefold() for value in fields[-1].known.unique()[:3]} not in _YES_NO:
        return None
    before, last = fields[-2:]
    if before.distinct == 2 and not (before.codes + last.codes == 2).any():  # indicators of one label
        return None
    return last, "as a last column of yes and no"


def rates(setting: Setting, count: Field, base: Field, kind: str, conditions: list[Field]) -> Draft:
    training = setting.training(usable := count.present & base.present)
    smoother = setting.smoother(training)
    events, exposure = count.values.to_numpy()[smoother.rows], base.values.to_numpy()[smoother.rows]

    def scores(factors: Sequence[Factor]) -> list[Scores]:
        """Those of a Poisson count, whose expected value each factor multiplies in turn."""

        def at(expected: Array) -> Scores:
            return Scores((events / np.maximum(expected, 1e-9) - 1)[:, None], expected)

        expected = exposure * events.sum() / max(exposure.sum(), 1e-300)
        for factor in factors:
            expected = expected * np.maximum(1 + smoother.fitted(factor, at(expected))[:, 0], 1e-3)
        return [at(expected)]

    rate = (count.values / base.values.where(base.values > 0)).to_numpy()
    candidates = setting.candidates(
        conditions, training, [count.values.to_numpy(), rate, (base.values - count.values).values]
    )
    if not (candidates or base.expression):  # a sum that holds the count would be taken for a leak
        candidates = setting.candidates([base], training, [])
    chosen, spare = setting.choose(smoother, candidates, training, scores, min(20_000, 5 * training.sum()), True)
    if kind == "exposure":
        why = f"{count.name} counts events in {base.name}, so each stratum has a rate for one unit of that."
    else:
        why = f"{count.name} counts successes out of {base.expression or base.name}, so each stratum has a probability."
    factors, arguments, trends = [gain.factor for gain in chosen], f"{count.term}, {kind} = {base.term}", []
    if kind == "exposure" and len(events) >= _FEWEST_FOR_LOG and events.any():
        fitted = (scores(factors)[0].weights / np.where(exposure > 0, exposure, np.nan))[exposure > 0]
        if np.quantile(fitted, 0.95) > 5 * np.quantile(fitted, 0.05):
            why += " The rates differ many times over, so their logarithms are smoothed."
            arguments += ", log = true"
            # A line is free under `order = 2`, and events at several levels hold it.
            held = [own for own in factors[:1] if len(np.unique(own.codes[smoother.rows][events > 0])) >= 8]
            trends = [own for own in held if own.graph == "path"]
    loss = [*comment(why), f"loss {'poisson' if kind == 'exposure' else 'bernoulli'}({arguments})"]
    if kind == "trials":
        loss += _probability_box(count, base, factors, training)
    return Draft([count], usable, chosen, spare, loss, features=[base], trends=trends)


def _probability_box(count: Field, trials: Field, factors: list[Factor], training: Array) -> list[str]:
    """A box on the probabilities, if a stratum's training rows have only one of the two outcomes."""
    outcomes = pd.DataFrame({"successes": count.values, "failures": trials.values - count.values})[training]
    totals = outcomes.groupby([own.codes[training] for own in factors] or np.zeros(len(outcomes))).sum()
    if not ((totals > 0).sum(axis=1) == 1).any():
        return []
    digits = math.ceil(math.log10(2 * outcomes.sum().sum()))  # so that the bound is under half a success in all
    why = "Some strata have seen only one outcome, so the probabilities are kept just inside 0 and 1."
    return [*comment(why), f"regularize box(1e-{digits}, 1 - 1e-{digits})"]


def regression(setting: Setting, target: Field, others: list[Field]) -> Draft | None:
    """The other columns are features, and the best of them are factors too."""
    if target.kind is Kind.TIME or (target.kind is Kind.LABEL and target.distinct > MOST_LABELS):
        raise StratError(f"--target: {quote(target.name)} must hold numbers, or labels that repeat")
    if target.kind is Kind.NUMBER and not target.is_real:
        return covariance(setting, [target], others, True)
    early = setting.training(target.present)
    family, outcome, response, why = _family(setting, target, early)
    others = _without_leaks(setting, target, others, early)
    features = _features(setting, target, others, early)
    if family == "squared" and not features:
        return covariance(setting, [target], others, True)
    numbers = [own for own in features if own.is_real]
    history = setting.layout.series and family == "squared"
    if history and setting.persistence(target.values.to_frame(), early).iloc[0] > 0.5:
        numbers.append(lagged(setting, outcome))
        why += " Its previous value is a feature, since it persists."
    usable = np.logical_and.reduce([own.present for own in [target, *features, *numbers]])
    smoother = setting.smoother(training := setting.training(usable))
    measured = [own.values.to_numpy()[smoother.rows] for own in numbers if not own.is_code]
    inputs = whitened(np.column_stack(measured)) if measured else np.empty((len(smoother.rows), 0))
    outputs = _residuals(family, inputs, response[smoother.rows])

    def scores(factors: Sequence[Factor]) -> list[Scores]:
        """For the intercept and for the slopes."""
        level = smoother.without(factors, Scores(outputs, np.ones(len(outputs))))
        slopes = (np.clip(inputs, -3, 3)[:, :, None] * level.values[:, None, :5]).reshape(len(inputs), -1)
        return [level] + [smoother.without(factors, replace(level, values=slopes))] * bool(measured)

    size = (len(features) + 1) * response.shape[1]
    most = min(1000, training.sum(), (1e5 if family == "squared" else 1e4) / size)
    chosen, spare = setting.choose(
        smoother, setting.candidates(others, training, []), training, scores, most, not numbers
    )
    whole = [gain.factor.field for gain in chosen if gain.factor.is_whole_column]
    numbers = [own for own in numbers if own not in whole]
    labels = [own for own in features if not own.is_real and not any(other.determines(own) for other in whole)]
    wrong = (np.abs(scores([gain.factor for gain in chosen])[0].values) > 0.5).any(axis=1).sum()
    separable = family == "logistic" and setting.auto == "auto" and wrong < max(size, 0.01 * len(outputs))
    penalty = _penalty(setting, separable, math.prod(gain.factor.count for gain in chosen))
    lines = _loss(family, outcome, why, numbers, labels, penalty, setting.found.header)
    scale = "the intercept" if numbers or labels else None
    ordered = any(str(own.expression).startswith("lag(") for own in numbers)
    return Draft([target], usable, chosen, spare, lines, [], [*numbers, *labels], scale=scale, ordered=ordered)


def _residuals(family: str, inputs: Array, response: Array) -> Array:
    """Of the common model, on whitened inputs. Each class is fitted against the rest, by Newton's method."""
    if family != "logistic":
        response = whitened(response)
        return response - inputs @ np.linalg.lstsq(inputs, response)[0]
    design, residuals = np.column_stack([inputs, np.ones(len(inputs))]), []
    for own in response.T:
        theta = np.zeros(design.shape[1])
        for _ in range(8):
            p = expit(design @ theta)
            hessian = (design.T * p * (1 - p)) @ design + 0.1 * np.eye(len(theta))
            theta += np.linalg.solve(hessian, design.T @ (own - p) - 0.1 * theta)
        residuals.append(own - expit(design @ theta))
    return np.column_stack(residuals)


def _family(setting: Setting, target: Field, training: Array) -> tuple[str, Field, Array, str]:
    """The loss, the column that it takes, that column as (rows, outputs) for least squares, and the reason."""
    values = target.values
    classes = target.is_code and target.distinct <= 12 and _CLASSES.search(target.name)
    if target.kind is Kind.LABEL or target.distinct == 2 or classes:
        indicators = target.codes[:, None] == np.arange(target.distinct)
        commonest = np.argsort(-indicators[training].sum(axis=0), kind="stable")[: min(target.distinct - 1, 20)]
        why = f"{target.name} has {target.distinct} classes, whose probabilities are modelled."
        return "logistic", target, indicators[:, commonest].astype(float), why
    own = values[training]
    if _is_count(target) and (_EVENTS.search(target.name) or (own.min() == 0 and own.skew() > 0.5)) and own.mean() < 50:
        return "poisson", target, np.sqrt(values.to_numpy())[:, None], f"{target.name} is a count."
    if target.known.min() > 0 and is_skewed(own):
        logs = replace(target, values=np.log(values), expression=f"log({target.term})")
        why = f"{target.name} is positive and skewed, so its logarithm is predicted, by least squares."
        return "squared", logs, logs.values.to_numpy()[:, None], why
    return "squared", target, values.to_numpy()[:, None], f"{target.name} is predicted by least squares."


def _without_leaks(setting: Setting, target: Field, others: list[Field], training: Array) -> list[Field]:
    """Without a column that is computed from the target, or one of several that add or multiply up to it."""
    values = target.values.to_numpy() if target.is_real else np.where(target.present, target.codes, np.nan)
    leaking = [own for own in others if own is not setting.layout.group and leaks(own, [values], training)]
    for transform in (np.asarray, np.log) if target.is_real else ():
        while True:
            parts = [own for own in others if own.is_real and own not in leaking and own.present[training].all()]
            parts = [own for own in parts if transform is not np.log or own.known.min() > 0]
            if not 0 < 3 * len(parts) < training.sum() or (transform is np.log and target.known.min() <= 0):
                break
            table = np.column_stack([whitened(transform(own.values[training].to_numpy())[:, None]) for own in parts])
            wanted = whitened(transform(values[training])[:, None])[:, 0]
            shares = np.linalg.lstsq(table, wanted)[0]
            if not wanted.any() or np.mean(np.square(wanted - table @ shares)) > 1e-7:
                break
            leaking.append(parts[int(np.abs(shares * (wanted @ table)).argmax())])
    setting.left_out |= {own.name: "it seems to be computed from what is modelled, or that from it" for own in leaking}
    return [own for own in others if own not in leaking]


def _features(setting: Setting, target: Field, others: list[Field], training: Array) -> list[Field]:
    """The fullest columns, while nine rows in ten remain. A label must have every level among the training rows."""
    rows, kept = target.present, list[Field]()
    for own in sorted(others, key=lambda own: -own.present.sum()):
        if own.kind is Kind.LABEL:
            counts = np.bincount(own.codes[training & own.present], minlength=own.distinct)
            if own.distinct > _MOST_INDICATORS or counts.min() < 5 or any(other.determines(own) for other in kept):
                continue
        elif not own.is_real or own.loose or own in (*setting.layout.used, *setting.found.identifiers):
            continue
        if (rows & own.present).sum() < 0.9 * target.present.sum():
            setting.left_out[own.name] = "often missing"
        else:
            rows, kept = rows & own.present, [*kept, own]
    numbers = [own for own in others if own in kept and own.is_real]
    if len(numbers) > (most := max(1, min(_MOST_FEATURES, training.sum() // 4))):
        table, wanted = pd.DataFrame({own: own.values for own in numbers}), pd.Series(target.codes)
        with np.errstate(all="ignore"):
            best = set(table[training].corrwith(wanted[training]).abs().nlargest(most).index)
        setting.left_out |= {own.name: f"not among the {most} best features" for own in numbers if own not in best}
        numbers = [own for own in numbers if own in best]
    numbers = independent(numbers, training, most, setting.left_out)
    return [_log_or_clipped(own, training) for own in numbers] + [
        own for own in others if own in kept and not own.is_real
    ]


def _log_or_clipped(feature: Field, training: Array) -> Field:
    """As a logarithm if it is skewed, or clipped if a few values are wild, since those would decide its coefficient."""
    values = feature.values[training].dropna()
    if feature.is_code:
        return feature
    if feature.known.min() > 0 and is_skewed(values):
        return replace(feature, values=np.log(feature.values), expression=f"log({feature.term})")
    distances, spread = (values - values.median()).abs(), values.quantile(0.9) - values.quantile(0.1)
    if not (distances.max() > 20 * spread > 0 and (distances > 2 * spread).mean() < 0.03):
        return feature
    low, high = (float(f"{end:.4g}") for end in values[distances <= 2 * spread].agg(["min", "max"]))
    if not low < values.median() < high:
        return feature
    clipped = f"min([max([{feature.term}, {low:g}]), {high:g}])"
    return replace(feature, values=feature.values.clip(low, high), expression=clipped)


def _penalty(setting: Setting, separable: bool, strata: int) -> list[str]:
    ridge, value, why = setting.name("ridge"), setting.auto, "A ridge penalty steadies the coefficients."
    if separable:
        value = f"{1 / strata:.1g} in {0.1 / strata:.1g} .. 1000"
        why += " The classes can nearly be separated, so `auto` would drive it to zero."
    return [*comment(why), f"param {ridge} = {value}", f"regularize sum_squares({ridge})"]


def _loss(
    family: str,
    outcome: Field,
    why: str,
    numbers: list[Field],
    labels: list[Field],
    penalty: list[str],
    header: list[str],
) -> list[str]:
    if not numbers and not labels:
        if family == "logistic" and outcome.distinct > 2:
            return [*comment(why), f"loss categorical({outcome.term})", "", *penalty]
        return [*comment(why), f"loss {'bernoulli' if family == 'logistic' else family}({outcome.term})"]
    lines, items = [], [f"categories({own.term})" for own in labels]
    if numbers:
        plain = runs([own.name for own in numbers if not own.expression], header)
        listed = bracketed(plain + [own.term for own in numbers if own.expression])
        calls = {str(own.expression).partition("(")[0] for own in numbers}
        changes = " Skewed ones are logarithms." * ("log" in calls) + " Wild values are clipped." * ("min" in calls)
        lines += comment(f"The features are put on one scale.{changes}")
        lines.append(f"prepare standardize({listed})")
        items = [*plain, *(own.term for own in numbers if own.expression), *items]
    lines += [*comment(why), f"loss {family}({outcome.term}, features = {bracketed(items)})", ""]
    return lines + penalty
