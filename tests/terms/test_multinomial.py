"""Multinomial regression with many coefficients, which starts by Newton steps that form no Hessian."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import stratdsl
from stratdsl.terms.losses.logistic import MultinomialTerm


@pytest.mark.parametrize(("rows", "ridge", "units"), [(600, 1, 1), (600, 1, 1e4), (30, 1e-3, 1)])
def test_one_stratum_matches_scikit_learn_with_few_hessians(rows, ridge, units, monkeypatch):
    """Thirty rows are separable, so that only the ridge holds the coefficients."""
    random, formed, form = np.random.default_rng(0), set(), MultinomialTerm.hessians
    x, weights = random.standard_normal((rows, 26)) + 1, random.uniform(0.5, 2, rows)
    y = (x @ random.normal(0, 0.3, (26, 4)) + random.gumbel(size=(rows, 4))).argmax(axis=1)
    x[:, 0] *= units

    def hessians(term, theta):
        matrices = form(term, theta)
        formed.add(matrices.tobytes())  # so that one which is reused counts once
        return matrices

    monkeypatch.setattr(MultinomialTerm, "hessians", hessians)
    model = stratdsl.parse(f"loss logistic(y, x0 .. x25, weights = w)\nregularize sum_squares({ridge})")
    fit = model.solve(pd.DataFrame(x).add_prefix("x").assign(y=y, w=weights))
    theirs = LogisticRegression(C=1 / ridge, solver="newton-cholesky", tol=1e-10).fit(x, y, weights)
    objective = ridge * np.square(theirs.coef_).sum() / 2 - weights @ theirs.predict_log_proba(x)[np.arange(rows), y]
    assert fit.status == "optimal" and fit.lower_bound <= objective + 1e-9
    assert fit.objective == pytest.approx(objective, abs=1e-6 * rows)
    np.testing.assert_allclose(fit.theta.reshape(27, 4)[:-1], theirs.coef_.T, atol=1e-3)
    assert len(formed) <= (2 if rows > 30 else 12)
