"""Regression with a loss that has linear tails: f(r) = max of u r - c u² / 2 for lo <= u <= hi, at r = y - theta' x.

With c = 0 this is the pinball loss, and with c > 0 it is Huber's. The maximizing u is a row's multiplier. See "Quantile
and Huber regression" in docs/mathematics.md.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.design import Design
from stratdsl.numerics.grouping import run_starts
from stratdsl.numerics.hinges import Hinges
from stratdsl.numerics.linalg import solve_semidefinite
from stratdsl.parallel.communicator import Serial
from stratdsl.support.registry import ColumnName
from stratdsl.terms.atoms import Atom, Residuals
from stratdsl.terms.curvature import Blocks, Curvature, Typical
from stratdsl.terms.losses import terms
from stratdsl.terms.losses.base import Batch, Estimate, Information, Parameters, Sums
from stratdsl.terms.losses.regression import Regression, RegressionDistribution, RegressionFit
from stratdsl.terms.losses.smooth import prediction_metric, settle
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm, ErrorMetric, IterativeProx, Operator, Rotation
from stratdsl.terms.regularizers import Folded

_WILD = 10  # times the typical residual, beyond which one counts no more towards any scale
_BORROWED = 10  # rows near the kink at which a stratum's own density counts as much as the pooled one
_TIED = 0.05  # the share of rows on a quantile beyond which they have no density there
_SAMPLED = 20_000  # residuals a block, from which the bandwidth is chosen


class Shape(NamedTuple):
    lo: float
    hi: float
    c: float

    def derivative(self, residuals: Array) -> Array:
        return np.clip(residuals / self.c, self.lo, self.hi) if self.c else np.where(residuals > 0, self.hi, self.lo)

    def __call__(self, residuals: Array) -> Array:
        u = self.derivative(residuals)
        return u * (residuals - self.c / 2 * u)


class PiecewiseInformation(Information):
    """The expected Hessian X' diag(w c) X, where c is f'' for Huber's loss, and a kernel at the kink for a quantile.

    A stratum with few rows near the kink takes most of its c from all strata, with the way it varies with x.
    """

    loss: "PiecewiseRegression"

    def __init__(self, loss: "PiecewiseRegression", estimate: Estimate) -> None:
        super().__init__(loss, estimate)
        self._width = 0.0
        if not loss.shape.c:
            self._width = _bandwidth(estimate.scan(self._sample), loss.shape.hi, estimate.rows)

    def _sample(self, batch: Batch) -> Array:
        return self._residuals(batch)[:: 1 + len(batch.strata) // _SAMPLED]

    def _residuals(self, batch: Batch) -> Array:
        return batch.numbers[:, -1] - self.loss.responses(self.theta, batch.strata, batch.numbers)[:, 0]

    def _off_kink(self, residuals: Array) -> Array:
        """A quantile's fit passes through some rows, which then say nothing of the noise."""
        return np.abs(residuals) >= self._width / 1000

    def scores(self, batch: Batch) -> Array:
        residuals = self._residuals(batch)
        psi = np.where(self._off_kink(residuals), self.loss.shape.derivative(residuals), 0)
        return -(batch.weights * psi)[:, None] * self.loss.design(batch.numbers)

    def sums(self, batch: Batch) -> Summary:
        (lo, hi, c), residuals = self.loss.shape, self._residuals(batch)
        off, design = self._off_kink(residuals), self.loss.design(batch.numbers)
        near = off & (np.abs(residuals) <= (c * hi or self._width))
        curvatures = near * batch.weights * (1 / c if c else (hi - lo) / (2 * self._width))
        counts = {"near": 1.0 * near, "off": off * batch.weights, "total": curvatures}
        summary = Summary.of(batch.strata, counts, True)
        for name, weights in (("hessian", curvatures), ("gram", batch.weights)):
            summary.arrays[name] = Summary.of_moments(batch.strata, weights, design).arrays["moment"]
        return summary

    def curvature(self, sums: Sums) -> Curvature:
        # Few rows are near the kink where the density is low, so a stratum is trusted by how many were to be expected.
        expected = np.maximum(sums["near"], sums["near"].sum() * sums["off"] / (sums["off"].sum() or 1))
        share = expected / (expected + _BORROWED)
        local = share * sums["weight"] / np.where(sums["off"] > 0, sums["off"], 1)
        borrowed = (1 - share)[:, None, None] * self._at_pooled_density(sums)
        return Blocks(self.space, local[:, None, None] * sums["hessian"] + borrowed)

    def _at_pooled_density(self, sums: Sums) -> Array:
        """Return T G_k T' for each Gram matrix G_k, where T G T' is the Hessian of all rows, shrunk if they are few."""
        gram, share = sums["gram"].sum(axis=0), sums["near"].sum() / (sums["near"].sum() + _BORROWED * self.space.size)
        hessian = share * sums["hessian"].sum(axis=0) + (1 - share) * sums["total"].sum() / sums["weight"].sum() * gram
        root = Blocks(self.space, gram[None]).root(np.eye(len(gram)))[0].T
        whitener = np.linalg.pinv(root / (units := np.sqrt(np.diag(gram) + 1e-300))[:, None], 1e-7) / units
        values, vectors = np.linalg.eigh(
            whitener @ hessian @ whitener.T * sums["weight"].sum() / (sums["off"].sum() or 1)
        )
        transform = root @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ whitener
        return transform @ sums["gram"] @ transform.T

    def cautions(self, sums: Sums, edf: float, rows: float) -> list[str]:
        if (tied := 1 - sums["off"].sum() / sums["weight"].sum()) < _TIED + 3 * edf / rows:
            return []
        return [f"the intervals are only a guide, since {tied:.0%} of the rows tie with the quantile, as counts do"]


def _bandwidth(residuals: Array, level: float, rows: int) -> float:
    """Return half the distance between the quantiles at level ± h, for the h of Hall and Sheather (1988)."""
    normal = NormalDist()
    z = normal.inv_cdf(level)
    h = rows ** (-1 / 3) * 1.96 ** (2 / 3) * (1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
    sizes = np.abs(residuals)
    sizes = sizes[sizes > 1e-4 * np.quantile(sizes, 0.9)]
    return float(np.quantile(sizes, min(2 * h, 1.6 * level, 1.6 * (1 - level)))) if len(sizes) else 1.0


@dataclass(frozen=True)
class PiecewiseRegression(Regression):
    """The column `c` is the one target."""

    datafit = cached_property(lambda self: PiecewiseFit(self))
    information_type = PiecewiseInformation
    c: ColumnName

    @property
    def numeric(self) -> tuple[str, ...]:
        return (*self.inputs, self.c)

    @property
    @abstractmethod
    def shape(self) -> Shape: ...


class PiecewiseDistribution(RegressionDistribution):
    loss: PiecewiseRegression
    metric = "loss"

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return self.loss.shape(self.residuals(fitted, batch)[:, 0])

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        raise StratError(
            f"a {quote(self.loss.name)} fit has no distribution to draw from; use `predict`, or fit `squared` to sample"
        )


class PiecewiseFit(RegressionFit):
    loss: PiecewiseRegression
    keeps_rows = True
    scale = None

    def summarize(self, batch: Batch) -> Summary:
        rows = {"weight": batch.weights, "x": self.loss.design(batch.numbers), "y": batch.numbers[:, -1]}
        return Summary.of(batch.strata, rows, additive=False)

    def term(self, data: Summary, count: int, folded: Folded) -> "PiecewiseTerm":
        return PiecewiseTerm(self.loss, data, count, folded.ridge)

    def typical_response(self) -> tuple[Array, float]:
        sizes = super().typical_response()[0]
        return sizes, float(self.loss.shape(np.r_[sizes, -sizes]).mean())

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        import cvxpy as cp

        if not data.kept_rows:
            return cp.Constant(0), []
        (lo, hi, c), unit = self.loss.shape, math.sqrt(self.loss.pooled.second_moment[-1, -1]) or 1.0
        design = Design(data.strata, data.arrays["x"], theta.shape[0])
        r = (data.arrays["y"] - design.matrix @ cp.vec(theta, order="C")) / unit
        rows = unit / (2 * c) * cp.huber(r, c * hi / unit) if c else cp.maximum(lo * r, hi * r)
        return unit * data.arrays["weight"] @ rows, []

    def scale_at(self, common: Array | None, pooled: Summary) -> float:
        term, everywhere = self.term(pooled, 1, Folded()), Components(np.zeros(1, np.intp), 1, Serial())
        if not pooled.arrays["y"].any():
            return 1.0
        theta = term.start(everywhere, 0, 0) if common is None else common
        # Beside wild rows or a perfect fit, no solver could get a millionth of the ordinary rows' loss.
        floor = max(1e-4 * term.value(theta), term.value(np.zeros_like(theta)) * (1e-9 if self.loss.shape.c else 1e-6))
        return max(term.spread(theta, everywhere)[1], floor) or 1.0

    def memory(self, count: int, rows: int) -> float:
        return super().memory(count, rows) + 8.0 * rows * (30 + 8 * self.space.size)


class PiecewiseTerm(DataTerm):
    never_negative = True
    iterative_prox = True

    def __init__(self, loss: PiecewiseRegression, data: Summary, count: int, ridge: float) -> None:
        self.space, self.weights, self.ridge, self._shape = loss.space, data.weights(count), ridge, loss.shape
        self._design = Design(data.strata, data.arrays["x"], count)
        self._y, self._w = data.arrays["y"], data.arrays["weight"]
        lo, hi, c = self._shape
        self._atom = Residuals(self._design, self._y, lo * self._w, hi * self._w, c / self._w)

    def _residuals(self, theta: Array) -> Array:
        """One theta may serve all strata."""
        return self._y - (self._design.x @ theta[0] if len(theta) == 1 else self._design(theta))

    def value(self, theta: Array) -> float:
        return float(self._w @ self._shape(self._residuals(theta)))

    def spread(self, theta: Array, everywhere: Components) -> tuple[float, float]:
        """The mean absolute residual and the total loss, with wild residuals winsorized. Collective."""
        residuals, total = self._residuals(theta), everywhere.comm.sum
        sizes, weight = np.abs(residuals), total(self._w.sum())
        typical = mean = float(total(self._w @ sizes) / weight)
        for _ in range(8):
            typical = max(float(total(self._w @ np.minimum(sizes, _WILD * typical)) / weight), 1e-6 * mean)
        loss = float(total(self._w @ self._shape(np.clip(residuals, -_WILD * typical, _WILD * typical))))
        return typical, loss

    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        """Iteratively reweighted least squares, with the weights w f(r) / r²."""
        x, weights, total = self._design.x, self._w, everywhere.comm.sum
        theta, residuals = np.zeros((1, self.space.size)), self._y
        for _ in range(15):
            weighted = x.T * weights
            theta = theta + solve_semidefinite(total(weighted @ x)[None], total(weighted @ residuals)[None])
            residuals = self._residuals(theta)
            if not (least := total(self._w @ np.sqrt(np.abs(residuals))) / total(self._w.sum())):
                break
            kept = np.copysign(np.maximum(np.abs(residuals), 0.01 * least**2), residuals)
            weights = self._w * self._shape(kept) / kept**2
        return theta

    def _gram(self, everywhere: Components) -> Array:
        return everywhere.comm.sum((self._design.x.T * self._w) @ self._design.x)

    def _curvature(self, theta0: Array, everywhere: Components) -> tuple[float, float]:
        """The typical residual s, and the curvature of the parabola that has the mean loss at s."""
        weight, (typical, loss) = everywhere.comm.sum(self._w.sum()), self.spread(theta0, everywhere)
        least = 1e-6 * everywhere.comm.sum(self._w @ np.abs(self._y)) / weight or 1.0
        if typical < least:
            typical, loss = least, weight * self._shape(np.array([least, -least])).mean()
        return typical, 2 * loss / weight / typical**2

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Typical:
        mean = self._gram(everywhere) * self._curvature(theta0, everywhere)[1] / everywhere.comm.sum(len(self.weights))
        return Typical.of(mean, len(mean), rotation_cost.worthwhile)

    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        typical, weight = self._curvature(theta0, everywhere)[0], everywhere.comm.sum(self._w.sum())
        return prediction_metric(self.space, self._gram(everywhere) * (4 / weight / typical**2))

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return PiecewiseProx(self, self._atom, rotation, scale)

    def as_atoms(self) -> list[Atom]:
        return [self._atom] if len(self._y) else []

    def minorant(self, tangent: terms.Tangent, constraint: terms.DualConstraint) -> terms.Minorant:
        """sum u r - c u² / 2, with the rows' multipliers u moved within their limits until -X'u is dual feasible."""
        atom, design = self._atom, self._design
        u = np.zeros(len(self._y)) if tangent.multipliers is None else np.clip(tangent.multipliers, atom.lo, atom.hi)
        null_space = constraint.null_space
        rounding = null_space.sums(1e-11 * (np.abs(u) @ abs(design.matrix)).reshape(design.count, -1))
        imbalance = constraint.rest - design.adjoint(u)
        for entries in (constraint.shared, ~self.space.is_penalized):
            for _ in range(8):
                residual = null_space.sums(imbalance * entries)
                if (np.abs(residual) <= rounding / 100).all():
                    break
                room = self._room(u)
                step = null_space.newton(null_space.cells.total(design.grams(room)), entries)(residual)
                change = design(np.broadcast_to(null_space.spread(step), imbalance.shape))
                u = np.clip(u + room * change, atom.lo, atom.hi)
                imbalance = constraint.rest - design.adjoint(u)
        left, allowance = settle(self.space, imbalance * constraint.shared, rounding, tangent.theta(), constraint)
        linear, quadratic = float(u @ self._y) - allowance, float(u @ (atom.c * u)) / 2
        return terms.Minorant(-design.adjoint(u) - left, lambda t: t * linear - t * t * quadratic)

    def _room(self, u: Array) -> Array:
        """Each multiplier moves in proportion to this, so that those at a limit stay there."""
        lo, hi = self._atom.lo, self._atom.hi
        return (u - lo) * (hi - u) / (hi - lo) + 1e-12 * (hi - lo)


class PiecewiseProx(IterativeProx):
    """argmin l(T x) + ‖x - v‖² / 2, by Mehrotra's interior-point method in every stratum at once."""

    def __init__(self, term: DataTerm, atom: Residuals, rotation: Array | None, scale: Array) -> None:
        super().__init__(term.space, rotation, scale)
        rows = atom.design
        self._atom = atom
        self._design = Design(rows.strata, rows.x @ self.from_working(np.eye(term.space.size)).T, rows.count)
        self._starts = run_starts(rows.strata)
        self._degrees = 2 * np.maximum(np.bincount(rows.strata, minlength=rows.count), 1)

    def _lengths(self, rates: Array) -> Array:
        """Return each stratum's step length, from each row's reciprocal of its longest step."""
        worst = np.zeros(self._design.count)
        worst[self._design.strata[self._starts]] = np.maximum.reduceat(rates, self._starts)
        return 1 / np.maximum(worst / 0.995, 1)

    def __call__(self, v: Array, out: Array) -> None:
        atom, design, strata = self._atom, self._design, self._design.strata
        if not len(strata):
            out[...] = v
            return
        x = v.astype(float) if self.last is None else self.last
        widths, identity = atom.hi - atom.lo, np.broadcast_to(np.eye(x.shape[1]), (*x.shape, x.shape[1]))
        misfit = np.abs(atom.targets - design(x)) + np.abs(design(x - v)) + 1e-6 * np.abs(atom.targets)
        first = design.sums(widths * (misfit + (misfit.mean() or 1) / 100)) / self._degrees + 1e-300
        hinges = Hinges(atom.lo, atom.hi, atom.c, first[strata])
        # The share of its first error in the linear equations that each stratum still has.
        mu, infeasibility, has_rows = first, np.ones(design.count), design.sums(widths) > 0
        for _ in range(100):
            sizes = np.maximum(np.minimum(first, np.square(x).sum(axis=1) / self._degrees), 1e-12 * first)
            unsolved = (mu > 1e-13 * sizes) | (infeasibility > 1e-13)
            if not (active := has_rows & unsolved & (mu > 1e-28 * first)).any():
                break
            hinges.linearize(atom.targets - design(x))
            curvatures = 1 / hinges.inverse_hessian
            inverse = np.linalg.inv(np.linalg.qr(np.hstack([design.roots(curvatures), identity]), "r"))
            target, lengths = np.zeros((2, design.count))
            for _ in ("predictor", "corrector"):
                offset = hinges.right_side(target[strata], lengths[strata]) * curvatures
                right = v - x + design.adjoint(hinges.u + offset)
                dx = np.einsum("kij,kj->ki", inverse, np.einsum("kji,kj->ki", inverse, right))
                lengths = self._lengths(hinges.complete_step(offset - design(dx) * curvatures)) * active
                reached = design.sums(hinges.products(lengths[strata]).sum(axis=0)) / self._degrees + 1e-300
                target = mu * np.clip(reached / mu, 0.01, 1) ** 3
            hinges.move(lengths[strata])
            x, mu, infeasibility = x + lengths[:, None] * dx, reached, infeasibility * (1 - lengths)
        self.multipliers = hinges.u
        out[...] = self.last = np.where(has_rows[:, None], x, v)
