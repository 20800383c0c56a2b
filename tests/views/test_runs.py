from dataclasses import replace

import numpy as np
import pytest

import dynalyze as dz
import network
from network.analysis.explorer import _describe, run_to_html
from network.analysis.overlay import cell_diagram, plot_run


def test_cells_at_rest_lie_on_their_branch_of_equilibria():
    circuit = network.Network(settle=400)
    circuit.add("A", dz.cells.lif(), 4, parameters={"I": [0.0, 0.5, 1.0, 1.5], "R": 8.0})
    ax = plot_run(circuit.run(duration=20))
    current, voltage = ax.collections[0].get_offsets().T
    assert set(np.round(current, 9)) == {0, 0.5, 1, 1.5}
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(-70 + 8 * x)  # the run's R, not the model's
    assert np.asarray(voltage) == pytest.approx(np.interp(current, np.sort(x), np.sort(y)), abs=1e-4)


def test_two_runs_share_a_diagram_that_holds_all_their_input(runs):
    ax = plot_run(runs, "A")
    assert [dots.get_offsets()[:, 0].max() for dots in ax.collections] == pytest.approx([5, 2.5])
    assert ax.get_xlim()[1] > 5
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(runs)


def test_a_stored_run_takes_the_diagram_of_the_original(runs, tmp_path):
    diagram = cell_diagram([runs["strong"]["A"]])
    stored = network.open_run(runs["strong"].save(tmp_path / "run.nc"))
    assert cell_diagram([stored["A"]], diagram) is diagram


def test_a_run_is_opened_or_its_opener_is_named(runs, tmp_path):
    try:
        assert dz.open(runs["strong"].save(tmp_path / "run.nc"))["A"].size == 5
    except dz.DynalyzeError as error:
        assert "network.open_run" in str(error)


def test_what_does_not_belong_on_one_diagram_is_refused(runs, diagram):
    run = runs["strong"]
    leakier = replace(run["A"], parameters={**run["A"].parameters, "R": 5.0})
    other = replace(run, populations={**run, "A": leakier})
    unrecorded = replace(run, populations={"A": replace(run["A"], traces=run["A"].traces[["v"]])})
    for show in (plot_run, run_to_html):
        with pytest.raises(dz.DynalyzeError, match="cells of A differ"):
            show({"a": run, "b": other})
        with pytest.raises(dz.DynalyzeError, match="i_assemble of A is not in this run"):
            show(unrecorded)
    with pytest.raises(dz.DynalyzeError, match="not a diagram in I of the cells of A"):
        plot_run(run, diagram=diagram)


def test_a_page_stays_under_15_mb_even_if_nothing_compresses(runs):
    random, run = np.random.default_rng(0), runs["strong"]
    traces = run["A"].traces[["v", "i_assemble", "epsc", "ipsc"]]
    traces = traces.reindex(time=np.arange(3200.0), cell=np.arange(250))
    traces = traces.map(lambda values: values.copy(data=random.uniform(size=values.shape)))
    spikes = dict(
        spike_cells=random.integers(250, size=250_000), spike_times=np.sort(random.uniform(0, 3200, 250_000))
    )
    noise = replace(
        run, duration=3200.0, populations={"A": replace(run["A"], size=250, traces=traces, **spikes)}
    )
    assert 8e6 < len(run_to_html({"a": noise, "b": noise}).encode()) < 15e6


def test_the_command_shows_stored_runs(cli, runs, tmp_path):
    path = runs["strong"].save(tmp_path / "control.nc")
    assert cli("explore-network", "--run", path, "--out", tmp_path)[0] == 0
    assert "<title>control</title>" in (tmp_path / "network.html").read_text(encoding="utf-8")
    assert "do not apply" in cli("explore-network", "--run", path, "--noise-db", 50, "--out", tmp_path)[2]


def test_a_run_is_drawn_against_the_voltage_that_it_recorded(tmp_path):
    net = network.Network()
    net.add("E", dz.cells.pyramidal(), 2, voltage="Vd", parameters={"I_assemble": 2})
    run = dz.open(net.run(duration=30).save(tmp_path / "run.nc"))
    branch = dz.equilibria(dz.cells.pyramidal(), "I_assemble", (0, 5))
    assert run["E"].voltage == "Vd" and run.plot(diagram=branch).get_ylabel().startswith("Vd")


def test_a_source_of_spikes_is_left_out_and_a_continued_run_keeps_its_times():
    net = network.Network()
    net.add("X", network.Poisson(50), 4)
    net.add("A", dz.cells.lif(), 2)
    net.connect("X", "A", network.exponential_synapse(5.0, V_rev=0.0), g=0.01)
    run = net.run(duration=30, initial=net.run(duration=20))
    assert run.plot().get_title("left").startswith("A: ")
    data = _describe({"run": run}, {})
    assert ([population["name"] for population in data["populations"]], data["span"]) == (["A"], [20, 50])
    with pytest.raises(dz.DynalyzeError, match="no input current"):
        run.plot("X")
