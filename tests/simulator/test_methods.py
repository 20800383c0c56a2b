"""Exact and exponential steps, vector functions, and code for a narrower processor."""

import numpy as np
import pytest
from scipy.linalg import expm

import dynalyze as dz
import network
from benchmarks.network_kernel import PROCESSORS, compiled_for
from dynalyze.compile import jit
from network import Network, Normal, Uniform


def traces(net, variables, **settings):
    (cells,) = net.run(variables=variables, bin=settings["dt"], **settings).values()
    return cells.traces.to_array().values


def test_linear_cells_take_exact_steps_of_any_length():
    """A stiff state, two equal time constants, an oscillation and an offset for each cell."""
    equations = {"v": "I - 50*v + g", "g": "h - g", "h": "p - h", "p": "-k*q", "q": "p/2"}
    matrix = np.array(
        [
            [-50, 1, 0, 0, 0, 1],
            [0, -1, 1, 0, 0, 0],
            [0, 0, -1, 1, 0, 0],
            [0, 0, 0, 0, -3, 0],
            [0, 0, 0, 0.5, 0, 0],
            [0] * 6,
        ]
    )
    net = Network()
    net.add("cells", dz.Model(equations, {"I": 0, "k": 3}, initial={"p": 1}), 2, parameters={"I": [-1, 4]})
    expected = expm(9 * matrix) @ [[0, 0], [0, 0], [0, 0], [1, 1], [0, 0], [-1, 4]]
    np.testing.assert_allclose(
        traces(net, list(equations), duration=10, dt=1)[:, -1], expected[:5], atol=1e-13
    )


def test_states_that_a_held_one_drives_go_on_exactly():
    cell = dz.Model(
        {"v": "-v", "w": "v - w"}, initial={"v": 2}, threshold="v > 1", reset={"v": 0.5}, refractory=5
    )
    net = Network()
    net.add("cell", cell, 1)
    v, w = traces(net, ["v", "w"], duration=8, dt=0.5)[..., 0]
    assert list(v[1:11]) == [0.5] * 10 and v[14] == pytest.approx(0.5 * np.exp(-2), rel=1e-12)
    assert 0.5 - w[10] == pytest.approx((0.5 - w[1]) * np.exp(-4.5), rel=1e-12)


@pytest.mark.parametrize("rate", ["-heaviside(v - 1)*v", "-abs(v)", "-v*k", "-v*(1 + t)", "-v**2"])
def test_cells_that_only_look_linear_follow_their_equations(rate):
    net, cell = Network(), dz.Model({"v": rate}, {"k": 1}, initial={"v": 2})
    net.add("cells", cell, 2, parameters={"k": [1, 2]})
    found = traces(net, ["v"], duration=1.002, dt=0.002)[0, -1]
    assert found == pytest.approx(
        [dz.simulate(cell.with_parameters(k=k), 1)["v"][-1] for k in (1, 2)], rel=2e-3
    )


def coupled(size):
    net = Network()
    net.add("cells", dz.cells.hodgkin_huxley(), size, parameters={"I": Normal(12, 2)})
    net.connect("cells", "cells", dz.cells.gaba(), g=0.1, connections=4 / size, delay=0.5)
    net.connect("cells", "cells", network.exponential_synapse(2, 0), g=0.1 / size, delay=1)
    net.gap_junctions("cells", "cells", g=0.1 / size)
    return net


@pytest.mark.parametrize(("method", "step"), [("exponential_euler", 0.1), ("euler", 0.05)])
def test_eulers_methods_are_brian2s_and_of_first_order(method, step):
    net, settings = coupled(6), dict(duration=6, method=method)
    ours, theirs = (traces(net, ["V"], dt=step, backend=b, **settings) for b in ("native", "brian2"))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    exact = net.run(duration=6, dt=0.005)["cells"].spike_times
    coarse, fine = (abs(net.run(dt=dt, **settings)["cells"].spike_times - exact).max() for dt in (0.02, 0.01))
    assert len(exact) == 6 and coarse / fine == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("method", ["euler", "exponential_euler"])
def test_eulers_methods_converge_through_resets(method):
    net = Network()
    net.add("cell", model := dz.cells.izhikevich().with_parameters(I=10), 1)
    exact = dz.simulate(model, 40).spike_times
    coarse, fine = (
        abs(net.run(duration=40, dt=dt, method=method)["cell"].spike_times - exact).max()
        for dt in (0.01, 0.001)
    )
    assert len(exact) > 1 and fine < 0.02 and coarse / fine == pytest.approx(10, rel=0.2)


def test_exponential_euler_goes_on_and_shares_out_bit_for_bit(tmp_path):
    net, settings = coupled(1100), dict(dt=0.1, method="exponential_euler")
    whole, first = net.run(duration=20, **settings), net.run(duration=5, threads=2, **settings)
    second = net.run(duration=15, initial=first.save(tmp_path / "first.nc"), threads=2)
    assert second.method == "exponential_euler" and len(second["cells"].spike_times) > 500
    assert second["cells"].traces.identical(whole["cells"].traces.sel(time=slice(5, None)))


def test_unknown_and_unfit_methods_are_refused():
    net = Network()
    net.add("cells", dz.cells.interneuron(), 1)
    with pytest.raises(dz.DynalyzeError, match="Did you mean 'exponential_euler'"):
        net.run(duration=1, method="exponential")
    with pytest.raises(dz.DynalyzeError, match="linear in its own state"):
        net.run(duration=1, method="exponential_euler", backend="brian2")


def test_vector_sines_logarithms_and_powers_are_right_over_their_whole_range():
    turns = np.pi / 2 * np.array([1, 2, 3, 4, 1001, 600_000])
    x = np.concatenate(
        [np.geomspace(1e-310, 1e12, 3000), np.linspace(0.5, 9, 1000), turns, [1, 1 + 1e-9, 1e6]]
    )
    exact = {
        "sin(x)": np.sin(x),
        "cos(x)": np.cos(x),
        "sin(x*k)": np.sin(-x),
        "log(x)": np.log(x),
        "x**p": x**0.7,
    }
    exact |= {"cos(x*z)": 1 + 0 * x, "(x*z)**p": 0 * x, "(k - x)**n": (-1 - x) ** 3}
    net = Network()
    net.add("cells", dz.Model({"x": 0}, dict(k=-1, p=0.7, z=0, n=3)), len(x), initial={"x": x})
    for (name, expected), found in zip(
        exact.items(), traces(net, list(exact), duration=1, dt=1), strict=True
    ):
        np.testing.assert_allclose(found[0], expected, rtol=2e-13 if "**" in name else 6e-16, err_msg=name)
    for undefined in ("log(x*k)", "sin(sqrt(x*k))", "sqrt(x*k)**p"):
        with pytest.raises(dz.DynalyzeError, match="is not finite"):
            traces(net, [undefined], duration=1, dt=1)


@pytest.mark.skipif("+avx2" not in jit.host()[1], reason="runs AVX2 code")
def test_code_for_avx2_gives_the_same_run():
    net = coupled(21)
    net.add("E", dz.cells.lif(), 37, parameters={"I": Normal(5, 1)})
    net.add(
        "theta",
        dz.Model({"x": "1.3 - cos(x)"}, threshold="x > pi", reset={"x": "-pi"}),
        9,
        initial={"x": Uniform(-3, 3)},
    )
    net.poisson_input("E", rate=20_000, g=0.1)
    net.connect("theta", "E", g=1, delay=Uniform(0, 2), plasticity=network.stdp())
    usual = net.run(duration=30)
    with compiled_for(PROCESSORS["AVX2"]):
        narrow = net.run(duration=30)
    for name, cells in narrow.items():
        assert len(cells.spike_times) > 20
        np.testing.assert_allclose(cells.spike_times, usual[name].spike_times, atol=1e-8)
