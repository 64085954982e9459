"""A parsed model. With values for its params and the data's header, it checks to a `Plan`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stratdsl.data.readers import FileOptions, Source, match_column, read_text
from stratdsl.data.tables.join import joins_of
from stratdsl.errors import StratError
from stratdsl.language.automatic import with_params
from stratdsl.language.checker import check
from stratdsl.language.diagnostics import Document
from stratdsl.language.parser import MAX_CHARACTERS, parse
from stratdsl.language.plan import Plan
from stratdsl.language.tree import Call, Name, Number, Statement, String, walk


@dataclass(frozen=True)
class Program:
    document: Document
    statements: tuple[Statement, ...]

    @staticmethod
    def of(document: Document) -> "Program":
        return Program(document, with_params(parse(document)))

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "Program":
        text, encoding = read_text(os.fspath(path), limit=4 * MAX_CHARACTERS, wanted="the model's .strat file")
        return Program.of(Document(text, os.fspath(path), Path(path).absolute().parent, encoding))

    def plan(self, params: Mapping[str, float] | None = None, header: Sequence[str] | None = None) -> Plan:
        return check(self.document, self.statements, params or {}, header)

    def on_all_rows(self, header: Sequence[str] = ()) -> "Program":
        """Return the model without its `data`, `reshape` and `split`, so that it trains on every row as it is given.

        A chronological split also orders the rows, so it stays if `header` has its column, with every row in `train`.
        """
        rest = tuple(s for s in self.statements if s.keyword.text not in ("data", "reshape", "split"))
        for split in (s for s in self.statements if s.keyword.text == "split" and header):
            call, plan = split.terms[0], replace(self, statements=rest).plan()
            if isinstance(call, Call) and call.name.text == "chronological" and plan.series:
                time = next((node for name, node in call.arguments if name is None or name.text == "c"), None)
                if isinstance(time, Name | String) and match_column(time.text, header):
                    arguments = (None, time), (None, Number(call.start, call.end, 1.0, "1"))
                    all_trained = replace(split, terms=(replace(call, arguments=arguments),))
                    return replace(self, statements=(*rest, all_trained))
        return replace(self, statements=rest)

    def validate(self, data: Any = None, params: Mapping[str, float] | None = None) -> Plan:
        """Check the model without its data. If it has mistakes, the header is read so as to report more at once."""
        try:
            return self.plan(params)
        except StratError as error:
            try:
                header = self.open(self.tables(), data).header
            except StratError:
                raise error from None
        return self.plan(params, header)

    def tables(self) -> Plan:
        """Return a plan with only the statements that give the table, whatever mistakes the others have."""
        tables = [statement for statement in self.statements if statement.keyword.text in ("data", "reshape", "join")]
        return check(self.document, [*tables, *parse(Document("loss gaussian(any_column)"))], {}, None)

    def open(self, plan: Plan, data: Any) -> Source:
        """Open the caller's `data` if there is any, else the plan's own file, and then reshape and join it."""
        declared, assembly = plan.data, plan.assembly
        names = [node.text for statement in self.statements for node in walk(statement) if isinstance(node, Name)]
        options, folder = declared.options if declared else FileOptions(), self.document.folder
        data, others = assembly.split(data)
        if data is not None:
            source = assembly.open(data, options, names)
        elif declared is None:
            raise StratError("the model has no `data` statement; add one, or pass `--data PATH` (`data=` in Python)")
        else:
            with plan.blame(declared):
                source = assembly.open(os.path.expanduser(declared.path), options, names, folder)
        with plan.blame(declared):
            options.check(source.header, source.name)
        if assembly.reshape:
            with plan.blame(assembly.reshape):
                source = assembly.reshape.apply(source)
        for call, given in zip(assembly.joins, others, strict=True):
            with plan.blame(call):
                source = assembly.join(call, source, given, names, folder)
                joined = joins_of(source)[-1].other
                call.options.check(joined.header, joined.name)
        return source
