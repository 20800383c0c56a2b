import math

import numpy as np
import pytest

import dynalyze as dz


@pytest.mark.parametrize("current", [0.25, 1.0])
def test_each_turn_of_an_angle_is_a_spike(current):
    theta = dz.Model({"theta": "1 - cos(theta) + (1 + cos(theta))*I"}, {"I": current})
    period = math.pi / math.sqrt(current)
    run = dz.simulate(theta, 400 * period, spike_level=math.pi)
    assert run.spike_times == pytest.approx(period * (np.arange(400) + 0.5), abs=1e-6)
    assert len(dz.simulate(theta.with_parameters(I=-0.5), 100, initial={"theta": 0.5}).spike_times) == 0
