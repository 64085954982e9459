"""Pairs of a Gaussian's features, against the manual's objective in plain NumPy, minimized by SciPy.

The reference shares no code with the product, and starts from the pooled fit rather than from the product's answer.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from tests.support import scale, solve

FEATURES = ("holes", "student", "order", "scale", "rank", "weights", "mean")
LEVELS = 7
SIZE = 2  # columns


@dataclass
class Case:
    """The defaults leave every feature out."""

    strata: np.ndarray
    cells: np.ndarray  # NaN where empty
    weights: np.ndarray
    weight: float
    scale: float | None = None
    order: int = 1
    rank: int | None = None
    df: float | None = None
    mean: bool = False

    @property
    def text(self):
        scale = f", scale = {self.scale}" if self.scale else ""
        call, df = ("student", f", df = {self.df}") if self.df else ("gaussian", "")
        return (
            f"strata k = integers(k, 0, {LEVELS - 1})\ngraph path(k, {self.weight}, order = {self.order}{scale})\n"
            f"coupling laplacian({f'rank = {self.rank}' if self.rank else ''})\n"
            f'loss {call}([a, b]{df}, mean = {str(self.mean).lower()}, weights = w, missing = "keep")'
        )


def draw(features, seed):
    random, rows = np.random.default_rng([seed, *map(FEATURES.index, features)]), 280
    strata = random.choice(np.delete(np.arange(LEVELS), random.integers(2, LEVELS - 2)), rows)  # one is empty
    place, (a, noise) = strata / (LEVELS - 1), random.normal(size=(2, rows))
    correlation = 1.2 * place - 0.6
    cells = np.c_[
        a * (1 + np.sin(3 * place) / 2), (correlation * a + noise * np.sqrt(1 - correlation**2)) * (1 + place)
    ]
    case = Case(strata, cells, np.ones(rows), round(10 ** random.uniform(1, 4)))
    if "student" in features:
        case.df = int(random.integers(3, 9))
        cells /= np.sqrt(random.chisquare(case.df, (rows, 1)) / case.df)
    if "mean" in features:
        case.mean = True
        cells += np.c_[2 + place, np.cos(4 * place)]
    if "holes" in features:
        holed = np.flatnonzero(random.random(rows) < random.uniform(0.3, 0.8))
        cells[holed, (random.random(len(holed)) < 0.85).astype(int)] = np.nan
    if "weights" in features:
        case.weights = random.lognormal(0, 0.7, rows)
    if "scale" in features:
        case.scale = round(10 ** random.uniform(0, 4))
    if "rank" in features:
        case.rank = int(random.integers(2, 5))
    if "order" in features:
        case.order = 2
    return case


def loss(case, precisions, means, strata):
    """The sum of the rows' marginal losses, less a constant. A row has both cells, or one."""
    covariances, (a, b) = np.linalg.inv(precisions)[strata], (case.cells - means[strata]).T
    of_a, between, of_b = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    both, lacks_a, lacks_b = of_a * of_b - between**2, np.isnan(a), np.isnan(b)

    def by_cells(only_a, only_b, whole):
        return np.where(lacks_b, only_a, np.where(lacks_a, only_b, whole))

    squares = by_cells(a**2 / of_a, b**2 / of_b, (of_b * a**2 - 2 * between * a * b + of_a * b**2) / both)
    if case.df:
        squares = (case.df + by_cells(1, 1, 2)) * np.log1p(squares / case.df)
    return case.weights @ (squares + np.log(by_cells(of_a, of_b, both)))


def unpacked(case, table):
    """From (strata, 3 or 5): the precisions theta, and theta times each mean's distance from the centre."""
    return table[:, [0, 1, 1, 2]].reshape(-1, SIZE, SIZE), table[:, 3:] if case.mean else np.zeros((len(table), SIZE))


def distributions(case, table, centre):
    precisions, natural = unpacked(case, table)
    return precisions, centre + np.linalg.solve(precisions, natural[..., None])[..., 0]


def minimum(case, start, basis, centre, coupling):
    """The table start + basis @ steps at which the objective is least."""
    strata = case.strata if len(start) > 1 else np.zeros_like(case.strata)

    def objective(steps):
        table = start + basis @ steps.reshape(basis.shape[1], -1)
        if np.linalg.eigvalsh(unpacked(case, table)[0]).min() <= 0:
            return 1e6
        precisions, means = distributions(case, table, centre)
        return loss(case, precisions, means, strata) + coupling(*unpacked(case, table))

    # An empty stratum under a weak `scale` has little curvature, so the gradient must be very small.
    first = np.zeros(basis.shape[1] * start.shape[1])
    result = minimize(objective, first, method="BFGS", jac="3-point", options={"gtol": 2e-5})
    assert np.abs(result.jac).max() < 1e-4, "the reference did not converge"
    return start + basis @ result.x.reshape(basis.shape[1], -1)


def reference(case):
    """Each stratum's precision and mean."""
    centre = np.nanmean(case.cells, axis=0) if case.mean else np.zeros(SIZE)
    start = np.array([[0.5, 0, 0.5, 0, 0]])[:, : 5 if case.mean else 3]
    pooled = minimum(case, start, np.array([[0.03]]), centre, lambda precisions, natural: 0)
    (precision,), (centre,) = distributions(case, pooled, centre)
    variance, pooled[:, 3:] = np.trace(np.linalg.inv(precision)) / SIZE, 0
    differences = np.diff(np.eye(LEVELS), case.order, axis=0)

    def coupling(precisions, natural):
        changes = np.einsum("ek,kij->eij", differences, precisions)
        of_scale = np.sum(np.einsum("eii->e", changes) ** 2) / SIZE
        of_shape = np.sum(changes**2) - of_scale + 2 * np.sum((differences @ natural) ** 2) / variance
        return (case.weight * of_shape + (case.scale or case.weight) * of_scale) / 2

    values, modes = np.linalg.eigh(differences.T @ differences)
    basis = (modes / np.sqrt(200 + case.weight * np.abs(values)))[:, : case.rank]  # scaled to about unit curvature
    return distributions(case, minimum(case, np.repeat(pooled, LEVELS, axis=0), basis, centre, coupling), centre)


def fitted(case, **options):
    data = pd.DataFrame(case.cells, columns=["a", "b"]).assign(k=case.strata, w=case.weights)
    return solve(case.text, data, **options)


def errors(case, fit):
    """Each stratum's error in its precision (relative) or its mean (in deviations)."""
    precisions, means = reference(case)
    of_precisions = np.abs(np.linalg.eigvals(np.linalg.solve(precisions, fit.theta)) - 1).max(axis=1)
    offsets = fit.mean - means if case.mean else means
    return np.maximum(of_precisions, np.sqrt(np.einsum("ki,kij,kj->k", offsets, precisions, offsets)))


@pytest.mark.parametrize("features", list(itertools.combinations(FEATURES, 2)), ids="-".join)
def test_every_stratum_is_within_one_percent(features):
    case = draw(features, seed=0)
    fit = fitted(case)
    assert fit.status == ("stationary" if {"holes", "student"} & set(features) else "optimal")
    assert errors(case, fit).max() < 0.01


@pytest.mark.parametrize("features", [("student",), ("holes", "mean")], ids="-".join)
def test_em_under_a_scale_and_second_differences_by_both_backends(features):
    case = draw((*features, "order", "scale"), seed=0)
    ours, theirs = (fitted(case, backend=backend) for backend in ("admm", "cvxpy"))
    assert ours.status == "stationary"
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-5 * scale(ours))
    assert errors(case, ours).max() < 0.01
