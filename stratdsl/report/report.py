"""A fit as one HTML page that needs no network."""

import json
import re
from dataclasses import asdict
from importlib.resources import files
from string import Template

from stratdsl import __version__
from stratdsl.errors import listing, plural, require
from stratdsl.fit.record import Record
from stratdsl.report import markup
from stratdsl.report.charts import CHARTS, drawn
from stratdsl.report.next_row import next_row
from stratdsl.report.payload import payload
from stratdsl.support.files import AnyPath, check_writable, replacing, strict_json

_SCRIPTS = ("data", "digits", "view", "elements", "draw", "network", "effects", "grid", "stratum", "main")


def write(record: Record, path: AnyPath) -> None:
    check_writable(path)
    html = page(record)
    with replacing(path) as file:
        file.write(html.encode())


def page(record: Record) -> str:
    plotly = require("plotly.offline", "report", "The report").get_plotlyjs()
    coming = next_row(record)
    data, thinned = payload(record, coming.stratum if coming else None)
    data["hasNext"] = bool(coming and coming.risks)
    data["charts"] = {name: [asdict(chart) for chart in drawn(record, name)] for name in CHARTS}
    convergence = data["charts"]["convergence"]
    # A line needs more than one point, and the banner already gives the last gap.
    data["charts"]["convergence"] = [chart for chart in convergence if len(chart["curves"][-1]["x"]) > 2]
    return Template(_asset("page.html")).substitute(
        title=markup.text(_title(record)),
        verdicts=markup.verdicts(record),
        scores=markup.scores(record),
        facts=markup.facts(record),
        warnings=markup.bullets(record.warnings),
        thinned=markup.bullets(thinned and [*thinned, "`stratdsl export` and `fit.plot` reach every value."]),
        calibration=markup.text(_calibration_note(record, len(data["charts"]["calibration"]))),
        backtest=markup.backtest(record) if record.backtest else "",
        next_row=markup.next_row(coming) if coming else "",
        trials=markup.trials(record) if record.trials else "",
        model="\n".join(markup.text(line.expandtabs(4)) for line in re.split(r"\r\n?|\n", record.model.strip())),
        params="The params took the values at the top of this page. " if record.params else "",
        version=__version__,
        style=_asset("page.css"),
        # With no `<` in it, nothing in the JSON can end its element.
        data=json.dumps(strict_json(data), allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        plotly=plotly,
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
    )


def _asset(name: str) -> str:
    return files("stratdsl.report").joinpath("page", name).read_text(encoding="utf-8")


def _title(record: Record) -> str:
    loss, axes = record.recipe.loss, record.recipe.axes
    modelled = loss.modelled_columns
    subject = listing(modelled) if 0 < len(modelled) <= 3 else plural(len(modelled), "column")
    factors = f" by {listing([axis.name for axis in axes], 8)}" if axes else ""
    return f"{loss.name.replace('_', ' ')} model of {subject}{factors}"


def _calibration_note(record: Record, shown: int) -> str:
    note = "On held-out rows. A well calibrated model follows the diagonal."
    if record.fitted["singular"].any() and "covariance" in record.recipe.loss.predictive.views:
        note += " Rows in singular strata are left out of the stratified curve."
    splits = len(record.calibration)
    return f"{note} These are the first {shown} of {splits:,} splits." if splits > shown else note
