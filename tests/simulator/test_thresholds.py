"""One meaning for a threshold: alone, on both back ends, and in Brian2 itself from the same text."""

import brian2
import numpy as np
import pytest

import dynalyze as dz
from network import Network, Spikes

both = pytest.mark.parametrize("backend", ["native", "brian2"])
DT, DURATION = 0.02, 26
LEAK = "dv/dt = (2 - v)/(10*ms) : 1"
HELD, WITH_K, WITH_W = f"{LEAK} (unless refractory)", f"{LEAK}\nk : 1", f"{LEAK}\ndw/dt = 1/(4.5*ms) : 1"
RISE = 10 * np.log(2)

# The equations, the other arguments of a NeuronGroup, the starting values, and the first spikes.
CASES = {
    "reset": (LEAK, dict(threshold="v > 1", reset="v = 0"), {}, [RISE, 2 * RISE]),
    "from above": (LEAK, dict(threshold="v > 1", reset="v = 0"), {"v": 1.5}, [0, RISE]),
    "held": (HELD, dict(threshold="v > 1", reset="v = 0", refractory="2*ms"), {}, [RISE, 2 * RISE + 2]),
    "no reset": (LEAK, dict(threshold="v > 1", refractory="3*ms"), {}, [RISE, RISE + 3]),
    "not held": (LEAK, dict(threshold="v > 1", reset="v = 0", refractory="8*ms"), {}, [RISE, RISE + 8]),
    "time": (LEAK, dict(threshold="v > 0.5 and t > 10*ms", reset="v = 0"), {}, [10, 10 + 10 * np.log(4 / 3)]),
    "flag on its edge": (WITH_K, dict(threshold="v > 1 and k >= 1", reset="v = 0"), {"k": 1}, [RISE]),
    "flag down": (WITH_K, dict(threshold="v > 1 and k >= 1", reset="v = 0"), {"k": 0}, []),
    "either": (WITH_W, dict(threshold="v > 1 or w > 1", reset="v = 0.5; w = 0"), {}, [4.5]),
    "twice at once": (LEAK, dict(threshold="v > 1", reset="v -= 1"), {"v": 2.5}, [0, 0]),
    "once": (LEAK, dict(threshold="v > 1", refractory="v > 1"), {}, [RISE]),
    "once from above": (LEAK, dict(threshold="v > 1", refractory="v > 1"), {"v": 1.5}, [0]),
    "hysteresis": (
        WITH_W,
        dict(threshold="v > 1", reset="v = 0.8; w = 0", refractory="w < 1"),
        {},
        [RISE, RISE + 4.5],
    ),
}


def in_network(model, backend, duration=DURATION, dt=DT, **options):
    net = Network()
    net.add("cell", model, 1, **options)
    return net.run(duration=duration, dt=dt, backend=backend, variables=[])["cell"].spike_times


@pytest.mark.filterwarnings("ignore:::brian2", "ignore:::pyparsing")
@pytest.mark.parametrize("case", CASES)
def test_the_same_text_gives_the_same_spikes_everywhere(case, monkeypatch):
    equations, options, initial, first = CASES[case]
    model = dz.Model.from_brian2(equations, initial=initial, **options)
    alone = dz.simulate(model, DURATION).spike_times
    assert alone[: max(len(first), 1)] == pytest.approx(first, abs=1e-5)
    assert in_network(model, "native") == pytest.approx(alone, abs=1e-5)

    monkeypatch.setitem(brian2.prefs, "codegen.target", "numpy")
    group = brian2.NeuronGroup(1, equations, method="rk4", dt=DT * brian2.ms, **options)
    group.set_states(initial)
    brian2.Network(group, monitor := brian2.SpikeMonitor(group)).run(DURATION * brian2.ms, namespace={})
    for stepped in (in_network(model, "brian2"), monitor.t_[:] * 1000):
        # These two reset at the end of a step, so each interval may be off by one.
        assert len(stepped) == len(alone)
        assert np.all(abs(stepped - alone) <= DT * (1.001 + np.arange(len(alone))))


@both
def test_a_spike_condition_keeps_its_logic(backend):
    cell = dz.Model({"V": "cos(t)", "k": 0}, initial={"k": 1})
    found = in_network(cell, backend, 8, spike="V > 0.5 and t > 1 and k >= 1")
    assert found == pytest.approx([1, 2 * np.pi + np.pi / 6], abs=1.001 * DT)


@both
def test_a_flag_fires_as_its_condition_says(backend):
    counted = {"reached": "f >= 1", "hit": "f == 1", "passed": "v == 0.7"}
    events = [dz.Event(condition, {name: f"{name} + 1"}) for name, condition in counted.items()]
    events.append(dz.Event("v > 1", {"f": "value"}))
    cell = dz.Model({"v": 1, "f": 0, **dict.fromkeys(counted, 0)}, {"value": 1}, events=events)
    net = Network()
    net.add("cells", cell, 2, parameters={"value": [1, 2]})
    cells = net.run(duration=3, dt=0.125, backend=backend, variables=list(counted))["cells"]
    assert [list(cells[name][-1]) for name in counted] == [[1, 1], [1, 0], [1, 1]]


@both
def test_a_kick_over_an_equality_does_not_fire_it(backend):
    net = Network()
    net.add("clock", dz.Model({"v": 1}, initial={"v": -1}), 1)
    net.add("cells", dz.Model({"f": 0}), 2, spike="f == 1")
    net.connect("clock", "cells", g=1, weight=np.array([[1, 2]]))
    assert list(net.run(duration=3, dt=0.125, backend=backend)["cells"].spike_cells) == [0]


@both
@pytest.mark.filterwarnings("ignore:The event on v")
def test_crossings_do_not_fire_at_the_start(backend, tmp_path):
    above = dz.Model({"v": 1}, initial={"v": 2}, events=[dz.Event("v > 1", {"v": 0})])
    (tmp_path / "clock.ode").write_text("x'=1\nglobal 1 t {x=0}\ndone\n")
    for model in (above, dz.load(tmp_path / "clock.ode")):
        assert len(in_network(model, backend, 1)) == len(dz.simulate(model, 1).spike_times) == 0


@both
def test_a_refractory_condition_stops_kicks_as_in_brian2(backend):
    equations = "dv/dt = 0/ms : 1 (unless refractory)\ndw/dt = 1/ms : 1"
    options = dict(threshold="v > 1", reset="v = 0; w = 0", refractory="w < 2.5", initial={"w": 9})
    net = Network()
    net.add("X", Spikes([np.arange(8)]))
    net.add("cell", dz.Model.from_brian2(equations, **options), 1)
    net.connect("X", "cell", g=0.6)
    found = net.run(duration=8, dt=0.1, backend=backend)["cell"].spike_times
    assert found == pytest.approx([1.1, 5.1], abs=0.1)


@both
def test_brian2s_cell_numbers_are_filled_in(backend):
    net = Network()
    net.add("cells", dz.Model.from_brian2("dv/dt = (i + 1)/N/ms : 1", threshold="v > 1", reset="v = -9"), 4)
    found = net.run(duration=5, backend=backend)["cells"].spike_trains
    assert np.concatenate(found) == pytest.approx([4, 2, 4 / 3, 1])


@both
def test_functions_keep_their_range(backend):
    texts = [
        "asinh(x)",
        "acosh(2 + x**2)",
        "atanh(1e-20*x)",
        "where(x > 0, log(x), sqrt(-x))",
        "atan2(x, -1)",
    ]
    x = np.array([-1e9, -1e-9, 0.5, 1e9])
    net, model = Network(), dz.Model({"x": 0, **{f"y{k}": text for k, text in enumerate(texts)}})
    net.add("cells", model, 4, initial={"x": x})
    cells = net.run(duration=2, dt=1, backend=backend, variables=model.states[1:])["cells"]
    np.testing.assert_allclose(cells.traces.to_array()[:, 1].T, model.rhs({"x": x})[:, 1:], rtol=1e-12)
