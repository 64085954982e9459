"""The commands that start from a saved fit."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from stratdsl.cli.inputs import file_options, given_data
from stratdsl.errors import StratError, StratWarning, plural, printable, warn
from stratdsl.fit import storage
from stratdsl.fit.parameters import differences
from stratdsl.fit.record import Record
from stratdsl.fit.rows import copies, covariances, imputation, new_rows, updating
from stratdsl.fit.rows.risk import risk as portfolio_risk
from stratdsl.fit.words import summary
from stratdsl.language import spelling
from stratdsl.report import exports
from stratdsl.support.files import protecting, strict_json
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
    if arguments.what or arguments.horizon is not None:
        if arguments.level is not None:
            raise StratError("--level is for a new observation, not its covariance; `export --level` has the fit's")
        if arguments.given:
            raise StratError("--what covariance is of all the columns; leave out --given")
        frames = covariances.table(record, source, keep, 1 if arguments.horizon is None else arguments.horizon)
    else:
        known, members = record.recipe.loss.numeric, {short: name for name, short in record.recipe.short_names.items()}
        given = arguments.given and spelling.listed(arguments.given, known, members, "--given: the fit has no column")
        frames = new_rows.predict(record, source, given, arguments.level, keep)
    return _write(frames, arguments, copies.dialect(record.options, source))


def update(arguments: Namespace) -> int:
    with protecting(set()):  # the fit is the one input that may be replaced
        record = storage.load(arguments.fit)
    reading = replace(record, options=file_options(arguments, record.options))
    moved, count = updating.update(record, new_rows.open_rows(reading, given_data(arguments)))
    if count or arguments.out:
        storage.save(moved, arguments.out or arguments.fit)
    print(f"moved on by {plural(count, 'row')}" if count else "the fit has seen all of these rows")
    return 0


def risk(arguments: Namespace) -> int:
    figures = portfolio_risk(
        _load(arguments), arguments.weights, given_data(arguments), arguments.level, arguments.horizon
    )
    if arguments.json:
        print(json.dumps(figures, indent=2))
        return 0
    parts = {printable(name): part for name, part in figures.pop("contributions").items() if part}
    width = max(map(len, [*figures, *parts])) + 2
    print(*(f"{name.replace('_', ' '):<{width}} {value:10.4g}" for name, value in figures.items()), sep="\n")
    print("\ncontributions to the volatility")
    print(*(f"{name:<{width}} {parts[name]:10.4g}" for name in sorted(parts, key=lambda name: -parts[name])), sep="\n")
    return 0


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
