"""All that a loss keeps of its training rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import Tiles, run_starts, run_sums, sorting
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import chunks


@dataclass(frozen=True)
class Summary:
    """Arrays with one record for each entry of `strata`, which is sorted. One of them is "weight".

    An additive summary holds sufficient statistics, one record per stratum. Any other holds the rows themselves.
    """

    strata: Array
    arrays: dict[str, Array]
    additive: bool

    @staticmethod
    def of(strata: Array, arrays: dict[str, Array], additive: bool) -> "Summary":
        """Make a summary from records in any order."""
        if (np.diff(strata) < 0).any():
            order = sorting(strata)
            strata, arrays = strata[order], {name: values[order] for name, values in arrays.items()}
        if additive:
            starts = run_starts(strata)
            strata, arrays = strata[starts], {name: run_sums(values, starts) for name, values in arrays.items()}
        return Summary(strata, arrays, additive)

    @staticmethod
    def of_moments(strata: Array, weights: Array, rows: Array) -> "Summary":
        """Each stratum's total weight, and its "moment": the weighted sum of its rows' outer products.

        For complex rows that is the real form of the sum of y y*.
        """
        order = sorting(strata)
        tiles = Tiles(strata[order])
        padded, padded_weights = tiles.pad(rows.take(order, axis=0)), tiles.pad(weights[order])
        moments = np.empty((len(padded), rows.shape[1], rows.shape[1]))
        for run in chunks(len(padded), tiles.width * rows.shape[1], 1 << 18):
            weighted = (padded[run] * padded_weights[run, :, None]).transpose(0, 2, 1)
            if np.iscomplexobj(rows):
                moments[run] = real_form(weighted @ padded[run].conj())
            else:
                np.matmul(weighted, padded[run], out=moments[run])
        arrays = {"weight": tiles.total(padded_weights.sum(axis=1)), "moment": tiles.total(moments)}
        return Summary(tiles.groups, arrays, additive=True)

    @staticmethod
    def merge(parts: Sequence["Summary"]) -> "Summary":
        if len(parts) == 1:
            return parts[0]
        if not parts[0].additive:
            arrays = {name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays}
            return Summary.of(np.concatenate([part.strata for part in parts]), arrays, additive=False)
        strata = np.unique(np.concatenate([part.strata for part in parts]))
        arrays = {name: np.zeros((len(strata), *values.shape[1:])) for name, values in parts[0].arrays.items()}
        for part in parts:
            places = np.searchsorted(strata, part.strata)
            for name, values in part.arrays.items():
                arrays[name][places] += values
        return Summary(strata, arrays, additive=True)

    @property
    def kept_rows(self) -> int:
        return 0 if self.additive else len(self.strata)

    def regroup(self, labels: Array) -> "Summary":
        """Rename each stratum k to `labels[k]`."""
        return Summary.of(labels[self.strata], self.arrays, self.additive)

    def pooled(self) -> "Summary":
        return Summary.of(np.zeros_like(self.strata), self.arrays, self.additive)

    def part(self, start: int, stop: int) -> "Summary":
        """The strata in [start, stop), numbered from zero."""
        kept = slice(*np.searchsorted(self.strata, [start, stop]))
        return Summary(self.strata[kept] - start, {n: values[kept] for n, values in self.arrays.items()}, self.additive)

    def take(self, strata: Array) -> "Summary":
        """Keep these strata, which are sorted, and number them from zero."""
        kept = np.isin(self.strata, strata)
        arrays = {name: values[kept] for name, values in self.arrays.items()}
        return Summary(np.searchsorted(strata, self.strata[kept]), arrays, self.additive)

    def dense(self, name: str, count: int) -> Array:
        """Return one array of an additive summary, with zeros for the strata that have no rows."""
        values = np.zeros((count, *self.arrays[name].shape[1:]))
        values[self.strata] = self.arrays[name]
        return values

    def weights(self, count: int) -> Array:
        """Each stratum's total weight."""
        return np.bincount(self.strata, self.arrays["weight"], count).astype(float)
