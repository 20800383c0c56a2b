"""The pages in Chromium. Any console error, and any request but that for the page itself, fails a test."""

import re
import shutil

import numpy as np
import pytest

import dynalyze as dz
from network.analysis.explorer import run_to_html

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
    expect(tab.locator("#diagram .hovertext")).to_contain_text(
        re.compile(r"unstable equilibrium.*mu = 0\.[23]")
    )

    tab.mouse.click(*pixel(tab, "diagram", -0.4, 0))
    expect(tab.locator("#summary b")).to_have_text("stable equilibrium")
    expect(tab.locator("#spectrum-title")).to_have_text("Eigenvalues")
    mu = float(re.search(r"mu = (\S+)", tab.inner_text("#summary"))[1])
    assert mu == pytest.approx(-0.4, abs=0.05)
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
        inputs = [float(number) for number in re.findall(r"input (\S+),", tab.inner_text("#readout"))]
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
