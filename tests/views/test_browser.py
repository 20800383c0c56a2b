"""The pages in Chromium. Any console error, and any request but that for the page itself, fails a test."""

import csv
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import dynalyze as dz
import network
from network.analysis.explorer import run_to_html
from network.analysis.states.diagram import diagram as network_diagram
from network.analysis.states.page import to_html

playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
expect = playwright.expect

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        yield (running := driver.chromium.launch(executable_path=program, args=QUIET))
        running.close()


@pytest.fixture
def visit(browser, tmp_path):
    tab, faults = browser.new_page(viewport={"width": 1280, "height": 1100}, offline=True), []
    path = tmp_path / "page.html"
    tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
    tab.on("pageerror", faults.append)
    tab.on("request", lambda request: request.url != path.as_uri() and faults.append(request.url))

    def load(text):
        path.write_text(text, encoding="utf-8")
        tab.goto(path.as_uri())
        tab.frames[-1].wait_for_selector("body[data-ready]")
        return tab

    yield load
    tab.close()
    assert faults == []


def pixel(tab, chart, x, y):
    """Where Plotly itself puts a pair of values."""
    return tab.evaluate(
        """([id, x, y]) => {
            const plot = document.getElementById(id), box = plot.getBoundingClientRect();
            const {xaxis, yaxis} = plot._fullLayout;
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }""",
        [chart, x, y],
    )


def plotted(tab, chart, trace=0):
    script = "([id, i]) => ['x', 'y'].map(key => Array.from(document.getElementById(id).data[i][key]))"
    return np.array(tab.evaluate(script, [chart, trace]))


def is_painted(tab, chart, x, y):
    script = """([id, [x, y]]) => {
        const canvas = document.getElementById(id).nextSibling, box = canvas.getBoundingClientRect();
        return canvas.getContext("2d").getImageData(x - box.left, y - box.top, 1, 1).data[3] > 0;
    }"""
    return tab.evaluate(script, [chart, pixel(tab, chart, x, y)])


def drag(tab, start, end):
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*end, steps=4)
    tab.mouse.up()


def x_range(tab, chart):
    return tab.evaluate("id => document.getElementById(id).layout.xaxis.range", chart)


def test_hovering_and_clicking_show_a_solution(visit, diagram):
    tab = visit(diagram.to_html())
    tab.mouse.move(*pixel(tab, "diagram", 0.3, 0))
    expect(tab.locator(".tip")).to_contain_text(re.compile(r"unstable equilibrium.*mu = 0\.[23]"))

    summary_after_click(tab, pixel(tab, "diagram", -0.4, 0))
    expect(tab.locator("#summary b")).to_have_text("stable equilibrium")
    expect(tab.locator("#spectrum-title")).to_have_text("Eigenvalues")
    mu = float(re.search(r"mu = (\S+)", tab.inner_text("#summary"))[1])
    assert mu == pytest.approx(-0.4, abs=0.006)
    assert np.sort(plotted(tab, "spectrum")) == pytest.approx(np.array([[mu, mu], [-1, 1]]), abs=1e-6)
    t, x = plotted(tab, "course")
    assert x == pytest.approx(x[0] * np.exp(mu * t) * np.cos(t), abs=1e-3 * x[0])

    tab.mouse.click(*pixel(tab, "diagram", -0.16, -(0.2**0.5)))
    expect(tab.locator("#summary b")).to_have_text("unstable orbit")
    expect(tab.locator("#spectrum-title")).to_have_text("Floquet multipliers")
    mu = float(re.search(r"mu = (\S+)", tab.inner_text("#summary"))[1])
    r2 = 0.5 - (0.25 + mu) ** 0.5
    assert (plotted(tab, "portrait") ** 2).sum(axis=0) == pytest.approx(r2, abs=1e-4)
    multiplier = float(tab.inner_text("#values").split(",")[1])
    assert multiplier == pytest.approx(np.exp(2 * np.pi * (2 * r2 - 4 * r2**2)), rel=1e-3)

    before = tab.inner_text("#summary")
    drag(tab, pixel(tab, "diagram", -0.3, 1), pixel(tab, "diagram", 0.1, -1))
    assert x_range(tab, "diagram") == pytest.approx([-0.3, 0.1], abs=0.01)
    assert tab.inner_text("#summary") == before

    tab.get_by_role("button", name="fold of cycles").click()
    expect(tab.locator("#summary")).to_contain_text(re.compile(r"fold of cycles: mu = -0\.2(5|4999)"))
    tab.select_option("#height", "period")
    expect(tab.locator("#diagram .ytitle")).to_have_text("period (ms)")


def summary_after_click(tab, place):
    tab.evaluate("document.getElementById('summary').replaceChildren()")
    tab.mouse.click(*place)
    tab.wait_for_selector("#summary b")
    return tab.inner_text("#summary")


@pytest.fixture(scope="module")
def squid():
    return dz.diagram(dz.cells.hodgkin_huxley(), "I", (0, 200))


@pytest.mark.parametrize(
    "name", ["Bautin", *(pytest.param(name, marks=pytest.mark.slow) for name in ("squid", "interneuron"))]
)
def test_any_place_on_a_line_gives_that_lines_solution(visit, diagram, squid, name):
    result = {"Bautin": diagram, "squid": squid}.get(name)
    result = result or dz.diagram(dz.cells.interneuron(), "I_assemble", (-8, 35))
    tab, random = visit(result.to_html()), np.random.default_rng(0)
    origin, unit = (np.array(pixel(tab, "diagram", value, value)) for value in (0, 1))
    names = tab.evaluate("document.getElementById('diagram').data.map(trace => trace.name ?? '')")
    lines = []
    for number, words in enumerate(names):
        corners = origin + plotted(tab, "diagram", number).T * (unit - origin)
        length = np.append(0, np.cumsum(np.hypot(*np.diff(corners, axis=0).T)))
        steps = np.arange(0, length[-1], 0.5) if words else length
        lines.append(np.column_stack([np.interp(steps, length, column) for column in corners.T]))
    tried = 0
    for words, line in zip(names, lines, strict=True):
        others = np.vstack([other for key, other in zip(names, lines, strict=True) if key != words])
        for place in random.permutation(line)[: len(line) // 120] if words else ():
            if np.hypot(*(others - place).T).min() < 8:  # a crossing, or a special point's dot
                continue
            tried += 1
            # One place in ten is clicked, which waits for a second click, and the rest are hovered over.
            tab.mouse.move(*place)
            text = tab.inner_text(".tip") if tried % 10 else summary_after_click(tab, place)
            assert text.startswith(words.replace("equilibria", "equilibrium").removesuffix("s"))
            value, *heights = re.search(
                r"= (\S+).*?\w+ (?:= (\S+)|from (\S+) to (\S+)) mV", text, re.S
            ).groups()
            found = origin + np.array([[value, h] for h in heights if h], float) * (unit - origin)
            assert np.hypot(*(found - place).T).min() < 6
    assert tried > 15


def test_every_row_of_the_table_opens_its_own_point(visit, squid):
    tab = visit(squid.to_html())
    buttons = tab.locator("#points button").all()
    assert len(buttons) == len(squid.points)
    for button in buttons:
        button.click()
        kind, value = tab.locator("#points .chosen td").all_inner_texts()[:2]
        assert tab.inner_text("#summary").startswith(f"{kind}: I = {float(value):.7g}")
        if kind == "period doubling":
            point = min(squid.points, key=lambda point: abs(point.value - float(value)))
            assert f"period {point.period:.7g} " in tab.inner_text("#summary")
            flip = min(point.orbit.multipliers, key=lambda multiplier: abs(multiplier + 1))
            assert flip.real in plotted(tab, "spectrum")[0]


def test_a_dot_is_its_point_and_zooming_keeps_the_choice(visit, diagram):
    tab = visit(diagram.to_html())
    fold = pixel(tab, "diagram", -0.25, 0.5**0.5)
    tab.mouse.move(fold[0] + 2, fold[1] - 2)
    expect(tab.locator(".tip b")).to_have_text("fold of cycles")
    assert summary_after_click(tab, fold).startswith("fold of cycles")
    drag(tab, pixel(tab, "diagram", 0.3, 1.15), pixel(tab, "diagram", 0.33, 1.08))
    tab.wait_for_timeout(400)
    chosen = summary_after_click(tab, pixel(tab, "diagram", 0.315, (0.5 + 0.565**0.5) ** 0.5))
    assert chosen.startswith("stable orbit: mu = 0.3")
    tab.mouse.dblclick(*pixel(tab, "diagram", 0.328, (0.5 + 0.578**0.5) ** 0.5), delay=30)
    tab.wait_for_timeout(700)
    assert np.ptp(x_range(tab, "diagram")) >= 1
    assert tab.inner_text("#summary") == chosen


@pytest.mark.slow
def test_a_simulated_attractor_can_be_chosen(visit, torus):
    tab, attractor = visit(torus.to_html()), torus.simulated[1]
    words = summary_after_click(tab, pixel(tab, "diagram", attractor.value, attractor.samples[:, 0].max()))
    assert words.startswith(f"irregular motion: mu = {attractor.value:.7g}, Lyapunov exponent 0")
    radius = 0.5 + (0.25 + attractor.value) ** 0.5
    assert (plotted(tab, "portrait") ** 2).sum(axis=0) == pytest.approx(radius, rel=1e-2)
    assert 10 < plotted(tab, "course")[0].max() / (2 * np.pi) < 100


@pytest.mark.slow
def test_a_map_names_its_regions_and_opens_its_curves(visit, regime_map):
    tab = visit(regime_map.to_html())
    for place, words in {(-0.1, 1): "bistable: rest and oscillation", (0.3, -0.5): "oscillation"}.items():
        tab.mouse.move(*pixel(tab, "diagram", *place))
        expect(tab.locator(".tip")).to_have_text(words)
    assert summary_after_click(tab, pixel(tab, "diagram", -0.16, 0.8)).startswith("fold of cycles")


@pytest.mark.slow
def test_a_click_on_a_simulation_of_a_network_shows_its_raster(visit):
    net = network.wang_buzsaki_network(20, spread=0.05)
    found = network_diagram(net, "g_syn", (0.05, 0.12), simulations=2, duration=300)
    tab, run = visit(to_html(found)), found.simulations[-1]
    words = summary_after_click(tab, pixel(tab, "diagram", run.value, run.rates["I"]))
    assert words.startswith(f"simulation: g_syn = {run.value:.6g}, I fires at {run.rates['I']:.4g} Hz")
    assert plotted(tab, "raster") == pytest.approx(run.spikes["I"])


def saved(tab, chart, kind):
    with tab.expect_download() as waiting:
        tab.locator(f"#{chart} ~ .save").get_by_text(kind).click()
    assert waiting.value.suggested_filename == f"{chart}.{kind.lower()}"
    path = waiting.value.path()
    if kind == "CSV":
        return list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    return ElementTree.parse(path).getroot() if kind == "SVG" else np.array(Image.open(path).convert("RGB"))


def test_a_diagram_is_saved_with_its_labels_and_exact_numbers(visit, diagram):
    tab = visit(diagram.to_html())
    words = {text.text for text in saved(tab, "diagram", "SVG").iter("{http://www.w3.org/2000/svg}text")}
    assert {"fold of cycles", "subcritical Hopf", "unstable orbits", "bistable", "x (mV)"} <= words
    picture, corner = saved(tab, "diagram", "PNG"), tab.locator("#diagram").bounding_box()
    left, top = 3 * (np.array(pixel(tab, "diagram", -0.4, 0)) - [corner["x"], corner["y"]])
    assert picture[round(top), round(left)].max() < 60
    headings, *rows = saved(tab, "diagram", "CSV")
    mu, x = np.array([row[1:] for row in rows if "orbits" in row[0]], float).T
    assert (headings, len(mu) > 100) == (["series", "mu (1/ms)", "x (mV)"], True)
    assert mu == pytest.approx(x**4 - x**2, abs=2e-3)
    tab.get_by_role("button", name="Hopf").click()
    headings, *rows = saved(tab, "spectrum", "CSV")
    assert headings[1] == "real part (1/ms)"
    assert sorted(float(row[2]) for row in rows) == pytest.approx([-1, 1])
    assert set(tab.evaluate("document.getElementById('spectrum').data[0].marker.color")) == {"#777777"}


@pytest.mark.slow
def test_a_runs_cells_and_spikes_are_saved(visit, runs):
    tab = visit(run_to_html({"=strong": runs["strong"]}))
    _, *rows = saved(tab, "raster-0", "CSV")
    times = [float(time) for name, time, cell in rows if (name, cell) == ("A", "4")]
    assert times == pytest.approx(runs["strong"]["A"].spike_trains[4])
    paths = saved(tab, "raster-0", "SVG").find("{*}g[@clip-path='url(#plotting-area)']")
    assert sum(path.get("d").count("z") for path in paths) == len(rows) > 0
    cells = [row for row in saved(tab, "diagram-0", "CSV") if "cell" in row[0]]
    assert [float(row[1]) for row in cells] == pytest.approx(np.arange(5) / 4, abs=0.02)
    assert cells[0][0].startswith("'=strong")
    expect(tab.locator("#currents-title")).to_contain_text("cell A 0")
    assert tab.locator("#readout").bounding_box()["y"] < 200


@pytest.mark.slow
def test_the_zoom_outlasts_a_change_of_axis_and_moves_to_a_chosen_point(visit, diagram):
    tab = visit(diagram.to_html())
    drag(tab, pixel(tab, "diagram", 0.2, 1), pixel(tab, "diagram", 0.4, -1))
    tab.select_option("#height", "frequency")
    expect(tab.locator("#diagram .ytitle")).to_have_text("frequency (Hz)")
    assert x_range(tab, "diagram") == pytest.approx([0.2, 0.4], abs=0.01)
    tab.get_by_role("button", name="fold of cycles").click()
    assert x_range(tab, "diagram") == pytest.approx([-0.35, -0.15], abs=0.01)


@pytest.mark.slow
def test_on_a_phone_a_swipe_scrolls_and_the_legend_is_whole(browser, diagram, tmp_path):
    diagram.to_html(path := tmp_path / "page.html")
    tab = browser.new_page(
        viewport={"width": 380, "height": 700}, is_mobile=True, has_touch=True, offline=True
    )
    tab.goto(path.as_uri())
    tab.wait_for_selector("body[data-ready]")
    keys = [key.bounding_box() for key in tab.locator("#legend .key").all()]
    assert len(keys) == 6 and all(key["x"] + key["width"] <= 380 for key in keys)
    assert tab.evaluate("document.documentElement.scrollWidth") == 380
    x, y = pixel(tab, "diagram", 0.2, -0.5)
    screen = tab.context.new_cdp_session(tab)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 6, "touchEnd"]):
        points = [{"x": x, "y": y - 25 * step}] * (kind != "touchEnd")
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    tab.wait_for_function("() => window.scrollY > 50", timeout=5000)
    assert np.ptp(x_range(tab, "diagram")) >= 1
    tab.close()


@pytest.mark.slow
def test_print_keeps_each_canvas_over_its_chart_and_on_the_paper(visit, runs):
    tab = visit(run_to_html(runs))
    tab.evaluate("window.dispatchEvent(new Event('beforeprint'))")
    tab.emulate_media(media="print")
    tab.set_viewport_size({"width": 700, "height": 1000})
    for chart in tab.locator(".chart").all():
        drawn, painted = (chart.locator(part).first.bounding_box() for part in (".main-svg", "canvas"))
        assert painted == pytest.approx(drawn, abs=1)
        assert 200 < drawn["width"] <= 700 - drawn["x"]


def test_names_stay_text_in_a_notebook(visit):
    name, unit = '</script></title><i id="name">"x"</i>', "<b>m&amp;V</b>"
    model = dz.Model({"array": "p - array"}, {"p": 0}, name=name, units={"array": unit, "p": "%{x}"})
    frame = visit(dz.equilibria(model, "p", (0, 1)).to_html()._repr_html_()).frames[-1]
    expect(frame.locator("h1")).to_have_text(name)
    expect(frame.locator("#name")).to_have_count(0)
    expect(frame.locator("#diagram .ytitle")).to_have_text(f"array ({unit})")
    expect(frame.locator("#summary")).to_contain_text("%{x}")


def test_the_slider_moves_every_cell(visit, runs):
    tab = visit(run_to_html(runs))
    tab.select_option("#cell", "A 4")
    for start in (20, 150):
        box = tab.locator("#time").bounding_box()
        middle = box["y"] + box["height"] / 2
        drag(tab, (box["x"] + 8, middle), (box["x"] + box["width"] * start / 200, middle))
        now = int(tab.inner_text("#clock").split()[0])
        assert abs(now - start) < 5
        for run in runs.values():
            for current, voltage in zip(run["A"].i_assemble.values[now], run["A"].v.values[now], strict=True):
                assert is_painted(tab, "diagram-0", current, voltage)
        assert is_painted(tab, "diagram-0", 3.75, float(runs["strong"]["A"].v[now, 3])) == (start > 100)
        inputs = [float(number) for number in re.findall(r"input (\S+) nA,", tab.inner_text("#readout"))]
        assert inputs == pytest.approx([5, 2.5] if start > 100 else [1, 0.5], abs=0.02)
    expect(tab.locator("#readout")).to_contain_text("<b>weak</b>")

    assert is_painted(tab, "raster-0", float(runs["strong"]["A"].spike_trains[3][0]), 3)
    assert not is_painted(tab, "raster-0", 50, 3)
    tab.mouse.click(*pixel(tab, "raster-0", 170.5, 6))
    expect(tab.locator("#readout")).to_contain_text("B 1 at 170 ms")
    epsc = runs["strong"]["B"].epsc.values[:, 1]
    assert epsc.max() > 0.1
    assert plotted(tab, "epsc")[1] == pytest.approx(epsc, abs=np.ptp(epsc) / 500)

    drag(tab, pixel(tab, "drive", 80, 3), pixel(tab, "drive", 120, 3))
    for chart in ("raster-1", "epsc"):
        assert x_range(tab, chart) == pytest.approx([80, 120], abs=1)
    tab.click("#play")
    expect(tab.locator("#clock")).to_have_text("200 ms")
    expect(tab.locator("#play")).to_have_text("Play")
