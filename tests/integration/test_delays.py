"""Delayed simulations, against the method of steps and closed forms."""

import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.special import lambertw

import dynalyze as dz

FEEDBACK = dz.Model({"x": "-delay(x, tau)"}, {"tau": 1}, initial={"x": 1})


def by_steps(past, start, t):
    """x' = -x(t - 1) is a polynomial on each unit of time."""
    for _ in range(math.floor(t) + 1):
        past = start - past.integ()
        start = past(1)
    return past(t % 1)


@pytest.mark.parametrize(
    ("options", "past", "start"),
    [
        ({}, [1], 1),
        ({"history": {"x": 0}, "initial": {"x": 2}}, [0], 2),
        ({"history": {"x": "3 + t"}}, [2, 1], 3),
        ({"history": {"x": ([-1, 0], [2, 3])}}, [2, 1], 3),
        ({"history": {"x": lambda t: (t + 1) ** 7}}, [0] * 7 + [1], 1),
    ],
)
def test_the_method_of_steps(options, past, start):
    run = dz.simulate(FEEDBACK, 9.9, dt=0.3, **options)
    assert run["x"] == pytest.approx([by_steps(Polynomial(past), start, t) for t in run.t], abs=1e-10)


def test_the_error_follows_rtol_across_the_kinks():
    exact = by_steps(Polynomial([0]), 1, 39.5)
    for rtol in (1e-5, 1e-9):
        run = dz.simulate(FEEDBACK, 39.5, history={"x": 0}, initial={"x": 1}, rtol=rtol)
        assert abs(run.final["x"] - exact) < rtol


def test_two_delays_a_definition_and_spikes_on_a_sine():
    model = dz.Model(
        {"x": "-(a + delay(x, 5*pi/2))/2"}, definitions={"a": "delay(x, pi/2)"}, history={"x": "sin(t)"}
    )
    run = dz.simulate(model, 15)
    assert (run["x"], run["a"]) == (
        pytest.approx(np.sin(run.t), abs=1e-9),
        pytest.approx(-np.cos(run.t), abs=1e-9),
    )
    assert run.spike_times == pytest.approx([2 * np.pi, 4 * np.pi], abs=1e-9)


@pytest.mark.parametrize("given", ["t", ([0, 3], [0, 3]), lambda t: t])
def test_inputs_and_a_delay_of_zero(given):
    model = dz.Model({"x": "u - delay(x, tau)"}, {"u": 0, "tau": 0})
    assert dz.simulate(model, 3, inputs={"u": given}).final["x"] == pytest.approx(2 + math.exp(-3), abs=1e-10)


@pytest.mark.parametrize("tau", [1e-12, 1e-5, 3e-3])
def test_steps_may_be_far_longer_than_a_delay(tau):
    rate = lambertw(-tau).real / tau
    run = dz.simulate(
        FEEDBACK.with_parameters(tau=tau), 20, history={"x": f"exp({float(rate)!r}*t)"}, rtol=1e-10
    )
    assert run.final["x"] == pytest.approx(math.exp(20 * rate), rel=1e-7) and len(run.t) < 2000


def test_a_reset_and_a_refractory_time_come_back_after_the_delay():
    model = dz.Model({"v": "1", "y": "delay(v, 0.7)"}, threshold="v > 1", reset={"v": 0}, refractory=0.5)
    run = dz.simulate(model, 5.2)
    assert run.spike_times == pytest.approx([1, 2.5, 4]) and run.final["y"] == pytest.approx(1.5, abs=1e-10)
    assert run["v"][run.t == run.spike_times[1]] == pytest.approx([1, 0])
    with pytest.raises(dz.DynalyzeError, match="uses a delay"):
        dz.Model({"v": "1"}, threshold="delay(v, 1) > 1", reset={"v": 0})


def test_a_brief_pulse_is_carried_forward():
    model = dz.Model({"x": "1000*(t > 1)*(t < 1.001)", "y": "delay(x, 2)"})
    assert dz.simulate(model, 10).final["y"] == pytest.approx(7 - 0.0005, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (FEEDBACK.with_parameters(tau=-1), {}, "not negative"),
        (FEEDBACK, {"inputs": {"tau": [1, 2]}}, "only constant delays"),
        (FEEDBACK, {"history": {"y": 1}}, "no state"),
        (FEEDBACK, {"history": {"x": "x"}}, "no state"),
        (FEEDBACK, {"history": {"x": ([-0.5, 0], [1, 1])}}, "from -1 to 0"),
        (FEEDBACK, {"history": {"x": math.nan}}, "not finite"),
        (dz.Model({"x": "x**2 + delay(x, 1)"}, initial={"x": 1}), {}, "without bound"),
        (dz.Model({"x": "-x"}), {"history": {"x": 1}}, "has none"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(dz.DynalyzeError, match=words):
        dz.simulate(model, 5, **options)


def test_the_command_takes_delays(cli, tmp_path):
    assert cli("simulate", FEEDBACK.save(tmp_path / "a.ode"), "--duration", 2, "--out", tmp_path)[0] == 0
    assert dz.open(next(tmp_path.glob("*.nc")))["x"][-1] == pytest.approx(-0.5)
