"""Arithmetic along a stack of small matrices gives what LAPACK gives one matrix at a time."""

import numpy as np
import pytest

from stratdsl.numerics import linalg, small
from stratdsl.terms.losses.gaussian.distribution import distances
from stratdsl.terms.space import PRECISION, Space

COUNT = 300
sizes = pytest.mark.parametrize("size", [1, 2, 5, small.WIDEST])


def definite(size):
    """With columns up to 1e8 apart in scale."""
    roots = np.random.default_rng(size).standard_normal((COUNT, size, 2 * size + 2))
    roots *= np.logspace(-4, 4, size)[:, None]
    stack = roots @ roots.mT
    assert small.suits(stack)
    return stack


@sizes
def test_determinants_and_inverses(size):
    stack = definite(size)
    scaled, scales = linalg.unit_diagonal(stack)
    np.testing.assert_allclose(linalg.log_determinants(stack), np.linalg.slogdet(stack)[1], atol=1e-10)
    inverses = linalg.definite_inverse(stack) * scales[:, :, None] * scales[:, None, :]
    np.testing.assert_allclose(linalg.product(inverses, scaled), np.tile(np.eye(size), (COUNT, 1, 1)), atol=1e-10)


@sizes
@pytest.mark.parametrize("pivot", [0.0, -1e-3])
def test_a_matrix_that_is_not_definite_is_found_whichever_pivot_fails(size, pivot):
    stack, bad = definite(size), np.arange(size) * 7
    stack[bad] = np.eye(size)
    stack[bad, np.arange(size), np.arange(size)] = pivot
    assert np.flatnonzero(linalg.not_definite(stack)).tolist() == bad.tolist()
    assert np.flatnonzero(~linalg.surely_definite(stack)).tolist() == bad.tolist()
    assert linalg.log_determinants(stack) is None


def test_an_indefinite_matrix_still_has_its_inverse():
    stack = definite(3)
    stack[5] = np.diag([1.0, -2, 4])
    np.testing.assert_allclose(linalg.definite_inverse(stack)[5], np.diag([1, -0.5, 0.25]))


@pytest.mark.parametrize(("strata", "rows"), [(1, 400), (20, 400), (300, 260)])
def test_many_rows_score_as_they_do_a_few_at_a_time(strata, rows):
    random, singular = np.random.default_rng(0), np.arange(strata) == 3
    fitted = {"theta": definite(5)[:strata] * ~singular[:, None, None], "singular": singular}
    which, residuals = random.integers(0, strata, rows), random.standard_normal((rows, 5)) / np.logspace(-4, 4, 5)
    which[0], residuals[1, 2] = min(3, strata - 1), np.nan
    parts = [distances(fitted, which[at : at + 100], residuals[at : at + 100]) for at in range(0, rows, 100)]
    np.testing.assert_allclose(distances(fitted, which, residuals), np.hstack(parts), rtol=1e-10)


def test_many_matrices_rotate_as_they_do_a_few_at_a_time():
    random, space = np.random.default_rng(0), Space(PRECISION, (4, 4))
    theta, scale = space.symmetrized(random.standard_normal((COUNT, 4, 4))), random.uniform(1, 2, space.size)
    rotation = np.linalg.qr(random.standard_normal((4, 4)))[0]
    packed = space.to_working(theta, scale, rotation)
    np.testing.assert_allclose(packed[:5], space.to_working(theta[:5], scale, rotation), atol=1e-14)
    np.testing.assert_allclose(space.from_working(packed, 1 / scale, rotation), theta, atol=1e-14)
