"""A checked model, with numbers for its params and the data's own names for its columns."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from stratdsl.data.columns import Column, Kind
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.prepare.steps import Step, Track
from stratdsl.data.recipe import loss_columns
from stratdsl.data.splits import Chronological, Groups, Split
from stratdsl.data.strata import Stratifier
from stratdsl.data.tables.assembly import Assembly
from stratdsl.data.tables.join import Join
from stratdsl.data.tables.reshape import Wide
from stratdsl.data.tables.sources import DataFile, Matrices
from stratdsl.data.time.order import Order, Time
from stratdsl.errors import StratError
from stratdsl.graphs.calls import GraphCall
from stratdsl.language.diagnostics import Diagnostic, Document
from stratdsl.language.params import Span
from stratdsl.language.tree import Node, String
from stratdsl.solvers.problem import Auto, Solver
from stratdsl.terms.couplings import Coupling, Laplacian
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.gaussian.family import Elliptical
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
    auto: list[str] = field(default_factory=list)  # the `auto` params that have no value yet

    @property
    def given_params(self) -> dict[str, float]:
        return {name: value for name, value in self.params.items() if name not in self.auto}

    @property
    def smooths_means(self) -> bool:
        """Whether the loss has `mean = auto`."""
        return isinstance(self.loss, Elliptical) and self.loss.mean is None

    @property
    def row_order(self) -> Order:
        """The order of the rows: from the `order` statement, else from a chronological split, else the file's."""
        if self.order:
            return Order(self.order.c, self.order.by, stated=True)
        return Order(self.split.c if isinstance(self.split, Chronological) else None)

    @property
    def needed(self) -> list[Column]:
        """The columns in which a row needs a value. Some may be derived."""
        named = [call.column for call in (*self.strata.values(), *self.steps, self.split) if call]
        if isinstance(self.data, Matrices) and self.data.source:  # by which folds are dealt
            named.append(Column(self.data.source, Kind.LABEL))
        return [*loss_columns(self.loss), *filter(None, named), *self.row_order.columns, *self.formulas.tests]

    @property
    def series(self) -> str | None:
        """The text of something that reads earlier rows, if anything does."""
        tracks = any(isinstance(step, Track) for step in self.steps)
        return self.formulas.example(self.needed) or ("track" if tracks else None)

    @property
    def penalized(self) -> bool:
        """Whether any regularizer is in force."""
        return any(term.strength for term in self.regularizers)

    @property
    def assembly(self) -> Assembly:
        return Assembly.of(self.data, self.reshape, self.joins)

    @property
    def fold_split(self) -> Split | None:
        """The split that `--folds` follows. A matrix is held out whole."""
        if not isinstance(self.data, Matrices) or isinstance(self.split, Groups):
            return self.split
        if self.data.source is None:
            raise StratError("folds hold out whole matrices, so name them: add `source = file` to `matrices(...)`")
        return Groups(self.data.source, 1)

    def diagnostic(self, call: object, message: str) -> Diagnostic:
        """Return the message at the call's place in the file, or at the first call if this one is only implied."""
        return Diagnostic(self.place(call) or self.places[0][1], message)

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
            raise self.document.error([Diagnostic(node, str(error))]) from None
