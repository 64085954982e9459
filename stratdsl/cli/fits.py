"""The commands that start from a saved fit."""

import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from stratdsl.cli.inputs import file_options, given_data
from stratdsl.data.readers import match_column
from stratdsl.data.recipe import Recipe
from stratdsl.errors import StratError, StratWarning, printable, quote, suggest, warn
from stratdsl.fit import storage
from stratdsl.fit.parameters import differences
from stratdsl.fit.record import Record
from stratdsl.fit.rows import copies, covariances, imputation, new_rows
from stratdsl.fit.words import summary
from stratdsl.report import exports
from stratdsl.support.files import strict_json
from stratdsl.support.tables import PLAIN, Dialect, check_table_path, write_table


def score(arguments: Namespace) -> int:
    record, other = _load(arguments), _load(arguments, arguments.against) if arguments.against else None
    with warnings.catch_warnings(record=True) as caught:
        scored = new_rows.scored(record, given_data(arguments), True, other)
    warn(notes := [str(note.message) for note in caught if note.category is StratWarning])
    if arguments.json:
        splits = {name: scores for name, scores in scored.scores.items() if name != summary.ALL}
        result = scored.scores[summary.ALL] | ({"scores": splits} if splits else {}) | {"warnings": notes}
        print(json.dumps(strict_json(result), indent=2))
    else:
        print(summary.against_text(scored) if other else summary.scored_text(scored))
    return 0


def predict(arguments: Namespace) -> int:
    record = _load(arguments)
    source = new_rows.open_rows(record, given_data(arguments))
    items = ([item] if item in source.header else item.split(",") for item in arguments.keep)
    keep = [name for listed in items for item in listed if (name := item.strip(" `"))]
    if arguments.what:
        if arguments.level is not None:
            raise StratError("--level is for a new observation, not its covariance; `export --level` has the fit's")
        if arguments.given:
            raise StratError("--what covariance is of all the columns; leave out --given")
        frames = covariances.table(record, source, keep)
    else:
        given = arguments.given and _columns(",".join(arguments.given), record.recipe)
        frames = new_rows.predict(record, source, given, arguments.level, keep)
    return _write(frames, arguments, copies.dialect(record.options, source))


def sample(arguments: Namespace) -> int:
    record = _load(arguments)
    source = new_rows.open_rows(record, given_data(arguments))
    return _write(new_rows.sample(record, source, arguments.seed), arguments, copies.dialect(record.options, source))


def impute(arguments: Namespace) -> int:
    record = _load(arguments)
    source = new_rows.open_rows(record, given_data(arguments))
    return _write(imputation.impute(record, source), arguments, copies.dialect(record.options, source))


def export(arguments: Namespace) -> int:
    return _write(exports.table(_load(arguments), arguments.what, arguments.level), arguments)


def compare(arguments: Namespace) -> int:
    record = _load(arguments)
    return _write([differences.compare(record, arguments.a, arguments.b, arguments.what, arguments.level)], arguments)


def report(arguments: Namespace) -> int:
    from stratdsl.report.report import write

    if arguments.out.lower().endswith((".pdf", ".png", ".svg", ".docx")):
        raise StratError(f"cannot write {printable(arguments.out)}: a report is a web page; end its name in .html")
    write(storage.load(arguments.fit), arguments.out)
    print(f"wrote {printable(arguments.out)}")
    return 0


def _load(arguments: Namespace, path: str | None = None) -> Record:
    if getattr(arguments, "out", None) is not None:
        check_table_path(arguments.out)
    record = storage.load(path or arguments.fit)
    return replace(record, options=file_options(arguments, record.options))


def _write(frames: Iterable[pd.DataFrame], arguments: Namespace, dialect: Dialect = PLAIN) -> int:
    write_table(frames, sys.stdout if arguments.out is None else arguments.out, dialect)
    return 0


def _columns(text: str, recipe: Recipe) -> list[str]:
    """Read `a,b` or `a..e`, as in a model but with no need of backticks."""
    known, members = recipe.loss.numeric, {short: name for name, short in recipe.short_names.items()}

    def place(name: str) -> int:
        if (matched := match_column(name := name.strip(" `"), known) or members.get(name)) is None:
            raise StratError(f"--given: the fit has no column {quote(name)}{suggest(name, known, 'columns')}")
        return known.index(matched)

    names: list[str] = []
    if text not in known:
        text = re.sub(r"[ ,]*\.\.[ ,]*", "..", text.removeprefix("[").removesuffix("]") if text[:1] == "[" else text)
    for item in [text] if text in known else filter(str.strip, text.split(",")):
        ends = [place(end) for end in ([item] if item in known else item.split("..", 1))]
        if ends[0] > ends[-1]:
            raise StratError(f"--given: {quote(known[ends[0]])} comes after {quote(known[ends[-1]])}; swap them")
        names += known[ends[0] : ends[-1] + 1]
    return names
