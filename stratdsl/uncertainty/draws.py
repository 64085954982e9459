"""Draws of a fit's error, in the data's units, in the compact form in which they are saved."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint
from stratdsl.terms.losses.base import STEP, Parameters
from stratdsl.terms.space import Space

Quantity: TypeAlias = Callable[[Parameters], Array]
"""From some strata's parameters to a (strata, ...) array."""


@dataclass(frozen=True)
class Draws:
    """`errors` has a (draws, K, ...) array for each parameter that is estimated.

    With a `root_space`, theta's error D is held as the distinct entries of R⁻¹ D R⁻*, where theta = R R*. They are all
    of about one size, so they are rounded to a byte each, in the (draws, K) units under "unit".
    """

    errors: dict[str, Array]
    unknown: Array  # (K,) the strata of which the data say too little to bound anything
    limits: Array  # (2, *shape) between which the regularizers keep theta
    root_space: Space | None  # as the loss's `Distribution` gives it

    def __len__(self) -> int:
        return len(self.errors["theta"])

    def arrays(self) -> dict[str, Array]:
        return self.errors | {"unknown": self.unknown, "limits": self.limits}

    @staticmethod
    def restore(arrays: dict[str, Array], fitted: Parameters, root_space: Space | None) -> "Draws":
        errors = {name: values for name, values in arrays.items() if name not in ("unknown", "limits")}
        count, theta = len(errors["theta"]), fitted["theta"]
        shapes = {name: values.shape for name, values in fitted.items()}
        if root_space:
            shapes |= {"theta": (len(theta), root_space.size), "unit": (len(theta),)}
        errors = {name: values.reshape(count, *shapes[name]) for name, values in errors.items()}
        unknown, limits = arrays["unknown"].reshape(len(theta)), arrays["limits"].reshape(2, *theta.shape[1:])
        return Draws(errors, unknown, limits, root_space)

    def perturbed(self, fitted: Parameters, strata: Array | slice = slice(None)) -> Iterator[tuple[Parameters, float]]:
        """Yield these strata's parameters after a short step along each draw, and that step as a share of it."""
        chosen, space = of_strata(fitted, strata), self.root_space
        roots = _roots(chosen) if space else np.zeros(0)
        for draw in range(len(self)):
            moves, step = {name: values[draw][strata] for name, values in self.errors.items()}, STEP
            if space:
                units = moves.pop("unit").astype(float)
                whitened = space.matrices(space.expand(moves["theta"] * units[:, None]))
                moves["theta"] = roots @ whitened @ adjoint(roots)
                step /= max(1.0, 127 * float(units.max(initial=0)))
            yield chosen | {name: chosen[name] + np.float64(step) * move for name, move in moves.items()}, step

    @np.errstate(invalid="ignore")
    def variances(
        self, quantity: Quantity, fitted: Parameters, strata: Array | slice = slice(None), most: int | None = None
    ) -> Array:
        """By the delta method: the mean square of the quantity's derivative along the first `most` draws."""
        values, steps = quantity(of_strata(fitted, strata)), islice(self.perturbed(fitted, strata), most)
        squares = sum(np.abs((quantity(near) - values) / step) ** 2 for near, step in steps)
        return np.divide(squares, min(len(self), most or len(self)))


def of_strata(fitted: Parameters, strata: Array | slice) -> Parameters:
    return {name: values if name == "noise" else values[strata] for name, values in fitted.items()}


def _roots(fitted: Parameters) -> Array:
    theta = fitted["theta"]
    return np.linalg.cholesky(np.where(fitted["singular"][:, None, None], np.eye(theta.shape[1]), theta))


def compact(errors: Sequence[Parameters], fitted: Parameters, space: Space | None) -> dict[str, Array]:
    """Return some draws as `Draws.errors` holds them, under this `root_space`."""
    stacked = {name: np.stack([error[name] for error in errors]) for name in errors[0]}
    if space:
        whiteners = np.linalg.inv(_roots(fitted))
        whitened = (whiteners @ stacked["theta"] @ adjoint(whiteners)).reshape(-1, *space.shape)
        entries = space.entries(real_form(whitened)).reshape(len(errors), -1, space.size)
        units = stacked["unit"] = np.abs(entries).max(axis=2) / 127
        stacked["theta"] = np.rint(entries / np.where(units > 0, units, 1)[:, :, None]).astype(np.int8)
    return {name: _single(values) for name, values in stacked.items()}


def _single(values: Array) -> Array:
    """Round to single precision, unless the data's units are beyond its range."""
    if values.dtype == np.int8 or not 1e-25 < np.abs(values).max(initial=0) < 1e25:
        return values
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
