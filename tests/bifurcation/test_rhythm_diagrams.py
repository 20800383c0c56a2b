"""Whole diagrams of models with resets, forcing, turning angles, broken symmetry and many states."""

import math

import pytest
from known import DYNAMICS, dynamics_diagram, dynamics_faults

import dynalyze as dz

FAMILIES = ("reset", "forced", "rotation", "global", "large")
LONG = (
    "adex-current",
    "adex-reset-voltage",
    "forced-lif",
    "forced-stuart-landau",
    "brusselator-chain",
    "goodwin-chain",
)
CASES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in LONG))
    for name, case in DYNAMICS.items()
    if case["family"] in FAMILIES
]


@pytest.mark.parametrize("name", CASES)
def test_known_points_orbits_and_curves(name):
    assert dynamics_faults(DYNAMICS[name], dynamics_diagram(name)) == []


def test_rates_of_cells_without_a_resolved_spike():
    theta = dz.fi_curve(dynamics_diagram("theta-neuron"))
    assert theta.excitability == 1 and theta([-0.5, 0.81]) == pytest.approx([0, 0.9 / math.pi], rel=1e-3)
    leaky = dz.fi_curve(dynamics_diagram("lif-refractory"))
    assert leaky.excitability == 1 and leaky(2.0) == pytest.approx(1 / (2 + 10 * math.log(2)), rel=1e-3)
    assert dz.fi_curve(dynamics_diagram("resonate-and-fire")).excitability == 2


def test_a_forced_diagram_reopens_with_its_forcing(tmp_path):
    opened = dz.open(dynamics_diagram("duffing-resonance").save(tmp_path / "forced.nc"))
    assert [a.period for a in opened.attractors(1.35)] == pytest.approx([2 * math.pi / 1.35] * 2)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (dz.Model({"v": "I - v"}, {"I": 2}, threshold="v > 1", reset={"v": 1.5}), "without end"),
        (dz.Model({"v": "I - v + exp(-t)"}, {"I": 2}), "no period"),
    ],
)
def test_what_has_no_rhythm_is_refused_by_cause(model, words):
    with pytest.raises(dz.DynalyzeError, match=words):
        dz.diagram(model, "I", (0, 3))


@pytest.mark.parametrize(
    "cell", ["lif", *(pytest.param(c, marks=pytest.mark.slow) for c in ("adex", "izhikevich", "pl-lif"))]
)
def test_the_command_draws_the_library_cells_with_resets(cli, tmp_path, cell):
    status, out, _ = cli("diagram", cell, "--out", tmp_path)
    assert status == 0 and "oscillation" in out and (tmp_path / "diagram.png").exists()
