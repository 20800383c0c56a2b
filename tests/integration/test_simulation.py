import itertools
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import dynalyze as dz
from dynalyze.formats.netcdf import read_netcdf
from dynalyze.integration.intervals import enclose
from dynalyze.integration.stepper import integrate

COUNTER = dz.Model({"q": "I"}, {"I": 0})
ROBERTSON = dz.Model(
    {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b**2", "c": "3e7*b**2"}, initial={"a": 1}
)
VAN_DER_POL = dz.Model({"x": "y", "y": "1000*(1 - x**2)*y - x"}, initial={"x": 2})


def steps(model, duration, max_steps=100_000):
    kernels, x0 = model.structure.kernels, np.array(list(model.initial.values()))
    p, atol = kernels.vector(model.parameters), np.full(len(x0), 1e-14)
    return integrate(kernels, x0, p, duration, rtol=1e-9, atol=atol, max_steps=max_steps)


@pytest.mark.parametrize(
    ("model", "duration"),
    [(dz.cells.hodgkin_huxley().with_parameters(I=10), 40), (ROBERTSON, 1e7), (VAN_DER_POL, 1000)],
)
def test_agrees_with_scipy_in_few_steps_stiff_or_not(model, duration):
    kernels, x0 = model.structure.kernels, list(model.initial.values())
    p = kernels.vector(model.parameters)
    twin = solve_ivp(lambda t, x: kernels.rhs(x, p), (0, duration), x0, "LSODA", rtol=1e-12, atol=1e-18)
    t, x, ok = steps(model, duration)
    assert ok and t[-1] == duration and len(t) < 3000
    np.testing.assert_allclose(x[-1], twin.y[:, -1], rtol=1e-6)
    np.testing.assert_allclose(dz.simulate(model, duration).x[-1], twin.y[:, -1], rtol=1e-8)


def test_integrate_keeps_what_it_has():
    t, x, ok = steps(VAN_DER_POL, 1000, max_steps=50)
    assert not ok and x.shape == (51, 2) and t[-1] < 1000
    t, x, ok = steps(dz.Model({"x": "x**2"}, initial={"x": 2}), 1)
    assert not ok and t[-1] == pytest.approx(0.5) and np.isfinite(x).all()


def test_stiff_and_forced():
    model = dz.Model({"x": "-1e7*(x - sin(t)) + cos(t)"})
    run = dz.simulate(model, 20)
    np.testing.assert_allclose(run["x"], np.sin(run.t), atol=1e-9)
    assert len(run.t) < 5000


@given(st.integers(-15, 9), st.integers(-9, 6))
def test_units_do_not_matter(size, time):
    model = dz.Model({"x": "y/T", "y": "(A - x)/T"}, {"A": 1, "T": 1})
    run = dz.simulate(model.with_parameters(A=10.0**size, T=10.0**time), 10 * 10.0**time, dt=10.0**time / 2)
    np.testing.assert_allclose(run["x"] / 10.0**size, 1 - np.cos(np.arange(21) / 2), atol=1e-9)


def test_a_state_that_is_only_rounding_error_does_not_stall():
    model = dz.Model({"x": "y", "y": "-x", "z": "sin(x)**2 + cos(x)**2 - 1"}, initial={"x": 1})
    assert dz.simulate(model, 100).final["x"] == pytest.approx(math.cos(100), abs=1e-8)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("heaviside(t - 700)*heaviside(700.001 - t)", 1e-3),
        ("abs(t - 321) < 0.0005", 1e-3),
        ("mod(t + 50, 100) < 0.001", 1e-2),
        ("sin(2*pi*t/100) > 0.999999", 10 * math.acos(0.999999) * 100 / math.pi),
        ("max(0, 1 - 1000*abs(t - 77))", 1e-3),
        ("where((t - 400)*(t - 400.001) < 0, 1, 0)", 1e-3),
        ("exp(-((t - 613)/0.001)**2)", 1e-3 * math.sqrt(math.pi)),
        ("tanh((t - 613)*1e4) - tanh((t - 613.01)*1e4)", 2e-2),
        ("(t > 613)*(t - 613)*exp(-abs(t - 613)/0.001)", 1e-6),
        ("sin(pi*t/500)**1000", 1000 * math.comb(1000, 500) / 2**1000),
    ],
)
def test_no_brief_pulse_is_stepped_over(pulse, area):
    assert dz.simulate(COUNTER, 1000, inputs={"I": pulse}).final["q"] == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("pulse", ["mod(s + 1, 2) < 0.001", "500*(abs(s - 77.7) < 0.0005)"])
def test_nor_a_pulse_on_a_clock_state(pulse):
    assert dz.simulate(dz.Model({"q": pulse, "s": "1"}), 1000).final["q"] == pytest.approx(0.5, rel=1e-6)


@given(
    st.sampled_from(
        [
            "sin(3*t)*cos(t) - t**2/9",
            "mod(t, 1.3) + abs(t)**1.5 - tan(t)",
            "where(t > 1, exp(-t), cosh(t))/(t - 2)",
            "max(t, erf(t), 1)**3 + atan2(sin(t), t) + 2**t",
        ]
    ),
    st.floats(-5, 5),
    st.floats(1e-3, 4),
)
def test_bounds_hold_every_value(text, start, width):
    model, t = dz.Model({"x": text}), np.linspace(start, start + width, 101)
    low, high = enclose(model.equations["x"], (t[:1], t[-1:]), {}, {})
    values = model.rhs(t=t)[:, 0]
    values = values[np.isfinite(values)]
    assert (values >= low - 1e-9 * (1 + abs(values))).all() and (
        values <= high + 1e-9 * (1 + abs(values))
    ).all()


def test_samples_functions_and_expressions_agree():
    model, times = dz.Model({"x": "I - x"}, {"I": 0}, {"twice": "2*I"}), np.linspace(0, 5, 11)
    ramp = xr.DataArray(times, {"time": times})
    for given_as in ["t", lambda t: t, (times, times), times, ramp]:
        run = dz.simulate(model, 5, inputs={"I": given_as}, dt=0.1)
        np.testing.assert_allclose(run["x"], run.t - 1 + np.exp(-run.t), atol=1e-10)
        np.testing.assert_allclose(run["twice"], 2 * run.t, atol=1e-12)
        assert len(run.t) == 51


def test_one_sample_among_many_is_felt_and_a_repeated_time_is_a_jump():
    values = np.zeros(10_001)
    values[6000] = 1
    assert dz.simulate(COUNTER, 1000, inputs={"I": values}).final["q"] == pytest.approx(0.1)
    jump = ([0, 4, 4, 10], [0, 0, 1, 1])
    assert dz.simulate(COUNTER, 10, inputs={"I": jump}).final["q"] == pytest.approx(6)
    assert dz.simulate(COUNTER, 10, inputs={"I": lambda t: t > 4}).final["q"] == pytest.approx(6)


def test_an_error_in_an_input_function_reaches_the_caller():
    with pytest.raises(KeyError):
        dz.simulate(COUNTER, 10, inputs={"I": lambda t: 0 if t < 5 else {}["missing"]})


def test_spikes_without_events_are_upward_crossings():
    run = dz.simulate(dz.Model({"w": "-v", "v": "w"}, initial={"w": 1}), 20, spike_level=0.5, dt=5)
    np.testing.assert_allclose(run.spike_times, np.pi / 6 + 2 * np.pi * np.arange(4), atol=1e-9)


@pytest.mark.parametrize(
    ("equation", "start", "message"),
    [
        ("x**2", 2, r"blows up at t = 0\.5"),
        ("exp(x)", 0, r"blows up at t = 1"),
        ("1000*x", 1, "blows up"),
        ("log(x)", -1, "dx/dt is not a finite number"),
        ("sqrt(1 - t)", 0, "dx/dt is not a finite number at or just after t = 1"),
        ("-1/x", 1, r"t = 0\.5"),
        ("0.3 - sign(x)", 1, "chatter"),
    ],
)
def test_a_failure_names_its_cause(equation, start, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        dz.simulate(dz.Model({"x": equation}, initial={"x": start}), 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(duration=-1), "duration must be a positive"),
        (dict(duration=math.nan), "duration must be a positive"),
        (dict(dt=1e-12), "limit"),
        (dict(dt=20), "longer than"),
        (dict(initial={"Q": 1}), "Did you mean 'q'"),
        (dict(initial=[1, 2]), "one for each"),
        (dict(inputs={"i": "t"}), "Did you mean 'I'"),
        (dict(inputs={"I": ([0, 1], [0, 1])}), "sampled from t = 0 to 1"),
        (dict(inputs={"I": ([0, 10], [0, 1, 2])}), "equal lengths"),
        (dict(inputs={"I": [0, math.nan]}), "not a finite"),
        (dict(inputs={"I": lambda t: None}), "gave None"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        dz.simulate(COUNTER, **{"duration": 10} | arguments)


def test_saving_drawing_and_pickling(tmp_path):
    run = dz.simulate(dz.cells.pl_lif(), 100, inputs={"I": [3, 3]})
    stored = read_netcdf(run.save(tmp_path / "run.nc"), "trajectory")
    np.testing.assert_array_equal(stored["v"], run["v"])
    np.testing.assert_array_equal(stored["spike_times"], run.spike_times)
    np.testing.assert_allclose(stored["oscillation"], 10 * np.sin(np.pi * run.t / 100), atol=1e-12)
    assert run.plot().get_ylabel() == "v (mV)"
    assert repr(pickle.loads(pickle.dumps(run))).endswith(f"{len(run.spike_times)} spikes>")


def test_a_stiff_cable_that_starts_at_zero():
    cable = {
        f"v{i}": f"1e4*(v{max(i - 1, 0)} + v{min(i + 1, 39)} - 2*v{i}) - v{i} + {int(i == 0)}"
        for i in range(40)
    }
    run = dz.simulate(dz.Model(cable), 10)
    np.testing.assert_allclose(run.x.sum(axis=1), 1 - np.exp(-run.t), atol=1e-10)
    assert len(run.t) < 20_000 and not run.spike_times.size


def test_a_decay_on_to_the_spike_level_is_no_spike():
    assert not dz.simulate(dz.Model({"v": "-v"}, initial={"v": 1}), 1e4).spike_times.size


def test_a_state_that_is_only_rounding_error_does_not_stall_the_run():
    ring = {
        "x": "-x - g*(tanh(y) + tanh(z))",
        "y": "-y - g*(tanh(z) + tanh(x))",
        "z": "-z - g*(tanh(x) + tanh(y))",
    }
    start = {"x": 2.519468044464278e-16, "y": -1.0041290785110197, "z": 1.0041290785110195}
    run = dz.simulate(dz.Model(ring, {"g": 1.3148786021847176}, initial=start), 5)
    assert len(run.t) < 15_000


def test_a_csv_file_has_a_header_and_exact_numbers(tmp_path):
    run = dz.simulate(dz.cells.izhikevich(), 20, inputs={"I": "10*(t > 5)"})
    path = run.save(tmp_path / "t.CSV")
    assert path.read_text().split("\n")[0] == "t,v,u,I"
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table, np.column_stack([run.t, run.x, run["I"]]))


def test_a_long_run_reports_its_progress_or_says_how_long_it_will_take(monkeypatch):
    cell, done = dz.cells.lif().with_parameters(I=5), []
    seconds = itertools.count()
    monkeypatch.setattr("dynalyze.integration.pace.time", SimpleNamespace(thread_time=lambda: next(seconds)))
    dz.simulate(cell, 2000, progress=done.append)
    assert done == sorted(done)
    assert (len(done) > 100, done[-1]) == (True, 1)
    with pytest.warns(dz.DynalyzeWarning, match=r"needs about \d more minutes") as caught:
        dz.simulate(cell, 2000)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_run_that_cannot_end_is_refused():
    with pytest.raises(dz.DynalyzeError, match=r"over 1e\+09 steps"):
        dz.simulate(dz.cells.hodgkin_huxley().with_parameters(I=10), 1e8)
