"""Smooth losses: a Newton prox batched over strata, and tangent planes as the bound."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from stratdsl.graphs.components import Components
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import diagonals, graded_eigh, solve_semidefinite
from stratdsl.terms.atoms import Atom, Smooth
from stratdsl.terms.losses.terms import (
    DataTerm,
    DualConstraint,
    ErrorMetric,
    Minorant,
    Operator,
    Preconditioner,
    Rotation,
    Tangent,
)
from stratdsl.terms.space import Space


class SmoothTerm(DataTerm):
    """Subclasses see flat (strata, size) parameters. `sum_squares` is part of the term."""

    rotates = True
    never_negative = True

    def __init__(self, space: Space, weights: Array, ridge: float) -> None:
        self.space, self.weights = space, weights
        self.damping = ridge * space.is_penalized

    @abstractmethod
    def losses(self, x: Array) -> Array:
        """(strata,)"""

    @abstractmethod
    def gradients(self, x: Array) -> Array:
        """(strata, size)"""

    @abstractmethod
    def hessians(self, x: Array) -> Array:
        """(strata, size, size), a new array."""

    def _damped_hessians(self, x: Array) -> Array:
        hessians = self.hessians(x)
        diagonals(hessians)[...] += self.damping
        return hessians

    def hessian_sums(self, x: Array, components: Components) -> Array:
        return components.total(self.hessians(x))

    def newton_steps(self, x: Array, gradients: Array, basis: Array) -> Array:
        """inv(I + T' H T) gradients, where x = T phi and the gradients are with respect to phi."""
        hessians = self._damped_hessians(x)
        steps = np.diag(basis)
        diagonal = np.count_nonzero(basis) == np.count_nonzero(steps)
        hessians = hessians * np.outer(steps, steps) if diagonal else basis.T @ hessians @ basis
        diagonals(hessians)[...] += 1
        return np.linalg.solve(hessians, gradients[:, :, None])[:, :, 0]

    def totals(self, x: Array) -> Array:
        return self.losses(x) + np.square(x) @ self.damping / 2

    def slopes(self, x: Array) -> Array:
        return self.gradients(x) + self.damping * x

    def value(self, theta: Array) -> float:
        return float(self.totals(self.space.pack(theta)).sum())

    def _curvatures(self, x: Array, components: Components) -> Array:
        sums = self.hessian_sums(x, components)
        diagonals(sums)[...] += components.total(np.ones(len(x)))[:, None] * self.damping
        return sums

    def descend(self, components: Components, steps: int) -> tuple[Array, Array]:
        """Damped Newton steps from zero on one theta for each component: the result, and the last full step."""
        x = step = np.zeros((components.count, self.space.size))

        def spread(shared: Array) -> Array:
            return shared[components.labels]

        for _ in range(steps):
            slopes, before = components.total(self.slopes(spread(x))), components.total(self.totals(spread(x)))
            step = -solve_semidefinite(self._curvatures(spread(x), components), slopes)
            gains = -(slopes * step).sum(axis=1)
            if (gains <= 1e-15 * np.abs(before)).all():
                break
            x = x + step * _lengths(lambda t: components.total(self.totals(spread(x + t * step))), before, gains)  # noqa: B023
        return x, step

    def start(self, everywhere: Components, firm: float, loose: float) -> Array:
        return self.space.expand(self.descend(everywhere, 3)[0])

    def preconditioner(self, theta0: Array, everywhere: Components, rotation_cost: Rotation) -> Preconditioner:
        x = np.repeat(self.space.pack(theta0), len(self.weights), axis=0)
        mean = self._curvatures(x, everywhere)[0] / everywhere.comm.sum(len(x))
        rows = self.space.shape[0]
        across = self.space.size // rows
        block = np.einsum("iaja->ij", mean.reshape(rows, across, rows, across)) / across
        sizes = diagonals(block[None])[0]
        sizes[sizes <= 0] = sizes.max() or 1
        if self.rotates and rotation_cost.pays(block):
            sizes, rotation = graded_eigh(block, 1e-9)
            return Preconditioner(rotation, np.repeat(sizes, across))
        return Preconditioner(None, np.repeat(sizes, across))

    def operator(self, rotation: Array | None, scale: Array) -> Operator:
        return NewtonProx(self, rotation, scale)

    def metric(self, theta0: Array, everywhere: Components, scale: float) -> ErrorMetric:
        """The change in a typical row's prediction over the noise, or in the coefficients over their size.

        Both use the common model's Hessian. The second weighs the coefficients by its diagonal, and so has no units.
        """
        x = np.repeat(self.space.pack(theta0), len(self.weights), axis=0)
        hessian = self.hessian_sums(x, everywhere)[0] * (4 / scale)

        def errors(theta: Array, others: Sequence[Array]) -> Array:
            x = self.space.pack(theta)
            changes = np.array([self.space.pack(other) - x for other in others])
            relative = np.square(changes) @ np.diag(hessian) / np.maximum(np.square(x) @ np.diag(hessian), 0.01)
            return np.sqrt(np.maximum((changes @ hessian * changes).sum(axis=2), relative).max(axis=0))

        return errors

    def inactive(self, components: Components) -> Array:
        return super().inactive(components) & ~self.damping.any()

    def as_atoms(self) -> list[Atom]:
        return [Smooth(self.totals, self.slopes, self._damped_hessians)]

    def minorant(self, tangent: Tangent, constraint: DualConstraint) -> Minorant:
        """The tangent plane at the contact, moved by one vector in each component until the slopes balance."""
        components, free = constraint.components, ~self.space.is_penalized
        point, rest = self.space.pack(tangent.theta()), components.total(self.space.pack(constraint.rest))
        curvatures = self._curvatures(point, components)
        rounding = 1e-11 * np.sqrt(diagonals(curvatures) * constraint.scale)
        slopes = self.slopes(point)
        excess = components.total(slopes) + rest
        # Where the curvature is singular some excess stays: the second pass moves it off the unregularized entries.
        for entries in (np.ones_like(free), free):
            for _ in range(6):
                if (np.abs(excess) <= rounding / 100)[:, entries].all():
                    break
                step = np.zeros_like(excess)
                step[:, entries] = solve_semidefinite(curvatures[:, entries][:, :, entries], excess[:, entries])
                if (np.abs(step * rounding) < 1e-26 * constraint.scale).all():
                    break
                point = point - components.spread(step)
                slopes = self.slopes(point)
                excess = components.total(slopes) + rest
        sizes = components.total(np.ones(len(point)))[:, None]
        left = np.broadcast_to(components.spread(excess / sizes), point.shape)
        beyond = np.broadcast_to(components.spread(np.abs(excess) > rounding), point.shape)
        charge = float(np.abs(left * point)[~beyond].sum())
        if beyond.any():
            unmet = self.space.penalized(self.space.expand(left * beyond))
            charge += math.inf if beyond[:, free].any() else constraint.support_bound(unmet)
        with np.errstate(invalid="ignore", over="ignore"):
            intercept = float(self.totals(point).sum() - np.vdot(slopes, point) - charge)
        # A mix of the plane and zero is a bound too, for a loss that is never negative.
        slope = self.space.expand(slopes - left)
        return Minorant(slope, lambda t: t * intercept if t == 1 or self.never_negative else -math.inf)


class NewtonProx(Operator):
    def __init__(self, term: SmoothTerm, rotation: Array | None, scale: Array) -> None:
        super().__init__(term.space, rotation, scale)
        self.term = term
        self.basis = term.space.pack(self.from_working(np.eye(term.space.size))).T
        self._last: Array | None = None

    def warm_start(self, x: Array) -> None:
        self._last = x.astype(float)

    def _theta(self, x: Array) -> Array:
        return x / self.scale if self.rotation is None else x @ self.basis.T

    def __call__(self, v: Array, out: Array) -> None:
        term = self.term

        def objectives(x: Array) -> Array:
            return term.totals(self._theta(x)) + np.square(x - v).sum(axis=1) / 2

        x = v if self._last is None else self._last
        for _ in range(100):
            theta = self._theta(x)
            slopes = term.slopes(theta)
            gradients = (slopes / self.scale if self.rotation is None else slopes @ self.basis) + x - v
            step = -term.newton_steps(theta, gradients, self.basis)
            gains, before = -(gradients * step).sum(axis=1), objectives(x)
            # So close that a full step is safe, and leaves an error far below the distance that it moves.
            if (
                gains <= 1e-6 * np.abs(before) + 1e-26 * np.square(x).sum(axis=1) + 1e-16 * np.abs(before).mean()
            ).all():
                x = x + step
                break
            x = x + step * _lengths(lambda t: objectives(x + t * step), before, gains)  # noqa: B023
        out[...] = self._last = x


def _lengths(objectives: Callable[[Array], Array], before: Array, gains: Array) -> Array:
    """(problems, 1) step lengths, each halved until its own problem's objective falls enough."""
    lengths = np.ones((len(before), 1))
    for _ in range(60):
        with np.errstate(over="ignore", invalid="ignore"):
            short = ~(
                objectives(lengths)
                <= before - 0.1 * lengths[:, 0] * gains + 1e-13 * np.abs(before) + 1e-18 * np.abs(before).mean()
            )
        if not short.any():
            return lengths
        lengths[short] /= 2
    return lengths * ~short[:, None]
