import json

import numpy as np
import pytest
import soundfile

import dynalyze as dz
import network
from dynalyze.cli.main import main
from dynalyze.formats.netcdf import read_netcdf
from network.analysis.plane_region import firing_region, in_plane, rate_map
from network.analysis.planes import conductance_planes
from network.analysis.prediction import Inputs, predict
from network.auditory.sound import Sound
from network.simulator.circuits import Network
from network.study.fig3 import fig3

# Strong enough to take the interneurons past HBP_R.
SETTINGS = {"n_E": 8, "n_I": 4, "A_I": 40.0}


@pytest.fixture(scope="module")
def clip():
    speech = network.load_sound()
    return Sound(speech.samples[: int(0.61 * speech.rate)], speech.rate, "clip")


def steady_rate(model):
    return 1000 / np.diff(dz.simulate(model, 1500, rtol=1e-9).spike_times)[-1]


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as exit:
        main(["fig3", *map(str, arguments)])
    return exit.value.code, *capsys.readouterr()


def test_the_streamed_figures_equal_those_of_a_whole_run(clip):
    result = fig3(clip, 50, cortex=SETTINGS, seed=3, keep_inputs=True)
    run = network.auditory_cortex(**SETTINGS).run(network.thalamic_drive(clip, 50, 3), seed=3)
    for name, (left, right) in {"E": (0.778958957, 67.74279128), "I": (0.160086327, 25.12940947)}.items():
        data, current = result.populations[name].sel(condition="noisy"), run[name].i_assemble.values
        places = [current < left, (current >= left) & (current <= right), current > right]
        np.testing.assert_allclose(data["share"], np.mean(places, axis=(1, 2)))
        assert data["distribution"][data["level_to"] < left + 1e-6].sum() == pytest.approx(places[0].mean())
        np.testing.assert_allclose(data["mean_i_assemble"], current.mean(axis=0))
        np.testing.assert_allclose(data["ipsc"], run[name].ipsc.mean("cell"), atol=1e-12)
        np.testing.assert_allclose(data["rate"], run[name].rates)
        inputs = result.inputs[name].sel(condition="noisy")
        np.testing.assert_allclose(inputs["i_assemble"], current[:600].reshape(24, 25, -1).mean(1), atol=1e-4)
        assert inputs["spikes"].sum() == (run[name].spike_times < 600).sum()
    assert data["share"].min() > 0.02
    kinds = [edge["kind"] for name in "EI" for edge in result.edges(name).values()]
    assert kinds == ["fold (SNIC)", "subcritical Hopf", "fold (SNIC)", "supercritical Hopf"]


def test_the_plane_gives_each_cell_its_whole_input():
    cortex = network.auditory_cortex(0.4, n_E=8, n_I=4, V_GABA=-80)
    extra = {"E": "Vd", "I": "V"}
    variables = {name: [*Inputs.variables, voltage] for name, voltage in extra.items()}
    run = cortex.run(0.8, duration=50, bin=0.025, variables=variables)
    for name, cells in run.items():
        inputs = Inputs(cells.model, cortex.parameters, cells.size)
        inputs.add(cells.traces)
        path, first = inputs.result(cells.duration), cells.traces.isel(cell=0)
        model = in_plane(cells.model)
        assert path["path_G"].max() > 0.02
        for row in range(0, 2000, 97):
            there = model.with_parameters(G=float(path["path_G"][row]), J=float(path["path_J"][row]))
            current = there.evaluate("I_assemble", {extra[name]: float(first[extra[name]][row])})
            assert current == pytest.approx(float(first["i_assemble"][row]), abs=1e-9)


def test_the_planes_rates_and_curves_agree_with_simulation():
    cell = dz.cells.interneuron()
    model, rates = in_plane(cell), rate_map(cell, 0.05)
    for G, J in [(0.013, 0.4), (0.037, 2.0)]:
        assert rates(G, J) == pytest.approx(steady_rate(model.with_parameters(G=G, J=J)), rel=0.01)
    assert rates(0.037, 0.3) == 0 and np.isnan(rates(0.06, 1))
    region = firing_region(cell, 1.0)
    assert [rate for rate, _ in region.iso_rates] == [30, 100]
    for rate, line in region.iso_rates:
        assert steady_rate(line.at(0.1)[0].model) == pytest.approx(rate, rel=1e-4)
    # A shunt is more leak, so the window's edges, on both sides of the Bogdanov-Takens point, are known.
    for G in (0.2, 0.9):
        on_curves = [point.value for edge in region.edges for point in edge.at(G)]
        for edge in dz.locate_hbp(cell.with_parameters(g_L=0.1 + G)):
            assert np.isclose(edge.value, on_curves, rtol=1e-7).sum() == 1


def test_the_plane_predicts_a_steady_shunted_cell_and_the_diagram_does_not():
    cell, circuit = dz.cells.interneuron(), Network(settle=100)
    circuit.add("I", cell, 2)
    circuit.stimulate("I", "3")
    held_open = dz.Model({"y": "0*V_pre"}, {"V_pre": 0, "V_rev": -75}, initial={"y": 1})
    circuit.connect("I", "I", held_open, g=0.1, connections="one-to-one", kind="inhibitory")
    cells = circuit.run(duration=2000)["I"]
    inputs = Inputs(cell, {"V_AMPA": 0, "V_GABA": -75}, 2)
    inputs.add(cells.traces)
    inputs.add_spikes(cells.spike_cells, cells.spike_times)
    rates = rate_map(cell, 0.101)
    found = predict(inputs.result(cells.duration), rates.slices[0].fi_curve(), rates)
    bias = found["bias"].to_series()
    assert abs(bias["plane"]) < 0.6 and abs(bias["diagram"]) > 5
    assert found["error"].sel(predictor="baseline") == pytest.approx(
        float(found["measured"].std("window").mean())
    )


def test_the_plane_of_any_run_needs_none_of_the_cortexs_names():
    """A cell with its own J and no V_L, held at a steady shunt, in a run that continues another."""
    text = {"v": "stim - 8*(v + 80) - 20*m*(v - 60) - J*n*(v + 90)", "n": "1/(1 + exp((-25 - v)/5)) - n"}
    cell = dz.Model(text, {"stim": 0, "J": 10}, {"m": "1/(1 + exp((-20 - v)/15))"}, {"v": -65})
    circuit = Network()
    circuit.add("cells", cell, 3, input="stim", spike="v > -20", parameters={"stim": [10, 20, 40]})
    held_open = dz.Model({"y": "0*V_pre"}, {"V_pre": 0, "V_rev": -40}, initial={"y": 1})
    circuit.connect("cells", "cells", held_open, g=0.3, connections="one-to-one", kind="excitatory")
    run = circuit.run(duration=400, dt=0.01, initial=circuit.run(duration=30, dt=0.01))
    planes = conductance_planes(run)
    data = planes.predictions["cells"].sel(condition="run")
    assert data["path_J"].values == pytest.approx(10 + 0.3 * 25)
    predicted = data["predicted"].sel(predictor="plane").mean("window").values
    assert predicted == pytest.approx(run["cells"].rates, abs=2.5)
    assert predicted.min() > 100
    assert len(planes.plot().axes) == 3


def test_the_command_writes_what_it_prints(clip, tmp_path, capsys):
    soundfile.write(tmp_path / "a $b$.wav", clip.samples, clip.rate)
    small = ["--set", "n_E=8", "--set", "n_I=4", "--set", "I.g_L=0.2"]
    status, out, _ = command(capsys, tmp_path / "a $b$.wav", *small, "--plane", "--json", "--out", tmp_path)
    printed, stored = json.loads(out), read_netcdf(tmp_path / "fig3.nc", "fig3")
    assert status == 0 and all((tmp_path / name).stat().st_size for name in ("fig3.png", "plane.png"))
    moved = dz.locate_hbp(dz.cells.interneuron().with_parameters(g_L=0.2))[0].value
    assert printed["I"]["HBP_L"]["value"] == stored["I"].attrs["HBP_L"] == pytest.approx(moved)
    assert printed["E"]["noisy"]["below"] == stored["E"]["share"].sel(condition="noisy", place="below")
    error = read_netcdf(tmp_path / "plane.nc")["I"]["error"].sel(condition="clean", predictor="plane")
    assert printed["prediction"]["I"]["clean"]["error"]["plane"] == error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["empty.wav"], "is empty"),
        (["silent.wav"], "is silent"),
        (["cut.wav"], "truncated"),
        (["text.wav"], "not audio"),
        (["brief.wav", "--plane"], "over 200 ms"),
        (["--level-db", "0"], "no input"),
        (["--set", "g_e=1"], "g_E"),
        (["--variant", "printed"], "no firing window"),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause, clip, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("silent.wav", np.zeros(8000), 8000)
    soundfile.write("brief.wav", clip.samples[clip.rate // 10 : clip.rate // 4], clip.rate)
    for name, content in dict(
        empty=b"", text=b"words" * 99, cut=(tmp_path / "brief.wav").read_bytes()[:999]
    ).items():
        (tmp_path / f"{name}.wav").write_bytes(content)
    status, out, err = command(capsys, *arguments)
    assert (status, out, err.count("\n")) == (1, "", 1) and cause in err


def test_ctrl_c_inside_a_diagram_stops_the_figure(monkeypatch, clip):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("dynalyze.bifurcation.orbits.orbit.Orbit.__init__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fig3(clip, cortex=SETTINGS)
