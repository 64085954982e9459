"""A checked model, with numbers for its params and the data's own names for its columns."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from stratdsl.data.columns import Column, Kind
from stratdsl.data.dependence import Dependence, Folds
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.prepare.steps import Step, Track
from stratdsl.data.recipe import loss_columns
from stratdsl.data.splits import BlockSplit, Chronological, Dealt, Groups, Split
from stratdsl.data.strata import Stratifier
from stratdsl.data.tables.assembly import Assembly
from stratdsl.data.tables.join import Join
from stratdsl.data.tables.reshape import Wide
from stratdsl.data.tables.sources import DataFile, Matrices
from stratdsl.data.time.order import Order, Time
from stratdsl.errors import StratError
from stratdsl.graphs.calls import GraphCall
from stratdsl.language.diagnostics import Document, Fault
from stratdsl.language.params import Span
from stratdsl.language.tree import Node, String
from stratdsl.solvers.problem import Auto, Solver
from stratdsl.terms.couplings import Coupling, Laplacian
from stratdsl.terms.losses import Loss
from stratdsl.terms.regularizers import Regularizer


@dataclass
class Plan:
    document: Document
    loss: Loss
    params: dict[str, float] = field(default_factory=dict)
    spans: dict[str, Span] = field(default_factory=dict)
    data: DataFile | Matrices | None = None
    reshape: Wide | None = None
    joins: list[Join] = field(default_factory=list)
    order: Time | None = None
    formulas: Formulas = field(default_factory=Formulas)
    split: Split | None = None
    strata: dict[str, Stratifier] = field(default_factory=dict)
    graphs: dict[str, GraphCall] = field(default_factory=dict)
    coupling: Coupling = field(default_factory=Laplacian)
    steps: list[Step] = field(default_factory=list)
    regularizers: list[Regularizer] = field(default_factory=list)
    solver: Solver = field(default_factory=Auto)
    places: list[tuple[object, Node]] = field(default_factory=list)
    paths: list[String] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    weighting: str | None = None  # "frequency" or "relative", if the model says what its weights mean
    auto: list[str] = field(default_factory=list)  # the `auto` params that have no value yet

    @property
    def given_params(self) -> dict[str, float]:
        return {name: value for name, value in self.params.items() if name not in self.auto}

    @property
    def row_order(self) -> Order:
        """Return the rows' order: from the `order` statement, else from a chronological split, else the file's."""
        if self.order:
            return Order(self.order.c, self.order.by, stated=True)
        return Order(self.split.c if isinstance(self.split, Chronological) else None)

    @property
    def needed(self) -> list[Column]:
        """Return the columns in which a row needs a value. Some may be derived."""
        named = [call.column for call in (*self.strata.values(), *self.steps, self.split) if call]
        if isinstance(self.data, Matrices) and self.data.source:  # by which folds are dealt
            named.append(Column(self.data.source, Kind.LABEL))
        return [*loss_columns(self.loss), *filter(None, named), *self.row_order.columns, *self.formulas.tests]

    @property
    def series(self) -> str | None:
        """Return the text of something that reads earlier rows, if anything does."""
        tracks = any(isinstance(step, Track) for step in self.steps)
        return self.formulas.example(self.needed) or ("track" if tracks else None)

    @property
    def penalized(self) -> bool:
        """Say whether any regularizer is in force."""
        return any(term.strength for term in self.regularizers)

    @property
    def assembly(self) -> Assembly:
        return Assembly.of(self.data, self.reshape, self.joins)

    @property
    def dependence(self) -> Dependence:
        dealt = (self.split.c,) if isinstance(self.split, Groups) else ()
        if isinstance(self.data, Matrices):
            return Dependence("matrices", groups=dealt or tuple(filter(None, [self.data.source])))
        order = self.row_order
        if dealt:
            return Dependence("groups", order.time, groups=dealt)
        if time := order.time or (self.split.c if isinstance(self.split, BlockSplit) else None):
            # A series that has strata of its own is described by the model, and is no sample.
            has_own_strata = {*order.by} <= {call.c for call in self.strata.values()}
            return Dependence("time", time, groups=() if has_own_strata else order.by)
        if calendar := [call.c for call in self.strata.values() if call.kind is Kind.TIME and not call.loose]:
            return Dependence("time", calendar[0], Kind.TIME.value)
        return Dependence("time" if self.series else "rows")

    @property
    def fold_split(self) -> Split | None:
        """What deals the rows to folds. A matrix is held out whole."""
        dependence = self.dependence
        if dependence.among == "matrices" and not isinstance(self.split, Groups):
            if not dependence.groups:
                raise StratError("folds hold out whole matrices, so name them: add `source = file` to `matrices(...)`")
            return Groups(dependence.groups[0], 1)
        if not self.order or isinstance(self.split, Chronological | Dealt):
            return self.split
        # A time that is a level of a factor would leave that level without rows.
        is_level = any(call.c == self.order.c and call.kind is not Kind.TIME for call in self.strata.values())
        return Folds(1, groups=dependence.groups, time=None if is_level else self.order.c)

    def fault(self, call: object, message: str) -> Fault:
        """Return the message at the call's place in the file, or at the first call if this one is only implied."""
        return Fault(self.place(call) or self.places[0][1], message)

    def place(self, call: object) -> Node | None:
        return next((node for owner, node in self.places if owner is call), None)

    @contextlib.contextmanager
    def blame(self, call: object) -> Iterator[None]:
        """Show a mistake found inside this block at the call's place in the file."""
        try:
            yield
        except StratError as error:
            if (node := self.place(call)) is None:
                raise
            raise self.document.error([Fault(node, str(error))]) from None
