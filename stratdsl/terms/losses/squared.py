"""Least squares, with one target or several."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.linalg import diagonals, solve_semidefinite, unit_diagonal
from stratdsl.numerics.tails import normal_cdf
from stratdsl.support.registry import ColumnNames
from stratdsl.terms.losses.base import LOSSES, Batch, Parameters
from stratdsl.terms.losses.regression import Regression, RegressionDistribution, RegressionFit
from stratdsl.terms.losses.smooth import SmoothTerm
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import DataTerm, Operator
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import Space


@LOSSES.register("squared")
@dataclass(frozen=True)
class Squared(Regression):
    """‖y - theta' x‖², where theta is features (the intercept last) × targets."""

    datafit = cached_property(lambda self: SquaredFit(self))
    predictive = cached_property(lambda self: SquaredDistribution(self))
    prepares_targets = True
    targets: ColumnNames
    features: ColumnNames = ()
    intercept: bool = True

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.features + self.targets

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"feature": self.row_names, "target": self.targets}


class SquaredFit(RegressionFit):
    loss: Squared
    scale = None

    def summarize(self, batch: Batch) -> Summary:
        rows = np.column_stack([self.loss.design(batch.numbers), batch.numbers[:, len(self.loss.features) :]])
        return Summary.of_moments(batch.strata, batch.weights, rows)

    def term(self, data: Summary, count: int, folded: Folded) -> DataTerm:
        return SquaredTerm(self.space, data, count, folded.ridge)

    def expression(self, theta: Expression, data: Summary) -> tuple[Expression, list[Expression]]:
        """A square root of each stratum's moment replaces its rows."""
        import cvxpy as cp
        import scipy.sparse

        rows, targets = self.space.shape
        scaled, units = unit_diagonal(data.arrays["moment"])
        values, vectors = np.linalg.eigh(scaled)
        roots = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.transpose(0, 2, 1) * units[:, None, :]
        if not len(roots):
            return cp.Constant(0), []
        design = scipy.sparse.block_diag(list(roots[:, :, :rows]), format="csr")
        stacked = cp.reshape(theta[data.strata], (len(roots) * rows, targets), order="C")
        return cp.sum_squares(design @ stacked - roots[:, :, rows:].reshape(-1, targets)), []

    def scale_at(self, common: Array | None, pooled: Summary) -> float:
        term = SquaredTerm(self.space, pooled, 1, 0.0)
        if common is None:
            grams = np.repeat(term.gram, len(self.loss.targets), axis=0)
            common = solve_semidefinite(grams, term.cross[0].T).T[None]
        # A perfect fit leaves only rounding, which no solver could get a millionth of.
        return max(term.value(common), 1e-8 * float(term.squares.sum())) or 1.0


class SquaredDistribution(RegressionDistribution):
    loss: Squared
    metric = "rmse"
    has_noise = True
    why_no_interval = None
    calibration_axes = ("nominal quantile, for Gaussian noise", "share of targets below it")
    calibration_cumulative = True

    def row_losses(self, fitted: Parameters, batch: Batch) -> Array:
        return np.square(self.residuals(fitted, batch)).mean(axis=1)

    def score(self, mean_loss: float) -> float:
        return math.sqrt(mean_loss)

    def calibration(self, fitted: Parameters, batch: Batch) -> tuple[Array, Array]:
        claims = normal_cdf(self.residuals(fitted, batch) / np.sqrt(np.maximum(np.diag(fitted["noise"]), 1e-300)))
        return claims, np.ones(claims.shape)

    def sample(self, fitted: Parameters, batch: Batch, random: np.random.Generator) -> dict[str, Array]:
        mean = np.zeros(len(self.loss.targets))
        noise = random.multivariate_normal(mean, fitted["noise"], len(batch.strata), "ignore", method="eigh")
        return dict(zip(self.loss.targets, (self._means(fitted, batch) + noise).T, strict=True))


class SquaredTerm(SmoothTerm):
    """tr(theta' G theta) - 2 <C, theta> + ‖Y‖², with G = X'WX (strata, p, p) and C = X'WY (strata, p, targets)."""

    suits_newton = False

    def __init__(self, space: Space, data: Summary, count: int, ridge: float) -> None:
        super().__init__(space, data.weights(count), ridge)
        rows = space.shape[0]
        moments = data.dense("moment", count)
        self.gram, self.cross = moments[:, :rows, :rows].copy(), moments[:, :rows, rows:].copy()
        self.squares = diagonals(moments)[:, rows:].sum(axis=1)

    def losses(self, x: Array) -> Array:
        theta = self.space.expand(x)
        return (theta * (self.gram @ theta - 2 * self.cross)).sum(axis=(1, 2)) + self.squares

    def gradients(self, x: Array) -> Array:
        return 2 * (self.gram @ self.space.expand(x) - self.cross).reshape(x.shape)

    def hessians(self, x: Array) -> Array:
        return np.kron(2 * self.gram, np.eye(self.space.shape[1]))

    def hessian_sums(self, x: Array, components: Components) -> Array:
        return np.kron(2 * components.total(self.gram), np.eye(self.space.shape[1]))

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return SquaredProx(self, rotation, scale)


class SquaredProx(Operator):
    """inv(I + T' H T) (v + 2 T' C), with H = 2 G + diag(damping). The targets share one eigendecomposition."""

    def __init__(self, term: SquaredTerm, rotation: Array | None, scale: Array) -> None:
        super().__init__(term.space, rotation, scale)
        rows = term.space.shape[0]
        basis = (np.eye(rows) if rotation is None else rotation) / scale.reshape(rows, -1)[:, 0]
        hessians = basis.T @ (2 * term.gram + np.diag(term.damping.reshape(rows, -1)[:, 0])) @ basis
        values, self._vectors = np.linalg.eigh(hessians)
        self._gains = 1 / (1 + np.maximum(values, 0))[:, :, None]
        self._linear = basis.T @ (2 * term.cross)

    def __call__(self, v: Array, out: Array) -> None:
        coordinates = self._vectors.transpose(0, 2, 1) @ (self.space.expand(v) + self._linear)
        out[...] = (self._vectors @ (self._gains * coordinates)).reshape(v.shape)
