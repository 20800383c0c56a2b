"""The vector arithmetic against the model's own scalar kernels and exact values."""

import contextlib
import platform

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dynalyze as dz
from benchmarks.network_kernel import PROCESSORS, cell_loops, compiled_for
from dynalyze.compile import jit
from network import auditory_cortex
from network.simulator.circuits import Network
from network.simulator.native import backend as native
from network.simulator.native import layout
from network.simulator.schedule import DivergenceError

both = pytest.mark.parametrize("backend", ["native", "brian2"])


@pytest.fixture(params=["own", "AVX2"])
def each_processor(request):
    """AVX-512 has instructions for exponentials that other processors do without."""
    if request.param == "AVX2" and "+avx512f" not in jit.host()[1]:
        pytest.skip("this processor's own code is the narrower kind")
    with compiled_for(PROCESSORS["AVX2"]) if request.param == "AVX2" else contextlib.nullcontext():
        yield


def evaluated(definitions, x):
    """Each definition at each x, by the native back end."""
    network = Network()
    network.add("cells", dz.Model({"x": "I"}, {"I": 0, "k": 3}, definitions), len(x), initial={"x": x})
    cells = network.run(duration=1, dt=1, variables=list(definitions))["cells"]
    return [cells[name].values[0] for name in definitions]


def test_exp_is_right_to_rounding_error_over_its_whole_range():
    x = np.append(np.linspace(-707, 709.7, 4001), np.linspace(-1, 1, 1001))
    (values,) = evaluated({"f": "exp(x)"}, x)
    assert np.all(abs(values / np.exp(x) - 1) < 2.3e-16 * (2 + abs(x)))


@pytest.mark.parametrize("size", [5000, 40])
def test_scaled_exponentials_and_sigmoids_are_right_to_rounding_error(size, each_processor):
    x = np.append(np.linspace(-340, 340, size), np.linspace(-1, 1, size + 1))
    exact = {
        "exp(2*x)": np.exp(2 * x),
        "1/(1 + exp(x))": 1 / (1 + np.exp(x)),
        "x/(-2 - 5*exp(-x/k))": x / (-2 - 5 * np.exp(-x / 3)),
    }
    for (text, expected), values in zip(
        exact.items(), evaluated({f"f{n}": t for n, t in enumerate(exact)}, x), strict=True
    ):
        assert np.all(abs(values - expected) <= 2.3e-16 * (3 + 2 * abs(x)) * abs(expected)), text
    far = np.array([-1e40, -2000, 2000, 1e40])
    assert evaluated({"f": "1/(1 + exp(x))"}, far)[0] == pytest.approx([1, 1, 0, 0], abs=1e-300, rel=1e-16)


@pytest.mark.parametrize(
    "text",
    [
        "k*(5 - x) - 2*(x - k) + (7 - x)/k - exp(x/9)",
        "-3*x*exp(x/9) + k*x**2*exp(x/18) - 0.1*sin(x)*exp(x/3)",
        "x*k*inverse + inverse**2",
        "(2*opening/(opening + 4*exp(-x/18)))**3",
        "k*opening/(3*opening - k*exp(x/9) - 100)",
        "1/(2 - exp(x/9)/k**9) + 1/(k + exp(-x*k)) + 1/(1 - 3*exp(-x**2 - 2))",
        "opening/exprel(opening - 1) + 1/exprel(k - 3)",
    ],
)
def test_rearranged_arithmetic_keeps_its_value(text):
    definitions = {"opening": "(x + 2)/(1 - exp(-(x + 2)/10))/10", "inverse": "1/(x**2 + k)", "f": text}
    x, model = np.linspace(-30, 30, 121), dz.Model({"x": "I"}, {"I": 0, "k": 3}, definitions)
    network = Network()
    network.add("cells", model, len(x), initial={"x": x})
    found = network.run(duration=1, dt=1, variables=["f"])["cells"]["f"][0]
    np.testing.assert_allclose(found, model.evaluate("f", {"x": x}), rtol=1e-12)


@pytest.mark.skipif("+avx512dq" not in jit.host()[1], reason="only AVX-512 code goes round the divider")
def test_quotients_that_go_round_the_divider():
    x = np.append(np.linspace(-300, 300, 2001), [-1e9, 1e9])
    with compiled_for(PROCESSORS["AVX-512"]):
        power, found = evaluated({"f": "min(exp(x), 1e300)", "g": "x/(k + exp(x))"}, x)
        np.testing.assert_allclose(found[:-1], (x / (3 + power))[:-1], rtol=7e-16)
        assert found[-1] == 0
        with pytest.raises(dz.DynalyzeError, match="f is not finite in cell 1"):
            evaluated({"f": "(x + 2)/(exp(x) - 1)"}, np.array([1.0, 0.0]))
        # A quotient of exact numbers is still exact.
        whole = np.arange(1.0, 2000)
        assert list(evaluated({"f": "floor((x**2 + 7*x)/(x + 7))"}, whole)[0]) == list(whole)


def test_overflow_saturates_a_sigmoid_and_is_never_hidden(each_processor):
    x = np.array([-1e9, -2000, 2000, 1e9])
    sigmoid, linoid = evaluated({"f": "1/(1 + exp(-x))", "g": "x/(1 - exp(-x/2))"}, x)
    assert sigmoid == pytest.approx([0, 0, 1, 1], abs=1e-300)
    assert linoid == pytest.approx([0, 0, 2000, 1e9])
    for unbounded in ("exp(x)", "exp(2*x)", "exp(sqrt(-x))", "1/(1 + exp(sqrt(-x)))"):
        with pytest.raises(dz.DynalyzeError, match="f is not finite in cell 1"):
            evaluated({"f": unbounded}, np.array([-1, 709.9]))


@pytest.mark.parametrize("cell", [dz.cells.pyramidal(), dz.cells.interneuron(), dz.cells.hodgkin_huxley()])
def test_rate_functions_are_accurate_at_and_near_their_zero_over_zero_points(cell, each_processor):
    near = np.append(0, np.outer([-1, 1], np.geomspace(1e-14, 3, 80)))
    v = np.append(np.add.outer([-55, -40, -35, -34, -33], near), np.linspace(-150, 100, 200))
    rates = [name for name in cell.definitions if name.startswith(("alpha_", "beta_"))]
    network = Network()
    network.add("cells", cell, len(v), initial={"V": v})
    cells = network.run(duration=1e-4, dt=1e-4, bin=1e-4, variables=rates)["cells"]
    for name in rates:
        np.testing.assert_allclose(cells[name][0], cell.evaluate(name, {"V": v}), rtol=1e-12)


slopes = st.fractions(-2, 2, max_denominator=90).filter(bool)
terms = st.tuples(
    st.sampled_from(["exp({})", "1/(1 + exp({}))", "exprel({})", "1/exprel({})"]),
    slopes,
    st.integers(-130, 130),
)


@settings(max_examples=6)
@given(st.lists(terms, min_size=2, max_size=8), st.sampled_from(["x", "(x - k)", "x/k"]))
def test_shared_exponentials_equal_separate_ones(terms, core):
    definitions = {f"f{n}": form.format(f"({a})*{core} + ({b})") for n, (form, a, b) in enumerate(terms)}
    x, model = np.linspace(-100, 100, 41), dz.Model({"x": 0}, {"k": 3}, definitions)
    for name, values in zip(definitions, evaluated(definitions, x), strict=True):
        np.testing.assert_allclose(values, model.evaluate(name, {"x": x}), rtol=2e-12)


def test_every_function_works_on_vectors():
    texts = ["sin(x)*cos(k)", "tanh(x)", "cosh(x)", "log(x + 3)", "(x + 3)**k", "sqrt(abs(x))", "floor(x)"]
    texts += [
        "max(x, 0.1, -x/k)",
        "where(x > 0, x, k)",
        "atan2(x, k)",
        "erf(x)",
        "sign(x)",
        "-x/(-k*(x - 9))",
    ]
    texts += ["tanh(x/10**7)", "tanh(400*x)", "sinh(x)", "where(k > 1, x, 0)", "k"]
    definitions = {f"f{n}": text for n, text in enumerate(texts)}
    x, model = np.linspace(-2, 2, 201), dz.Model({"x": 0}, {"k": 3}, definitions)
    for name, values in zip(definitions, evaluated(definitions, x), strict=True):
        np.testing.assert_allclose(
            values, model.evaluate(name, {"x": x}), rtol=1e-12, err_msg=definitions[name]
        )


def test_the_vector_width_changes_only_rounding(monkeypatch):
    voltages = []
    for lanes in (4, 8, 16):
        monkeypatch.setattr(native, "lanes_for", lambda features, lanes=lanes: lanes)
        monkeypatch.setattr(layout, "NARROW", lanes)
        run = auditory_cortex(n_E=261, n_I=3, settle=0).run(1.0, duration=15)
        voltages.append(np.hstack([run["E"].v, run["I"].v]))
    np.testing.assert_allclose(voltages[1:], voltages[:1] * 2, atol=1e-7)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize("name", ["AVX2", "AVX-512"])
def test_the_cell_loops_are_vector_code(name):
    loops = cell_loops(PROCESSORS[name])
    assert loops.packed > 500 and loops.scalar == loops.calls == 0


@both
def test_divergence_names_the_cell_the_time_and_the_remedy(backend):
    network = Network()
    network.add("calm", dz.Model({"v": "I - v"}, {"I": 0}), 2)
    network.add(
        "wild", dz.Model({"v": "v**2 + I"}, {"I": 0}), 300, initial={"v": 0.5 * (np.arange(300) == 277)}
    )
    gate = dz.Model({"y": "V_pre**8 - y"}, {"V_pre": 0})
    network.connect("wild", "calm", gate, g=1e-9)
    with pytest.raises(
        DivergenceError, match=r"Cell 277 of wild diverged at t = (1\.9|2\.[01]).*smaller than dt"
    ):
        network.run(duration=5, backend=backend, variables=[])


@both
def test_names_stay_names(backend, tmp_path, monkeypatch):
    """Words that mean something to Python, Brian2, LLVM or the simulator are the user's own."""
    monkeypatch.chdir(tmp_path)
    names = [
        "__import__",
        "N",
        "dt",
        "lambda",
        "exp",
        "drive",
        "gain",
        "ms",
        "x0",
        "double",
        "ν",
        "epsc",
        "i",
    ]
    total = sum(map(sp.Symbol, names))
    title = "'); open('written', 'w') #\n}\ndefine"
    cell = dz.Model(
        {"v": total + sp.Symbol("I")}, dict.fromkeys([*names, "I"], 1), name=title, units={"v": title}
    )
    network = Network({"open": 2})
    network.add("__class__", cell, 2, input="I")
    network.connect(
        "__class__", "__class__", dz.Model({"y": "0*V_pre"}, {"V_pre": 0, "V_rev": -1}, name=title), g="open"
    )
    network.stimulate("__class__", "open*drive")
    run = network.run(3, duration=2, dt=1, backend=backend, variables=["v", "epsc", "drive"])["__class__"]
    assert run.v[1].values == pytest.approx([20, 20]) and run["epsc"].max() == run["drive"].max() == 1
    for text in ("__import__('os').mkdir('written')", "v.__class__", "v; open('written', 'w')"):
        with pytest.raises(dz.DynalyzeError, match="Cannot read"):
            network.run(duration=1, backend=backend, variables=[text])
    assert not list(tmp_path.iterdir())
