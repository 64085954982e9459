"""In words: how much of a gain is the tracker's and how much the strata's, and how a backtest came out."""

import math

from stratdsl.data.splits import TEST, TRAIN, VALIDATE
from stratdsl.errors import plural, printable
from stratdsl.fit.record import Record
from stratdsl.fit.words.verdicts import verdict

MODELS = {"fit": "this model", "common": "common model", "ewma": "EWMA"}


def tracking(record: Record) -> str:
    """Describe the tracker's gain on the most trustworthy split, or nothing unless the fit is tracked."""
    scores = {
        name: score for name, score in record.scores.items() if math.isfinite(score.get("untracked_nll", math.nan))
    }
    if not scores:
        return ""
    name = min(scores, key=lambda name: (name == TRAIN, name != TEST, name == VALIDATE))
    ours, common, untracked = (scores[name][key] for key in ("nll", "common_nll", "untracked_nll"))
    text = f"On {printable(name)}, one fixed covariance scores {untracked:.3f}. Tracking {_gains(untracked - common)}"
    text += _error(record.evidence.get(name, {}).get("tracking_se", math.nan))
    if record.recipe.count == 1:
        return f"{text}."
    return f"{text}, and the strata then {_gains(common - ours, '')}: the common model is tracked too."


def _error(error: float) -> str:
    return f" (standard error {error:.2g})" if math.isfinite(error) else ""


def _gains(amount: float, ending: str = "s") -> str:
    return f"{'gain' if amount >= 0 else 'lose'}{ending} {abs(amount):.3f}"


def backtest_table(record: Record) -> list[list[str]]:
    """Return a header, and a row for each model."""
    results, metric = record.backtest or {}, record.recipe.loss.predictive.metric
    trading = results.get("min_variance", {})
    rows = [["model", metric, *(["min-variance volatility", "turnover"] if trading else [])]]
    for name, label in MODELS.items():
        if (key := metric if name == "fit" else f"{name}_{metric}") in results:
            rows.append([label, f"{results[key]:#.6g}", *(f"{value:#.4g}" for value in trading.get(name, {}).values())])
    return rows


def backtest_verdict(record: Record) -> str:
    """Say how it was run, and how it did against an EWMA."""
    results = record.backtest or {}
    text = f"The backtest has {plural(results['rows'], 'row')} and {plural(results['refits'], 'fit')}."
    if record.recipe.count > 1 and record.recipe.preparation.tracking:
        text += " The common model is tracked too."
    if "ewma_nll" in results:
        gain, error = results["ewma_nll"] - results["nll"], results.get("ewma_gain_se", math.nan)
        text += (
            f" The model {_gains(gain)}{_error(error)} on an EWMA at its best half-life so far, "
            f"which ends at {results['ewma_half_life']:.0f} rows."
        )
        if not abs(gain) > 2 * error:
            text += " The data cannot tell those two apart."
        elif gain < 0 and not record.recipe.preparation.tracking:
            text += " Try `prepare track(...)`."
    return text


def backtest_text(record: Record) -> str:
    rows = backtest_table(record)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    params = ", ".join(f"{printable(name)} = {value:g}" for name, value in record.params.items())
    return "\n".join(
        [*([f"params  {params}", ""] if params else []), *lines, "", backtest_verdict(record), *verdict(record).lines]
    )
