import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import dynalyze as dz


def leaky_spikes(current, a, f, b, duration):
    """The library's leaky neuron in closed form, with the threshold's first crossing found on a fine grid."""
    omega, spikes, start = 2 * math.pi * f / 1000, [], 0.0

    def steady(t):
        return 10 * current + a * np.sin(omega * t + b - math.atan(20 * omega)) / math.hypot(1, 20 * omega)

    def excess(t):
        return steady(t) - steady(start) * np.exp((start - t) / 20) - 20

    while (above := np.flatnonzero(excess(t := np.arange(start, duration, 1e-3)) > 0)).size:
        spikes.append(brentq(excess, t[above[0] - 1], t[above[0]], xtol=1e-13))
        start = spikes[-1] + 5
    return np.array(spikes)


@pytest.mark.parametrize("current", [2.001, 3, 50])
def test_constant_input_matches_the_closed_form(current):
    run = dz.simulate(dz.cells.lif().with_parameters(I=current), 2000)
    rise = 20 * math.log(current / (current - 2))
    np.testing.assert_allclose(run.spike_times, np.arange(rise, 2000, rise + 5), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("current", "a", "f", "b"), [(2.5, 10, 5, 0), (1.5, 200, 150, 1), (1.9, 10, 40, 2)])
def test_sinusoidal_input_matches_the_closed_form(current, a, f, b):
    run = dz.simulate(dz.cells.pl_lif().with_parameters(I=current, a=a, f=f, b=b), 500)
    expected = leaky_spikes(current, a, f, b, 500)
    assert len(expected) > 3
    np.testing.assert_allclose(run.spike_times, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("excess", "count"), [(1e-7, 8), (-1e-7, 0)])
def test_a_graze_of_the_threshold_is_seen(excess, count):
    model = dz.Model({"x": "y", "y": "-x"}, {"top": 1 - excess}, initial={"y": 1}, threshold="x > top")
    assert len(dz.simulate(model, 50).spike_times) == count


def test_si_units_give_the_same_spikes():
    si = dz.cells.lif().with_parameters(I=3e-9, R=1e7, tau=0.02, t_ref=0.005)
    si = si.with_parameters(v_rest=-0.07, v_reset=-0.07, v_th=-0.05).with_initial(v=-0.07)
    np.testing.assert_allclose(
        1000 * dz.simulate(si, 0.2).spike_times, leaky_spikes(3, 0, 1, 0, 200), atol=1e-6
    )


@pytest.mark.parametrize(("sharpness", "peak"), [(2, -40.4), (2, 20), (0.5, 0)])
def test_the_exponential_upswing_matches_quadrature(sharpness, peak):
    model = dz.cells.adex().with_parameters(I=800, a=0, b=0, Delta_T=sharpness, v_peak=peak)
    period = quad(lambda v: 1 / model.rhs([v, 0])[0], -70.6, peak, points=[-50, -45], epsabs=1e-11)[0]
    run = dz.simulate(model, 100)
    np.testing.assert_allclose(run.spike_times, np.arange(period, 100, period), rtol=0, atol=1e-6)
    assert run["v"].max() == pytest.approx(peak, abs=1e-6)


def test_izhikevich_agrees_with_scipy():
    model, start, x, expected = dz.cells.izhikevich().with_parameters(I=10), 0, [-70, -14], []

    def peak(t, x):
        return x[0] - 30

    peak.terminal = True
    for _ in range(4):
        twin = solve_ivp(
            lambda t, x: model.rhs(x), (start, 999), x, "DOP853", events=peak, rtol=1e-12, atol=1e-12
        )
        start, x = twin.t[-1], [-65, twin.y[1, -1] + 8]
        expected.append(start)
    np.testing.assert_allclose(dz.simulate(model, 200).spike_times[:4], expected, rtol=0, atol=1e-6)


def test_only_the_voltage_is_held_while_refractory():
    model = dz.Model(
        {"v": "1", "w": "1"}, threshold="v > 1", reset={"v": "0", "w": "w + 10 + v"}, refractory=2
    )
    run = dz.simulate(model, 4.5, dt=0.75)
    np.testing.assert_allclose(run["v"], [0, 0.75, 0, 0, 0, 0.75, 0], atol=1e-10)
    assert run.final["w"] == pytest.approx(24.5)  # w's assignment sees the new v


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("reset", [{"v": "-v"}, {"v": "-v", "y": "0"}])
def test_a_bouncing_ball(direction, reset):
    ball = dz.Model({"y": "v", "v": "-2"}, initial={"y": 1}, events=[dz.Event("y", reset, direction)])
    np.testing.assert_allclose(dz.simulate(ball, 10).spike_times, [1, 3, 5, 7, 9], atol=1e-8)


def test_directions_and_events_on_time_alone():
    events = [dz.Event("sin(t - 1)", {"n": "n + 1"}, direction) for direction in (1, -1, 0)]
    run = dz.simulate(dz.Model({"n": "0"}, events=[*events, dz.Event("mod(t, 3) < 0.001")]), 10.5)
    roots = 1 + np.pi * np.arange(4)
    for times, expected in zip(run.event_times, [roots[::2], roots[1::2], roots, [3, 6, 9]], strict=True):
        np.testing.assert_allclose(times, expected, atol=1e-10)
    assert run.final["n"] == 8


def test_one_reset_can_fire_another_event():
    events = [dz.Event("a > 1", {"a": "0", "b": "b + 0.6"}), dz.Event("b > 1", {"b": "0"})]
    run = dz.simulate(dz.Model({"a": "1", "b": "0"}, events=events), 4.5)
    np.testing.assert_allclose(run.event_times[1], [2, 4], atol=1e-10)


def test_a_crossing_while_refractory_fires_at_its_end():
    model = dz.Model({"v": "1"}, events=[dz.Event("v > 1", {"v": "0"}, refractory=3, held=())])
    np.testing.assert_allclose(dz.simulate(model, 9).spike_times, [1, 4, 7], atol=1e-10)


def test_a_pulse_timed_from_the_last_spike():
    model = dz.Model(
        {"v": "1", "last": "0", "q": "t < last + 0.001"},
        initial={"last": -1},
        threshold="v > 100",
        reset={"v": "0", "last": "t"},
    )
    assert dz.simulate(model, 950).final["q"] == pytest.approx(0.009, rel=1e-6)


def test_a_start_beyond_a_threshold_that_needs_a_crossing_is_reported():
    model = dz.Model({"v": "1"}, initial={"v": 2}, events=[dz.Event("v > 1", {"v": "0"})])
    with pytest.warns(dz.DynalyzeWarning, match="beyond its threshold"):
        assert not len(dz.simulate(model, 100).spike_times)


def test_endless_firing_is_refused():
    with pytest.raises(dz.DynalyzeError, match="fires without end"):
        dz.simulate(dz.cells.lif().with_parameters(I=5, v_reset=-50, t_ref=0), 100)


def test_ever_smaller_bounces_are_followed_and_then_reported():
    ball = dz.Model({"y": "v", "v": "-2"}, initial={"y": 1}, events=[dz.Event("y", {"v": "-v/2"}, -1)])
    with pytest.warns(dz.DynalyzeWarning, match="beyond its threshold"):
        bounces = dz.simulate(ball, 10).spike_times
    np.testing.assert_allclose(bounces[:18], 3 - 2 * 0.5 ** np.arange(18), atol=1e-7)


def test_an_event_in_a_stiff_model():
    model = dz.Model({"v": "(3 - v)/20", "u": "1e9*(v - u)"}, threshold="u > 2", reset={"v": "0"})
    expected = (20 * math.log(3) + 1e-9) * np.arange(1, 5)
    np.testing.assert_allclose(dz.simulate(model, 100).spike_times, expected, rtol=0, atol=1e-9)
