"""From a data file to model text that has been checked against all of it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from stratdsl.compiler.program import Program
from stratdsl.data.columns import Kind
from stratdsl.data.readers import FileOptions, match_column, open_files
from stratdsl.data.readers.header import counts_up, like_data
from stratdsl.data.tables.reshape import Wide
from stratdsl.diagnostics.soundness import require_bounded
from stratdsl.errors import StratError, listing, printable, quote, suggest
from stratdsl.language.diagnostics import Document
from stratdsl.starter.choices import Roles, draft
from stratdsl.starter.layout import long_table
from stratdsl.starter.survey import Field, Survey, missing_codes, survey
from stratdsl.starter.syntax import comment
from stratdsl.starter.text import data_statement, model_text, reshape_statement
from stratdsl.workflows.request import Request, read


def starter(
    data: str, options: FileOptions, folder: Path, targets: Sequence[str] = (), by: Sequence[str] = ()
) -> tuple[str, list[str]]:
    """The text of a model in `folder`, and warnings."""
    source, path = open_files(data, options), _relative(data, folder)
    guess = []
    if options.header is None and len(rows := source.first_rows) > 1 and like_data(rows):
        if counts_up(rows):
            guess = [f"the numbers that begin {source.name} were taken for names; if they are data, pass `--header 0`"]
        else:
            guess = [f"{source.name} seems to have no header; if it has one, pass its line as `--header`"]
            source = open_files(data, options := replace(options, header=0))
    notes = [*guess, *source.notes]
    if any("`sheet`" in note for note in notes):
        # Left to itself, a model refuses to choose among sheets that have the same columns.
        source = open_files(data, options := replace(options, sheet=1))
    found, statements = survey(source), []
    if codes := [f"{code:.12g}" for code in missing_codes(found)]:
        statements = comment(f"{listing(codes)}, far from the other values, is taken to mean missing.")
        found = survey(source := open_files(data, options := replace(options, na=(*options.na, *codes))))
    statements.append(data_statement(path, options))
    roles = Roles.of(found, _named(found, targets, "--target"), _named(found, by, "--by"))
    _refuse_conflicts(roles)
    if (long := None if roles.counts else long_table(found, roles.layout)) and _may_reshape(roles, long[0]):
        time, label, values = (own.name for own in long)
        found = survey(Wide((time,), label, (values,)).apply(source))
        statements += reshape_statement(*long)
        roles = Roles.of(found, [], _named(found, by, "--by"), wide=True)
    while True:
        setting, chosen = draft(found, roles)
        if chosen is None:
            reasons = listing([f"{quote(name)} ({setting.left_out.get(name, 'a condition')})" for name in found.header])
            raise StratError(
                f"{source.name} has nothing to model: {reasons}; a model needs numbers that vary, or labels that repeat"
            )
        text = model_text(setting, chosen, statements)
        try:
            with read(Program.of(Document(text, "the starter model", folder)), Request()) as (compiler, plan):
                # Any positive weights show whether there is a minimum, so the `auto` params stay at one.
                require_bounded(compiler.compile(replace(plan, auto=[])))
        except StratError as error:
            # A column can prove unusable beyond the rows surveyed, or within the training rows alone.
            message = str(error).partition("\n")[0]
            guessed = [own for own in [*found.fields, *found.identifiers] if own not in (*roles.targets, *roles.by)]
            if not (blamed := [own for own in guessed if quote(own.name) in message and own.term in text]):
                raise
            found.drop(blamed[0], "unusable in some rows")
            roles = Roles.of(found, roles.targets, roles.by, roles.wide)
            notes.append(f"left out {quote(blamed[0].name)}, since with it: {message}")
        else:
            return text, notes


def _named(found: Survey, given: Sequence[str], flag: str) -> list[Field]:
    """The columns that a flag names, as `a,b` or `a..e`."""
    fields = {own.name: own for own in [*found.fields, *found.identifiers]}

    def place(name: str) -> int:
        if (match := match_column(name := name.strip(" `"), found.header)) is None:
            raise StratError(f"{flag}: the data has no column {quote(name)}{suggest(name, found.header, 'columns')}")
        return found.header.index(match)

    names: list[str] = []
    for item in (item for text in given for item in ([text] if text in found.header else text.split(",")) if item):
        ends = sorted(map(place, [item] if item in found.header else item.split("..", 1)))
        names += found.header[ends[0] : ends[-1] + 1]
    if unusable := [name for name in names if name not in fields]:
        raise StratError(f"{flag}: {quote(unusable[0])} cannot be used: {found.left_out[unusable[0]]}")
    return [fields[name] for name in dict.fromkeys(names)]


def _refuse_conflicts(roles: Roles) -> None:
    for own in roles.targets:
        if own in roles.by:
            raise StratError(f"{quote(own.name)} cannot be both --target and --by, since it would predict itself")
        if roles.targets[1:] and own.kind is not Kind.NUMBER:
            raise StratError(f"--target: several columns get a covariance, but {quote(own.name)} does not hold numbers")


def _may_reshape(roles: Roles, time: Field) -> bool:
    """Reshaping would take away any other column that the user named."""
    return all(own is time for own in [*roles.targets, *roles.by])


def _relative(data: str, folder: Path) -> str:
    """The data's path as the model must spell it: relative, unless the two have only the root in common."""
    given = Path(os.path.expanduser(data))
    path, folder = given.parent.resolve() / given.name, folder.resolve()
    near = path.parts[:2] == folder.parts[:2]
    spelled = Path(os.path.relpath(path, folder) if near else path).as_posix()
    if '"' in spelled or not spelled.isprintable():
        raise StratError(f"a model cannot name {printable(spelled)}: it has a quote or a control character; rename it")
    return f"./{spelled}" if spelled.startswith("~") else spelled
