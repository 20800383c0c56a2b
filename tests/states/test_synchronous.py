"""Transverse multipliers against known values, and against the networks that they stand for."""

import numpy as np
import pytest

import dynalyze as dz
import network
from benchmarks.network_states import CASES, errors, solved
from dynalyze.errors import DynalyzeError
from network.analysis.network_files import network_from


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["state"] == "synchronous"])
def test_known_networks(name):
    assert {what: error for what, error in errors(CASES[name], solved(CASES[name])) if not error <= 1} == {}


def test_the_multiplier_of_three_cells_without_autapses_is_the_full_networks():
    net = network.Network({"g": 0.1})
    net.add("I", dz.cells.interneuron(), 3, parameters={"I_assemble": 1.0})
    net.connect("I", "I", dz.cells.gaba(), g="g")
    (state,) = network.synchronous(net, "g", (0.05, 0.15)).at(0.1)
    start = {name: np.full(3, state.orbit.state[f"{name}_I"]) for name in "Vhn"}
    start["V"][0] += 1e-3
    nudged = network.Network()
    nudged.add("I", dz.cells.interneuron(), 3, parameters={"I_assemble": 1.0}, initial=start)
    nudged.connect("I", "I", dz.cells.gaba().with_initial(y=state.orbit.state["y_GABA_I"]), g=0.1)
    trains = nudged.run(duration=6.5 * state.period, dt=0.005, variables=[])["I"].spike_trains
    lags = np.asarray(trains[0][:6]) - trains[1][:6]
    assert abs(lags[4] / lags[3]) == pytest.approx(state.transverse["I"], rel=0.01)


@pytest.mark.parametrize(("size", "autapses", "t_ref"), [(2, False, 0), (3, True, 0), (3, False, 2)])
def test_with_resets_and_event_driven_synapses_it_is_that_of_the_full_equations(size, autapses, t_ref):
    net = network.Network({"g": -0.2})
    net.add("I", dz.cells.lif(), size, parameters={"I": 3, "t_ref": t_ref})
    net.connect("I", "I", network.exponential_synapse(6), g="g", autapses=autapses)
    (state,) = network.synchronous(net, "g", (-0.3, -0.1)).at(-0.2)

    cells = range(size)
    equations = {f"v{i}": f"(-70 - v{i} + 10*(3 - 0.2*y{i}))/20" for i in cells}
    equations |= {f"y{i}": f"-y{i}/6" for i in cells}
    kicks = [{f"y{j}": f"y{j} + 1" for j in cells if autapses or j != i} for i in cells]
    events = [dz.Event(f"v{i} > -50", {f"v{i}": -70, **kicks[i]}, refractory=t_ref) for i in cells]
    v, y = state.orbit.sample(state.orbit.spike_times[:1] + state.period / 2)[0]
    growth = []
    for nudge in (1e-5, -1e-5):
        start = {f"v{i}": v + (nudge if i == 0 else 1e-11 * i) for i in cells} | {f"y{i}": y for i in cells}
        times = dz.simulate(dz.Model(equations, initial=start, events=events), 5 * state.period).event_times
        lags = times[0][:5] - times[1][:5]
        growth.append(lags[4] / lags[3])
    assert np.diff(times[1])[-1] == pytest.approx(state.period, rel=1e-5)
    assert state.transverse["I"] == pytest.approx(max(growth), rel=2e-3)
    assert state.stable == (max(growth) < 1)


def test_a_transverse_curve_holds_the_points_that_one_parameter_finds():
    net = network_from(CASES["wang-buzsaki-fast-synapse"])
    (point,) = network.synchronous(net, "I_app", (0.8, 1.2)).points
    last = dz.curve(point, "beta", (0.5, 0.6)).rows[-1]
    (again,) = network.synchronous(net.with_parameters(I_app=last.value), "beta", (0.5, 0.7)).points
    assert last.parameters["beta"] == 0.6 and again.value == pytest.approx(0.6, rel=1e-3)


def test_pulses_at_the_instant_of_the_spike_are_refused():
    net = network.Network({"g": -0.1})
    net.add("I", dz.cells.izhikevich(), 5, parameters={"I": 10})
    net.connect("I", "I", g="g")
    with pytest.raises(DynalyzeError, match="no multiplier"):
        network.synchronous(net, "g", (-0.2, -0.1))
