import json

import numpy as np
import pytest

import stratdsl
from stratdsl.extend import ColumnName, Regularizer, RowLoss, Weight, register
from stratdsl.terms.losses import LOSSES
from tests.support import GRID, assert_backends_agree, refusal, scale, solve, table


@register("plain_l1")
class PlainL1(Regularizer):
    g: Weight

    def value(self, theta):
        return self.g * np.abs(theta).sum()

    def prox(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - self.g * step, 0)


@register("log_rate")
class LogRate(RowLoss):
    count: ColumnName
    names = ("log rate",)

    @property
    def columns(self):
        return (self.count,)

    def value(self, theta, values):
        return (np.exp(theta) - values * theta)[:, 0]

    def gradient(self, theta, values):
        return np.exp(theta) - values

    def hessian(self, theta, values):
        return np.exp(theta)[:, :, None]

    def row_expression(self, theta, values):
        import cvxpy as cp

        return (cp.exp(theta) - cp.multiply(values, theta))[:, 0]


@pytest.mark.parametrize("loss", ["gaussian(a .. c)", "squared(y, a .. c)", "poisson(n)"])
def test_a_regularizer_without_a_conjugate_stops_on_residuals_and_says_so(loss):
    ours, built_in = (solve(f"{GRID}loss {loss}\nregularize {name}(2)", table()) for name in ("plain_l1", "l1"))
    assert (ours.status, ours.lower_bound) == ("optimal", None)
    assert "scaled residuals" in ours.warnings[-1]
    assert ours.objective == pytest.approx(built_in.objective, abs=1e-6 * scale(ours))
    np.testing.assert_array_equal(ours.theta == 0, built_in.theta == 0)


def test_a_term_without_an_expression_cannot_be_cross_checked():
    text = f"{GRID}loss poisson(n)\nregularize plain_l1(2)"
    assert solve(text, table(), cross_check=True).cross_check["verdict"] == "inconclusive"
    assert "has no cvxpy expression" in refusal(text, table(), backend="cvxpy")
    assert "`g` must be 0 or more" in refusal(text.replace("(2)", "(-2)"), table())


@pytest.mark.parametrize("rest", ["", "regularize l1(1)", "coupling laplacian(rank = 4)"])
def test_a_users_loss_is_certified_and_saved(rest, tmp_path):
    fit = assert_backends_agree(f"{GRID}loss log_rate(n, weights = w)\n{rest}", table())
    fit.save(tmp_path / "fit.npz")
    assert stratdsl.load_fit(tmp_path / "fit.npz").score(table()) == pytest.approx(fit.scores["train"])


def test_a_loss_that_can_be_negative_has_no_bound_under_a_norm_on_the_edges():
    ours, theirs = (
        solve(f"{GRID}loss log_rate(n)\ncoupling l1()", table(), backend=name) for name in ("admm", "cvxpy")
    )
    assert (ours.status, ours.lower_bound) == ("optimal", None)
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-6 * scale(ours))


def test_a_users_loss_may_define_its_own_score_and_predictions():
    @register("predicting_rate")
    class PredictingRate(LogRate):
        metric = "deviance"

        def predict(self, fitted, batch, given):
            return {"rate": np.exp(fitted["theta"][batch.strata, 0])}

    data = table()
    fit = solve(f"{GRID}loss predicting_rate(n)", data)
    assert "deviance" in fit.scores["train"]
    np.testing.assert_allclose(fit.predict(data)["rate"], np.exp(fit.theta[data.i, data.j, 0]))


def test_mistakes_in_registering():
    with pytest.raises(ValueError, match="built-in"):
        register("l1")(PlainL1)
    with pytest.raises(TypeError, match="must define prox, value"):
        register("hollow")(type("Hollow", (Regularizer,), {}))


@pytest.fixture
def newer_built_in_loss():
    with LOSSES.built_in_only():
        LOSSES.register("newer")(type("Newer", (LOSSES["poisson"],), {"__module__": "stratdsl.newer"}))
        yield


def test_a_users_loss_hides_a_newer_built_in_one_and_each_fit_keeps_its_own(newer_built_in_loss, tmp_path):
    data = table()
    solve("loss newer(n)", data).save(tmp_path / "ours.npz")
    register("newer")(type("Own", (LogRate,), {"__module__": __name__}))
    solve("loss newer(n)", data).save(tmp_path / "theirs.npz")
    with np.load(tmp_path / "theirs.npz") as saved:
        meta = json.loads(str(saved["meta"]))
        del meta["loss"]["built_in"]
        np.savez(tmp_path / "released.npz", **dict(saved) | {"meta": json.dumps(meta | {"format": 1})})
    assert "n_mean" in stratdsl.load_fit(tmp_path / "ours.npz").predict(data)
    for name in ("theirs.npz", "released.npz"):
        assert stratdsl.load_fit(tmp_path / name).theta == pytest.approx([np.log(data.n.mean())])
    for name in ("theirs.npz", "released.npz"):
        with LOSSES.built_in_only(), pytest.raises(stratdsl.StratError, match="has the loss `newer`; register it"):
            stratdsl.load_fit(tmp_path / name)
