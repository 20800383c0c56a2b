"""What a network records and reduces to is what it ran: pulses, named parameters and shut synapses."""

import warnings

import numpy as np
import pytest

import dynalyze as dz
import network
from network import Network, Spikes, exponential_synapse

both = pytest.mark.parametrize("backend", ["native", "brian2"])


@both
def test_pulses_count_as_the_current_that_carries_their_charge(backend):
    """In the leaky cell R/tau is 1/2, so 1 mV in 1 ms is 2 nA."""
    net = Network()
    net.add("X", Spikes([np.arange(0.25, 10, 0.5)]))
    net.add("E", dz.cells.lif(), 2, parameters={"I": 1, "R": [10, 20]})
    net.connect("X", "E", g=3)
    net.connect("X", "E", g=1, weight=-0.5, delay=0.1)
    net.add("P", dz.cells.lif(), 300)
    net.poisson_input("P", rate=20_000, g=0.1)
    run = net.run(duration=10, dt=0.05, backend=backend)
    for name, expected in (("epsc", [12, 6]), ("ipsc", [-2, -1]), ("i_assemble", [11, 6])):
        np.testing.assert_allclose(run["E"][name], [expected] * 10)
    assert float(run["P"].i_assemble[1:].mean()) == pytest.approx(4, rel=0.02)


@both
def test_a_synapse_written_into_the_cell_counts_as_one_outside_it(backend):
    inner = {
        "v": "(-65 - v + I - g*v + u*(-80 - v) - a)/10",
        "h": "-h",
        "g": "h - g",
        "u": "-u/3",
        "a": "v/99 - a",
    }
    outer = {"v": "(-65 - v + I - a)/10", "a": "v/99 - a"}
    net = Network()
    net.add("X", Spikes([[1, 2, 5]]))
    for name, equations in (("inner", inner), ("outer", outer)):
        net.add(name, dz.Model(equations, {"I": 1}, initial={"v": -65}), 1)
        net.connect("X", name, g=0.5, on_spike="a")  # the cell's own current, which is not counted
    net.connect("X", "inner", g=0.2, on_spike="h")
    net.connect("X", "inner", g=0.3, on_spike="u")
    net.connect("X", "outer", dz.Model({"h": "-h", "y": "h - y"}, {"V_rev": 0}), g=0.2, on_spike="h")
    net.connect("X", "outer", exponential_synapse(3, -80), g=0.3)
    run = net.run(duration=8, dt=0.1, backend=backend)
    for name in ("epsc", "ipsc", "i_assemble"):
        np.testing.assert_allclose(run["inner"][name], run["outer"][name], atol=1e-10)
        assert abs(run["inner"][name]).max() > 3


def decaying(named, g=1, **cells):
    net = Network(named)
    net.add("E", dz.Model({"v": "I + k"}, {"I": 0, "k": 0}, initial={"v": -1}), 2, **cells)
    synapse = dz.Model(
        {"y": "V_pre/10**30 - y/tau_GABA"}, {"V_pre": 0, "tau_GABA": 8}, initial={"y": 1}, name="GABA"
    )
    net.connect("E", "E", synapse, g=g)
    return net


@both
@pytest.mark.filterwarnings("error::dynalyze.DynalyzeWarning")
def test_a_named_parameter_sets_what_shares_its_name(backend):
    net = decaying({"tau_GABA": 28, "k": -3, "I": -2})
    cells = net.run(duration=2, dt=0.5, bin=0.5, backend=backend)["E"]
    assert cells.epsc[2].values == pytest.approx(np.exp(-1 / 28))
    assert cells.i_drive[2].values == pytest.approx(-2)
    assert cells.v[2].values == pytest.approx(-5, abs=0.02)  # from -1, at the rate I + k + y
    assert [cells.parameters[name] for name in ("tau_GABA_GABA", "k", "I_bias")] == [28, -3, -2]
    assert net.reduced().with_parameters(tau_GABA=4, k=1, I=5).rhs() == pytest.approx([7, -0.25])


def test_a_named_parameter_sets_a_plastic_one():
    net = Network({"U": 0.25, "k": 4})
    net.add("X", Spikes([[0]]))
    net.add("E", dz.Model({"v": "0*k"}, {"k": 1}), 1)
    net.connect(
        "X", "E", g=1, plasticity=network.Plasticity(parameters={"U": 1}, on_pre={"release": "U + k_post"})
    )
    assert net.run(duration=2)["E"].v[1] == 4.25


@pytest.mark.parametrize(
    ("net", "message", "decay"),
    [
        (decaying({"tau_GABA": 1}, g="tau_GABA"), "so the synapse 'GABA' keeps its own tau_GABA", 8),
        (decaying({"tau_gaba": 28}), "tau_gaba changes nothing", 8),
        (decaying({"k": 1}, parameters={"k": [0, 1]}), "does not set the k of the cell of E", 8),
    ],
)
def test_a_named_parameter_that_sets_nothing_draws_a_warning(net, message, decay):
    with pytest.warns(dz.DynalyzeWarning, match=message):
        assert net.run(duration=2, dt=0.5, bin=0.5)["E"].epsc[2].values == pytest.approx(np.exp(-1 / decay))


@pytest.mark.parametrize(
    ("cell", "is_shut"), [("lif", True), ("adex", True), ("izhikevich", False), ("interneuron", False)]
)
def test_a_kinetic_synapse_behind_an_early_reset_draws_a_warning(cell, is_shut):
    net = Network()
    net.add("E", getattr(dz.cells, cell)(), 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net.connect("E", "E", dz.cells.ampa(), g=1)
    assert ["exponential_synapse" in str(warning.message) for warning in caught] == [True] * is_shut


def test_the_reduced_model_follows_identical_cells_through_event_driven_synapses():
    net = Network({"g_EE": 0.2})
    net.add("E", dz.cells.izhikevich(), 4, parameters={"I": 12})
    net.add("I", dz.cells.interneuron(), 3, parameters={"I_assemble": 0.5})
    net.add("L", dz.cells.lif(), 2, parameters={"I": 5})
    net.connect("E", "E", g="g_EE", weight=2)
    net.connect("E", "I", network.nmda(), g=0.05)
    net.connect("E", "I", g=0.5)
    net.connect("I", "E", exponential_synapse(5, -80), g=0.02)
    net.connect("I", "I", exponential_synapse(5, -80), g=0.02, connections="one-to-one")
    net.connect("L", "L", g=9)  # lost in the refractory time
    run = net.with_parameters(g_EE=0.7).run(duration=41, dt=0.001, bin=0.001, variables="v", cells=[0])
    alone = dz.simulate(net.reduced().with_parameters(g_EE=0.7), 40)
    assert all(len(cells.spike_trains[0]) > 1 for cells in run.values())
    ends = [alone[name][-1] for name in ("v_E", "V_I", "v_L")]
    assert [float(cells.v[40_000, 0]) for cells in run.values()] == pytest.approx(ends, abs=0.05)


@pytest.mark.parametrize("variables", [["v"], []])
def test_synchrony_is_1_in_step_and_small_for_independent_cells(variables):
    net, period = Network(), 5 + 20 * np.log(2)
    net.add("together", dz.cells.lif(), 400, parameters={"I": 4})
    net.add("apart", dz.cells.lif(), 400, parameters={"I": network.Uniform(3, 6)}, noise={"v": 3})
    net.add("silent", dz.cells.lif(), 3)
    net.add(
        "halves",
        dz.Model({"v": "w*cos(w*t + p)"}, {"w": 2 * np.pi / period, "p": 0}),
        2,
        parameters={"p": [0, np.pi / 2]},
    )
    run = net.run(duration=1100, dt=0.1, variables=variables)
    together, apart, silent, halves = (network.synchrony(run, name, since=100) for name in run)
    assert (together, silent) == pytest.approx((1, 0)) and apart == pytest.approx(1 / 20, rel=0.3)
    assert not variables or halves == pytest.approx(0.5**0.5, rel=0.01)
    with pytest.raises(dz.DynalyzeError, match="too soon after 1100"):
        network.synchrony(run, "apart", since=1100)
