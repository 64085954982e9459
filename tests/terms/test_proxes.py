"""Each regularizer's value against a worked number, and its prox and conjugate against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from stratdsl.errors import StratError
from stratdsl.terms.couplings import COUPLINGS, EdgeNorm
from stratdsl.terms.regularizers import REGULARIZERS, RegularizerSetting, chain
from stratdsl.terms.space import COEFFICIENTS, PRECISION

MATRICES = np.array([[[2.0, -1], [-1, 1]], [[1, 0], [0, 4]]])
VECTORS = np.array([[0.5, 0.25, 0.25], [0.125, 0.125, 0.75]])

# The arguments, the point, and the value there.
CASES = {
    "trace": ((2,), MATRICES, 16),
    "sum_squares": ((2,), MATRICES, 24),
    "l1": ((2,), MATRICES, 20),
    "offdiag_l1": ((2,), MATRICES, 4),
    "shrink": ((2,), MATRICES, 2 * (3 * 8 - np.log(4))),
    "norm2": ((0.5,), MATRICES, (7**0.5 + 17**0.5) / 2),
    "group_l1": ((0.5,), MATRICES, 1),
    "differences": ((2,), VECTORS, 0.25**2 + 0.625**2),
    "quadratic": ((2, "A.csv"), VECTORS, 0.25**2 + 0.625**2),
    "neg_log": ((2,), VECTORS, -2 * np.log(0.5 * 0.25**2 * 0.125**2 * 0.75)),
    "zeros": (("pairs.csv",), MATRICES, np.inf),
    "nonnegative": ((), MATRICES, np.inf),
    "box": ((0.1, 0.8), VECTORS, 0),
    "simplex": ((), VECTORS, 0),
}
NAMES = [name for name in REGULARIZERS if REGULARIZERS[name].__module__.startswith("stratdsl.")]


def bound(name, point=None):
    arguments, own, _ = CASES[name]
    point = own if point is None else point
    term = REGULARIZERS[name](*arguments).bind(
        RegularizerSetting(PRECISION if point.ndim == 3 else COEFFICIENTS, point.shape[1:], 3 * np.eye(2))
    )
    term.load(lambda path: np.array([[1.0, -2, 1]]))
    term.load_pairs(lambda path: ~np.eye(2, dtype=bool))
    return term


def optimum(terms, x, extra):
    parts = [term.expression(x) for term in terms]
    constraints = [constraint for part in parts if isinstance(part, list) for constraint in part]
    constraints += [x[:, 1] == x[:, 2]] if x.shape[1] == 4 else []
    problem = cp.Problem(cp.Minimize(sum(part for part in parts if not isinstance(part, list)) + extra), constraints)
    return problem.solve(solver=cp.CLARABEL)


def noise(shape, seed):
    v = np.random.default_rng(seed).standard_normal(shape) * 2
    return (v + v.transpose(0, 2, 1)) / 2 if v.ndim == 3 else v


@pytest.mark.parametrize("name", NAMES)
def test_value(name):
    assert bound(name).value(CASES[name][1]) == pytest.approx(CASES[name][2])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", NAMES)
def test_prox_and_conjugate(name, seed):
    term, v = bound(name), noise(CASES[name][1].shape, seed)
    steps = 0.1 + abs(noise(v.shape, 9)[0]) / 4 if term.entrywise else np.float64(0.3)
    x = cp.Variable((2, v[0].size))
    optimum([term], x, cp.sum_squares(cp.multiply(x - v.reshape(2, -1), np.ravel(steps)[None] ** -0.5)) / 2)
    ours = term.prox(v, steps)
    np.testing.assert_allclose(ours.reshape(2, -1), x.value, atol=3e-4)
    subgradient = (v - ours) / steps
    if (found := term.conjugate(subgradient)) is None:
        assert term.folds_as
    else:
        np.testing.assert_allclose(found[0], subgradient, atol=1e-12)
        assert found[1] == pytest.approx((subgradient * ours).sum() - term.value(ours), abs=1e-10)


@pytest.mark.parametrize("second", NAMES)
@pytest.mark.parametrize("first", NAMES)
def test_terms_share_a_prox_only_where_that_is_exact(first, second):
    point = VECTORS if all(COEFFICIENTS in REGULARIZERS[name].kinds for name in (first, second)) else MATRICES
    terms = [bound(first, point), bound(second, point)]
    if point is MATRICES and not all(PRECISION in term.kinds for term in terms):
        assert not terms[0].kinds & terms[1].kinds
    elif {first, second} == {"box", "zeros"}:
        with pytest.raises(StratError, match="no value meets both"):
            chain(terms)
    elif len(groups := chain(terms)) == 1:
        ours = v = noise(point.shape, 3) * 2
        for term in groups[0]:
            ours = term.prox(ours, np.float64(0.2))
        x = cp.Variable((2, v[0].size))
        optimum(terms, x, cp.sum_squares(x - v.reshape(2, -1)) / 0.4)
        np.testing.assert_allclose(ours.reshape(2, -1), x.value, atol=5e-4)
    else:
        assert sorted(term.name for group in groups for term in group) == sorted([first, second])


@pytest.mark.parametrize("name", [name for name in COUPLINGS if issubclass(COUPLINGS[name], EdgeNorm)])
def test_edge_prox(name):
    coupling, v, weights = COUPLINGS[name](), noise((4, 3), 0), np.array([0.5, 1, 2, 9])
    x = cp.Variable(v.shape)
    cp.Problem(cp.Minimize(coupling.expression(x, weights) + cp.sum_squares(x - v) / 2)).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(coupling.prox(v, weights[:, None], np.ones(3), lambda total: total), x.value, atol=3e-4)
