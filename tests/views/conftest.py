"""Results of the Bautin normal form, r' = r(mu + b r² - r⁴), θ' = 1, which has closed forms."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import dynalyze as dz
import network


@pytest.fixture(scope="session")
def bautin():
    return dz.Model(
        {"x": "x*growth - y", "y": "y*growth + x"},
        {"mu": -0.4, "b": 1.0},
        {"r2": "x**2 + y**2", "growth": "mu + b*r2 - r2**2"},
        name="Bautin",
        units={"t": "ms", "x": "mV", "mu": "1/ms"},
    )


@pytest.fixture(scope="session")
def diagram(bautin):
    return dz.diagram(bautin, "mu", (-0.5, 0.5))


@pytest.fixture(scope="session")
def hopf_curve(diagram):
    return dz.curve(diagram.branches[0].points[0], "b", (-1, 1.2))


@pytest.fixture(scope="session")
def torus():
    """Rest, and beside it a torus on which x² + y² = 0.5 + sqrt(0.25 + mu)."""
    model = dz.Model(
        {"x": "x*growth - y", "y": "y*growth + x", "u": "u*pull - 2**0.5*w", "w": "w*pull + 2**0.5*u"},
        {"mu": -0.1},
        {"r2": "x**2 + y**2", "growth": "mu + r2 - r2**2", "pull": "r2 - 0.4 - u**2 - w**2"},
        initial={"x": 1, "u": 0.5},
    )
    return dz.diagram(model, "mu", (-0.2, -0.1), effort=0.2, bounds={"x": (-5, None)})


@pytest.fixture(scope="session")
def regime_map(bautin):
    return dz.regime_map(bautin, {"mu": (-0.5, 0.5), "b": (-1, 1.2)})


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def runs():
    """Leaky integrators. Cell n of A takes n/4 of a drive that steps up fivefold at 100 ms."""
    circuit = network.Network()
    circuit.add("A", dz.cells.lif(), 5)
    circuit.add("B", dz.cells.lif(), 3)
    circuit.stimulate("A", gain=np.arange(5) / 4)
    circuit.connect("A", "B", network.exponential_synapse(5.0, V_rev=0.0), g=0.01)
    time = np.arange(201.0)
    step = xr.DataArray(np.where(time < 100, 1.0, 5.0), [("time", time)])
    return {"strong": circuit.run(step), "<b>weak</b>": circuit.run(step / 2)}
