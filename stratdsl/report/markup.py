"""A fit's verdict, scores and warnings as HTML. All text passes through `text` or `prose`."""

import html
import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath

import numpy as np

from stratdsl.errors import printable
from stratdsl.fit.record import Record, as_written
from stratdsl.fit.scores.portfolios import LEVEL
from stratdsl.fit.words import gains, summary
from stratdsl.fit.words.verdicts import Outcome, Verdict, figure, verdict
from stratdsl.report.next_row import NextRow

_METRICS = {
    "nll": "the mean negative log-likelihood per row, in nats",
    "rmse": "the root mean squared error",
    "loss": "the mean loss per row",
}


def text(value: object) -> str:
    return html.escape(printable(value))


def prose(message: str) -> str:
    """Return a message, with the names that it quotes set as code, unless that code has backticks of its own."""
    if re.search(r"\w[(\[]+`", message):
        return text(message)
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", text(message))


def bullets(messages: Iterable[str]) -> str:
    items = "".join(f"<li>{prose(message)}</li>" for message in messages)
    return f"<ul>{items}</ul>" if items else ""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"


def verdicts(record: Record) -> str:
    """Say whether stratifying paid and the solve is certified. Beside a poor calibration, no banner is green."""
    judged = verdict(record)
    banners = [_payoff(record, judged), _certificate(record)]
    if tracked := gains.tracking(record):
        banners.append(("plain wide", tracked[0], " ".join(tracked[1:])))
    if judged.calibration:
        headline, _, detail = judged.calibration.rpartition(" is poor: ")
        direction, _, detail = detail.partition(". ")
        banners = [("plain" if tone == "good" else tone, strong, text) for tone, strong, text in banners]
        banners.append(("unsure wide", f"{headline} is poor: {direction}.", detail))
    return "".join(
        f'<div class="verdict {tone}"><p><strong>{prose(headline)}</strong></p><p>{prose(detail)}</p></div>'
        for tone, headline, detail in banners
    )


def _payoff(record: Record, judged: Verdict) -> tuple[str, str, str]:
    doubted = bool(judged.remarks or summary.failure(record))
    tones = {Outcome.LOST: "bad", Outcome.ALONE: "plain", Outcome.BEAT: "unsure" if doubted else "good"}
    detail = " ".join(filter(None, [*judged.remarks, judged.advice, *summary.idle_factors(record)]))
    return tones.get(judged.outcome, "unsure"), judged.headline, detail


def _certificate(record: Record) -> tuple[str, str, str]:
    detail = f"The objective is {summary.objective_line(record)}."
    if failure := summary.failure(record):
        return "bad", failure, detail
    if record.status == "stationary":
        headline = "The solve reached a stationary point. The problem is not convex, so a lower one may exist."
        return "unsure", headline, detail
    if record.lower_bound is None or record.objective - record.lower_bound > record.tol * record.scale:
        return "unsure", "The solve converged, but is not certified.", detail
    return "good", "The solve is certified.", detail


def scores(record: Record) -> str:
    metric, (header, *rows) = record.recipe.loss.predictive.metric, summary.score_table(record)
    note = f"{metric} is {_METRICS.get(metric, 'the score of the loss')}; lower is better."
    if record.recipe.count > 1:
        note += " The gain is over the common model, which is the same loss on all training rows as one stratum."
    return f'<div class="numbers">{table(header, rows)}</div><p class="note">{text(note)}</p>'


def _data(record: Record) -> dict[str, str]:
    """Return the data's name, and each split's span if the rows have a column of times.

    A report is passed around, so it leaves out the data's folder.
    """
    lines, dependence = {"data": PurePath(record.source).name} if record.source else {}, record.dependence
    for name in list(record.scores)[:6] if dependence.get("name") else ():
        if span := record.evidence.get(name, {}).get("span"):
            ends = as_written(np.array(span), dependence["dated"])
            first, last = (str(end).replace("T", " ").removesuffix(":00.000").removesuffix(" 00:00") for end in ends)
            unit = "" if dependence["dated"] else f" in {dependence['name']}"
            lines[f"{name} span"] = f"{first} to {last}{unit}"
    return lines


def backtest(record: Record) -> str:
    tables = "".join(
        f'<div class="numbers">{table(header, rows)}</div>' for header, *rows in gains.backtest_tables(record)
    )
    answer = f"<p>{prose(gains.backtest_verdict(record))}</p>"
    note = text(" ".join([*gains.backtest_legend(record), "The rest of the page shows the last fit."]))
    return f'<section id="backtest"><h2>Backtest</h2>{answer}{tables}<p class="note">{note}</p></section>'


def next_row(coming: NextRow) -> str:
    header = ["portfolio", "volatility", f"{LEVEL:.0%} value at risk", f"{LEVEL:.0%} expected shortfall"]
    keys = "volatility", "value_at_risk", "expected_shortfall"
    rows = [[name, *(figure(risk[key], 4) for key in keys)] for name, risk in coming.risks.items()]
    note = "Risk is for one row, in the columns' own units. `stratdsl risk --weights` gives that of your own portfolio."
    risks = f'<div class="numbers">{table(header, rows)}</div><p class="note">{prose(note)}</p>' if rows else ""
    return f'<section id="next"><h2>The next row</h2><p>{" ".join(map(prose, coming.sentences))}</p>{risks}</section>'


def facts(record: Record) -> str:
    known = {name: value for name, value in summary.facts(record).items() if name != "objective"}  # a verdict has it
    known = _data(record) | known
    rows = "".join(f"<tr><th>{text(name)}</th><td>{prose(value)}</td></tr>" for name, value in known.items())
    return f"<table>{rows}</table>"


def trials(record: Record) -> str:
    """Tabulate the trials, the best first."""
    ranked = sorted(enumerate(record.trials, 1), key=lambda pair: pair[1]["score"])
    names = list(ranked[0][1]["params"])
    rows = (
        [place, *(f"{trial['params'][name]:g}" for name in names), figure(trial["score"], 6), trial["status"]]
        for place, trial in ranked
    )
    return table(["trial", *names, record.recipe.loss.predictive.metric, "status"], rows)


def notebook(record: Record) -> str:
    # The classes keep a notebook from typesetting what stands between two dollar signs.
    parts = verdicts(record), scores(record), facts(record), bullets(record.warnings)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
