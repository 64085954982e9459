"""What a tracked fit says of the row after the last: its time, its stratum and the risk of two portfolios."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from stratdsl.data.time.gaps import next_date
from stratdsl.errors import StratError, StratWarning, quoted
from stratdsl.fit.record import Record
from stratdsl.fit.rows.risk import placed_next, risk
from stratdsl.fit.scores.portfolios import LEVEL, PORTFOLIOS, equal_weights
from stratdsl.tracking.forecasts import TRACK


@dataclass(frozen=True)
class NextRow:
    sentences: list[str]
    stratum: int | None = None
    risks: dict[str, dict[str, float]] = field(default_factory=dict)  # by portfolio, as `risk` gives them


def next_row(record: Record) -> NextRow | None:
    """Return None unless the fit is tracked."""
    recipe = record.recipe
    if (tracking := recipe.preparation.tracking) is None:
        return None
    try:
        block, stratum = placed_next(record)
    except StratError:
        if recipe.history.periods:
            cure = "`stratdsl risk --data` takes the values that do"
        else:
            cure = "fit it again with `order time(...)`"
        unplaced = f"The fit does not hold enough to place that row and give its risk; {cure}."
        return NextRow(["The values below are forecasts for the row after the last.", unplaced])
    date = next_date(recipe.history, max(recipe.history.periods, key=lambda group: recipe.history.periods[group].last))
    when = "" if date is None else f"{date:%a %Y-%m-%d %H:%M}".removesuffix(" 00:00") + ", "
    where = f", in the stratum {recipe.describe(stratum)}" if recipe.axes else ""
    sentences = [f"The forecast is for {when}the row after the last{where}."]
    if record.draws is not None:
        sentences.append("Its intervals take the tracker's part of the forecast as given.")
    if record.fitted["singular"][stratum]:
        return NextRow([*sentences, "That stratum is singular, so it has no covariance."], stratum)
    names = np.array(recipe.labelled(recipe.loss.axes)["row"])
    active = block.values[TRACK].active[0] | (not tracking.retires)
    if not active.all():
        gone = quoted(names[~active].tolist())
        sentences.append(f"The portfolios leave out {gone}, which `stale` has made inactive; the tables do not.")
    corrected = recipe.corrected(record.fitted, block, np.array([stratum]))
    # With one column the two portfolios are the same.
    portfolios = [*equal_weights(active[None]), *corrected.minimum_variance(active[None])][: active.sum()]
    with warnings.catch_warnings(record=True, action="always", category=StratWarning) as caught:
        risks = {
            label: risk(record, dict(zip(names, weights, strict=True)), None, LEVEL, 1)
            for label, weights in zip(PORTFOLIOS.values(), portfolios, strict=False)
        }
    doubts = dict.fromkeys(str(note.message) for note in caught if note.category is StratWarning)
    return NextRow([*sentences, *(f"Note that {doubt}." for doubt in doubts)], stratum, risks)
