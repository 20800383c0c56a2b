import numpy as np
import pytest

import dynalyze as dz
from network.simulator.circuits import Network


@pytest.mark.parametrize(
    ("backend", "steps", "bound"), [("native", (1, 0.1), 1e-6), ("brian2", (0.2, 0.025), 0.2)]
)
def test_a_network_of_one_converges_to_the_single_neuron(backend, steps, bound):
    cell = dz.cells.pl_lif().with_parameters(I=3, f=40)
    network = Network()
    network.add("cell", cell, 1)
    exact = dz.simulate(cell, 100).spike_times
    runs = [network.run(duration=100, dt=dt, backend=backend) for dt in steps]
    coarse, fine = (np.abs(run["cell"].spike_trains[0] - exact).max() for run in runs)
    assert fine < min(coarse / 3, bound)
