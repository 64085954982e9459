"""What the rows say about theta, for each kind of loss: every row's gradient, and every stratum's information.

Both are in the objective's units. For a correct likelihood, the gradients' covariance is `dispersion` times the
information.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import Tiles
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint, chunks, inverse
from stratdsl.solvers.problem import Solution
from stratdsl.terms.curvature import Blocks, Curvature, Whitened, congruence
from stratdsl.terms.derivatives import NotSmooth
from stratdsl.terms.losses.base import Batch, Loss
from stratdsl.terms.losses.bernoulli import BernoulliFit
from stratdsl.terms.losses.classes import OverClasses
from stratdsl.terms.losses.counts import Counted
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.gaussian.family import GaussianFit
from stratdsl.terms.losses.piecewise import PiecewiseRegression
from stratdsl.terms.losses.poisson import PoissonFit
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import LOGITS, RATE

Sums: TypeAlias = dict[str, Array]

_BORROWED = 10  # rows near the kink at which a stratum's own density counts as much as the pooled one
_TIED = 0.05  # the share of rows on a quantile beyond which they have no density there
_SAMPLED = 20_000  # residuals a block, from which the bandwidth is chosen
_MOST_NUMBERS = 5e7  # in the information's blocks


class Information(ABC):
    """At the (K, *shape) `theta`. Batches are of training rows."""

    dispersion: float | None = None  # None unless the loss is a likelihood

    def __init__(self, loss: Loss, theta: Array) -> None:
        self.loss, self.space, self.theta = loss, loss.space, theta

    @abstractmethod
    def scores(self, batch: Batch) -> Array:
        """(rows, size) the packed gradient of each row's weighted loss."""

    @abstractmethod
    def sums(self, batch: Batch) -> Summary:
        """An additive summary of what `curvature` needs."""

    @abstractmethod
    def curvature(self, sums: Sums) -> Curvature:
        """From the sums over all rows, as (K, ...)."""

    @property
    def rank(self) -> int:
        """How many numbers' worth of information one row has."""
        return self.space.size if self.space.kind == LOGITS else self.space.size // self.space.rows

    def observations(self, rows: Array, sums: Sums) -> Array:
        """(K,) how many terms make up the scores' own covariance."""
        return rows

    def cautions(self, sums: Sums, edf: float, rows: float) -> list[str]:
        """Any reasons of the loss's own to doubt the intervals."""
        return []

    def runs(self, batch: Batch) -> Iterator[slice]:
        """Few enough rows to hold a matrix for each."""
        return chunks(len(batch.strata), (self.space.rows + batch.numbers.shape[1]) ** 2 + self.space.size, 1 << 20)


def common_theta(compiled: Compiled, theta: Array) -> Array:
    return theta if compiled.recipe.count == 1 else compiled.common.theta


def _stratum_per_row(batch: Batch) -> Batch:
    """With each row as a stratum of its own."""
    return replace(batch, strata=np.arange(len(batch.strata)))


class _Smooth(Information):
    """From the loss's own gradient and Hessian."""

    def __init__(self, loss: Loss, theta: Array) -> None:
        super().__init__(loss, theta)
        self.dispersion = 1.0 if isinstance(loss, OverClasses | Counted) else None

    def _term(self, batch: Batch, count: int) -> DataTerm:
        return self.loss.datafit.term(self.loss.datafit.summarize(batch), count, Folded())

    def scores(self, batch: Batch) -> Array:
        try:
            return self._term(_stratum_per_row(batch), len(batch.strata)).gradient(self.theta[batch.strata])
        except NotSmooth:
            raise StratError(f"the loss {quote(self.loss.name)} has no Hessian here, so it has no intervals") from None

    def sums(self, batch: Batch) -> Summary:
        strata, places = np.unique(batch.strata, return_inverse=True)
        curvature = self._term(replace(batch, strata=places), len(strata)).curvature(self.theta[strata])
        assert isinstance(curvature, Blocks)
        return Summary(strata, {"blocks": curvature.blocks}, True)

    def curvature(self, sums: Sums) -> Curvature:
        return Blocks(self.space, sums["blocks"])


class _RateOrProbability(Information):
    """A rate or a probability, with the expected information n / V(theta), which is positive even without events.

    At an end of theta's range, V is taken one event away from it.
    """

    dispersion = 1.0

    def __init__(self, compiled: Compiled, theta: Array) -> None:
        super().__init__(compiled.recipe.loss, theta)
        sizes = compiled.statistics.apply(partial(Summary.weights, count=len(theta)))
        variances, one_event = self._variance(theta), 1 / np.where(sizes > 0, sizes, np.inf)
        common = self._variance(common_theta(compiled, theta))[0] or np.inf
        least = one_event if self.space.kind == RATE else np.minimum(one_event, 0.25)
        self._variances = np.where(variances > np.minimum(one_event, common) / 100, variances, least)
        self._variances[sizes == 0] = 1

    def _variance(self, theta: Array) -> Array:
        return theta if self.space.kind == RATE else theta * (1 - theta)

    def scores(self, batch: Batch) -> Array:
        rows, count = self.loss.datafit.summarize(_stratum_per_row(batch)), len(batch.strata)
        events = rows.dense("events" if self.space.kind == RATE else "yes", count)
        return ((rows.weights(count) * self.theta[batch.strata] - events) / self._variances[batch.strata])[:, None]

    def sums(self, batch: Batch) -> Summary:
        own = self.loss.datafit.summarize(batch)
        return Summary(own.strata, {"size": own.arrays["weight"]}, True)

    def curvature(self, sums: Sums) -> Curvature:
        return Blocks(self.space, (sums["size"] / self._variances)[:, None, None])

    def observations(self, rows: Array, sums: Sums) -> Array:
        return np.minimum(rows, sums["size"] * self._variances * rows / np.maximum(sums["weight"], 1e-300))


class _Piecewise(Information):
    """The expected Hessian X' diag(w c) X, where c is f'' for Huber's loss, and a kernel at the kink for a quantile.

    A stratum with few rows near the kink takes most of its c from the mean over all strata.
    """

    loss: PiecewiseRegression

    def __init__(self, compiled: Compiled, theta: Array) -> None:
        super().__init__(compiled.recipe.loss, theta)
        self._width = 0.0
        if not self.loss.shape.c:
            residuals = np.concatenate(list(compiled.training.scan(partial(self._sample, compiled.recipe))))
            self._width = _bandwidth(residuals, self.loss.shape.hi, int(compiled.rows.sum()))

    def _sample(self, recipe: Recipe, block: Block) -> Array:
        return self._residuals(recipe.training_batch(block))[:: 1 + len(block) // _SAMPLED]

    def _residuals(self, batch: Batch) -> Array:
        return batch.numbers[:, -1] - self.loss.responses(self.theta, batch.strata, batch.numbers)[:, 0]

    def _off_kink(self, residuals: Array) -> Array:
        """A quantile's fit passes through some rows, which then say nothing of the noise."""
        return np.abs(residuals) >= self._width / 1000

    def scores(self, batch: Batch) -> Array:
        (lo, hi, c), residuals = self.loss.shape, self._residuals(batch)
        psi = np.clip(residuals / c, lo, hi) if c else np.where(residuals > 0, hi, lo) * self._off_kink(residuals)
        return -(batch.weights * psi)[:, None] * self.loss.design(batch.numbers)

    def sums(self, batch: Batch) -> Summary:
        (lo, hi, c), residuals = self.loss.shape, self._residuals(batch)
        off, design = self._off_kink(residuals), self.loss.design(batch.numbers)
        near = off & (np.abs(residuals) <= (c * hi or self._width))
        curvatures = near * batch.weights * (1 / c if c else (hi - lo) / (2 * self._width))
        counts = {"near": 1.0 * near, "off": off * batch.weights, "total": curvatures}
        summary = Summary.of(batch.strata, counts, True)
        for name, weights in (("own", curvatures), ("gram", batch.weights)):
            summary.arrays[name] = Summary.of_moments(batch.strata, weights, design).arrays["moment"]
        return summary

    def curvature(self, sums: Sums) -> Curvature:
        pooled = sums["total"].sum() / (sums["off"].sum() or 1)
        # Few rows are near the kink where the density is low, so a stratum is trusted by how many were to be expected.
        expected = np.maximum(sums["near"], sums["near"].sum() * sums["off"] / (sums["off"].sum() or 1))
        share = expected / (expected + _BORROWED)
        own = share * sums["weight"] / np.where(sums["off"] > 0, sums["off"], 1)
        return Blocks(
            self.space, own[:, None, None] * sums["own"] + (pooled * (1 - share))[:, None, None] * sums["gram"]
        )

    def cautions(self, sums: Sums, edf: float, rows: float) -> list[str]:
        if (tied := 1 - sums["off"].sum() / sums["weight"].sum()) < _TIED + 3 * edf / rows:
            return []
        return [f"the intervals are only a guide, since {tied:.0%} of the rows tie with the quantile, as counts do"]


def _bandwidth(residuals: Array, level: float, rows: int) -> float:
    """Half the distance between the quantiles at level ± h, for the h of Hall and Sheather (1988)."""
    normal = NormalDist()
    z = normal.inv_cdf(level)
    h = rows ** (-1 / 3) * 1.96 ** (2 / 3) * (1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
    sizes = np.abs(residuals)
    sizes = sizes[sizes > 1e-4 * np.quantile(sizes, 0.9)]
    return float(np.quantile(sizes, min(2 * h, 1.6 * level, 1.6 * (1 - level)))) if len(sizes) else 1.0


class Precision(Information):
    """The expected information of a Gaussian or a t, from Lange, Little and Taylor (1989).

    A row with q cells has (df + q) ‖P E P‖² - (tr P E)² over df + q + 2, where P projects on its whitened cells.
    """

    def __init__(self, compiled: Compiled, solution: Solution) -> None:
        loss, common = compiled.recipe.loss, common_theta(compiled, solution.theta)
        theta = solution.theta.copy()
        theta[loss.datafit.singular(theta, common)] = common
        if loss.space.bordered:  # the corner is a slack variable, which is arbitrary in a stratum without rows
            theta[:, -1, -1] += _slack(loss, common) - _slack(loss, theta)
        super().__init__(loss, theta)
        self.df, self.dispersion = solution.df, 1.0 if loss.is_complex else 2.0

    @cached_property
    def roots(self) -> Array:
        """(K, p, p) lower triangular R, with theta = R R*."""
        return np.linalg.cholesky(self.space.matrices(self.theta))

    @cached_property
    def whiteners(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def covariances(self) -> Array:
        return real_form(inverse(self.space.matrices(self.theta)))

    @property
    def rank(self) -> int:
        return self.space.size - self.space.bordered

    def scores(self, batch: Batch) -> Array:
        datafit = self.loss.datafit
        if isinstance(datafit, ExpectedFit):
            moments = datafit.expected_moments(self.theta[batch.strata], self.df, _stratum_per_row(batch))
        else:
            moments = datafit.summarize(_stratum_per_row(batch)).arrays["moment"]
        return self.space.pack(moments - batch.weights[:, None, None] * self.covariances[batch.strata])

    def sums(self, batch: Batch) -> Summary:
        from scipy.special import polygamma

        df, weights, size = self.df, batch.weights, len(self.loss.numeric)
        q = np.full(len(weights), size) if batch.holes is None else size - batch.holes.sum(axis=1)
        b = weights / (df + q + 2)
        rows = {"a": weights - 2 * b, "b": b}
        seen = self._projections(batch) if self.loss.pooled.has_holes else None
        if self.loss.student_df is None:
            gammas = (polygamma(1, df / 2) - polygamma(1, (df + q) / 2)) / 2
            rows["df"] = weights * gammas - b * q * (df + q + 4) / (df * (df + q))
            rows["cross"] = (2 * b / (df + q))[:, None] * self._traces(seen)
        summary = Summary.of(batch.strata, rows, True)
        if seen is not None:
            summary.arrays["matrices"] = self._matrices(batch.strata, seen, rows["a"], b)
        return summary

    def _projections(self, batch: Batch) -> Array:
        """(rows, p, p) P = I - R' C R, where C is the covariance of a row given its cells."""
        datafit, size = self.loss.datafit, len(self.loss.numeric)
        assert isinstance(datafit, ExpectedFit)
        seen = np.tile(np.eye(self.space.rows), (len(batch.strata), 1, 1))
        if (scatter := datafit.conditional_covariances(self.theta[batch.strata], _stratum_per_row(batch))) is not None:
            roots = self.roots[batch.strata, :size, :size]
            seen[:, :size, :size] -= roots.mT @ scatter @ roots
        return seen

    def _traces(self, seen: Array | None) -> Array:
        """Packed P, without its border."""
        return self.space.pack(np.eye(self.space.rows)[None] if seen is None else seen) * self.space.is_penalized

    def _matrices(self, strata: Array, seen: Array, a: Array, b: Array) -> Array:
        """By stratum, sum a P ⊗ P - b vec(P) vec(P)', on packed entries."""
        space, (i, j) = self.space, self.space.triangle
        pairs = Summary.of_moments(strata, a, space.entries(seen)).arrays["moment"]
        at = space.expand(np.arange(space.size)[None])[0]
        both = pairs[:, at[i][:, i], at[j][:, j]] + pairs[:, at[i][:, j], at[j][:, i]]
        both *= np.outer(space.stretch, space.stretch) / 2
        return both - Summary.of_moments(strata, b, self._traces(seen)).arrays["moment"] if b.any() else both

    def curvature(self, sums: Sums) -> Curvature:
        matrices = sums["matrices"][sums["a"] > 0] if "matrices" in sums else None
        return Whitened(self.space, self.whiteners, sums["a"], sums["b"], matrices)

    def with_df(self, sums: Sums) -> Array:
        """(K, 1, size) the information between theta and an estimated df."""
        return congruence(self.space, adjoint(self.whiteners), sums["cross"][:, None])


def _slack(loss: Loss, theta: Array) -> Array:
    """(strata,) the Schur complement of a bordered precision's corner."""
    matrices = loss.space.matrices(theta)
    solved = inverse(matrices[:, :-1, :-1]) @ matrices[:, :-1, -1:]
    return (matrices[:, -1, -1] - (matrices[:, -1:, :-1] @ solved)[:, 0, 0]).real


def by_stratum(strata: Array, weights: Array, values: Array) -> tuple[Array, Array]:
    """For sorted strata: the distinct ones, and their (strata, draws, size) sums of (rows, draws) × (rows, size)."""
    tiles = Tiles(strata)
    return tiles.groups, tiles.total(tiles.pad(weights).mT @ tiles.pad(values))


def require_affordable(compiled: Compiled) -> None:
    """Refuse, before the solve, a problem whose information would not fit in memory."""
    loss, count = compiled.recipe.loss, compiled.recipe.count
    if isinstance(loss.datafit, GaussianFit) and not loss.pooled.has_holes:
        return
    if (numbers := count * loss.space.size**2) > max(_MOST_NUMBERS, compiled.machine.memory() / 64):
        cure = 'or `missing = "drop"`' if loss.pooled.has_holes else "or fewer features"
        raise StratError(
            f"intervals need a matrix of {loss.space.size:,} × {loss.space.size:,} per stratum, which takes about "
            f"{math.ceil(64 * numbers / 1e9)} GB; use fewer strata {cure}, or solve without intervals"
        )


def information_of(compiled: Compiled, solution: Solution) -> Information:
    loss = compiled.recipe.loss
    if isinstance(loss.datafit, GaussianFit):
        return Precision(compiled, solution)
    if isinstance(loss.datafit, PoissonFit | BernoulliFit):
        return _RateOrProbability(compiled, solution.theta)
    if isinstance(loss, PiecewiseRegression):
        return _Piecewise(compiled, solution.theta)
    return _Smooth(loss, solution.theta)
