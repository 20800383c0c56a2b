import numpy as np
import pytest

import dynalyze as dz
import network
from network.study.reduced import compare_reduced
from network.study.reduced_figure import draw_reduced

IDENTICAL = {"gain_spread": 0, "voltage_spread": 0}


def test_rest_ends_at_the_interneurons_fold():
    result = compare_reduced("drive", (0, 0.07), points=2, cortex=IDENTICAL | {"A_I": 4.0})
    (fold,) = (point for point in result.diagram.points if point.kind == "fold" and point.state["V_E"] < -60)
    # At rest the synapses are all but closed, so the drive is HBP_L over A_I.
    assert fold.value == pytest.approx(0.160086327 / 4, rel=2e-3)
    assert not result.rates.sel(population="E", source="full").any()
    assert result.rates.sel(population="I", source="full").values.tolist()[0] == 0
    assert result.errors["I"] < 0.01 < result.rates.sel(population="I", source="full")[1]


def test_identical_cells_fire_at_the_continued_rhythms_rate():
    result = compare_reduced("g_E", (0.1, 0.105), drive=1.0, points=2, cortex=IDENTICAL)
    orbit, full = (result.rates.sel(source=source) for source in ("orbit", "full"))
    np.testing.assert_allclose(orbit.sel(population="I") / orbit.sel(population="E"), 1.5)
    np.testing.assert_allclose(full, orbit, rtol=3e-3)
    assert len(result.diagram.cycles) == 1
    assert "2:3" in [text.get_text() for text in draw_reduced([result]).axes[-1].texts]


def ping():
    """The interneurons fire only when the excitatory cells make them."""
    net, cell = network.Network({"tonic": 1.0}), dz.cells.interneuron()
    net.add("E", cell, 8)
    net.add("I", cell, 2)
    net.stimulate("E", "tonic")
    net.connect("E", "I", dz.cells.ampa(), g=0.02)
    net.connect("I", "E", dz.cells.gaba(), g=0.25)
    return net


@pytest.mark.parametrize(
    ("build", "parameter", "span", "values"),
    [
        (network.wang_buzsaki_network, "g_syn", (0, 0.3), [0.02, 0.25]),
        (ping, "tonic", (0, 2), [0.5, 1.7]),
        (network.auditory_cortex, "drive", (0, 0.15), [0.09, 0.14]),
    ],
)
def test_a_diagram_finds_a_networks_rhythm_with_no_help(build, parameter, span, values):
    model = build().reduced()
    diagram = dz.diagram(model, parameter, span)
    for value in values:
        run = dz.simulate(model.with_parameters(**{parameter: value}), 3000, rtol=1e-9)
        voltage = run["V_I"]
        rows = np.flatnonzero((voltage[:-1] <= 0) & (voltage[1:] > 0))[-2:]
        first, last = (np.interp(0, voltage[row : row + 2], run.t[row : row + 2]) for row in rows)
        (regime,) = (regime for regime in diagram.regimes if regime.low < value < regime.high)
        (rhythm,) = diagram.attractors(value)
        assert (regime.kind, rhythm.is_continued) == ("oscillation", True)
        assert rhythm.period == pytest.approx(last - first, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(parameter="g_e"), "g_E"),
        (dict(span=(-1, 1)), "drive"),
        (dict(points=1), "from 2"),
        (dict(cortex={"weights": "rate"}), "uniform weights"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(dz.DynalyzeError, match=cause):
        compare_reduced(**options)
