import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import dynalyze as dz
from dynalyze.bifurcation.equilibria.subthreshold import below_threshold
from dynalyze.plotting.labels import add_label
from dynalyze.plotting.readings import plot_fi_curve


def drawn(ax, style, colour=None):
    lines = [l for l in ax.lines if l.get_linestyle() == style and colour in (None, l.get_color())]
    return np.concatenate([line.get_xydata() for line in lines]).T


def labels(ax):
    ax.figure.canvas.draw()
    return [text for text in ax.texts if text.get_visible()]


def assert_apart(ax):
    boxes = [text.get_window_extent() for text in labels(ax)]
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)
    boxes += [ax.get_legend().get_window_extent()] if ax.get_legend() else []
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_stable_lines_are_solid_and_unstable_ones_dashed(diagram):
    ax = diagram.plot()
    assert drawn(ax, "-", "black")[0].max() == pytest.approx(0, abs=1e-9)
    assert drawn(ax, "--", "black")[0].min() == pytest.approx(0, abs=1e-9)
    for style, side in (("-", 1), ("--", -1)):
        mu, x = drawn(ax, style, "#0072B2")
        assert mu == pytest.approx(x**4 - x**2, abs=3e-3)
        assert (side * (x**2 - 0.5) > -1e-3).all()
        assert x.min() == pytest.approx(-x.max(), abs=1e-3)  # minima and maxima
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mu (1/ms)", "x (mV)")
    assert {text.get_text() for text in labels(ax)} == {"subcritical Hopf", "fold of cycles"}
    assert_apart(ax)


def test_unknown_stability_is_dotted(diagram):
    branch = diagram.branches[0]
    stable = [None if value > 0.2 else s for value, s in zip(branch.values, branch.stable, strict=True)]
    mu, _ = drawn(replace(branch, stable=stable).plot(), ":")
    assert mu.min() > 0.2
    assert mu.max() == 0.5


def test_a_derived_height_uses_each_rows_own_parameter(diagram):
    mu, growth = drawn(diagram.plot(y="growth"), "-", "black")
    assert growth == pytest.approx(mu)
    assert drawn(diagram.plot(y="growth"), "-", "#0072B2")[1] == pytest.approx(0, abs=1e-3)


def test_the_period_as_height(diagram):
    ax = diagram.plot(y="period")
    assert drawn(ax, "-")[1] == pytest.approx(2 * np.pi, rel=1e-5)
    assert ax.get_ylabel() == "period (ms)"
    assert len(labels(ax)) == 2


def test_labels_are_renamed_by_point_by_kind_or_by_function(diagram, bautin):
    hopf = dz.equilibria(bautin, "mu", (-1, 1)).points[0]  # not the diagram's own object
    for choice, expected in [
        ({hopf: "HBP_L (Hopf)"}, {"HBP_L (Hopf)", "fold of cycles"}),
        ({"cycle_fold": "LPC", "hopf": None}, {"LPC"}),
        (lambda point: f"{abs(point.value):.2f}", {"0.00", "0.25"}),
        (False, set()),
    ]:
        assert {text.get_text() for text in labels(diagram.plot(labels=choice))} == expected


def test_only_points_that_bound_a_regime_are_labelled_by_default():
    """Rest is lost at mu = 0, so the Hopf point at 0.5 changes no attractor."""
    model = dz.Model(
        {"x": "mu*x - y - x**3", "y": "x", "u": "(mu - 0.5)*u - 3*v + u**3", "v": "3*u"}, {"mu": -1}
    )
    result = dz.equilibria(model, "mu", (-1, 1))
    whole = dz.Diagram(model, "mu", (-1, 1), [result])
    assert [text.get_text() for text in labels(whole.plot())] == ["supercritical Hopf"]
    assert len(labels(whole.plot(labels="all"))) == len(labels(result.plot())) == 2
    assert len(labels(whole.plot(labels={"hopf": "H"}))) == 2


def test_simulated_attractors_are_drawn_at_their_extremes(torus):
    ax = torus.plot(y="r2")
    mu, r2 = next(line for line in ax.lines if line.get_label() == "irregular motion").get_data()
    assert len(mu) == 2 * len(torus.simulated)
    assert r2 == pytest.approx(0.5 + (0.25 + mu) ** 0.5, rel=1e-2)


def test_the_height_fits_a_limited_view(diagram):
    ax = diagram.plot(y="r2", xlim=(-0.1, 0.11))
    assert ax.get_xlim() == (-0.1, 0.11)
    assert 1.1 < ax.get_ylim()[1] < 1.25  # r² is 1.1 at mu = 0.11, and 1.37 at the end of the range
    assert [text.get_text() for text in labels(ax)] == ["subcritical Hopf"]


def test_a_tail_to_infinity_does_not_flatten_the_rest():
    branch = dz.equilibria(dz.Model({"x": "1 - p*x"}, {"p": 1}, initial={"x": 1}), "p", (-1, 2))
    assert branch.states.max() > 1e3
    assert branch.plot().get_ylim()[1] < 30


def test_a_hopf_curve_shows_its_criticality(hopf_curve):
    ax = hopf_curve.plot()
    assert [drawn(ax, "-")[1].min(), drawn(ax, "-")[1].max()] == pytest.approx([-1, 0], abs=1e-7)
    assert [drawn(ax, "--")[1].min(), drawn(ax, "--")[1].max()] == pytest.approx([0, 1.2], abs=1e-7)
    hopf_curve.plot(ax)
    assert sorted(t.get_text() for t in ax.get_legend().get_texts()) == [
        "subcritical Hopf",
        "supercritical Hopf",
    ]


def test_a_full_trajectory_lies_over_the_diagram_of_its_fast_part():
    full = dz.Model({"v": "v - v**3/3 - w", "w": "0.001*v"}, initial={"v": 2, "w": -0.6})
    ax = dz.equilibria(full.frozen("w"), "w", (-1, 1)).plot(trajectory=dz.simulate(full, 4000, dt=2))
    w, v = next(line for line in ax.lines if line.get_label() == "trajectory").get_data()
    assert np.ptp(v) > 3.9
    assert np.median(np.abs(v - v**3 / 3 - w)) < 2e-3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": "xx"}, "Unknown name"),
        ({"y": 3}, "y must be"),
        ({"labels": {"hopff": "H"}}, "Did you mean 'hopf'"),
        ({"labels": "key"}, "labels takes"),
        ({"xlim": (1, 1)}, "xlim"),
        ({"trajectory": [1, 2]}, "dz.simulate"),
        ({"y": "period"}, "no orbits"),
    ],
)
def test_bad_options_are_named_before_a_figure_opens(diagram, options, words):
    with pytest.raises(dz.DynalyzeError, match=words):
        diagram.branches[0].plot(**options)
    assert not pyplot.get_fignums()


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.01, 0.1]), st.sampled_from([0.0, 0.5, 1.0]))
def test_labels_of_a_dense_cluster_stay_apart_when_the_figure_is_resized(seed, spread, centre):
    figure, ax = pyplot.subplots(figsize=(7, 5))
    places = (centre + spread * np.random.default_rng(seed).normal(size=(20, 2))).clip(0, 1)
    for number, place in enumerate(places):
        add_label(ax, *place, f"point {number}")
    assert len(labels(ax)) == 20
    assert_apart(ax)
    figure.set_size_inches(3, 2)
    assert_apart(ax)
    pyplot.close(figure)


def test_equal_labels_at_one_place_are_counted_until_a_zoom_parts_them():
    ax = pyplot.subplots()[1]
    for offset in (0, 1e-3, 2e-3):
        add_label(ax, 0.5 + offset, 0.5, "fold")
    assert [text.get_text() for text in labels(ax)] == ["fold ×3"]
    ax.set_xlim(0.499, 0.503)
    assert [text.get_text() for text in labels(ax)] == ["fold"] * 3


def test_the_rate_and_its_band(diagram):
    curve = diagram.fi_curve()
    ax = plot_fi_curve(curve, band=True)
    assert drawn(ax, "-")[1] == pytest.approx(1000 / (2 * np.pi), rel=1e-5)
    assert (ax.patches[0].get_y(), ax.patches[0].get_height()) == (30, 70)
    assert "fold of cycles, class 2" in [text.get_text() for text in labels(ax)]
    with pytest.raises(dz.DynalyzeError, match="needs rates in Hz"):
        plot_fi_curve(replace(curve, unit="per unit time"), band=True)


def test_the_phase_response_of_a_circle_is_a_sine(diagram):
    ax = dz.phase_response(diagram.at(0.11)[-1]).plot()
    phase, advance = ax.lines[-1].get_data()
    assert advance == pytest.approx(-np.sin(2 * np.pi * phase) / 1.1**0.5, abs=2e-3)
    assert "ms per mV" in ax.get_ylabel()


def test_a_leaky_integrator_is_drawn_up_to_its_rheobase():
    cell = dz.cells.lif()
    p = cell.parameters
    branch = below_threshold(cell, "I", (-1, 9))
    assert branch.values.max() == pytest.approx((p["v_th"] - p["v_rest"]) / p["R"], abs=2e-5)
    assert branch.stop.reason == "threshold"
