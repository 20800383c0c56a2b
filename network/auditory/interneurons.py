"""The interneuron gamma network of Wang and Buzsáki (1996), as a worked example of the simulator."""

from dynalyze import cells
from network.simulator.circuits import Network
from network.simulator.values import Normal, Uniform


def wang_buzsaki_network(
    size: int = 100, g_syn: float = 0.1, current: float = 1.0, spread: float = 0.0
) -> Network:
    """A population "I" of interneurons that inhibit one another, all to all.

    Args:
        size: The number of cells.
        g_syn: The total conductance onto each cell, in mS/cm².
        current: The mean applied current, in µA/cm².
        spread: Its standard deviation over the cells, which is the network's heterogeneity.
    """
    network = Network({"g_syn": g_syn})
    network.add(
        "I",
        cells.interneuron(),
        size,
        parameters={"I_assemble": Normal(current, spread)},
        initial={"V": Uniform(-70, -50)},
    )
    gaba = cells.gaba().with_parameters(alpha=12, beta=0.1)
    network.connect("I", "I", gaba, g="g_syn", weight=1 / size, autapses=True)
    return network
