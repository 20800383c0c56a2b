import json

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.cli.main import main
from dynalyze.formats.netcdf import read_netcdf
from dynalyze.neuro.tongue_ranges import firing_at
from dynalyze.sweeps.tongue import tongue

# z' = (1 + i - |z|²) z + a·exp(iwt), which is autonomous in the frame that turns with the forcing.
LANDAU = dz.Model(
    {"x": "growth*x - y + a*cos(angle)", "y": "growth*y + x + a*sin(angle)"},
    {"a": 0, "w": 1},
    {"growth": "1 - x**2 - y**2", "angle": "w*t"},
    {"x": 1},
)
NAMES = dict(frequency="w", amplitude="a", period="2*pi/w")


def test_the_edges_and_the_prediction_in_closed_form(tmp_path):
    found = tongue(LANDAU, np.linspace(0.7, 1.3, 10), [0.15, 0.25], cycles=64, workers=1, **NAMES)
    assert [edge.kind for edge in found.edges] == ["cycle_fold"] * 2
    for edge in found.edges:
        w, a = edge.values.T
        # With u = |z|², locking needs u·((1 - u)² + (w - 1)²) = a², which has a double root at a fold.
        u = (2 + np.sqrt(1 - 3 * (w - 1) ** 2)) / 3
        np.testing.assert_allclose(a**2, u * ((1 - u) ** 2 + (w - 1) ** 2), rtol=1e-4)
    assert found.tip == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(found.slopes, [-1, 1], rtol=1e-3)
    assert len(found.borders) == 4 and found.mismatch <= 0.5
    stored = read_netcdf(found.save(tmp_path / "tongue.nc"), "tongue")
    np.testing.assert_array_equal(stored["edge1"]["w"], found.edges[0].values[:, 0])
    assert "continued fold of cycles" in [text.get_text() for text in found.plot().get_legend().texts]


def test_the_interneurons_edges_match_the_map_and_the_phase_response():
    cell = firing_at(dz.cells.interneuron(), 40)
    found = tongue(cell, np.arange(36.5, 44), [0.04, 0.12], cycles=128, workers=1)
    assert len(found.borders) == 4 and found.mismatch <= 1
    assert found.tip == pytest.approx(40, rel=1e-5)
    weak = sorted(point.value for edge in found.edges for point in edge.at(0.012))
    np.testing.assert_allclose((np.array(weak) - found.tip) / 0.012, found.slopes, rtol=0.01)


def test_a_period_doubling_edge_is_where_the_multiplier_is_minus_one():
    # A damped Mathieu oscillator, kept spiking once a cycle by a direct drive.
    model = dz.Model(
        {"x": "y", "y": "-0.2*y - (1 + a*cos(w*t))*x - 0.01*x**3 + 0.1*sin(w*t)"}, {"a": 0, "w": 2}
    )
    found = tongue(
        model, np.linspace(1.5, 2.5, 9), [0.3, 0.7], cycles=128, workers=1, spike_level=0.0, **NAMES
    )
    (edge,) = found.edges
    assert edge.kind == "period_doubling" and found.tip is None and found.mismatch <= 1
    assert edge.values[:, 1].min() == pytest.approx(0.4, rel=0.02)  # twice the damping


def test_the_leaky_cells_edges_in_closed_form():
    model = dz.Model(
        {"v": "1.6 - v + a*sin(w*t)"}, {"a": 0, "w": 6}, threshold="v > 1", reset={"v": 0}, initial={"v": 0}
    )
    found = tongue(model, np.linspace(5.8, 7.2, 8), [0.2, 0.4], cycles=256, workers=1, **NAMES)
    assert [edge.kind for edge in found.edges] == ["cycle_fold"] * 2 and found.mismatch <= 1
    for edge in found.edges:
        w, a = edge.values.T
        np.testing.assert_allclose(a, np.abs(1 / -np.expm1(-2 * np.pi / w) - 1.6) * np.hypot(1, w), rtol=1e-6)
    assert found.tip == pytest.approx(2 * np.pi / np.log(1.6 / 0.6), rel=1e-6)


def test_a_cell_with_a_refractory_time_has_edges(tmp_path, capsys):
    with pytest.raises(SystemExit) as exit:
        main(["tongue", "lif", "--grid", "9", "2", "--workers", "1", "--json", "--out", str(tmp_path)])
    assert exit.value.code == 0 and (tmp_path / "tongue.png").exists()
    weak = json.loads(capsys.readouterr().out)["rows"][0]  # at the stronger forcing one edge has grazed
    ((low, high),), (left, right) = weak["simulated"], weak["continued"]
    assert left <= low <= 40 <= high <= right


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(frequencies=[1]), "two or more"),
        (dict(amplitudes=[-1, 1]), "negative"),
        (dict(ratio=(1, 9)), "up to 8 cycles"),
        (dict(period="pi/w"), "do not repeat"),
        (dict(frequency="omega"), "no parameter 'omega'"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(dz.DynalyzeError, match=cause):
        tongue(LANDAU, **{"frequencies": [1, 2], "amplitudes": [1, 2], **NAMES, **options})
