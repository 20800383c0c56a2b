"""Both states with simulations: the result, its file and its command."""

import json

import numpy as np
import pytest

import dynalyze as dz
import network
from dynalyze.errors import DynalyzeError
from network.analysis.network_files import read_network
from network.analysis.states.checking import Simulation, disagreement
from network.analysis.states.results import State
from network.analysis.states.storage import open_states

FILE = """
parameter = "J"
range = [10, 200]
parameters = { J = 100 }

[[populations]]
name = "I"
model = "lif"
size = 1000
parameters = { R = 1, v_rest = 0, v_reset = 10, v_th = 20, t_ref = 0, I = 25 }
initial = { v = { Uniform = [10, 20] } }
noise = { v = 0.5 }

[[projections]]
source = "I"
target = "I"
g = "-J/1000"
delay = 2
"""


@pytest.fixture(scope="module")
def found():
    net = network.wang_buzsaki_network(600, spread=0.05)
    return network.diagram(net, "g_syn", (0.01, 0.16), simulations=2, duration=700, dt=0.05)


def test_simulations_lie_on_both_sides_of_the_onset(found):
    (onset,), (before, after) = found.points, found.simulations
    assert before.value < onset.value < after.value and not found.disagreements
    assert before.frequency is None and after.frequency == pytest.approx(onset.frequency, rel=0.15)
    apart, together = found.at(before.value)
    assert before.rates["I"] == pytest.approx(apart.rates["I"], rel=0.02)
    assert together.rates["I"] == pytest.approx(1e3 / together.period)
    assert [ax.get_ylabel() for ax in found.plot().axes] == ["Rate (Hz)", "Rhythm (Hz)", "Synchrony"]


def test_it_is_saved_and_opened(found, tmp_path):
    again = open_states(found.save(tmp_path / "diagram.nc"))
    assert str(again) == str(found) and again.to_dict() == found.to_dict()
    assert np.array_equal(again.simulations[1].spikes["I"], found.simulations[1].spikes["I"])
    for stored, exact in zip(again.at(0.05), found.at(0.05), strict=True):
        assert stored.stable is exact.stable and stored.rates == pytest.approx(exact.rates, rel=0.02)
    again.plot()
    with pytest.raises(DynalyzeError, match="not the network"):
        dz.curve(again.points[0], "beta", (0.05, 0.2))
    curve = dz.curve(found.points[0], "beta", (0.1, 0.102))
    assert np.array_equal(open_states(curve.save(tmp_path / "curve.nc"))["beta"], curve["beta"])
    curve.plot()


@pytest.mark.parametrize(
    ("frequency", "rate", "stable", "words"),
    [(40, 30, True, "may coexist"), (None, 30, False, "no clear rhythm"), (None, 40, True, "over 10%")],
)
def test_a_simulation_that_contradicts_the_theory_says_how(frequency, rate, stable, words):
    run = Simulation(0, {"I": rate}, {"I": 0.5}, frequency)
    assert words in disagreement(run, [State(0, {"I": 30}, stable)], [])
    assert disagreement(run, [State(0, {"I": rate}, frequency is None)], []) is None


def test_a_network_that_neither_theory_reaches_is_refused_with_both_causes():
    net = network.Network({"g": -0.1})
    net.add("I", dz.cells.lif(), 10, parameters={"I": 3})
    net.connect("I", "I", g="g", delay=network.Uniform(1, 2))
    with pytest.raises(DynalyzeError, match=r"fire at one rate.*delays that differ"):
        network.diagram(net, "g", (-0.2, -0.1))


def test_the_command_reads_a_file(tmp_path, cli):
    (file := tmp_path / "net.toml").write_text(FILE)
    words = f"network-diagram {file} --out {tmp_path} --simulations 1 --duration 400 --dt 0.1 --json"
    result = json.loads(cli(*words.split())[1])
    assert result["asynchronous"]["points"][0]["value"] == pytest.approx(37.2394, rel=1e-3)
    assert result["synchronous"]["stable"] and not result["notes"] and len(result["simulations"]) == 2
    assert (tmp_path / "network-diagram.png").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("delay", "dely", "Entry 1 of projections has an unknown entry 'dely'.*delay"),
        ('g = "-J/1000"', "", "lacks an entry"),
        ("[10, 20]", "[10]", "Uniform lacks an entry"),
        ("[[projections]]", "[projections]", "list of tables"),
        ("size = 1000", "size = ", "line 9"),
        ('"lif"', "3", "must be a dynalyze Model"),
    ],
)
def test_a_faulty_file_is_refused_by_cause(tmp_path, old, new, words):
    (file := tmp_path / "net.toml").write_text(FILE.replace(old, new))
    with pytest.raises(DynalyzeError, match=f"net.toml: .*{words}"):
        read_network(file)
