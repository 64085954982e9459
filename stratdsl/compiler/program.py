"""A parsed model, and the ways to join it to data."""

import contextlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from stratdsl.compiler.building import Compiler
from stratdsl.compiler.machine import Machine
from stratdsl.data.readers import FileOptions, Source, match_column, read_text
from stratdsl.data.recipe import derived
from stratdsl.data.sources import DataFile, open_data
from stratdsl.errors import StratError
from stratdsl.language.checker import check, declared_data
from stratdsl.language.diagnostics import Document
from stratdsl.language.parser import MAX_CHARACTERS, parse
from stratdsl.language.plan import Plan
from stratdsl.language.tree import Call, Name, Number, Statement, String, walk
from stratdsl.support.progress import Progress


@dataclass(frozen=True)
class Program:
    document: Document
    statements: tuple[Statement, ...]

    @staticmethod
    def of(document: Document) -> "Program":
        return Program(document, parse(document))

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "Program":
        text, encoding = read_text(os.fspath(path), limit=4 * MAX_CHARACTERS)
        return Program.of(Document(text, os.fspath(path), Path(path).absolute().parent, encoding))

    def plan(self, params: Mapping[str, float] | None = None, header: Sequence[str] | None = None) -> Plan:
        return check(self.document, self.statements, params, header)

    def on_all_rows(self, header: Sequence[str] = ()) -> "Program":
        """Without its `data` and `split`, but for the order that a chronological split gives to earlier rows.

        That split stays if `header` has its column, with every row in `train`.
        """
        rest = tuple(s for s in self.statements if s.keyword.text not in ("data", "split"))
        for split in (s for s in self.statements if s.keyword.text == "split" and header):
            call, plan = split.terms[0], replace(self, statements=rest).plan()
            if isinstance(call, Call) and call.name.text == "chronological" and derived(plan.strata.values()):
                time = next((node for name, node in call.arguments if name is None or name.text == "c"), None)
                if isinstance(time, Name | String) and match_column(time.text, header):
                    arguments = (None, time), (None, Number(call.start, call.end, 1.0, "1"))
                    return replace(
                        self, statements=(*rest, replace(split, terms=(replace(call, arguments=arguments),)))
                    )
        return replace(self, statements=rest)

    def validate(self, data: Any = None, params: Mapping[str, float] | None = None) -> Plan:
        """Without touching the data, unless there are mistakes: then its header may show more of them."""
        try:
            return self.plan(params)
        except StratError:
            header = None
            with contextlib.suppress(StratError):
                header = self._open(declared_data(self.document, self.statements), data).header
            if header is None:
                raise
        return self.plan(params, header)

    def _open(self, declared: DataFile | None, data: Any) -> Source:
        names = [node.text for statement in self.statements for node in walk(statement) if isinstance(node, Name)]
        options = declared.options if declared else FileOptions()
        if data is not None:
            return open_data(data, options, names)
        if declared is None:
            raise StratError("the model has no `data` statement; add one, or pass `--data PATH` (`data=` in Python)")
        return open_data(os.path.expanduser(declared.path), options, names, self.document.folder)

    def join(
        self,
        data: Any,
        params: Mapping[str, float] | None,
        graphs: Mapping[str, Any] | None,
        machine: Machine,
        progress: Progress,
    ) -> "Joined":
        started = time.perf_counter()
        blind = self.validate(data, params)
        with blind.blame(blind.data if data is None else None):
            source = self._open(blind.data, data)
        plan = self.plan(params, source.header)
        from_file = data is None or isinstance(data, str | os.PathLike)
        compiler = Compiler.read(plan, source, from_file, graphs or {}, machine, progress)
        return Joined(plan, compiler, partial(self.plan, header=source.header), time.perf_counter() - started)


@dataclass(frozen=True)
class Joined:
    plan: Plan
    compiler: Compiler
    plan_at: Callable[[Mapping[str, float]], Plan]
    load_seconds: float
