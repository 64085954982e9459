"""sum_k <B_k, theta_k> - n_k log det theta_k, with `trace` and `shrink` folded into B and n.

A Gaussian with a mean is one of size n + 1 whose rows end in a constant. Its corner entry is a slack variable.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stratdsl.graphs.product import Components
from stratdsl.numerics import linalg
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import (
    definite_inverse,
    diagonals,
    log_determinants,
    matrix_chunks,
    not_definite,
    product,
    unit_diagonal,
)
from stratdsl.terms.atoms import Atom, Linear, LogDeterminant
from stratdsl.terms.curvature import Typical, Whitened
from stratdsl.terms.losses import terms
from stratdsl.terms.losses.gaussian.prox import GaussianProx, compensated
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.losses.terms import ConjugateTerm, ErrorMetric, Operator, Rotation
from stratdsl.terms.regularizers import Folded
from stratdsl.terms.space import Space

SINGULAR = 1e-8
_ROUNDING = 1e-13
_DAMPING = 0.6


class GaussianTerm(ConjugateTerm):
    single_precision = True
    suits_newton = True  # where those products are sparse

    def __init__(self, space: Space, data: Summary, count: int, folded: Folded, pooled: Array) -> None:
        self.space, self.ridge = space, folded.ridge
        self.weights = data.weights(count) + folded.rows
        self._occupied, self._empty = np.flatnonzero(self.weights > 0), np.flatnonzero(self.weights == 0)
        self._rows = self.weights[self._occupied]
        self._trace = np.zeros(space.shape)
        diagonals(space.penalized(self._trace[None]))[...] = folded.trace
        self._moments = data.arrays["moment"]  # of the occupied strata; B is these plus the trace
        if folded.rows:
            self._moments = data.dense("moment", count)
            self._moments += folded.rows * pooled
        self._corner = pooled[-1, -1]
        self._offset = (1 + math.log(self._corner)) * self._rows.sum() if space.bordered else 0.0
        self.dual_shares, self.fallback_shares = self.weights, np.full(count, float(folded.trace > 0))

    def _runs(self, strata: Array) -> Iterator[slice]:
        return matrix_chunks(len(strata), len(self._trace))

    def _precisions(self, theta: Array) -> Array:
        """The matrices without their border, for reading only."""
        return self.space.matrices(self.space.penalized(theta))

    def value(self, theta: Array) -> float:
        total = -self._offset
        for run in self._runs(self._occupied):
            matrices = theta[self._occupied[run]]
            if (logs := log_determinants(self.space.matrices(matrices))) is None:
                return math.inf
            total += np.vdot(self._moments[run] + self._trace, matrices) - self._rows[run] @ logs
        for run in self._runs(self._empty):
            matrices = theta[self._empty[run]]
            if not _semidefinite(self._precisions(matrices)):
                return math.inf
            total += np.vdot(self._trace, matrices.sum(axis=0))
        return float(total)

    def conjugate(self, y: Array) -> float:
        active, multipliers = self._multipliers(y)
        if not _semidefinite(self.space.matrices(multipliers), np.abs(y[active]).max(initial=0)):
            return math.inf
        size, total = self.space.shape[0], self._offset
        for run in self._runs(self._occupied):
            left = self._moments[run] + self._trace - y[self._occupied[run]]
            if (logs := log_determinants(self.space.matrices(left))) is None:
                return math.inf
            total -= self._rows[run] @ (size + logs - size * np.log(self._rows[run]))
        return float(total)

    def _multipliers(self, y: Array) -> tuple[Array, Array]:
        """The empty strata where the constraint's multiplier is not zero, and its value there."""
        marks = np.zeros(len(self._empty), bool)
        for run in self._runs(self._empty):
            marks[run] = (y[self._empty[run]] != self._trace).any(axis=(1, 2))
        active = self._empty[marks]
        return active, self._trace - y[active]

    def adjustable(self, y: Array) -> Array:
        adjustable = self.weights > 0
        adjustable[self._multipliers(y)[0]] = True
        return adjustable

    def project_dual(self, y: Array, alone: Array) -> Array:
        strata, multipliers = self._multipliers(y)
        # The rest are left as they are: under weak coupling, even the rounding of a large multiplier would matter.
        outside = not_definite(self._precisions(multipliers))
        if self.space.bordered:
            y[strata, -1] = y[strata, :, -1] = 0
        strata, multipliers = strata[outside], multipliers[outside]
        wanted = np.maximum(diagonals(multipliers), 0)
        scaled, scales = unit_diagonal(self._precisions(multipliers))
        scaled = real_form(linalg.semidefinite_part(scaled))
        clipped = np.zeros_like(multipliers)
        self.space.penalized(clipped)[...] = scaled * scales[:, :, None] * scales[:, None, :]
        if alone[0, 0]:
            ratios = np.sqrt(wanted / np.maximum(diagonals(clipped), 1e-300))
            clipped *= ratios[:, :, None] * ratios[:, None, :]
        y[strata] = np.where(alone, y[strata], self._trace - clipped)
        return y

    def nearest_dual(self, y: Array) -> Array:
        nearest = y.copy()
        for run in self._runs(self._empty):
            strata = self._empty[run]
            multipliers = np.zeros((len(strata), *self.space.shape))
            wanted = self._precisions(self._trace - y[strata])
            self.space.penalized(multipliers)[...] = real_form(linalg.semidefinite_part(wanted))
            nearest[strata] = self._trace - self.space.symmetrized(multipliers)
        return nearest

    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        comm = everywhere.comm
        count, rows = comm.sum(len(self.weights)), comm.sum(self._rows.sum())
        moment = comm.sum(self._moments.sum(axis=0) + len(self.weights) * self._trace)[None] / rows
        spread = diagonals(self.space.penalized(moment))
        spread += lipschitz_all * count / rows + math.sqrt(self.ridge * count / rows)
        # A term that spares the diagonal matters only as far as it bounds the directions that the data leave free.
        spread += np.minimum(lipschitz_some * count / rows, spread)
        spread[spread == 0] = spread.max() or 1
        diagonals(moment)[...] *= 1 + 1e-10
        return real_form(linalg.inverse(self.space.matrices(moment)))

    def smoothed_start(
        self, theta0: Array, everywhere: Components, smooth: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """theta_k = n_k B_k⁻¹ for smoothed n and B, with the regularizers' part of theta0, and 3% of theta0 itself."""
        space, count = self.space, len(self.weights)
        sums = np.zeros((count, space.size + 1))
        for run in self._runs(self._occupied):
            sums[self._occupied[run], :-1] = space.entries(self._moments[run])
        sums[:, -1] = self.weights
        mean = everywhere.average(sums)[0]
        common = space.entries(real_form(linalg.inverse(space.matrices(theta0))))[0]
        sums = smooth(sums)
        sums += np.r_[1.03 * mean[-1] * common - mean[:-1], 0.03 * mean[-1]]
        theta, gradient = np.empty((2, count, *space.shape))
        for run in self._runs(self.weights):
            covariances = space.expand(sums[run, :-1] / sums[run, -1:])
            theta[run] = real_form(definite_inverse(space.matrices(covariances)))
            gradient[run] = self._trace - self.weights[run, None, None] * covariances
        for run in self._runs(self._occupied):
            gradient[self._occupied[run]] += self._moments[run]
        return theta, gradient

    def sparse_starts(self, theta0: Array, strengths: Array) -> Iterator[Array]:
        """The inverse that the thresholded correlations would have if they formed a tree, and then a diagonal.

        They seldom do, so they are first damped. Every stratum has rows.
        """
        moments = self._moments + self._trace
        sizes = diagonals(moments) + diagonals(strengths)
        shrunk = moments - np.clip(moments, -strengths, strengths)
        diagonals(shrunk)[...] = 0
        roots = np.sqrt(np.where(sizes > 0, sizes, 1))
        units = roots[:, :, None] * roots[:, None, :]
        for share in (_DAMPING, 0):
            correlations = share * shrunk / units
            theta = -correlations / np.maximum(1 - correlations**2, 1e-12)
            diagonals(theta)[...] = 1 - (theta * correlations).sum(axis=2)
            yield theta * (self._rows[:, None, None] / units)

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Typical:
        mean = self.space.matrices(theta0)[0]
        sizes = np.diag(theta0[0]).copy()
        inner = self.space.penalized(mean[None])[0]
        rotation = None
        if rotation_cost.worthwhile(inner):
            rotation = np.eye(len(mean), dtype=mean.dtype)
            sizes[: len(inner)], rotation[: len(inner), : len(inner)] = linalg.graded_eigh(inner)
        else:
            sizes = np.sqrt(sizes / np.diag(linalg.inverse(mean)).real)
        rows, columns = self.space.triangle
        return Typical(rotation, everywhere.average(self.weights)[0] / (sizes[rows] * sizes[columns]))

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return GaussianProx(self.space, rotation, scale, self._moments, self.weights, self._trace)

    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """tr((theta⁻¹ change)⁸)^(1/8), which is a little above the largest eigenvalue of the whitened change."""

        def errors(theta: Array, others: Sequence[Array]) -> Array:
            def of_run(run: slice) -> Array:
                base, empty = theta[run].copy(), self.weights[run] == 0
                # A singular precision has no size of its own in some direction, so the common model's is used.
                singular = empty.copy()
                singular[empty] = not_definite(self._precisions(base[empty] - SINGULAR * theta0))
                base[empty] += np.where(singular[empty], 0.1, terms.SMALLEST_SHARE)[:, None, None] * theta0
                changes = [other[run] - theta[run] for other in others]
                if self.space.bordered:  # without rows the corner is free, and a singular stratum has no mean
                    base[empty, -1] = base[empty, :, -1] = np.eye(len(theta0[0]))[-1] / self._corner
                    for change in changes:
                        change[empty, -1, -1] = change[singular, -1] = change[singular, :, -1] = 0
                try:
                    inverses = definite_inverse(self.space.matrices(base))
                except np.linalg.LinAlgError:
                    return np.full(len(base), math.inf)
                powers = [product(inverses, self.space.matrices(change)) for change in changes]
                for _ in range(2):
                    powers = [product(power, power) for power in powers]
                return np.abs([np.einsum("kij,kji->k", power, power) for power in powers]).max(axis=0) ** 0.125

            return np.concatenate([of_run(run) for run in self._runs(self.weights)])

        return errors

    def proven_errors(self, gap: float) -> Array:
        """The objective rises by at least n (e - log(1 + e)) where a whitened eigenvalue is off by e."""
        share = np.divide(2 * gap, self.weights, out=np.full(len(self.weights), math.inf), where=self.weights > 0)
        return np.sqrt(share) + share

    def as_atoms(self) -> list[Atom]:
        linear, size = np.repeat(self._trace[None], len(self.weights), axis=0), self.space.shape[0]
        linear[self._occupied] += self._moments
        parts = (self._occupied, size), (self._empty, size - self.space.bordered)
        return [Linear(linear), *(LogDeterminant(at, n, self.weights[at]) for at, n in parts if len(at))]

    def curvature(self, theta: Array) -> Whitened:
        """-n log det theta has the form n ‖E‖² in the whitened change E."""
        matrices = self.space.matrices(theta)
        whiteners = np.zeros_like(matrices)
        whiteners[self._occupied] = linalg.inverse_cholesky(matrices[self._occupied])
        return Whitened(self.space, whiteners, self.weights, np.zeros(len(theta)), precisions=matrices)

    def expansion(self, theta: Array) -> tuple[Array, Whitened]:
        curvature, gradient = self.curvature(theta), np.repeat(self._trace[None], len(theta), axis=0)
        gradient[self._occupied] += self._moments - self._rows[:, None, None] * real_form(curvature.covariances)
        return self.space.pack(gradient), curvature

    def project(self, theta: Array, on_boundary: Array | None, theta0: Array) -> Array:
        """Move the diagonals of empty strata until they are semidefinite, and singular where the prox found so."""
        precision = self.space.penalized(theta)
        moved = np.zeros(len(self._empty), bool)
        for run in self._runs(self._empty):
            moved[run] = not_definite(self._precisions(theta[self._empty[run]]))
        strata = self._empty[moved if on_boundary is None else moved | on_boundary[self._empty]]
        units = diagonals(self.space.penalized(theta0))
        values = np.linalg.eigvalsh(self.space.matrices(precision[strata] / np.sqrt(units.T * units)))
        shifts = _ROUNDING / 10 * np.abs(values).max(axis=1, initial=0) - values[:, 0]
        diagonals(precision)[strata] += shifts[:, None] * units
        if self.space.bordered:
            # If a precision is singular, it is not in the domain, as `value` will find.
            with contextlib.suppress(np.linalg.LinAlgError):
                quadratic = linalg.border_solve(self.space.matrices(theta[self._occupied]))[1]
                theta[self._occupied, -1, -1] = self._rows / self._moments[:, -1, -1] + quadratic
        return theta

    def compensate(self, theta: Array, wanted: Array, held: Array, stiffness: float) -> Array:
        for run in self._runs(self._occupied):
            strata = self._occupied[run]
            # If this overflows or fails, `value` rejects the result.
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                now, then = self.space.matrices(theta[strata]), self.space.matrices(wanted[strata])
                both = held[strata] | held[strata].transpose(0, 2, 1)
                wanted[strata] = real_form(compensated(now, then, both, stiffness / self._rows[run]))
        return wanted


def _semidefinite(stack: Array, magnitude: float = 0.0) -> bool:
    """To within rounding, of the matrices themselves or of numbers as large as `magnitude` that they came from."""
    padded = stack.copy()
    diagonals(padded)[...] += _ROUNDING * np.abs(diagonals(stack)) + max(1e-15 * magnitude * stack.shape[1], 1e-300)
    return bool(np.isfinite(stack).all() and not not_definite(padded).any())
