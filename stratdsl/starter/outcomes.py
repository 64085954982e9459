"""A first draft that predicts one column: a rate, a share, a class or a number."""

import math
import re
from dataclasses import replace

import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.language.spelling import runs
from stratdsl.numerics.arrays import Array
from stratdsl.starter.conditions import combinations, is_skewed, without_leaks
from stratdsl.starter.draft import Draft, bracketed
from stratdsl.starter.layout import TableShape
from stratdsl.starter.survey import Field, Survey, words

_MOST_FEATURES, _MOST_INDICATORS = 40, 15
_EXPOSURE = words(r"pop|population|exposures?|person[ _.-]?(years|time)|pyears|pyrs|at[ _.]?risk|holders|inhabitants")
_TRIALS = words(r"tests|tested|trials|n|total\w*|attempts|examined|screened|sampled|size")
_FAILURES = words("n?(controls|non[ _.-]?cases|failures?|negatives?|alive|survived|survivors)")
EVENTS = words("n?(deaths?|dead|died|cases|events|counts?|claims?|births|incidents|accidents|positives?|success(es)?)")
_RATIO = words("rates?|per|ratio|share|pct|percent|amount|cost")
_CALENDAR = words("quarter|season|month|week|weekday|day|hour")
CLASSES = re.compile(r"(?i)target|outcome|label|class|diagnosis")


def counts_among(fields: list[Field], targets: list[Field]) -> tuple[Field, Field, str] | None:
    """Return a column of counts, the column that they are out of, and whether that is an `exposure` or `trials`."""
    numbers = [column for column in fields if column.is_real and column.values.min() >= 0 and not column.is_identifier]
    events = [column for column in numbers if EVENTS.search(column.name) and not _RATIO.search(column.name)]
    for base in numbers:
        measured = [column for column in numbers if column is not base and not column.is_code]
        only_other = measured if len(measured) == 1 else []
        counts = targets or sorted(events, key=lambda column: not column.is_whole) or only_other
        for count in (count for count in counts if count in numbers and count is not base):
            is_within = count.is_whole and count.distinct > 2 and not (count.values > base.values).any()
            if _EXPOSURE.search(base.name) and (count in events or is_within):
                return count, base, "exposure"
            is_share = count in events or (count.values / base.values).quantile(0.95) > 0.5
            if _TRIALS.search(base.name) and base.is_whole and is_within and is_share:
                return count, base, "trials"
            if _FAILURES.search(base.name) and base.is_whole and base.distinct > 2 and count in events:
                total = Field(base.name, count.values + base.values, expression=f"{count.term} + {base.term}")
                return count, total, "trials"
    return None


def rates(count: Field, base: Field, kind: str) -> Draft:
    why = f"{count.name} counts events in {base.name}, so each stratum has the logarithm of a rate."
    draft = Draft("poisson", count.term, why, [count.name, base.name], min(20_000, 3 * len(count.values)))
    if kind == "exposure":
        return replace(draft, arguments={kind: base.term, "log": "true"}, options=["negative_binomial"])
    why = f"{count.name} counts successes out of {base.term}, so each stratum has a probability, kept off 0 and 1."
    edge = f"1e-{math.ceil(math.log10(2 * base.values.sum()))}"  # under half a success in all
    return replace(draft, loss="bernoulli", why=why, arguments={kind: base.term}, regularize=f"box({edge}, 1 - {edge})")


def regression(survey: Survey, layout: TableShape, target: Field, others: list[Field]) -> tuple[Draft, list[Field]]:
    """Return the draft, whose features are the other columns, and those of them that may be factors too."""
    training = survey.training
    response = (target.values if target.is_real else target.values.cat.codes).where(target.present & training)
    loss, outcome, why = "squared", target.term, f"{target.name} is predicted by least squares."
    looks_counted = EVENTS.search(target.name) or (response.min() <= 1 and response.skew() > 0.5)
    if target.kind is Kind.LABEL or target.distinct == 2 or (target.is_code and CLASSES.search(target.name)):
        loss, why = "logistic", f"{target.name} has {target.distinct} classes, whose probabilities are modelled."
    elif target.is_whole and target.values.min() >= 0 and looks_counted:
        loss, why = "poisson", f"{target.name} is a count."
    elif target.values.min() > 0 and is_skewed(response):
        outcome, why = f"log({target.term})", f"{target.name} is positive and skewed, so its logarithm is predicted."
    others = without_leaks(survey, others, [response])
    full = [other for other in others if other.is_real and other.present.mean() > 0.9]
    table = pd.DataFrame({column.name: column.values for column in full} | {target.name: response})[training]
    parts = combinations(table).get(target.name, []) if 3 * len(full) < len(table) else []
    survey.left_out |= dict.fromkeys(parts, "a part of what is modelled")
    others = [other for other in others if other.name not in parts]
    calendar = [other for other in others if layout.time and other.is_code and _CALENDAR.search(other.name)]
    unordered = (layout.group, *layout.parts, *calendar)  # whose numbers measure nothing
    features = _features(survey, response, [other for other in others if other not in unordered])
    terms = {column.name: _tamed(column, training) for column in features if column.is_real}
    numbers = runs([column.name for column in features if terms.get(column.name) == column.term], survey.header)
    numbers += [terms[column.name] for column in features if terms.get(column.name, column.term) != column.term]
    if loss != "logistic" and layout.persistence(response.to_frame()).iloc[0] > 0.3:
        level = f"log(1 + {outcome})" if loss == "poisson" else outcome
        numbers += [f"lag({level})", f"ewma({level}, halflife = 5)"]
        why += " Its earlier values are features, since it persists."
    size = (len(features) + 1) * (target.distinct - 1 if loss == "logistic" else 1)
    most_strata = min(len(table), (1e5 if loss == "squared" else 1e4) / size)
    options = ["negative_binomial"] if loss == "poisson" else []
    draft = Draft(loss, outcome, why, [target.name], most_strata, options=options)
    if numbers or len(features) > 2:  # a label or two serve better as factors
        listed = numbers + [f"categories({column.term})" for column in features if not column.is_real]
        # Only about centred features is the intercept a prediction, which `scale` can smooth apart from the slopes.
        prepare = [f"{step}({bracketed(numbers)})" for step in ("center", "standardize") if numbers]
        draft = replace(draft, reads=[column.name for column in (target, *features)], features=listed)
        return replace(draft, prepare=prepare, regularize="sum_squares(auto)", scaled=True), others
    if loss == "logistic" and target.distinct > 2:
        return replace(draft, loss="categorical", regularize="sum_squares(auto)"), others
    return replace(draft, loss="bernoulli") if loss == "logistic" else draft.adding("", log="true"), others


def _features(survey: Survey, response: pd.Series, others: list[Field]) -> list[Field]:
    """Return the fullest columns while nine rows in ten remain. `response` is missing outside the training rows."""
    rows, kept = response.notna(), list[Field]()
    for column in sorted(others, key=lambda column: -column.present.sum()):
        is_common = column.kind is Kind.LABEL and column.values[rows].value_counts().min() >= 5
        is_amount = column.is_real and not (column.loose or column.is_identifier)
        if (rows & column.present).sum() < 0.9 * response.count():
            survey.left_out[column.name] = "often missing"
        elif is_amount or (is_common and column.distinct <= _MOST_INDICATORS):
            rows, kept = rows & column.present, [*kept, column]
    table = pd.DataFrame({column.name: column.values[rows] for column in others if column in kept and column.is_real})
    most = max(1, min(_MOST_FEATURES, rows.sum() // 4))
    best = table.loc[:, table.nunique() > 1].corrwith(response).abs().nlargest(most).index
    reasons = dict.fromkeys(table.columns.difference(best), f"not among the {most} best features")
    reasons |= dict.fromkeys(combinations(table.drop(columns=reasons)), "a combination of other columns")
    survey.left_out |= reasons
    return [column for column in others if column in kept and column.name not in reasons]


def _tamed(feature: Field, training: Array) -> str:
    """Take the logarithm of a skewed feature, or clip a few wild values, since those would decide its coefficient."""
    values = feature.values[training].dropna()
    if not feature.is_code and feature.values.min() > 0 and is_skewed(values):
        return f"log({feature.term})"
    distances, spread = (values - values.median()).abs(), values.quantile(0.9) - values.quantile(0.1)
    tame = values[distances <= 2 * spread]
    is_wild = distances.max() > 20 * spread > 0 and len(tame) > 0.97 * len(values)
    return f"min([max([{feature.term}, {tame.min():.6g}]), {tame.max():.6g}])" if is_wild else feature.term
