import numpy as np
import pytest

from stratdsl.terms.losses.gaussian.prox import compensated


def case(smallest):
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.standard_normal((4, 6, 6)))[0]
    theta = vectors * [smallest, 1, 1, 2, 3, 4] @ vectors.transpose(0, 2, 1)
    theta = (theta + theta.transpose(0, 2, 1)) / 2
    held = np.triu(random.random(theta.shape) < 0.3, 1)
    held[0] = False
    held |= held.transpose(0, 2, 1)
    return theta, theta + 1e-5 * held, held


@pytest.mark.parametrize("stiffness", [0.0, 9.0])
def test_the_change_is_the_cheapest_with_the_held_entries(stiffness):
    theta, wanted, held = case(0.1)
    found = compensated(theta, wanted, held, np.full(4, stiffness))
    assert (found[held] == wanted[held]).all()
    assert (found == found.transpose(0, 2, 1)).all()
    resistance = np.linalg.inv(theta) + np.sqrt(stiffness) * np.eye(6)
    np.testing.assert_allclose((resistance @ (found - theta) @ resistance)[~held], 0, atol=1e-10)


def test_a_change_far_above_the_smallest_eigenvalue_leaves_it_alone():
    theta, wanted, held = case(1e-9)
    assert np.linalg.eigvalsh(wanted).min() < 0
    smallest = np.linalg.eigvalsh(compensated(theta, wanted, held, np.zeros(4)))[:, 0]
    np.testing.assert_allclose(smallest, 1e-9, rtol=0.5)
