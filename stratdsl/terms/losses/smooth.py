"""Smooth losses: the prox by Newton's method, batched over strata, and the lower bound from a tangent plane."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from stratdsl.graphs.product import Components
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import Product
from stratdsl.numerics.linalg import diagonals, solve_semidefinite
from stratdsl.terms.atoms import Atom, Smooth
from stratdsl.terms.curvature import Typical
from stratdsl.terms.losses import terms
from stratdsl.terms.losses.terms import DataTerm, ErrorMetric, IterativeProx, Operator, Rotation
from stratdsl.terms.space import Space


class SmoothTerm(DataTerm):
    """Subclasses see packed (strata, size) parameters. The damped loss adds `sum_squares`: x' diag(damping) x / 2."""

    rotates = True
    suits_newton = True
    never_negative = True
    origin: Array | float = 0.0  # (size,) from which Newton's method seeks the starting point

    def __init__(self, space: Space, weights: Array, ridge: float) -> None:
        self.space, self.weights = space, weights
        self.damping = ridge * space.is_penalized

    @abstractmethod
    def losses(self, x: Array) -> Array:
        """Return each stratum's loss, as (strata,)."""

    @abstractmethod
    def gradients(self, x: Array) -> Array:
        """Return each stratum's gradient, as (strata, size)."""

    @abstractmethod
    def hessians(self, x: Array) -> Array:
        """Return each stratum's Hessian, in a new (strata, size, size) array."""

    def _damped_hessians(self, x: Array) -> Array:
        hessians = self.hessians(x)
        diagonals(hessians)[...] += self.damping
        return hessians

    def hessian_sums(self, x: Array, components: Components) -> Array:
        return components.total(self.hessians(x))

    def newton_steps(self, x: Array, gradients: Array, basis: Array) -> Array:
        """inv(I + T' H T) gradients, (strata, size), where x = T phi and the gradients are with respect to phi."""
        hessians = self._damped_hessians(x)
        steps = np.diag(basis)
        diagonal = np.count_nonzero(basis) == np.count_nonzero(steps)
        hessians = hessians * np.outer(steps, steps) if diagonal else basis.T @ hessians @ basis
        # A huge curvature would round the identity away, and leave the matrix singular.
        diagonals(hessians)[...] += 1 + 1e-14 * diagonals(hessians)
        if self.space.size == 1:
            return gradients / hessians[:, 0]
        return np.linalg.solve(hessians, gradients[:, :, None])[:, :, 0]

    def damped_losses(self, x: Array) -> Array:
        return self.losses(x) + np.square(x) @ self.damping / 2

    def damped_gradients(self, x: Array) -> Array:
        return self.gradients(x) + self.damping * x

    def value(self, theta: Array) -> float:
        return self.floor + float(self.damped_losses(self.space.pack(theta)).sum())

    def _curvatures(self, x: Array, components: Components) -> Array:
        sums = self.hessian_sums(x, components)
        diagonals(sums)[...] += components.total(np.ones(len(x)))[:, None] * self.damping
        return sums

    def descend(
        self, components: Components, steps: int, solve: Callable[[Array, Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """Newton's method from `origin` on one theta for each component: the result, and the last full step.

        `solve(x, gradients)` may stand in for the exact solve with the Hessians at x.
        """
        labels, total = components.labels, components.total
        return _newton(
            lambda x: total(self.damped_losses(x[labels])),
            lambda x: total(self.damped_gradients(x[labels])),
            solve or (lambda x, gradients: solve_semidefinite(self._curvatures(x[labels], components), gradients)),
            np.zeros((components.count, self.space.size)) + self.origin,
            steps,
            tol=1e-15,
        )

    def start(self, everywhere: Components, lipschitz_all: float, lipschitz_some: float) -> Array:
        return self.space.expand(self.descend(everywhere, 3)[0])

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Typical:
        x = np.repeat(self.space.pack(theta0), len(self.weights), axis=0)
        mean = self._curvatures(x, everywhere)[0] / everywhere.comm.sum(len(x))
        return Typical.of(mean, self.space.rows, (rotation_cost if self.rotates else Rotation.BARRED).worthwhile)

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return NewtonProx(self, rotation, scale)

    def error_metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        x = np.repeat(self.space.pack(theta0), len(self.weights), axis=0)
        return prediction_metric(self.space, self.hessian_sums(x, everywhere)[0] * (4 / scale))

    def inactive(self, components: Components) -> Array:
        return super().inactive(components) & ~self.damping.any()

    def as_atoms(self) -> list[Atom]:
        return [Smooth(self.damped_losses, self.damped_gradients, self._damped_hessians)]

    def minorant(self, tangent: terms.Tangent, constraint: terms.DualConstraint) -> terms.Minorant:
        """l(p) + <∇l(p), theta - p>, with p moved by Newton steps in the null space until ∇l(p) is dual feasible."""
        null_space = constraint.null_space
        point, rest = self.space.pack(tangent.theta()), self.space.pack(constraint.rest)
        curvatures, gradients = self._curvatures(point, null_space.cells), self.damped_gradients(point)
        rounding = 1e-11 * np.sqrt(null_space.cell_sums(diagonals(curvatures)) * constraint.scale)
        # Where the curvature is singular some residual stays: the second pass moves it off the unregularized entries.
        for entries in (np.ones(self.space.size, bool), ~self.space.is_penalized):
            newton = None
            for _ in range(6):
                residual = null_space.sums((gradients + rest) * entries)
                if (np.abs(residual) <= rounding / 100).all():
                    break
                newton = newton or null_space.newton(curvatures, entries)
                step = newton(residual)
                if (np.abs(step * rounding) < 1e-26 * constraint.scale).all():
                    break
                point = point - null_space.spread(step)
                gradients = self.damped_gradients(point)
        left, allowance = settle(self.space, gradients + rest, rounding, point, constraint)
        with np.errstate(invalid="ignore", over="ignore"):
            intercept = float(self.damped_losses(point).sum() - np.vdot(gradients, point) - allowance)
        # A mix of the plane and zero is a bound too, for a loss that is never negative.
        dual = self.space.expand(gradients - left)
        return terms.Minorant(
            dual, lambda t: self.floor + t * intercept if t == 1 or self.never_negative else -math.inf
        )


def prediction_metric(space: Space, hessian: Array) -> ErrorMetric:
    """The change in a typical row's prediction over the noise, or in the coefficients over their size.

    Both use the common model's Hessian. The second weighs the coefficients by its diagonal, and so has no units.
    """

    def errors(theta: Array, others: Sequence[Array]) -> Array:
        x = space.pack(theta)
        changes = np.array([space.pack(other) - x for other in others])
        relative = np.square(changes) @ np.diag(hessian) / np.maximum(np.square(x) @ np.diag(hessian), 0.01)
        return np.sqrt(np.maximum((changes @ hessian * changes).sum(axis=2), relative).max(axis=0))

    return errors


def settle(
    space: Space, imbalance: Array, rounding: Array, point: Array, constraint: terms.DualConstraint
) -> tuple[Array, float]:
    """A (strata, size) imbalance's part in the coupling's null space, and what leaving it out may cost the bound."""
    null_space = constraint.null_space
    left = space.pack(null_space.fitted(space.expand(imbalance), np.ones(len(point))))
    within_rounding = np.abs(null_space.sums(imbalance)) <= rounding
    beyond = np.broadcast_to(null_space.spread(np.where(within_rounding, 0.0, 1.0)) > 0, point.shape)
    allowance = float(np.abs(left * point)[~beyond].sum())
    if beyond.any():
        unmet = space.penalized(space.expand(left * beyond))
        allowance += math.inf if beyond[:, ~space.is_penalized].any() else constraint.support_bound(unmet)
    return left, allowance


class NewtonProx(IterativeProx):
    """argmin l(T x) + ‖x - v‖² / 2 by damped Newton steps from the last output, where T is `basis`."""

    def __init__(self, term: SmoothTerm, rotation: Array | None, scale: Array) -> None:
        super().__init__(term.space, rotation, scale)
        self.term = term
        self.basis = term.space.pack(self.from_working(np.eye(term.space.size))).T

    def _theta(self, x: Array) -> Array:
        return x / self.scale if self.rotation is None else x @ self.basis.T

    def __call__(self, v: Array, out: Array) -> None:
        def objectives(x: Array) -> Array:
            return self.term.damped_losses(self._theta(x)) + np.square(x - v).sum(axis=1) / 2

        def gradients(x: Array) -> Array:
            in_theta = self.term.damped_gradients(self._theta(x))
            return (in_theta / self.scale if self.rotation is None else in_theta @ self.basis) + x - v

        def solve(x: Array, right: Array) -> Array:
            return self.term.newton_steps(self._theta(x), right, self.basis)

        start = v if self.last is None else self.last
        # So close, a full step is safe, and leaves an error far below the distance that it moves.
        out[...] = self.last = _newton(objectives, gradients, solve, start, 100, tol=1e-6)[0]


def _newton(
    objectives: Product, gradients: Product, solve: Callable[[Array, Array], Array], x: Array, steps: int, tol: float
) -> tuple[Array, Array]:
    """Minimize over each row of x, until its decrement is `tol` of its objective. Return x and the last full step.

    A step's length t is halved until f(x + t step) <= f(x) - 0.1 t decrement (Armijo's rule).
    """
    for _ in range(steps):
        slopes, before = gradients(x), objectives(x)
        step, sizes, lengths = -solve(x, slopes), np.abs(before), np.ones(len(x))
        decrements = -(slopes * step).sum(axis=1)
        if (decrements <= tol * sizes + 1e-26 * np.square(x).sum(axis=1) + 1e-16 * sizes.mean()).all():
            return x + step, step
        for _ in range(60):
            with np.errstate(over="ignore", invalid="ignore"):
                wanted = before - 0.1 * lengths * decrements + 1e-13 * sizes + 1e-18 * sizes.mean()
                fell = objectives(x + lengths[:, None] * step) <= wanted
            if (fell | np.isnan(wanted)).all():  # no shorter step mends one that has overflowed
                break
            lengths[~fell] /= 2
        x = x + (lengths * fell)[:, None] * step
    return x, step
