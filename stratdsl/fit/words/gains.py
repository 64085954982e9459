"""In words: how much of a gain is the tracker's and how much the strata's, and how a backtest came out."""

import math

from stratdsl.errors import plural, printable
from stratdsl.fit.record import Record
from stratdsl.fit.scores.portfolios import PORTFOLIOS, most_trustworthy

MODELS = {"fit": "this model", "common": "common model", "ewma": "EWMA", "shrunk_ewma": "shrunk EWMA"}


def tracking(record: Record) -> list[str]:
    """Describe the tracker's gain on the most trustworthy split, or nothing unless the fit is tracked."""
    scores = {
        name: score for name, score in record.scores.items() if math.isfinite(score.get("untracked_nll", math.nan))
    }
    sentences = []
    if scores:
        name = most_trustworthy(scores)
        gain = scores[name]["untracked_nll"] - scores[name]["common_nll"]
        error = _error(record.evidence.get(name, {}).get("tracking_se", math.nan))
        sentences.append(f"Tracking {_gains(gain)}{error} over one fixed covariance on {printable(name)}.")
        if record.recipe.count > 1:
            sentences.append("The common model is tracked too, so any gain from the strata is on top of that.")
    if ratios := record.volatility_ratios:
        sentences.append(
            f"On {printable(ratios['split'])}, realized over forecast volatility is {ratios['equal_weights']:.2f} for "
            f"equal weights and {ratios['min_variance']:.2f} for minimum variance."
        )
    return sentences


def _error(error: float) -> str:
    return f" (standard error {error:.2g})" if math.isfinite(error) else ""


def _gains(amount: float) -> str:
    return f"{'gains' if amount >= 0 else 'loses'} {abs(amount):.3f}"


def backtest_tables(record: Record) -> list[list[list[str]]]:
    """A table of the models, and for a covariance one of the fit's portfolios. Each has a header, and then its rows."""
    results, metric = record.backtest or {}, record.recipe.loss.predictive.metric
    trading = results.get("min_variance", {})
    columns = ["min-variance volatility", "turnover", "excess volatility", "std. error"] if trading else []
    models = [["model", metric, *columns]]
    for name, label in MODELS.items():
        key = metric if name == "fit" else f"{name}_{metric}"
        if key in results and (name != "common" or record.recipe.count > 1):
            figures = [f"{value:#.4g}" for value in trading.get(name, {}).values()]
            models.append([label, f"{results[key]:#.6g}", *figures, *("-" for _ in columns[len(figures) :])])
    portfolios = [["portfolio", "volatility", "over forecast", "99% breaches", "expected", "Kupiec's p"]]
    for name, figures in results.get("portfolios", {}).items():
        portfolios.append([PORTFOLIOS[name], *map(format, figures.values(), ("#.4g", ".2f", "d", ".1f", ".2g"))])
    return [models, portfolios] if len(portfolios) > 1 else [models]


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


def backtest_legend(record: Record) -> list[str]:
    """Explain the tables' columns, if they have portfolios."""
    legend = (
        "Volatility is a row's, in the columns' own units, and its excess is over this model's. Turnover is the sum of "
        "the weights' changes in a row."
    )
    return [legend] if (record.backtest or {}).get("min_variance") else []
