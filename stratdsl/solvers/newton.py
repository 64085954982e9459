"""Newton's method with conjugate gradients, for a smooth loss under a Laplacian, and any l1 norm of its entries.

A step solves (H + L) d = -gradient roughly, and backtracks along d. An l1 norm is linear within an orthant. So a step
keeps the signs of the entries that are not zero, and frees each zero whose gradient exceeds the norm's strength. An
entry that would change its sign is held at zero, and the others are solved for again. See "Newton's method" in
docs/mathematics.md.
"""

import itertools
import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.splitting import WarmStart
from stratdsl.solvers.hessian import Hessian
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.stopping.iteration import Iteration
from stratdsl.solvers.stopping.recovery import Candidates
from stratdsl.terms.atoms import Norms, Over
from stratdsl.terms.losses.terms import Tangent
from stratdsl.terms.regularizers import Regularizer

_ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
_LENGTHS = 0.5 ** np.arange(6)  # if a step must be shorter, the optimum is too far for a quadratic model
_LEAST_FORCING = 1e-4
_ROUNDING = 1e-14  # of the objective


def is_quicker(shard: Shard, settings: Settings) -> bool:
    """Say whether the method applies, and is expected to beat ADMM. It is collective."""
    term, space = shard.term, shard.space
    if not term.suits_newton or shard.edge_norm or not all(map(_is_l1, shard.regularizers)):
        return False
    if shard.regularizers and shard.problem.basis is not None:
        return False
    if not space.cone_order:  # ADMM's prox is then Newton's method itself, which without a graph is all it takes
        return bool(shard.graph.links)
    # A precision's prox has a closed form, so only sparse products beat it. They are preconditioned a stratum at a
    # time, which needs rows in each. An empty stratum could also reach the edge of the cone.
    is_wide = space.rows >= settings.newton_columns and not space.hermitian
    return is_wide and bool(shard.regularizers) and shard.comm.max(float((term.weights == 0).any())) == 0


def _is_l1(term: Regularizer) -> bool:
    atoms = term.as_atoms()
    return atoms is not None and all(isinstance(atom, Norms) and atom.over is Over.NONE for atom in atoms)


class NewtonLoop(Iteration):
    """Arrays are packed (strata, size), but for `_theta`."""

    name, dtype, is_superlinear = "newton", np.float64, True

    def __init__(self, shard: Shard, theta0: Array, warm: WarmStart | None, settings: Settings) -> None:
        self._shard, self._theta0, self._settings = shard, theta0, settings
        strengths = np.zeros((1, *shard.space.shape))
        shard.space.penalized(strengths)[...] = sum(term.strength * term.confines for term in shard.regularizers)
        self._strengths = shard.space.pack(strengths)
        self._steps, self._residual, self._products_left = 0, math.inf, settings.newton_products
        self._hessian: Hessian | None = None
        warm = None if shard.problem.has_limited_rank else warm  # whose basis changes with the weights
        for theta in itertools.chain([warm.theta] if warm else [], shard.term.sparse_starts(theta0, strengths)):
            if math.isfinite(value := shard.objective(theta)):
                break
        if warm and theta is warm.theta:
            self._residual = settings.warm_residual * shard.problem.scale
        self._move(theta, value)

    def _move(self, theta: Array, value: float) -> None:
        """Expand the objective at theta. `_slope` is its least subgradient, and `_signs` give the orthant."""
        shard, x = self._shard, self._shard.space.pack(theta)
        self._theta, self._value, self._x, self.stalled = theta, value, x, not math.isfinite(value)
        if self.stalled:
            return
        self._loss_gradient, self._curvature = shard.term.expansion(theta)
        pull = shard.coupling.times(x)
        self._slope, self._energy = self._loss_gradient + pull + shard.ridge * x, self._inner(x, pull)
        if shard.regularizers:
            cancelling = np.clip(-self._slope, -self._strengths, self._strengths)
            self._subgradient = np.where(x == 0, cancelling, self._strengths * np.sign(x))
            self._slope += self._subgradient
            self._signs = np.sign(np.where(x == 0, -self._slope, x)) * (self._strengths > 0)
            share = shard.comm.sum(np.count_nonzero(self._signs)) / (shard.graph.count * shard.space.size)
            self.stalled = bool(shard.space.cone_order and share > self._settings.newton_density)

    def _inner(self, a: Array, b: Array) -> float:
        return self._shard.comm.sum(float(np.vdot(a, b)))

    def step(self) -> float:
        """The residual is a forecast of the next step's Newton decrement."""
        settings, forcing = self._settings, self._forcing()
        self._steps += 1
        for direction in self._directions(forcing):
            decrement = -self._inner(self._slope, direction)
            if length := decrement > 0 and self._search(direction):
                self._residual = decrement * (forcing**2 / 2 if length == 1 else 1)
                self.stalled |= self._steps == settings.newton_steps or self._products_left <= 0
                return self._residual
        self.stalled = True
        return decrement if decrement > 0 else 0.0

    def _forcing(self) -> float:
        """Return the share of the gradient that this step's solve may leave, which falls as the model gets better."""
        (least, most), scale = self._settings.forcing, self._shard.problem.scale
        suffices = min(math.sqrt(self._settings.tol * scale / max(self._residual, 1e-300)) / 10, most / 3)
        forcing = min(max(math.sqrt(self._residual / scale), suffices, least), most)
        # After a weight has grown manyfold, the gradient is nearly all L x, whose part of the model is exact.
        return min(forcing, max(math.sqrt(scale / max(self._energy, scale)), _LEAST_FORCING))

    def _solve(self, hessian: Hessian, right: Array, tol: float, floor: float = 0.0) -> Array:
        solved = hessian.solve(right[:, None], tol, floor, max(self._products_left, 1))[0][:, 0]
        self._products_left -= hessian.products
        return solved

    def _directions(self, forcing: float) -> list[Array]:
        """Return the step that changes no sign. Then, in case that does not descend, the plain one to be projected."""
        shard, settings, sparse = self._shard, self._settings, bool(self._shard.regularizers)
        free = (self._signs != 0) | (self._strengths == 0) if sparse else True
        # Near the optimum the Hessian changes little, and the last preconditioner still serves.
        like = self._hessian if self._residual < settings.same_preconditioner * shard.problem.scale else None
        self._hessian = hessian = Hessian(shard.coupling, self._curvature, shard.ridge, free=free, like=like)
        step = plain = -self._solve(hessian, self._slope, forcing)
        for _ in range(settings.orthant_rounds if sparse else 0):
            crossing = (self._x + step) * self._signs < 0
            if self._products_left <= 0 or not shard.comm.max(crossing.any()):
                break
            step, free = np.where(crossing, -self._x, step), free & ~crossing
            enough = -(forcing**2) * self._inner(self._slope, plain)
            step -= self._solve(hessian.within(free), self._slope + hessian.times(step), 0.0, enough)
        return [step] if step is plain else [step, plain]

    def _search(self, direction: Array) -> float:
        """Move by the longest of the lengths that lowers the objective enough. Return it, or zero."""
        shard = self._shard
        for length in _LENGTHS:
            x = self._x + length * direction
            if shard.regularizers:
                x[x * self._signs < 0] = 0
            predicted = min(self._inner(self._slope, x - self._x), 0)
            with np.errstate(over="ignore", invalid="ignore"):
                value = shard.objective(theta := shard.space.unpack(x))
            if value <= self._value + _ARMIJO * predicted + _ROUNDING * abs(self._value):
                self._move(theta, value)
                return float(length)
        return 0.0

    def candidates(self) -> tuple[Candidates, list[Array]]:
        """Each norm takes its share of the subgradient."""
        shard, space, duals = self._shard, self._shard.space, []
        if shard.regularizers:
            signs = np.divide(self._subgradient, self._strengths, out=0 * self._x, where=self._strengths > 0)
            signs = space.penalized(space.expand(signs))
            duals = [term.strength * term.confines * signs for term in shard.regularizers]
        return Candidates(shard, {self.name: self._theta.copy}), duals

    def tangent(self) -> Tangent:
        return Tangent(self._theta.copy, lambda: self._shard.space.unpack(self._loss_gradient))

    def warm_start(self) -> WarmStart:
        return WarmStart(self._theta, [], None, self._theta0)
