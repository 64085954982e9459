import numpy as np

from stratdsl.numerics.conjugate_gradients import conjugate_gradients


def solve(matrices, right, steps=50):
    def times(x):
        return np.einsum("kij,kj->ki", matrices, x)

    return conjugate_gradients(times, np.copy, lambda a, b: (a * b).sum(axis=1, keepdims=True), right, 1e-12, steps)


def systems():
    random = np.random.default_rng(0)
    roots = random.normal(size=(4, 6, 12))
    return roots @ roots.mT, random.normal(size=(4, 6)) * [[1], [1e-9], [1e9], [0]]


def test_each_system_is_solved_to_its_own_scale():
    matrices, right = systems()
    solved = solve(matrices, right)
    assert solved.converged
    np.testing.assert_allclose(solved.x, np.linalg.solve(matrices, right[:, :, None])[:, :, 0], rtol=1e-8)


def test_too_few_steps_an_indefinite_matrix_and_nan_are_failures():
    matrices, right = systems()
    assert not solve(matrices, right, steps=2).converged
    assert not solve(matrices, right * np.nan).converged
    matrices[0] *= -1
    solved = solve(matrices, right)
    assert not solved.converged
    np.testing.assert_allclose(matrices[1] @ solved.x[1], right[1], rtol=1e-8)
