"""The manual's published networks, against closed forms and against Brian2 as its own users write it."""

import re
from pathlib import Path

import brian2
import numpy as np
import pytest
from brian2 import ms
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfcx

import network

PAGE = (Path(__file__).parents[2] / "docs" / "network-examples.md").read_text("utf-8")
EXAMPLES = dict(re.findall(r"^## (.*?)\n.*?^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL))
pytestmark = pytest.mark.filterwarnings("ignore:::brian2", "ignore:::pyparsing")


@pytest.fixture(autouse=True)
def on_numpy(monkeypatch):
    monkeypatch.setitem(brian2.prefs, "codegen.target", "numpy")


def example(title):
    exec(EXAMPLES[title], names := {})
    return names


def starts(net, states):
    """Each state's starting values, through all the populations."""
    run = net.run(duration=1e-6, dt=1e-6, bin=1e-6, settle=0, variables=states)
    return {name: np.concatenate([cells[name].values[0] for cells in run.values()]) for name in states}


def brian_trains(group, others, duration):
    brian2.Network(group, *others, monitor := brian2.SpikeMonitor(group)).run(duration * ms, namespace={})
    return [train / ms for train in monitor.spike_trains().values()]


def benchmark_trains(net, group, actions, duration):
    """Give a Brian2 group of 4,000 our connections, and run it."""
    pathways = []
    for source, action in actions.items():
        found = [net.connections(source, target) for target in "EI"]
        pathways.append(synapses := brian2.Synapses(group, group, on_pre=action, clock=group.clock))
        pre = np.concatenate([part.pre for part in found]) + 3200 * (source == "I")
        synapses.connect(i=pre, j=np.concatenate([found[0].post, found[1].post + 3200]))
    return brian_trains(group, pathways, duration)


def assert_alike(run, theirs, rate, variation, correlation):
    """Both networks are chaotic, so single spikes part ways while these agree."""
    ours = [*run["E"].spike_trains, *run["I"].spike_trains]
    counts = [np.array(list(map(len, trains))) for trains in (ours, theirs)]
    irregular = [np.nanmean(network.irregularity(trains)) for trains in (ours, theirs)]
    assert counts[0].mean() == pytest.approx(counts[1].mean(), rel=rate)
    assert irregular[0] == pytest.approx(irregular[1], rel=variation)
    assert np.corrcoef(*counts)[0, 1] > correlation


def test_there_are_seven_and_each_is_short():
    assert len(EXAMPLES) == 7 and max(code.count("\n") for code in EXAMPLES.values()) < 25


@pytest.mark.slow
def test_cuba_fires_as_in_brian2():
    names = example("CUBA")
    options = dict(namespace=names["constants"], method="exact", dt=0.1 * ms, **names["spiking"])
    options["refractory"] = 5 * ms
    group = brian2.NeuronGroup(4000, names["equations"], **options)
    group.v = starts(names["net"], ["v"])["v"] * brian2.mV
    theirs = benchmark_trains(names["net"], group, {"E": "ge += 1.62*mV", "I": "gi -= 9*mV"}, 1000)
    assert_alike(names["run"], theirs, rate=0.05, variation=0.05, correlation=0.8)


@pytest.mark.slow
def test_cobahh_fires_as_in_brian2():
    names = example("COBAHH")
    equations = """
    dv/dt = (10*(-60 - v) - ge*v + gi*(-80 - v) - 20000*m**3*h*(v - 50) - 6000*n**4*(v + 90))/(200*ms) : 1
    dm/dt = (0.32*(-50 - v)/(exp((-50 - v)/4) - 1)*(1 - m) - 0.28*(v + 23)/(exp((v + 23)/5) - 1)*m)/ms : 1
    dn/dt = (0.032*(-48 - v)/(exp((-48 - v)/5) - 1)*(1 - n) - 0.5*exp((-53 - v)/40)*n)/ms : 1
    dh/dt = (0.128*exp((-46 - v)/18)*(1 - h) - 4/(1 + exp((-23 - v)/5))*h)/ms : 1
    dge/dt = -ge/(5*ms) : 1
    dgi/dt = -gi/(10*ms) : 1
    """
    options = dict(threshold="v > -20", refractory="v > -20", method="rk4", dt=0.025 * ms)
    group = brian2.NeuronGroup(4000, equations, **options)
    group.set_states(starts(names["net"], ["v", "ge", "gi"]))
    theirs = benchmark_trains(names["net"], group, {"E": "ge += 6", "I": "gi += 67"}, 300)
    assert_alike(names["run"], theirs, rate=0.1, variation=0.1, correlation=0.7)


@pytest.mark.slow
def test_brunels_network_fires_at_the_rate_of_the_diffusion_limit():
    def excess(rate):
        """Siegert's rate of first passages, less the rate that gives that input, in kHz."""
        mean = 20 * (0.1 * (20 + 1000 * rate) - 0.5 * 250 * rate)
        sd = (20 * (0.1**2 * (20 + 1000 * rate) + 0.5**2 * 250 * rate)) ** 0.5
        passage = 20 * np.pi**0.5 * quad(lambda u: erfcx(-u), (10 - mean) / sd, (20 - mean) / sd)[0]
        return 1 / (2 + passage) - rate

    run, expected = example("Brunel's sparse network")["run"], 1000 * brentq(excess, 0.01, 0.1)
    assert [cells.rates.mean() for cells in run.values()] == pytest.approx([expected] * 2, rel=0.03)


def test_quadratic_cells_fire_at_the_fixed_point_of_their_exact_mean_field():
    """With x = π·τ·rate, the mean voltage is -Δ/(2x), and its square + centre + J·x/π - x² is 0."""
    x = brentq(lambda x: (1 / (2 * x)) ** 2 + 1 + 5 * x / np.pi - x**2, 0.5, 10)
    rate = example("Quadratic integrate-and-fire cells")["run"]["E"].rates.mean()
    assert rate == pytest.approx(1000 * x / (np.pi * 10), rel=0.02)


@pytest.mark.slow
def test_gap_junctions_synchronise_interneurons_as_in_brian2():
    names = example("Interneurons with gap junctions")
    net, cells = names["net"], names["run"]["I"]
    equations = """
    dV/dt = (35*m**3*h*(55 - V) + 9*n**4*(-90 - V) + 0.1*(-65 - V) + I + g*(-75 - V) + I_gap)/ms : 1
    m = 1/(1 + 40*exp(-(V + 60)/18)*(1 - exp(-(V + 35)/10))/(V + 35)) : 1
    dh/dt = 5*(0.07*exp(-(V + 58)/20)*(1 - h) - h/(1 + exp(-(V + 28)/10)))/ms : 1
    dn/dt = 5*(0.01*(V + 34)/(1 - exp(-(V + 34)/10))*(1 - n) - 0.125*exp(-(V + 44)/80)*n)/ms : 1
    dy/dt = (12*(1 - y)/(1 + exp(-V/2)) - 0.1*y)/ms : 1
    I : 1
    g : 1
    I_gap : 1
    """
    pairs = net.connections("I", "I", 1)

    options = dict(threshold="V > 0", refractory="V > 0", method="rk4", dt=0.025 * ms)
    group = brian2.NeuronGroup(100, equations, **options)
    group.set_states({**starts(net, ["V", "h", "n"]), "I": cells.parameters["I_assemble_bias"]})
    gates, total = group.y_[:], group.variables["g"]
    inhibition = brian2.NetworkOperation(lambda: total.set_value(gates.mean() / 10), clock=group.clock)
    gaps = brian2.Synapses(group, group, "I_gap_post = 0.02*(V_pre - V_post) : 1 (summed)", clock=group.clock)
    gaps.connect(i=np.append(pairs.pre, pairs.post), j=np.append(pairs.post, pairs.pre))
    theirs = [train[train >= 100] - 100 for train in brian_trains(group, [inhibition, gaps], 250)]
    assert list(map(len, theirs)) == list(map(len, cells.spike_trains))
    # Brian2 holds the coupling over a step, which shifts the whole rhythm. A finer step removes the shift.
    lags = np.concatenate(theirs) - np.concatenate(cells.spike_trains)
    assert len(lags) > 500 and abs(lags.mean()) < 1 and lags.std() < 0.025
    joined, apart = (v.mean("cell").var() / v.var("time").mean() for v in (cells.v, names["without"]["I"].v))
    assert joined > 0.6 and apart < 0.2


def test_depression_approaches_its_steady_state_geometrically():
    recovery = np.exp(-50 / 800)
    steady = (1 - recovery) / (1 - 0.5 * recovery)
    released = 0.25 * 0.5 * (steady + (1 - steady) * (0.5 * recovery) ** np.arange(20))
    np.testing.assert_allclose(example("Short-term depression")["peaks"], released, rtol=1e-6)


@pytest.mark.slow
def test_stdp_splits_the_weights_and_moves_them_as_in_brian2():
    names = example("Competition through STDP")
    run, weights = names["run"], names["learnt"].weights.values
    counts = np.histogram(weights[-1], 5)[0]
    assert min(counts[0], counts[-1]) > 1.5 * counts[1:-1].max()

    # Brian2 takes the same input for 4 s, but for the few second spikes within one step.
    steps, cells = np.unique([run["X"].spike_times // 0.1, run["X"].spike_cells], axis=1)
    clock, early = brian2.Clock(0.1 * ms), steps < 40_000
    inputs = brian2.SpikeGeneratorGroup(1000, cells[early].astype(int), steps[early] * 0.1 * ms, clock=clock)
    equations = "dv/dt = (-74 - v - ge*v)/(10*ms) : 1\ndge/dt = -ge/(5*ms) : 1"
    cell = brian2.NeuronGroup(1, equations, threshold="v > -54", reset="v = -60", method="rk4", clock=clock)
    synapses = brian2.Synapses(
        inputs,
        cell,
        "w : 1\ndP/dt = -P/(20*ms) : 1 (event-driven)\ndM/dt = -M/(20*ms) : 1 (event-driven)",
        on_pre="ge += 0.01*w; P += 0.01; w = clip(w + M, 0, 1)",
        on_post="M -= 0.0105; w = clip(w + P, 0, 1)",
        clock=clock,
    )
    synapses.connect()
    cell.v, synapses.w = -60, weights[0]
    (theirs,) = brian_trains(cell, [inputs, synapses], 4000)
    ours, changes = np.sum(run["E"].spike_times < 4000), (weights[2] - weights[0], synapses.w[:] - weights[0])
    assert ours == pytest.approx(len(theirs), rel=0.03)
    assert np.corrcoef(*changes)[0, 1] > 0.95 and changes[0].std() == pytest.approx(
        changes[1].std(), rel=0.05
    )
