"""What the losses with features share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks, singular_below, unit_diagonal
from stratdsl.terms.losses.base import Affine, Loss
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Regularizer
from stratdsl.terms.space import COEFFICIENTS


@dataclass(frozen=True)
class Regression(Loss):
    """theta_k has a row for each feature, and then the intercept. The features are the first numeric columns."""

    kind = COEFFICIENTS

    @property
    def has_intercept(self) -> bool:
        return bool(getattr(self, "intercept", False))

    def __post_init__(self) -> None:
        if not self.inputs and not self.has_intercept:
            raise StratError("there is nothing to fit without features or an intercept; name some `features`")
        if both := set(self.inputs) & {*self.numeric[len(self.inputs) :], self.label}:
            raise StratError(f"{quote(min(both, key=str))} is both a feature and a target; take it out of `features`")

    @property
    def centred(self) -> tuple[str, ...]:
        return self.inputs if self.has_intercept else ()

    @property
    def carried(self) -> tuple[str, ...]:
        return self.numeric if self.has_intercept else ()

    @property
    def row_names(self) -> tuple[str, ...]:
        return (*self.inputs, "(intercept)") if self.has_intercept else self.inputs

    def check_step(self, step: str, columns: Sequence[str], mixes: bool) -> None:
        if mixes and 0 < len(set(columns) & set(self.inputs)) < len(columns):
            raise StratError(f"{quote(step)} would mix features with targets; give each group a step of its own")

    @abstractmethod
    def grams(self, data: Summary) -> Summary:
        """With a "moment" that starts with the design's."""

    def undetermined(self, grouped: Summary, terms: Sequence[Regularizer]) -> Array:
        if terms:
            return super().undetermined(grouped, terms)
        grams, size = self.grams(grouped), len(self.row_names)
        spectra = np.linalg.eigvalsh(unit_diagonal(grams.arrays["moment"][:, :size, :size])[0])
        return grams.strata[spectra[:, 0] <= singular_below(spectra)]

    def design(self, numbers: Array) -> Array:
        features = numbers[:, : len(self.inputs)]
        return np.column_stack([features, np.ones(len(features))]) if self.has_intercept else features

    def responses(self, theta: Array, strata: Array, numbers: Array) -> Array:
        """(rows, outputs) theta' x."""
        design, matrices = self.design(numbers), theta.reshape(len(theta), theta.shape[1], -1)
        result = np.empty((len(design), matrices.shape[2]))
        for run in chunks(len(design), matrices[0].size, 1 << 20):
            result[run] = np.einsum("ri,rij->rj", design[run], matrices[strata[run]])
        return result

    def raw_features(self, theta: Array, affine: Affine) -> Array:
        """Coefficients of the prepared features, as coefficients of the raw ones."""
        count = len(self.inputs)
        raw = theta.copy()
        raw[:, :count] = np.einsum("ij,kj...->ki...", affine.matrix[:count, :count], theta[:, :count])
        if self.has_intercept:
            raw[:, -1] -= np.einsum("i,ki...->k...", affine.offset[:count], raw[:, :count])
        return raw

    def feature_sizes(self) -> Array:
        sizes = np.sqrt(np.diag(self.pooled.second_moment))[: len(self.inputs)]
        return self.design(np.where(sizes > 0, sizes, 1)[None])[0]

    def memory(self, count: int, rows: int) -> float:
        return 8.0 * 4 * count * self.space.size**2
