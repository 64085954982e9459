"""The report, in a real browser."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.report import payload

FLAGS = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    """One tab, one file for it to open, and its faults. A new tab would compile Plotly again, which takes seconds."""
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("no chromium on PATH")
    faults, path = [], tmp_path_factory.mktemp("page") / "report.html"
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=browser, args=[f"--{flag}" for flag in FLAGS.split()])
        page = launched.new_page(offline=True)
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", lambda fault: faults.append(fault))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
        yield page, path, faults
        launched.close()


@pytest.fixture
def show(tab):
    """Opens a fit's report. The test fails if the page complains, or asks for anything but itself."""
    page, path, faults = tab

    def open_report(fit, width=1200):
        fit.report(path)
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.mouse.move(0, 0)  # or it would hover over the next page
    found, faults[:] = list(faults), []
    assert found == []


def drawn(page, plot, key="z", trace=0):
    return np.array(page.evaluate(f"document.querySelector('{plot}').data[{trace}].{key}"), float)


def cells(page, name):
    rows = page.locator(f"#stratum-{name} tbody tr").all_inner_texts()
    return np.array([row.replace(",", "").split("\t")[1:] for row in rows], float)


def unit_diagonal(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def spot(page, plot, x, y):
    page.locator(plot).scroll_into_view_if_needed()
    box = page.locator(f"{plot} .nsewdrag").bounding_box()
    return box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"]


def test_every_fit_has_a_report_that_opens_with_the_verdict(every_fit, tmp_path):
    every_fit.report(path := tmp_path / "report.html")
    first = re.search("<strong>(.*?)</strong>", path.read_text(encoding="utf-8"))[1]
    assert first.split()[:4] in [line.split()[:4] for line in repr(every_fit).splitlines()]


@pytest.mark.parametrize("name", ["none", "tuned", "poisson", "custom"])
def test_the_page_fits_a_narrow_window(show, fits, name):
    page = show(fits(name), 380)
    assert page.locator("#strata .js-plotly-plot").count() == (0 if name == "none" else 2)
    assert page.is_visible("#tuning") == (name == "tuned")
    assert page.locator("#entries td").count() >= 3
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_picking_a_stratum_shows_its_numbers_and_the_map_a_chosen_pair(show, fits):
    page, fit = show(fits("two")), fits("two")
    page.select_option("#level-0", "[0.25, 0.5)")
    page.select_option("#level-1", "south")
    covariance, precision = fit.covariance(u=0.3, g="south"), fit.precision(u=0.3, g="south")
    assert drawn(page, "#stratum-correlation") == pytest.approx(unit_diagonal(covariance), abs=2e-5)
    partial = 2 * np.eye(3) - unit_diagonal(precision)
    assert drawn(page, "#stratum-partial_correlation") == pytest.approx(partial, abs=2e-5)
    assert cells(page, "volatility")[:, 0] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert cells(page, "mean")[:, 0] == pytest.approx(fit.mean[1, 2], rel=1e-3)
    assert page.inner_text("#stratum-note") == f"{fit.rows[1, 2]} training rows."

    assert page.locator("#quantity-plot .xtick text").all_text_contents() == ["0", "0.25", "0.5", "0.75", "1"]
    assert drawn(page, "#rows-plot").T.tolist() == fit.rows.tolist()
    page.select_option("#quantity", "correlation")
    page.select_option("#entry-0", "b")
    expected = fit.to_frame("correlation").query("row == 'b' and column == 'a'").value.to_numpy().reshape(4, 3)
    assert drawn(page, "#quantity-plot").transpose() == pytest.approx(expected, abs=2e-5)
    page.mouse.move(*(place := spot(page, "#quantity-plot", 0.9, 0.5)))
    page.wait_for_selector("#tip")
    assert page.inner_text("#tip") == f"u = [0.75, 1], g = north\ncorrelation: b, a: {expected[3, 1]:.3f}"
    page.mouse.click(*place)
    assert (page.input_value("#level-0"), page.input_value("#level-1")) == ("[0.75, 1]", "north")


def test_four_factors_are_sliced(show, fits):
    page, fit = show(fits("four")), fits("four")
    page.select_option("#quantity", "mean")
    page.select_option("#entry-0", "b")
    page.select_option("#across", "l")
    page.select_option("#slice-0", "2")
    page.select_option("#slice-2", "1")
    assert drawn(page, "#quantity-plot") == pytest.approx(fit.mean[2, :, 1, :, 1], rel=1e-6)


def test_coefficients(show, fits):
    page, fit = show(fits("squared")), fits("squared")
    page.select_option("#entry-0", "(intercept)")
    page.select_option("#entry-1", "c")
    assert drawn(page, "#quantity-plot").transpose() == pytest.approx(fit.theta[:, :, 2, 1], rel=1e-6)
    page.select_option("#level-0", index=3)
    page.select_option("#level-1", index=0)
    assert cells(page, "theta")[:, ::2] == pytest.approx(fit.theta[3, 0], rel=1e-3)


def test_a_singular_stratum_shows_no_numbers(show, fits):
    page = show(fits("singular"))
    assert np.isnan(drawn(page, "#quantity-plot", "y")).tolist() == [False, False, False, True]
    page.select_option("#level-0", "3")
    assert "This stratum is singular" in page.inner_text("#stratum-note")
    assert not page.is_visible("#stratum-correlation")
    assert "1 stratum is singular" in page.inner_text("#warnings")


def test_names_stay_text(show, fits, odd):
    page = show(fits("odd"))
    assert page.locator("main b, main img, main a").count() == 0
    assert page.locator("#level-0 option").all_text_contents() == sorted(odd)
    assert page.locator("#stratum-correlation .ytick text").all_text_contents() == [
        name if len(name) <= 18 else name[:17] + "…" for name in odd
    ]
    assert [page.text_content(f"#quantity-plot .{side}title") for side in "xy"] == [odd[0], odd[2]]
    for part in ("#scores", "#model", "#calibration figcaption"):
        assert odd[1] in page.text_content(part)
    assert odd[0] in page.text_content("#warnings")
    page.mouse.move(*spot(page, "#stratum-correlation", 0.9, 0.5))
    page.wait_for_selector("#tip")
    assert page.text_content("#tip").startswith(f"{odd[1]}, {odd[2]}: ")


def test_a_thinned_page_says_so_and_keeps_its_numbers_right(show, fits, monkeypatch):
    monkeypatch.setattr(payload, "BUDGET", 250)
    monkeypatch.setattr(payload, "FEWEST_LABELS", 2)
    page, fit = show(fits("two")), fits("two")
    assert "first 2 of 3 labels" in page.inner_text("#thinned")
    assert "holds 6 of 12 strata. Levels shown: 1 in 2 of u." in page.inner_text("#thinned")
    variances = np.diagonal(np.linalg.inv(fit.theta[::2]) / np.linalg.inv(fit._record.common["theta"]), 0, 2, 3)
    page.select_option("#entry-0", "(all columns)")
    assert drawn(page, "#quantity-plot").transpose() == pytest.approx(variances.prod(axis=2) ** (1 / 6), rel=1e-6)
    page.select_option("#level-0", "[0.5, 0.75)")
    page.select_option("#level-1", "east")
    expected = unit_diagonal(fit.covariance(index=(2, 0)))[:2, :2]
    assert drawn(page, "#stratum-correlation") == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(("columns", "levels", "thinned"), [(30, 1000, False), (60, 600, True)])
def test_the_page_stays_under_ten_megabytes(tmp_path, columns, levels, thinned):
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((200, columns))).add_prefix("y").assign(k=1)
    text = f"strata k = integers(k, 1, {levels})\nloss gaussian(y0 .. y{columns - 1})\nregularize shrink(1)"
    with pytest.warns(UserWarning, match="no training rows"):
        stratdsl.parse(text).solve(frame, threads=1).report(path := tmp_path / "report.html")
    assert path.stat().st_size < 10_000_000
    assert ("reach every value" in path.read_text(encoding="utf-8")) == thinned


def test_the_command(fits, tmp_path, capsys):
    fits("one").save(saved := str(tmp_path / "fit.npz"))
    assert main(["report", saved, "--out", str(tmp_path / "report.html")]) == 0
    assert "<h1>gaussian model of a, b and c by u</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert main(["report", saved, "--out", saved]) == 2
    assert "it is one of the inputs" in capsys.readouterr().err


def test_a_sparse_fit_shows_its_network_bands_and_differences(show, frame):
    text = "strata u = bins(u, 4, 0, 1)\ngraph path(u)\nprepare standardize(a .. c)\nloss gaussian(a .. c)\n"
    with pytest.warns(stratdsl.StratWarning, match="only a guide"):
        fit = stratdsl.parse(text + "regularize offdiag_l1(20)").solve(frame, threads=1, intervals=True)
        exported = fit.to_frame("volatility", 0.9).query("column == 'a'")
        steps = [fit.compare((k,), (k + 1,), "volatility").differs[0] for k in range(3)]
    page = show(fit)
    assert drawn(page, "#quantity-plot", "y", 2) == pytest.approx(exported.lower, rel=1e-5)
    assert drawn(page, "#quantity-plot", "y", 3) == pytest.approx(exported.upper, rel=1e-5)
    assert drawn(page, "#quantity-plot", "x", 4)[::3].tolist() == np.flatnonzero(steps).tolist() != []
    page.select_option("#level-0", index=0)
    assert f"network: {fit.network(u=0).number_of_edges()} of 3 pairs" in page.text_content("#entries")


def test_the_page_names_its_data_and_drops_what_says_nothing(show):
    rows = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=240), "k": np.arange(240) % 60})
    rows["y"] = np.random.default_rng(0).standard_normal(240)
    text = "split chronological(day, 0.75, 0, 0.25)\nstrata k = integers(k, 0, 59)\ngraph path(k, 50)\nloss gaussian(y)"
    page = show(stratdsl.parse(text).solve(rows, threads=1))
    assert "2024-06-29 to 2024-08-27" in page.inner_text("#facts")
    assert "negative log-likelihood" in page.inner_text("#scores")
    assert not page.is_visible("#rows-plot")
    assert page.locator("#quantity-plot .xtick text").all_text_contents()[-1] == "59"
