"""A fit's verdict, scores and warnings as HTML. All text passes through `text` or `prose`."""

import html
import math
import re
from collections.abc import Iterable, Sequence

from stratdsl.data.splits import TRAIN, VALIDATE
from stratdsl.errors import printable
from stratdsl.fit import gains, summary
from stratdsl.fit.record import Record


def text(value: object) -> str:
    return html.escape(printable(value))


def prose(message: str) -> str:
    """A message, with the names that it quotes set as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", text(message))


def bullets(messages: Iterable[str]) -> str:
    items = "".join(f"<li>{prose(message)}</li>" for message in messages)
    return f"<ul>{items}</ul>" if items else ""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<table><thead>{row('th', header)}</thead><tbody>{''.join(row('td', cells) for cells in rows)}</tbody></table>"
    )


def number(value: float, digits: int = 6, sign: str = "-") -> str:
    form = ",.0f" if 10 ** (digits - 1) <= abs(value) < 1e12 else f".{digits}g"
    return "–" if math.isnan(value) else format(value, f"{sign}#{form}").removesuffix(".").replace("inf", "∞")


def verdicts(record: Record) -> str:
    """Whether stratifying paid, and whether the solve is certified."""
    return "".join(
        f'<div class="verdict {tone}"><p><strong>{prose(headline)}</strong></p><p>{prose(detail)}</p></div>'
        for tone, headline, detail in (_payoff(record), _certificate(record))
    )


def _payoff(record: Record) -> tuple[str, str, str]:
    headline = summary.verdict(record)
    detail = "The common model is the same loss on all training rows as one stratum. Lower scores are better."
    detail = gains.tracking(record) or detail
    tone = "good" if headline.startswith("Stratifying beat") and ", but lost" not in headline else "unsure"
    if record.trials and set(record.scores) == {TRAIN, VALIDATE}:
        tone, detail = "unsure", "Those rows also chose the params, which flatters the fit. Hold out `test` rows too."
    elif not record.converged:
        tone, detail = "unsure", "The scores are of a fit that has not converged."
    return "bad" if headline.startswith("Stratifying lost") else tone, headline, detail


def _certificate(record: Record) -> tuple[str, str, str]:
    detail = f"The objective is {summary.objective_line(record)}."
    if not record.converged:
        return "bad", "The solve did not converge.", detail
    if record.cross_check and record.cross_check["verdict"] == "disagree":
        return "bad", "The two backends disagree.", detail
    if record.status == "stationary":
        return (
            "unsure",
            "The solve reached a stationary point. The problem is not convex, so a lower one may exist.",
            detail,
        )
    if record.lower_bound is None or record.objective - record.lower_bound > record.tol * record.scale:
        return "unsure", "The solve converged, but is not certified.", detail
    return "good", "The solve is certified.", detail


def scores(record: Record) -> str:
    metric = record.recipe.loss.predictive.metric
    rows = []
    for name, score in record.scores.items():
        ours, common = score[metric], score[f"common_{metric}"]
        rows.append([name, f"{score['rows']:,}", number(ours), number(common), number(common - ours, 3, "+")])
    return table(["split", "rows", metric, "common", "gain"], rows)


def backtest(record: Record) -> str:
    header, *rows = gains.backtest_table(record)
    note = f'<p class="note">{prose(gains.backtest_verdict(record))} The strata are those of the last fit.</p>'
    return f'<section id="backtest"><h2>Backtest</h2>{note}<div class="numbers">{table(header, rows)}</div></section>'


def facts(record: Record) -> str:
    known = {name: value for name, value in summary.facts(record).items() if name != "objective"}  # a verdict has it
    rows = "".join(f"<tr><th>{name}</th><td>{text(value)}</td></tr>" for name, value in known.items())
    return f"<table>{rows}</table>"


def trials(record: Record) -> str:
    """Best first."""
    ranked = sorted(enumerate(record.trials, 1), key=lambda pair: pair[1]["score"])
    names = list(ranked[0][1]["params"])
    rows = (
        [place, *(f"{trial['params'][name]:g}" for name in names), number(trial["score"]), trial["status"]]
        for place, trial in ranked
    )
    return table(["trial", *names, record.recipe.loss.predictive.metric, "status"], rows)


def notebook(record: Record) -> str:
    # The classes keep a notebook from typesetting what stands between two dollar signs.
    parts = verdicts(record), scores(record), facts(record), bullets(record.warnings)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
