import re
import subprocess
import sys

import numpy as np
import pytest

import stratdsl
from stratdsl.errors import StratError
from tests.support import QUICKSTART

pytest.importorskip("matplotlib")


def image(figure, panel=0):
    return np.asarray(figure.axes[panel].images[0].get_array())


def curve(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label() == label).get_xydata().T


def test_every_fit_has_a_default_figure(every_fit):
    assert every_fit.plot().axes[0].has_data()


def test_a_notebook_can_draw_a_figure(fits):
    assert fits("two").plot()._repr_png_().startswith(b"\x89PNG")


def test_a_line_has_the_bin_edges(fits):
    fit = fits("one")
    figure = fit.plot("volatility", "b")
    assert curve(figure, "stratified")[1] == pytest.approx(np.sqrt(np.linalg.inv(fit.theta)[:, 1, 1]))
    assert figure.axes[0].get_xticks().tolist() == [-0.5, 0.5, 1.5, 2.5]
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["0", "0.25", "0.5", "1"]


def test_a_log_rate_is_drawn_as_a_rate(frame):
    fit = stratdsl.parse("strata u = bins(u, 2, 0, 1)\nloss poisson(count, log = true)").solve(frame)
    means = frame.groupby(frame.u >= 0.5)["count"].mean()
    assert curve(fit.plot(), "stratified")[1] == pytest.approx(means.to_numpy(), rel=1e-3)


def test_a_report_names_the_data_without_its_folder(tmp_path):
    pytest.importorskip("plotly")
    stratdsl.load(QUICKSTART).solve().report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ">weather.csv<" in page and str(QUICKSTART.parent) not in page


def test_mean_correlation(fits):
    pairs = fits("two").to_frame("correlation").query("row != column").value.to_numpy()
    assert image(fits("two").plot("correlation")).transpose() == pytest.approx(pairs.reshape(4, 3, 6).mean(axis=2))


def test_at_takes_raw_values(fits):
    fit = fits("squared")
    assert image(fit.plot("theta", ("(intercept)", "b"))).transpose() == pytest.approx(fit.theta[:, :, 2, 0])
    assert curve(fit.plot("theta", ("u", "c"), at={"u": 0.6}), "stratified")[1] == pytest.approx(fit.theta[2, :, 1, 1])
    assert image(fit.plot(at={"g": "north", "u": 0.1})) == pytest.approx(fit.theta[0, 1])


def test_a_third_factor_is_sliced(fits):
    fit = fits("four")
    figure = fit.plot("rows", at={"j": 3})
    assert (figure.get_suptitle(), figure.axes[1].get_title()) == ("training rows at j = 3", "l = 1")
    assert image(figure, 1).T.tolist() == fit.rows[:, 3, :, 1].tolist()


def test_probabilities(fits):
    odds = np.exp(fits("categorical").theta[2])
    bars = fits("categorical").plot(at={"u": 0.9}).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(odds / odds.sum())


def test_cumulative_calibration_is_the_coverage(fits, frame, odd):
    from scipy.stats import chi2

    held_out = frame[frame.fold != "train"]
    claims = chi2.cdf(fits("odd").predict(held_out).mahalanobis ** 2, 3)
    x, y = curve(fits("odd").plot("calibration"), "stratified")
    assert x == pytest.approx(np.arange(21) / 20)
    assert y == pytest.approx([(claims < level).mean() for level in x])


def test_other_calibration_is_observed_against_claimed(fits):
    claimed, observed = curve(fits("bernoulli").plot("calibration"), "stratified")
    assert claimed[-1] == pytest.approx(fits("bernoulli").theta[2])
    assert observed[-1] == pytest.approx(0.75, abs=0.1)


def test_convergence_and_tuning(fits):
    fit = fits("tuned")
    assert curve(fit.plot("convergence"), "gap")[1, -1] == pytest.approx(fit.objective - fit.lower_bound, rel=1e-3)
    assert curve(fit.plot("tuning"), "best")[0] == pytest.approx([fit.params["w"]])


def test_dollars_are_not_mathematics(fits, odd):
    fit = fits("odd")
    for figure in (fit.plot("volatility", odd[2]), fit.plot("correlation", at={odd[0]: odd[2], odd[2]: odd[2]})):
        figure.draw_without_rendering()
        assert r"\$\frac{\$" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("poisson", {"what": "correlation"}, "no plot `correlation`; it has `theta`, `rows`"),
        ("one", {"what": "volatility", "entry": "B"}, "no column `B`; did you mean `b`?"),
        ("one", {"what": "correlation", "entry": "a"}, "`entry` names its row and column"),
        ("one", {"at": {"U": 1}}, "no factor `U`; did you mean `u`?"),
        ("one", {"at": {"u": 2}}, "2 is outside the bins of `u`"),
        ("one", {"at": 2}, "`at` maps factors to values"),
        ("one", {"what": "tuning"}, "the fit was not tuned"),
        ("none", {"what": "calibration"}, "no rows are held out"),
        ("singular", {"at": {"i": 3}}, "(i = 3) is singular"),
    ],
)
def test_mistakes(fits, name, arguments, message):
    with pytest.raises(StratError, match=re.escape(message)):
        fits(name).plot(**arguments)


def test_a_missing_extra_is_named(fits, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(StratError, match=r"\[plot\]"):
        fits("one").plot()
    with pytest.raises(StratError, match=r"\[report\]"):
        fits("one").report(tmp_path / "report.html")


def test_the_command_line_starts_without_the_pictures():
    script = "import sys, stratdsl.cli; print([m for m in sys.modules if 'plotl' in m or 'stratdsl.report' in m])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
