"""The report, in a real browser."""

import re
import shutil
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.report import payload
from stratdsl.report.scales import shortened
from tests.support import on_one_core

BROWSERS = "chromium-headless-shell", "chromium", "chromium-browser"  # the first is quickest
FLAGS = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    """One tab, one file for it to open, and its faults. A new tab would compile Plotly again, which takes seconds."""
    if (browser := next(filter(None, map(shutil.which, BROWSERS)), None)) is None:
        pytest.skip("no chromium on PATH")
    faults, path = [], tmp_path_factory.mktemp("page") / "report.html"
    with on_one_core(), pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=browser, args=[f"--{flag}" for flag in FLAGS.split()])
        page = launched.new_page(offline=True, has_touch=True)
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", lambda fault: faults.append(fault))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.partition("#")[0] == path.as_uri() or faults.append(request.url))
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


def table(page, body):
    return [row.split("\t") for row in page.locator(f"{body} tbody tr").all_inner_texts()]


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,.]*(?:e[-+]\d+)?", text)]


def cells(page, name):
    return np.array([numbers(" ".join(row[1:])) for row in table(page, f"#stratum-{name}")])


def named(page, plot, name, key):
    return np.array(page.evaluate(f"document.querySelector('{plot}').data.find(t => t.name == '{name}').{key}"), float)


def unfolded(page, plot):
    """Open a picture's table with the keyboard."""
    page.press(f"{plot} + details summary", "Enter")
    page.wait_for_selector(f"{plot} + details td")
    return table(page, f"{plot} + details")


def solve(text, rows, **options):
    with warnings.catch_warnings(action="ignore"):
        return stratdsl.parse(text).solve(rows, threads=1, cross_check=False, **options)


def unit_diagonal(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def spot(page, plot, x, y):
    page.locator(plot).scroll_into_view_if_needed()
    # The page hears of the scroll only in its next frame, and would then hide a tip.
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    box = page.locator(f"{plot} .nsewdrag").bounding_box()
    return box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"]


def test_every_fit_has_a_report_that_opens_with_the_verdict(every_fit, tmp_path):
    every_fit.report(path := tmp_path / "report.html")
    first = re.search("<strong>(.*?)</strong>", path.read_text(encoding="utf-8"))[1]
    assert first.split()[:4] in [line.split()[:4] for line in repr(every_fit).splitlines()]


@pytest.mark.parametrize("name", ["none", "tuned", "poisson", "custom"])
def test_the_page_fits_a_narrow_window(show, fits, name):
    page = show(fits(name), 380)
    assert page.locator("#effects .js-plotly-plot").count() == len(fits(name).levels)
    assert page.is_visible("#strata") == (name == "poisson")
    assert ("common" in page.inner_text("main")) == (name != "none")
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
    assert page.inner_text("#tip").splitlines() == [
        "u = [0.75, 1], g = north",
        f"correlation of b with a: {expected[3, 1]:.3f}",
        f"{fit.rows[3, 1]} training rows",
    ]
    page.mouse.click(*place)
    assert (page.input_value("#level-0"), page.input_value("#level-1")) == ("[0.75, 1]", "north")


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
    assert np.isnan(drawn(page, "#effect-0", "y")).tolist() == [False, False, False, True]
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
    monkeypatch.setattr(payload, "BUDGET", 600)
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
        links = fit.compare((0,), (1,), "partial_correlation")
    page = show(fit)
    band = named(page, "#effect-0", "90% interval", "y").reshape(3, 5)  # the corners between each level and the next
    assert [*band[:, 0], band[2, 1]] == pytest.approx(exported.lower.tolist(), rel=1e-5)
    assert [*band[:, 3], band[2, 2]] == pytest.approx(exported.upper.tolist(), rel=1e-5)
    assert named(page, "#effect-0", "neighbours differ", "x")[::3].tolist() == np.flatnonzero(steps).tolist() != []
    page.select_option("#level-0", index=0)
    assert f"network: {fit.network(u=0).number_of_edges()} of 3 pairs" in page.text_content("#entries")
    marked = named(page, "#stratum-network", "differs in a neighbouring stratum", "x")
    assert len(marked) // 3 == links.differs.sum() // 2 > 0


def test_the_page_names_its_data_and_drops_what_says_nothing(show):
    rows = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=240), "k": np.arange(240) % 60})
    rows["y"] = np.random.default_rng(0).standard_normal(240)
    text = "split chronological(day, 0.75, 0, 0.25)\nstrata k = integers(k, 0, 59)\ngraph path(k, 50)\nloss gaussian(y)"
    page = show(stratdsl.parse(text).solve(rows, threads=1))
    assert "2024-06-29 to 2024-08-27" in page.inner_text("#facts")
    assert "negative log-likelihood" in page.inner_text("#scores")
    assert not page.is_visible("#strata")
    assert page.locator("#effect-0 .xtick text").all_text_contents()[-1] == "59"


@pytest.fixture(scope="module")
def returns():
    """Mondays are twice as volatile as other days, Tuesdays are commonest, and the last row is a Friday."""
    days = pd.bdate_range("2022-01-04", "2023-06-30")
    values = np.random.default_rng(0).standard_normal((len(days), 3)) @ np.triu(np.ones((3, 3)))
    return pd.DataFrame(values * (1 + (days.day_of_week == 0))[:, None], columns=list("abc")).assign(date=days)


TRACKED = "split chronological(date, 0.8, 0, 0.2)\nprepare track(a .. c)\nloss gaussian(a .. c)\n"
WEEKDAYS = "strata day = weekday(date)\ngraph cycle(day)\n"


def test_a_tracked_fit_opens_on_the_next_row(show, returns):
    page = show(fit := solve(TRACKED + WEEKDAYS, returns))
    assert "Mon 2023-07-03" in page.inner_text("#next")
    assert page.input_value("#level-0") == "Mon"
    (covariance,) = fit.covariances(pd.DataFrame({"date": ["2023-07-03"]}))
    assert drawn(page, "#next-covariance") == pytest.approx(covariance, rel=1e-6)
    assert cells(page, "volatility")[:, 0] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    equal, least = (numbers(" ".join(row[1:])) for row in table(page, "#next > .numbers"))
    assert equal[0] == pytest.approx(np.sqrt(covariance.mean()), rel=1e-3)
    assert least[0] == pytest.approx(np.linalg.inv(covariance).sum() ** -0.5, rel=1e-3)
    with warnings.catch_warnings(action="ignore"):
        assert equal[1] == pytest.approx(fit.risk(dict.fromkeys("abc", 1 / 3))["value_at_risk"], rel=1e-3)
    page.select_option("#level-0", "Tue")
    assert "which it is not" in page.inner_text("#stratum-note")
    assert drawn(page, "#next-covariance") == pytest.approx(covariance, rel=1e-6)


def test_thinning_keeps_the_next_rows_stratum(returns, monkeypatch):
    monkeypatch.setattr(payload, "BUDGET", 700)
    data, _ = payload.payload(solve(TRACKED + WEEKDAYS, returns)._record, 3)
    assert len(levels := data["factors"][0]["levels"]) < 7
    assert levels[data["opening"]] == "Thu"


def test_a_next_row_that_needs_data_is_not_guessed(show, returns):
    page = show(solve(TRACKED + "strata k = integers(k, 0, 1)", returns.assign(k=np.arange(len(returns)) % 2)))
    assert "stratdsl risk --data" in page.inner_text("#next")
    assert page.locator("#next table").count() == 0
    assert page.is_visible("#stratum-covariance")


def test_main_effects_hold_the_other_factors_fixed(show):
    """The levels of i and j go together, so that plain means by i would show the effect of j too."""
    random = np.random.default_rng(0)
    i = random.integers(0, 3, 3000)
    rows = pd.DataFrame({"i": i, "j": (random.random(3000) < 0.2 + 0.3 * i) * 1})
    rows["y"] = rows.i + 10 * rows.j + random.standard_normal(3000)
    fit = solve("strata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 1)\nloss squared(y)", rows, intervals=True)
    page = show(fit)
    assert page.locator("#effects").bounding_box()["y"] < page.locator("#strata").bounding_box()["y"]
    by_cell, shares = rows.groupby(["i", "j"]).y, rows.j.value_counts(normalize=True).sort_index().to_numpy()
    means, errors = by_cell.mean().unstack() @ shares, np.sqrt(by_cell.sem().unstack() ** 2 @ shares**2)
    value, lower, upper = np.array([numbers(row[1]) for row in unfolded(page, "#effect-0")]).T
    assert value == pytest.approx(means, abs=1e-3)
    assert (upper - lower) / 2 == pytest.approx(1.645 * errors, rel=0.25)  # the draws are few
    assert drawn(page, "#effect-0", "y", 1) == pytest.approx(means, abs=1e-3)


@pytest.fixture(scope="module")
def wide():
    """Fourteen columns with long names, of which the first varies only in its eighth digit."""
    random = np.random.default_rng(0)
    names = [f"sensor_of_the_northern_turbine_{j}_vibration" for j in range(14)]
    rows = pd.DataFrame(random.standard_normal((1100, 14)), columns=names).assign(year=2011 + np.arange(1100) % 11)
    rows[names[0]] = 101_325 + rows[names[0]] / 100
    columns = f"{names[0]} .. {names[-1]}"
    text = f"strata year = integers(year, 2011, 2021)\ngraph path(year, 9)\nprepare standardize({columns})\n"
    return solve(f"{text}loss gaussian({columns}, mean = true)", rows, intervals=True), names


def test_fourteen_columns_by_keys_and_taps(show, wide):
    fit, names = wide
    page = show(fit, 390)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert len(set(page.locator("#stratum-correlation .ytick text").all_text_contents())) == 14
    page.focus("#level-0")
    page.keyboard.type("2021")
    assert page.input_value("#level-0") == "2021"
    mean = fit.to_frame("mean", 0.9).query("year == 2021").iloc[0]
    assert cells(page, "mean")[0, :3] == pytest.approx([mean.value, mean.lower, mean.upper], abs=1e-4, rel=0)

    page.press("#stratum-correlation-column", "End")
    pairs = fit.to_frame("correlation", 0.9).query(f"year == 2021 and row == '{names[-1]}'")[:-1]
    assert cells(page, "correlation-pairs")[:, :3] == pytest.approx(
        pairs[["value", "lower", "upper"]].values, abs=0.005
    )

    page.touchscreen.tap(*spot(page, "#stratum-correlation", 0.5 / 14, 1 - 2.5 / 14))
    page.wait_for_selector("#tip")
    assert page.inner_text("#tip").startswith(f"{names[2]}, {names[0]}: ")
    assert page.input_value("#stratum-correlation-column") == names[2]
    page.select_option("#level-0", "2012")
    page.wait_for_timeout(100)  # Plotly repeats a hover after a pause
    assert not page.is_visible("#tip")


def test_four_factors_are_sliced_and_the_view_survives_a_reload(show, fits):
    page, fit = show(fits("four")), fits("four")
    page.evaluate("location.hash = 'show=mean&of=b&across=l&up=l&at.i=2&at.j=0&at.k=99&at.l=0'")
    page.wait_for_function("document.getElementById('quantity').value == 'mean'")
    assert page.input_value("#up") == "i"  # what the address has wrong takes a default
    page.select_option("#up", "j")
    page.select_option("#slice-2", "1")
    page.press("#quantity-plot", "ArrowUp")
    page.reload()
    assert page.inner_text("#picked").startswith("i = 2, j = 1, k = 1, l = 0")
    assert drawn(page, "#quantity-plot") == pytest.approx(fit.mean[2, :, 1, :, 1], rel=1e-6)


def test_a_rate_has_its_unit_and_spans_decades(show):
    rows = pd.DataFrame({"age": np.arange(20) // 2, "sex": ["f", "m"] * 10, "years": 1e6})
    rows["deaths"] = 2**rows.age * np.where(rows.sex == "m", 30, 20)
    text = "strata age = integers(age, 0, 9)\nstrata sex = categories(sex)\nloss poisson(deaths, exposure = years)"
    page = show(solve(text, rows))
    assert "deaths per 100,000 years, by age" in page.inner_text("#effects")
    assert page.evaluate("[0, 1].map(f => document.getElementById('effect-' + f).layout.yaxis.type)") == [
        "log",
        "linear",
    ]
    assert named(page, "#quantity-plot", "sex = m", "y") == pytest.approx(3 * 2 ** np.arange(10), rel=1e-3)
    page.touchscreen.tap(*spot(page, "#effect-0", 0.95, 0.5))
    page.wait_for_function("document.getElementById('level-0').value == '9'")
    assert numbers(page.inner_text("#picked").rpartition(":")[2]) == [1024]


def test_an_irregular_graph_is_drawn_as_one(show):
    graph, heights = nx.Graph([(1, 4), (4, 2), (2, 5), (5, 3), (4, 5)]), {1: 0, 2: 9, 3: 5, 4: 0, 5: 9}
    rows = pd.DataFrame({"site": np.repeat(list(heights), 40)})
    rows["y"] = rows.site.map(heights) + np.tile([-1, 1], 100)
    text = "strata site = integers(site, 1, 5)\ngraph edges(site, weight = 0.1)\nloss squared(y)"
    page = show(solve(text, rows, graphs={"site": graph}, intervals=True))
    assert page.evaluate("document.getElementById('effect-0').data[1].mode") == "markers"
    assert page.locator("#effect-0 .ytick text").all_text_contents()[2] == "3"
    assert sorted(dots := drawn(page, "#effect-0", "x", 1), reverse=True) == dots.tolist()
    nodes, ends = drawn(page, "#graph-0", "x", 2).tolist(), named(page, "#graph-0", "neighbours differ", "x")
    marked = {tuple(nodes.index(x) + 1 for x in link[:2]) for link in ends.reshape(-1, 3)}
    assert marked == {(2, 4), (3, 5), (4, 5)}
    assert {row[0]: row[3] for row in unfolded(page, "#effect-0")}["4"] in ("2, 5", "5, 2")


@pytest.mark.parametrize(
    "labels",
    [
        ["a" * 30 + f"{k}" + "z" * 30 for k in range(12)],
        [f"{site}_a_very_long_name_of_a_site_{k}" for site in ("north", "south") for k in range(3)],
        ["x" * 20, "x" * 21, "x" * 22, "short"],
    ],
)
def test_long_names_stay_distinct(labels):
    marks = shortened(labels)
    assert len(set(marks)) == len(labels)
    assert max(map(len, marks)) <= 22
