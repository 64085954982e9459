"""From a data file to model text that has been checked against all of it."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from stratdsl.compiler.program import Program
from stratdsl.data.columns import Kind
from stratdsl.data.readers import FileOptions, open_files
from stratdsl.data.readers.header import counts_up, like_data
from stratdsl.data.tables.assembly import Assembly
from stratdsl.data.tables.reshape import Wide
from stratdsl.errors import StratError, printable, quote
from stratdsl.language.diagnostics import Document
from stratdsl.language.spelling import listed
from stratdsl.starter.choices import Chooser
from stratdsl.starter.conditions import MOST_LABELS
from stratdsl.starter.draft import fresh, literal
from stratdsl.starter.layout import SERIES
from stratdsl.starter.survey import Field, Survey, words
from stratdsl.support.progress import Progress
from stratdsl.workflows.check import check
from stratdsl.workflows.request import Request

_VALUES = [words(name) for name in ("ret|returns?", r"adj\w*[ ._]?close|adjusted", "close", "price|prc", "value")]


def starter(
    data: str, options: FileOptions, folder: Path, targets: Sequence[str], by: Sequence[str], progress: Progress
) -> tuple[str, list[str]]:
    """Return the text of a model in `folder`, and warnings."""
    source, path, notes = open_files(data, options), _relative(data, folder), []
    if options.header is None and len(rows := source.first_rows) > 1 and like_data(rows):
        if counts_up(rows):
            notes = [f"the numbers that begin {source.name} were taken for names; if they are data, pass `--header 0`"]
        else:
            notes = [f"{source.name} seems to have no header; if it has one, pass its line as `--header`"]
            options = replace(options, header=0)
    if sheets := [note for note in source.notes if "`sheet`" in note]:  # among which a model would refuse to choose
        options, notes = replace(options, sheet=1), notes + sheets
    files = Assembly(fresh("file", source.header) if len(source.tables) > 1 else None)  # each may hold one series
    if (survey := Survey(source := files.open(data, options, ()))).missing:
        options = replace(options, na=(*options.na, *survey.missing))
        survey = Survey(source := files.open(data, options, ()))
    given = [f"{name} = {literal(value)}" for name, value in vars(options).items() if value not in (None, ())]
    given += [f"source = {files.source}"] if files.source else []
    head = ["# A starter model, chosen by trials on the training rows. It solves as it stands; edit it to suit."]
    head.append(f'data file("{path}", {", ".join(given)})' if given else f'data "{path}"')
    if long := _long_table(_chooser(survey, targets, by)):
        time, label, values = long
        head.append(f"reshape wide(rows = {time.term}, columns = {label.term}, values = {values.term})")
        survey = Survey(Wide((time.name,), label.name, (values.name,)).apply(source))
    while True:
        chooser = _chooser(survey, targets, by)
        text = re.sub(r"\n{3,}", "\n\n", "\n".join([*head, "", *chooser.lines(progress), ""]))
        untuned = re.sub(r"(?<!mean = )\bauto(?=[,)])", "1", text)
        text = text if survey.rows >= 5 else untuned
        # Any positive weights show whether there is a minimum. Forecasts would take long, and show no more.
        untracked = untuned.replace("\nprepare track(", "\nprepare standardize(").replace(", stale = 10)", ")")
        try:
            program = Program.of(Document(untracked, "the starter model", folder))
            doubts = check(program, Request(progress=progress.shown))["warnings"]
            if untracked != untuned:  # The tracker learns a column when it arrives.
                doubts = [doubt for doubt in doubts if not doubt.startswith("no training row has `")]
            return text, [*notes, *survey.warnings, *doubts]
        except StratError as error:
            # A column can prove unusable beyond the rows surveyed, or within the training rows alone.
            guessed = [column.name for column in survey.fields if column not in (*chooser.targets, *chooser.by)]
            if not (blamed := [name for name in guessed if quote(name) in str(error).partition("\n")[0]]):
                raise
            survey.refuse(blamed[0], error)


def _long_table(chooser: Chooser) -> tuple[Field, Field, Field] | None:
    """Return the times, labels and values of a table that has a row for each cell of several series."""
    time, label, fields = chooser.layout.time, chooser.layout.group, chooser.survey.fields
    needs_other_columns = chooser.layout.fold or chooser.counts or chooser.targets or chooser.by
    if not (time and label) or time.expression or needs_other_columns:
        return None
    numbers = [c for c in fields if c.is_real and not (c.is_code or c.is_identifier or c in (time, label))]
    if SERIES.search(label.name):
        numbers = [column for pattern in _VALUES for column in numbers if pattern.search(column.name)][:1] or numbers
    is_long_enough = SERIES.search(label.name) or time.distinct >= 10 * label.distinct  # for a covariance
    has_repeats = time.values.groupby([time.values, label.values], observed=True).size().max() > 1
    return (time, label, numbers[0]) if len(numbers) == 1 and is_long_enough and not has_repeats else None


def _chooser(survey: Survey, target_flags: Sequence[str], by_flags: Sequence[str]) -> Chooser:
    targets, by = _named(survey, target_flags, "--target"), _named(survey, by_flags, "--by")
    for column in targets:
        if column in by:
            raise StratError(f"{quote(column.name)} cannot be both --target and --by, since it would predict itself")
        if len(targets) > 1 and column.kind is not Kind.NUMBER:
            raise StratError(f"--target: a covariance needs numbers, and {quote(column.name)} does not hold numbers")
        if column.kind is Kind.TIME or (column.kind is Kind.LABEL and column.distinct > MOST_LABELS):
            raise StratError(f"--target: {quote(column.name)} must hold numbers, or labels that repeat")
    return Chooser(survey, targets, by)


def _named(survey: Survey, given: Sequence[str], flag: str) -> list[Field]:
    """Return the columns that a flag names."""
    fields = {column.name: column for column in survey.fields}
    names = listed(given, survey.header, {}, f"{flag}: the data has no column")
    if unusable := [name for name in names if name not in fields]:
        raise StratError(f"{flag}: {quote(unusable[0])} cannot be used: {survey.left_out[unusable[0]]}")
    return [fields[name] for name in dict.fromkeys(names)]


def _relative(data: str, folder: Path) -> str:
    """Return the data's path as the model must spell it: relative, unless the two have only the root in common."""
    given = Path(os.path.expanduser(data))
    path, folder = given.parent.resolve() / given.name, folder.resolve()
    spelled = Path(os.path.relpath(path, folder) if path.parts[:2] == folder.parts[:2] else path).as_posix()
    if '"' in spelled or not spelled.isprintable():
        raise StratError(f"a model cannot name {printable(spelled)}: it has a quote or a control character; rename it")
    return f"./{spelled}" if spelled.startswith("~") else spelled
