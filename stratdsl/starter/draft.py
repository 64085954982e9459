"""A model that is being drafted, and how its text is spelled."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from stratdsl.data.readers import label_text
from stratdsl.data.readers.names import RESERVED, as_written, fold
from stratdsl.data.readers.options import Only
from stratdsl.errors import printable


class DraftFactor(NamedTuple):
    name: str
    column: str
    call: str
    graph: str
    size: int  # of levels
    relief: float = 4  # by which a trial divides the weights at which `auto` starts, since those halve an effect
    order: int = 1

    def finer(self) -> "DraftFactor":
        """Return it with thrice the bins and less smoothing, if they are quantiles."""
        call = re.sub(r"^(quantiles\(.*), \d+\)$", rf"\1, {3 * self.size})", self.call)
        return self if call == self.call else self._replace(call=call, size=3 * self.size, relief=3 * self.relief)

    def term(self, name: str, scaled: bool) -> str:
        """Return its call in the `graph` statement."""
        scale = ", scale = auto" if scaled else ""
        order = ", order = 2" if self.order == 2 else ""
        return f"{self.graph}({name}, auto{scale}{order})"


@dataclass(frozen=True)
class Draft:
    """A draft has the statements after the split, of which the loss is `loss(columns, **arguments)`."""

    loss: str
    columns: str
    why: str
    reads: Sequence[str]  # the file's columns that the loss uses
    most_strata: float  # that keep a first solve short
    arguments: Mapping[str, str | None] = field(default_factory=dict)
    features: Sequence[str] = ()
    derived: Sequence[str] = ()  # `let` and `keep` statements, under their comments
    prepare: Sequence[str] = ()
    regularize: str = ""
    factors: tuple[DraftFactor, ...] = ()
    scaled: bool = False  # whether its graphs have a `scale`
    options: Sequence[str] = ()  # what else the trials may try: `track`, or a loss with heavier tails

    @property
    def strata(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    def adding(self, why: str, **arguments: str | None) -> "Draft":
        return replace(self, why=f"{self.why} {why}".strip(), arguments={**self.arguments, **arguments})

    def tracked(self) -> "Draft":
        stale = ", stale = 10" if self.arguments.get("missing") else ""  # as assets are listed and delisted
        draft = self.adding("The variance persists, so `track` forecasts it from earlier rows.")
        return replace(draft, prepare=[f"track({self.columns}{stale})"], options=self.options[1:])

    def lines(self) -> list[str]:
        names, strata, graphs = list[str](), [], []
        for factor in self.factors:
            names.append(name := fresh(factor.name, names))
            strata.append(f"strata {name} = {factor.call}")
            graphs.append(factor.term(name, self.scaled))
        lines = [*self.derived, ""]
        if self.factors:
            lines.append("# Each combination of levels is a stratum. A larger weight makes neighbours more alike.")
            lines += [*strata, "graph " + "\n    * ".join(graphs)]
            lines += ["coupling laplacian(interactions = auto)", ""] if len(graphs) > 1 else [""]
        arguments = [self.columns, *(f"{name} = {value}" for name, value in self.arguments.items() if value)]
        arguments += [f"features = {bracketed(self.features)}"] if self.features else []
        lines += [*comment(self.why), *(f"prepare {step}" for step in self.prepare)]
        lines.append(f"loss {self.loss}({', '.join(arguments)})")
        return [*lines, f"regularize {self.regularize}"] if self.regularize else lines


def comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 110, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def bracketed(items: Sequence[str]) -> str:
    """Return a list, with a line for each item if it is long. A single item needs no brackets."""
    if len(line := ", ".join(items)) > 80:
        return "[\n    " + ",\n    ".join(items) + "\n]"
    return line if len(items) == 1 else f"[{line}]"


def fresh(wanted: str, taken: Iterable[str] = ()) -> str:
    """Return a plain name like the wanted one, which none of those taken could be mistaken for."""
    name, used = "_".join(re.findall(r"[^\W_]+", wanted.lower()))[:30], set(map(fold, taken))
    if not name.isidentifier() or name in RESERVED:
        name = f"by_{name}"
    while fold(name) in used:
        name += "_"
    return name


def literal(value: object) -> str:
    """Return a reading option's value as the `data` statement has it."""
    if isinstance(value, Only):
        ranges = (" .. ".join(map(as_written, dict.fromkeys(ends))) for ends in value.ranges)
        return f"only([{', '.join(ranges)}], {literal(value.cells)})"
    if isinstance(value, tuple):
        items = dict.fromkeys(item if isinstance(item, Only) else label_text(item) for item in value)
        texts = (str(item) if re.fullmatch(r"-?\d+(\.\d+)?", str(item)) else literal(item) for item in items if item)
        return f"[{', '.join(texts)}]"
    return f'"{value}"'.replace("\t", "tab") if isinstance(value, str) else str(value)
