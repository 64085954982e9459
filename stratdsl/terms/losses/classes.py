"""What the losses over classes share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import ColumnName
from stratdsl.terms.losses.base import Affine, Batch, Distribution, Information, LikelihoodInformation, Loss, Parameters
from stratdsl.terms.space import LOGITS


def log_softmax(logits: Array) -> Array:
    """z - log sum exp z along the last axis, accurate in relative terms even for a class that is all but certain."""
    shifted = logits - logits.max(axis=-1, keepdims=True)
    top = shifted == 0
    others = (np.exp(shifted) - top).sum(axis=-1, keepdims=True) + (top.sum(axis=-1, keepdims=True) - 1)
    return shifted - np.log1p(others)


class ClassInformation(LikelihoodInformation):
    """Where theta has a logit for each class, a constant added to them all changes no probability."""

    @property
    def _has_logit_per_class(self) -> bool:
        return self.space.kind == LOGITS or "class" in self.loss.axes

    @property
    def rank(self) -> int:
        return self.space.size if self.space.kind == LOGITS else super().rank

    def idle_directions(self, redundant_features: int) -> int:
        if not self._has_logit_per_class:
            return super().idle_directions(redundant_features)
        classes = self.rank
        return self.space.size // classes + redundant_features * (classes - 1)

    def published_change(self, change: Array, affine: Affine) -> Parameters:
        if self._has_logit_per_class:
            change = change - change.mean(axis=-1, keepdims=True)
        return super().published_change(change, affine)


@dataclass(frozen=True)
class OverClasses(Loss):
    """A loss on the labels of the column `c`. Its distribution follows from their log-probabilities."""

    predictive: ClassVar["cached_property[Distribution]"] = cached_property(lambda self: ClassDistribution(self))
    information_type: ClassVar[type[Information]] = ClassInformation
    c: ColumnName

    @abstractmethod
    def log_probabilities(self, fitted: Parameters, batch: Batch) -> Array:
        """Return the (rows, classes) log-probabilities."""

    @property
    def label(self) -> str | None:
        return None if self.denominator_column else self.c


class ClassDistribution(Distribution):
    loss: OverClasses
    why_no_interval = "predicts a class, and the probabilities already say how sure that is"
    singular_means = "a probability of 0 or 1, so that one outcome is impossible"

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return -self.loss.log_probabilities(fitted, batch)[np.arange(len(batch.codes)), batch.codes]

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        """Compare the later of two classes, or else every class."""
        count = len(self.loss.pooled.classes)
        shown = np.arange(1 if count == 2 else 0, count)
        return np.exp(self.loss.log_probabilities(fitted, batch)[:, shown]), 1.0 * (batch.codes[:, None] == shown)

    @property
    def views(self) -> tuple[str, ...]:
        return ("theta", "probability") if self.loss.kind == LOGITS else ("theta",)

    def view(self, fitted: Parameters, what: str) -> Array:
        return np.exp(log_softmax(fitted["theta"])) if what == "probability" else fitted["theta"]

    def predict(self, fitted: Parameters, batch: Batch, given: Sequence[str] | None) -> dict[str, Array]:
        logs, classes = self.loss.log_probabilities(fitted, batch), self.loss.pooled.classes
        likeliest = {f"{self.loss.c}_predicted": np.array(classes, object)[logs.argmax(axis=1)]}
        return likeliest | {f"p_{name}": np.exp(column) for name, column in zip(classes, logs.T, strict=True)}

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        logs = self.loss.log_probabilities(fitted, batch)
        codes = (logs + random.gumbel(size=logs.shape)).argmax(axis=1)
        return {self.loss.c: np.array(self.loss.pooled.classes, object)[codes]}


def centred_logits(theta: Array, components: Components) -> Iterator[Array]:
    """Logits less their mean over classes: in all rows or the last alone, by stratum or by component."""
    means = theta.mean(axis=-1, keepdims=True)
    shared = components.average(means)
    yield theta - means
    yield theta - shared
    if theta.ndim == 3:
        last = (np.arange(theta.shape[1]) == theta.shape[1] - 1)[:, None]
        yield theta - means * last
        yield theta - shared * last
