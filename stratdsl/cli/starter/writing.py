"""From a data file to model text that has been checked against all of it."""

import os
from dataclasses import replace
from pathlib import Path

from stratdsl.cli.starter.choices import draft
from stratdsl.cli.starter.survey import survey
from stratdsl.cli.starter.text import model_text, validates
from stratdsl.compiler.program import Program
from stratdsl.compiler.soundness import require_bounded
from stratdsl.data.readers import FileOptions, open_files
from stratdsl.data.readers.header import counts_up, like_data
from stratdsl.errors import StratError, listing, printable, quote
from stratdsl.language.diagnostics import Document
from stratdsl.workflows.request import Request, read

_FEWEST_FOR_FOLDS = 20


def starter(data: str, options: FileOptions, folder: Path) -> tuple[str, list[str] | None, list[str]]:
    """The text of a model in `folder`, the flags that `tune` needs (None if the rows are too few), and warnings."""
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
    found = survey(source)
    while True:
        if not (chosen := draft(found)).modelled:
            reasons = listing([f"{quote(name)} ({chosen.left_out.get(name, 'a condition')})" for name in found.header])
            raise StratError(
                f"{source.name} has nothing to model: {reasons}; a model needs numbers that vary, or labels that repeat"
            )
        text = model_text(chosen, found.header, path, options)
        try:
            with read(Program.of(Document(text, "the starter model", folder)), Request()) as (compiler, plan):
                require_bounded(compiler.compile(plan))
        except StratError as error:
            # A column can prove unusable beyond the rows surveyed, or within the training rows alone.
            message = str(error).partition("\n")[0]
            if not (blamed := [column for column in chosen.used if quote(column.name) in message]):
                raise
            found.fields.remove(blamed[0])
            found.left_out[blamed[0].name] = "unusable in some rows"
            notes.append(f"left out {quote(blamed[0].name)}, since with it: {message}")
        else:
            by_folds = ["--folds", "5"] if found.rows >= _FEWEST_FOR_FOLDS else None
            return text, [] if validates(chosen) else by_folds, notes


def _relative(data: str, folder: Path) -> str:
    """The data's path as the model must spell it: relative, unless the two have only the root in common."""
    given = Path(os.path.expanduser(data))
    path, folder = given.parent.resolve() / given.name, folder.resolve()
    near = path.parts[:2] == folder.parts[:2]
    spelled = Path(os.path.relpath(path, folder) if near else path).as_posix()
    if '"' in spelled or not spelled.isprintable():
        raise StratError(f"a model cannot name {printable(spelled)}: it has a quote or a control character; rename it")
    return f"./{spelled}" if spelled.startswith("~") else spelled
