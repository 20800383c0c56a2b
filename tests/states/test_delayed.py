"""Networks with delays: closed forms, the full equations of three cells, and the simulator."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import dynalyze as dz
import network
from dynalyze.errors import DynalyzeError

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")

LEAKY = dz.Model(
    {"v": "(I - v)/10"},
    {"I": 1.5, "t_ref": 0},
    threshold="v > 1",
    reset={"v": 0},
    refractory="t_ref",
    input="I",
)
FREE_PERIOD = 10 * math.log(3)


def leaky(synapse, g, delay=2.0, size=3, t_ref=0, autapses=False):
    net = network.Network({"D": delay, "g": g})
    net.add("I", LEAKY, size, parameters={"t_ref": t_ref})
    net.connect("I", "I", synapse, g="g", delay="D", autapses=autapses)
    return net


def interneurons(synapse, delay, size=3, initial=None):
    net = network.Network({"g": 0.1 / size})
    net.add("I", dz.cells.interneuron(), size, parameters={"I_assemble": 1.0}, initial=initial)
    net.connect("I", "I", synapse, g="g", delay=delay)
    return net


def mixed():
    net = network.Network({"g": 0.05})
    net.add("E", dz.cells.interneuron(), 4, parameters={"I_assemble": 1.5})
    net.add("I", dz.cells.interneuron(), 4, parameters={"I_assemble": 0.0})
    net.connect("E", "I", network.exponential_synapse(2, 0), g=0.05, delay=1, kind="excitatory")
    net.connect("I", "E", dz.cells.gaba(), g="g", delay=2)
    return net


@pytest.mark.parametrize(
    "net",
    [
        leaky(None, -0.1, delay=25.0, t_ref=4),
        leaky(network.nmda(tau_decay=20, Mg=0, V_rev=-1), 0.02),
        interneurons(dz.cells.gaba(), 3.0),
        mixed(),
    ],
    ids=["pulses, some while refractory", "saturating", "kinetic", "kinetic and event-driven"],
)
def test_the_reduced_model_fires_as_the_network_does(net):
    first = net.run(duration=90, dt=0.002, variables=[])[next(iter(net._parts.populations))].spike_trains[0]
    assert len(first) > 3 and dz.simulate(net.reduced(), 90).spike_times == pytest.approx(first, abs=0.01)


@pytest.mark.parametrize(("g", "turns"), [(-0.1, 0), (0.05, 0), (-0.1, 2)])
def test_delayed_pulses_in_closed_form(g, turns):
    """Inhibition holds leaky cells together, and excitation parts them. `turns` periods add to the delay."""
    phase, volley = 3.0, 2 * g
    gap = 1.5 * math.exp(-phase / 10)  # from the voltage to its asymptote, as the pulses come
    period = phase + 10 * math.log((gap - volley) / 0.5)
    delay = phase + turns * period
    (state,) = network.synchronous(leaky(None, g, delay), "D", (delay - 0.2, delay + 0.2)).at(delay)
    # The lead of a spike is `own` times that of the last, and `each` times that of every pulse.
    own, each = gap / (gap - volley), -g / (gap - volley)

    def largest(last, arriving):
        coefficients = np.zeros(turns + 2)
        coefficients[:2] = 1, -last
        coefficients[-1] -= arriving
        return np.sort(np.abs(np.roots(coefficients)))[::-1]

    assert state.period == pytest.approx(period, rel=1e-7)
    assert state.transverse["I"] == pytest.approx(largest(own, -each)[0], rel=1e-6)
    assert np.abs(state.orbit.multipliers[: turns + 1]) == pytest.approx(largest(own, 2 * each), rel=1e-5)
    assert state.stable is (g < 0)


def test_a_delayed_exponential_synapse_in_closed_form():
    """A cell's lag decays with its voltage, and is scaled by its speeds after the reset and before it."""
    found = network.synchronous(leaky(network.exponential_synapse(3), -0.2, autapses=True), "D", (0, 10))

    def voltage(period, delay):
        peak = -0.6 / (1 - math.exp(-period / 3))
        early = peak * math.exp(-(period - delay) / 3)

        def passed(t):
            return 3 / 7 * (math.exp(-t / 10) - math.exp(-t / 3))

        fed = early * passed(delay) * math.exp(-(period - delay) / 10) + peak * passed(period - delay)
        return 1.5 * (1 - math.exp(-period / 10)) + fed, early

    for delay in (0.0, 1.0, 8.0):
        (state,) = found.at(delay)
        period = brentq(lambda t, delay=delay: voltage(t, delay)[0] - 1, 10, 30)
        current = 1.5 + voltage(period, delay)[1]
        assert state.period == pytest.approx(period, rel=1e-7)
        assert state.transverse["I"] == pytest.approx(
            math.exp(-period / 10) * current / (current - 1), rel=1e-6
        )
    (point,) = found.points
    assert found.stable_ranges() == [(0, point.value)]
    period = brentq(lambda t: voltage(t, point.value)[0] - 1, 10, 30)
    current = 1.5 + voltage(period, point.value)[1]
    assert math.exp(-period / 10) * current / (current - 1) == pytest.approx(1, abs=1e-6)


def test_a_delay_as_long_as_the_refractory_time_has_the_multiplier_of_three_separate_cells():
    synapse = network.exponential_synapse(6)
    (state,) = network.synchronous(leaky(synapse, -0.2, t_ref=2), "g", (-0.21, -0.19)).at(-0.2)
    apart = network.Network()
    for name in "abc":
        apart.add(name, LEAKY, 1, parameters={"t_ref": 2})
    for source, target in ("ab", "ba", "ac", "ca", "bc", "cb"):
        apart.connect(source, target, synapse, g=-0.2, delay=2)
    growth = []
    for nudge in (1e-4, -1e-4):
        times = dz.simulate(apart.reduced(), 200, initial={"v_a": nudge}).event_times
        lags = times[0][:10] - times[1][:10]
        growth.append(lags[9] / lags[8])
    assert state.transverse["I"] == pytest.approx(max(growth), rel=1e-3)


@pytest.fixture(scope="module")
def gamma():
    return network.synchronous(interneurons(dz.cells.gaba(), 8.0), "delay", (7, 11))


@pytest.mark.parametrize("delay", [9.0, 10.0])
def test_a_kinetic_delay_parts_the_cells_as_the_simulator_does(gamma, delay):
    (state,), (point,) = gamma.at(delay), gamma.points
    net = interneurons(dz.cells.gaba(), delay, initial={"V": np.array([-64.99, -65, -65])})
    trains = net.run(duration=250, dt=0.005, variables=[])["I"].spike_trains
    lags = np.asarray(trains[0][:9]) - trains[1][:9]
    assert trains[1][8] - trains[1][7] == pytest.approx(state.period, rel=1e-3)
    assert lags[7] / lags[6] == pytest.approx(state.transverse["I"], rel=5e-3)
    assert state.stable is (delay < point.value) and abs(state.orbit.multipliers[0] - 1) < 1e-4


def test_collocation_on_the_timers_agrees_with_shooting():
    net = interneurons(network.exponential_synapse(8, -75), 2.0)
    (state,) = network.synchronous(net, "delay", (1.9, 2.1)).at(2)
    model = net.reduced()
    (orbit,) = dz.cycles(dz.simulate(model, 300, rtol=1e-9), "delay_I", (1.9, 2.1)).at(2)
    assert orbit.period == pytest.approx(state.period, rel=1e-6)
    assert orbit.multipliers[1] == pytest.approx(state.orbit.multipliers[1], abs=1e-5)


def test_cells_at_rest_are_at_an_equilibrium_of_the_timers():
    (rest,) = dz.equilibria(leaky(None, -0.1).reduced(), "I_bias_I", (0, 0.9)).at(0.5)
    assert rest.stable and rest.state["v_I"] == pytest.approx(0.5)


def test_the_period_jumps_where_pulses_outlast_the_refractory_time():
    found = network.synchronous(leaky(None, -0.1, t_ref=2), "D", (1.5, 2.5))
    (lost,), (felt,) = found.at(1.9), found.at(2.1)
    assert lost.period == pytest.approx(2 + FREE_PERIOD, rel=1e-7) and lost.stable is None
    assert felt.period > lost.period + 1 and felt.stable and not found.remarks


def test_a_transverse_curve_in_the_delay_holds_the_points_that_one_parameter_finds():
    net = leaky(network.exponential_synapse(3), -0.2, autapses=True)
    (point,) = network.synchronous(net, "D", (7, 10.5)).points
    last = max(dz.curve(point, "g", (-0.205, -0.2)).rows, key=lambda row: -row.parameters["g"])
    (again,) = network.synchronous(net.with_parameters(g=-0.205), "D", (7, 10.5)).points
    assert last.parameters["g"] == -0.205 and last.value == pytest.approx(again.value, rel=1e-3)


@pytest.mark.parametrize("delay", [-1, 100])
def test_a_delay_that_the_timers_cannot_hold_ends_the_run(delay):
    with pytest.raises(DynalyzeError, match="delay_negative_or_too_long_I"):
        dz.simulate(leaky(None, -0.1).reduced().with_parameters(D=delay), 100)


def test_only_the_synchronous_state_follows_delayed_gates_together_with_events():
    with pytest.raises(DynalyzeError, match="both delays and resets"):
        dz.diagram(mixed().reduced(), "g", (0.04, 0.06))
    (state,) = network.synchronous(mixed(), "g", (0.0499, 0.0501)).at(0.05)
    spikes = dz.simulate(mixed().reduced(), 300, rtol=1e-10).spike_times
    assert state.stable and state.period == pytest.approx(spikes[-1] - spikes[-2], rel=1e-6)
