"""A first draft for the joint distribution of several measurements: which to take, and how to transform them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from stratdsl.language.spelling import runs
from stratdsl.starter.conditions import combinations, is_skewed, without_leaks
from stratdsl.starter.draft import Draft, bracketed, comment, fresh
from stratdsl.starter.layout import TableShape
from stratdsl.starter.survey import Field, Fields, Survey, words

_MANY = 20  # columns
_WEATHER = words(r"[aw]?te?mp\w*|pres|pressure|humidity|dew\w*|wind\w*")  # which only seems to wander
_LEVEL = re.compile("(?i)level|depth|height|rate|yield|spread")
_QUOTES, _CLOSE, _ADJUSTED = words("open|high|low|close|volume"), words("close"), words("adj|adjusted")
# By the name of the `let`: its expression, and the reason for it.
_TRANSFORMS = {
    "r": ("100 * returns({})", "What wanders as a price does is modelled by its returns, in percent."),
    "change": ("difference({})", "What wanders is modelled by its changes from row to row."),
    "logs": ("log({})", "What is positive and skewed is modelled by its logarithm."),
}
_WHY = "Each stratum has a covariance, about a zero mean unless `mean` is given. The penalty steadies it."


def covariance(
    survey: Survey, layout: TableShape, columns: Fields, others: Fields, asked: bool
) -> tuple[Draft, Fields]:
    """Return the draft and its conditions. Of columns that were `asked` for, only a combination is left out."""
    if not columns:
        raise survey.hopeless()
    raw = pd.DataFrame({column.name: column.values.where(survey.training) for column in columns})
    is_real = all(column.is_real for column in columns)
    transforms = _transforms(raw, layout) if is_real else {}
    values, earlier = raw.copy(), layout.earlier(raw[list(transforms)])
    for name, key in transforms.items():
        change = (raw[name] - earlier[name]) / (earlier[name].where(earlier[name] > 0) if key == "r" else 1)
        values[name] = np.log(raw[name]) if key == "logs" else change
    is_small = values.mean().abs() < (0.3 + 2 / np.sqrt(values.count().clip(1))) * values.std().abs()
    is_calm = is_small & (layout.persistence(values).abs() < 0.35)  # as returns are
    calm = list(values.columns[is_calm]) if layout.series and is_real else []
    reasons = {} if asked else _unsuitable(values[survey.training], transforms, calm)
    # Beside returns, a level such as a volatility index or a volume is a condition, and is known a row later.
    if not asked and 2 * len(calm) >= len(columns) - len(reasons):
        has_prices = any(name in transforms for name in calm)
        for column in (column for column in columns if column.name not in reasons):
            wanders = transforms.get(column.name) in ("r", "change")
            is_positive = column.name not in calm and raw[column.name].min() >= 0
            if (wanders and not has_prices) or (is_positive and not wanders):
                others, reasons[column.name] = [*others, layout.lagged(column)], "a level beside returns"
    reasons |= dict.fromkeys(combinations(values.drop(columns=reasons)), "a combination of other columns")
    survey.left_out |= reasons
    if (values := values.drop(columns=reasons)).empty:
        raise survey.hopeless()
    # Among returns, an asset that is listed after the training rows is taken to be like the others.
    late = [c.name for c in columns if len(calm) > 1 and raw[c.name].count() < min(30, c.present.sum() / 4)]
    transforms |= {name: transforms[calm[0]] for name in late if calm[0] in transforms}
    modelled = [name for name in raw if name in values or name in late]
    draft = _gaussian(values.reindex(columns=modelled), transforms, survey.header)
    sizes = (values.abs() / values.abs().mean()).mean(axis=1)
    if not is_real:
        return draft, others
    answers = [*(values[name] for name in values.columns[:30]), values.mean(axis=1), (values**2).mean(axis=1)]
    others, options = without_leaks(survey, others, answers), []
    if set(values) <= set(calm):  # returns, whose volatility and correlation rise after a fall
        market = f"mean({draft.columns})" if values.shape[1] > 1 else draft.columns
        others.append(layout.lagged(Field("trend", values.mean(axis=1), expression=market), "ewma({}, halflife = 5)"))
        draft = draft.adding("", mean=None)
    sizes_persist = layout.persistence(sizes.to_frame()).iloc[0] > 1.5 / np.sqrt(sizes.count())
    if sizes.count() >= 150 and sizes_persist and layout.persistence(values).abs().median() < 0.5:
        if values.shape[1] > _MANY or late:  # it then always gains, which a trial on a few columns may miss
            draft = replace(draft.tracked(), regularize=f"offdiag_l1({4 * np.sqrt(sizes.count()):.0f})")
        else:
            options.append("track")
    has_ties = max(values[name].value_counts(normalize=True).max() for name in values) > 0.25  # a t may be unbounded
    is_heavy = sizes.count() >= 100 and (values / values.abs().max()).kurt().mean() > 0.5
    # With few rows a column, a penalty shrinks a t's scale and so its `df`, which a trial on a few columns misses.
    if is_heavy and not has_ties and values.shape[1] <= min(100, sizes.count() / 10):
        options.append("student")
    return replace(draft, options=options), others


def _gaussian(values: pd.DataFrame, transforms: dict[str, str], header: list[str]) -> Draft:
    items, derived = runs([name for name in values if name not in transforms], header), []
    for key, (expression, why) in _TRANSFORMS.items():
        if names := [name for name in values if transforms.get(name) == key]:
            items.append(let := fresh(key, header))
            derived += [*comment(why), f"let {let} = {expression.format(bracketed(runs(names, header)))}"]
    columns, size, rows = bracketed(items), values.shape[1], values.notna().any(axis=1).sum()
    draft = Draft("gaussian", columns, _WHY, list(values), min(1e6 / size**2, rows, 5000), {"mean": "true"})
    draft = replace(draft, derived=derived, prepare=[f"whiten({columns})"], regularize="shrink(auto)", scaled=True)
    if size > _MANY and rows < 30 * size:  # even the pooled covariance is noisy
        strength = "auto" if size <= 100 else round(3 * np.sqrt(rows))  # since a search among more takes long
        draft = replace(draft, prepare=[f"standardize({columns})"], regularize=f"offdiag_l1({strength})")
        draft = replace(draft, most_strata=5e4 / size**2)
    if len(values.dropna()) < 0.95 * rows and np.isrealobj(values.to_numpy()):  # EM takes about ten convex solves
        draft = replace(draft, most_strata=min(draft.most_strata, 6e4 / size**2))
        return draft.adding("Rows with empty cells are kept, since they are many.", missing='"keep"')
    return draft


def _transforms(raw: pd.DataFrame, layout: TableShape) -> dict[str, str]:
    """Return each column's key in `_TRANSFORMS`, if it needs one."""
    transforms = {name: "logs" for name in raw if is_skewed(raw[name])}
    r, rows = layout.persistence(raw), raw.count() / (layout.group.distinct if layout.group else 1)
    # For a random walk of n rows with autocorrelation r, n (1 - r) is seldom over 20 (Dickey and Fuller).
    wanders = (r > 0.7) & (rows * (1 - r) < 35)
    if wanders.mean() >= 0.5:  # the test misses some random walks, which their company gives away
        wanders |= r > 0.85
    for name in (name for name in raw.columns[wanders] if not _WEATHER.search(name)):
        transforms[name] = "r" if raw[name].quantile(0.01) > 0 and not _LEVEL.search(name) else "change"
    return transforms


def _unsuitable(values: pd.DataFrame, transforms: dict[str, str], calm: list[str]) -> dict[str, str]:
    """Return the reason for each column that should not be modelled with the others."""
    closes = [name for name in values if _CLOSE.search(name) and name in transforms]
    closes, fullest = list(filter(_ADJUSTED.search, closes)) or closes, values[values.count().idxmax()]
    flat = [name for name in values if name not in calm and values[name].value_counts(normalize=True).max() > 0.4]
    reasons, ranks = {}, values.head(2000).apply(np.real).rank()
    changes = ranks[list(transforms)]
    for name in values:
        # An asset may be listed late, or trade in another market.
        is_full = values[name].count() >= 30 if name in calm else (values[name] + fullest).count() >= len(values) / 5
        if closes and name not in closes and _QUOTES.search(name):
            reasons[name] = "another figure of the same day's trading"
        elif not is_full and name != fullest.name:
            reasons[name] = "often missing"
        elif values[name].nunique() < 2 or (name in flat and len(flat) < values.shape[1] and len(values) >= 10):
            reasons[name] = "often one value, which no Gaussian is"
        elif transforms and name not in transforms and (alike := changes.corrwith(ranks[name])).max() > 0.999:
            reasons[name] = f"computed from {alike.idxmax()}"
        elif not calm and list(values).index(name) - len(reasons) >= max(1, len(values) // 3):
            reasons[name] = "more columns than so few rows allow"
    return reasons
