"""Everything learned from the training rows that is needed to map any row to its stratum and the loss's inputs."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.history import History
from stratdsl.data.levels import positions
from stratdsl.data.order import Order
from stratdsl.data.prepare import Preparation
from stratdsl.data.series import Derived
from stratdsl.data.strata import Axis, Stratifier
from stratdsl.errors import StratError, listing, printable, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.base import Affine, Batch


def number_columns(loss: Loss, names: Iterable[str]) -> list[Column]:
    return [Column(name, Kind.NUMBER, takes_complex=loss.takes_complex) for name in names]


def loss_columns(loss: Loss) -> list[Column]:
    labels = [Column(loss.label, Kind.LABEL)] if loss.label else []
    weights = [Column(loss.weights, Kind.NUMBER)] if loss.weights else []
    return [*number_columns(loss, loss.numeric), *weights, *labels]


def derived(calls: Iterable[Stratifier]) -> list[Derived]:
    return list(dict.fromkeys(call.key for call in calls if isinstance(call.key, Derived)))


@dataclass(frozen=True)
class Recipe:
    axes: tuple[Axis, ...]
    preparation: Preparation
    loss: Loss
    order: Order
    needs_own_values: bool = False  # in format 1, `lag(c)` has no value on a row whose own `c` is empty
    history: History = field(default_factory=History)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.levels) for axis in self.axes)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def affine(self) -> Affine:
        preparation = self.preparation
        return Affine(
            preparation.offset, np.eye(len(preparation.columns)) if preparation.matrix is None else preparation.matrix
        )

    @property
    def conditions(self) -> list[Column]:
        """The columns that determine a row's stratum, and the times that `deseasonalize` reads."""
        return [axis.call.column for axis in self.axes] + self._season_times

    @property
    def own_conditions(self) -> list[Column]:
        """The `conditions` that must be present in the row itself. The others are read from earlier rows."""
        calls = [axis.call for axis in self.axes if self.needs_own_values or isinstance(axis.call.key, Column)]
        return [call.column for call in calls] + self._season_times

    @property
    def _season_times(self) -> list[Column]:
        return [Column(season.time, Kind.ORDER) for season in self.preparation.seasons]

    @property
    def series(self) -> list[Derived]:
        return derived(axis.call for axis in self.axes)

    def describe(self, stratum: int) -> str:
        places = np.unravel_index(stratum, self.shape) if self.axes else ()
        parts = [f"{axis.name} = {axis.levels[place]}" for axis, place in zip(self.axes, places, strict=True)]
        return printable(f"({', '.join(parts)})") if parts else "(all rows)"

    def describe_all(self, strata: Sequence[int] | Array, most: int = 5) -> str:
        return listing([self.describe(k) for k in strata[:most]], most, len(strata))

    def locate(self, block: Block, forgiven: Array | bool) -> tuple[Array, Array, list[str]]:
        """Each row's stratum and class, and why any rows have a stratum of -1.

        A value without a level is an error, unless it is a label and its row is `forgiven`.
        """
        strata, lost, reasons = np.zeros(len(block), np.intp), np.zeros(len(block), bool), []

        def account(unknown: Array, column: object, is_label: bool, refusal: Callable[[int], str]) -> None:
            if (fatal := unknown & ~(np.asarray(forgiven) & is_label)).any():
                row = int(fatal.argmax())
                raise StratError(f"{block.place(row)}, column {quote(column)}: {refusal(row)}")
            if unknown.any():
                reasons.append(refusal(int(unknown.argmax())))
                lost[unknown] = True

        for axis in self.axes:
            values = axis.call.values(block)
            places = axis.locate(values)
            account(places < 0, axis.call.c, axis.call.kind is Kind.LABEL, lambda row: axis.refusal(values[row]))  # noqa: B023
            strata = strata * len(axis.levels) + places
        codes = np.full(len(block), -1, np.intp)
        if (labels := block.values.get(Column(self.loss.label or "", Kind.LABEL))) is not None:
            codes = positions(labels, self.loss.pooled.classes)
            account(codes < 0, self.loss.label, True, lambda row: self._no_class(labels[row]))
        return np.where(lost, -1, strata), codes, reasons

    def _no_class(self, label: str) -> str:
        hint = suggest(label, self.loss.pooled.classes, "classes")
        return f"no training row has the class {quote(label)} of {quote(self.loss.label)}{hint}"

    def training_batch(self, block: Block) -> Batch:
        strata, codes, _ = self.locate(block, False)
        return Batch(strata, block.weights(self.loss.weights), self.preparation.training(block), codes)

    def batch(self, block: Block, strata: Array, codes: Array) -> Batch:
        """The rows in the data's own units, for scoring or predicting from a finished fit."""
        preparation, loss = self.preparation, self.loss
        numbers, shift = block.numbers(loss.numeric), None
        if preparation.seasons or preparation.offset.any():
            carried = preparation.offset * np.isin(loss.numeric, loss.carried)
            shift = np.broadcast_to(preparation.shift(block) - carried, numbers.shape)
        return Batch(strata, block.weights(loss.weights), numbers if shift is None else numbers - shift, codes, shift)
