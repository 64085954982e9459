"""Anderson's method, as EM uses it."""

import numpy as np

from stratdsl.numerics.extrapolation import Extrapolation


def test_it_finds_the_fixed_point_of_a_slow_linear_map():
    rates, x, extrapolation = np.array([0.999, 0.99, 0.9, 0.5]), np.zeros(4), Extrapolation()
    for _ in range(10):
        image = 1 + rates * (x - 1)
        extrapolation.record(x, image)
        x = image + extrapolation.move()
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_a_long_step_after_tiny_ones_leaves_the_mix_defined():
    extrapolation = Extrapolation()
    for length in (1e-12, 2e-12, 3e-12, 1.0):
        extrapolation.record(np.zeros(5), np.full(5, length))
    assert np.isfinite(extrapolation.move()).all()
