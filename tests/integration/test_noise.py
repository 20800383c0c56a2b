import math

import numpy as np
import pytest
import sympy as sp
from brian2 import ms, mV

import dynalyze as dz
from dynalyze.formats.brian_writing import to_brian2
from dynalyze.formats.ode.reading import from_ode
from dynalyze.formats.ode.writing import to_ode
from dynalyze.formats.toml_models import from_toml, to_toml
from dynalyze.symbolic.noise import slope
from tests.symbolic.strategies import ALL_FUNCTIONS


def growth(calculus):
    """x is geometric Brownian motion, and w the Wiener process that drives it."""
    noise = {"x": {"a": "s*x"}, "w": {"a": 1}}
    return dz.Model({"x": "0", "w": "0"}, {"s": 0.5}, initial={"x": 1}, noise=noise, calculus=calculus)


def lag(model):
    """How fast log x falls behind s·w: s²/2 for Itô, and 0 for Stratonovich."""
    x, w = dz.simulate(model, 8, seed=3).x[-1]
    assert abs(w) > 0.1
    return pytest.approx((0.5 * w - math.log(x)) / 8, abs=1e-5)


@pytest.mark.parametrize(("calculus", "expected"), [("ito", 0.125), ("stratonovich", 0)])
@pytest.mark.parametrize(
    "copy",
    [
        lambda model: model,
        lambda model: model.with_inputs({"s": "r/2"}, r=1).frozen(t=0),
        lambda model: from_toml(to_toml(model)),
        lambda model: from_ode(to_ode(model)),
        lambda model: dz.Model.from_brian2(to_brian2(model)),
    ],
    ids=["same", "derived", "toml", "ode", "brian2"],
)
def test_geometric_motion_follows_its_closed_form(calculus, expected, copy):
    assert expected == lag(copy(growth(calculus)))


@pytest.mark.parametrize(("option", "expected"), [("@ meth=euler", 0.125), ("", 0)])
def test_wiener_is_read_as_xppauts_method_integrates_it(option, expected):
    assert expected == lag(from_ode(f"wiener z\nkick=0.5*z\nx'=x*kick\nw'=z\ninit x=1\n{option}"))


def test_xi_is_read_as_brian2_integrates_it():
    model = dz.Model.from_brian2("dx/dt = 0.5*x*xi_a/ms**0.5 : 1\ndw/dt = xi_a/ms**0.5 : 1", initial={"x": 1})
    assert lag(model) == 0
    assert model.structure.ito_drift == {"x": sp.Symbol("x") / 8}


@pytest.mark.parametrize(("units", "volt", "second"), [("cell", 1e3, 1e3), ("si", 1, 1)])
def test_the_variance_of_a_noisy_membrane(units, volt, second):
    text = "dv/dt = -v/tau + sigma*sqrt(2/tau)*xi : volt"
    model = dz.Model.from_brian2(text, {"tau": 10 * ms, "sigma": 3 * mV}, units=units)
    v = dz.simulate(model, 40 * second, dt=0.01 * second, seed=1)["v"] / volt
    assert v.std() == pytest.approx(3e-3, rel=0.04)
    assert np.corrcoef(v[1:], v[:-1])[0, 1] == pytest.approx(1 / math.e, abs=0.05)


def test_intervals_of_a_perfect_integrator_are_inverse_gaussian():
    model = dz.Model({"v": "1"}, threshold="v > 1", reset={"v": 0}, refractory=0.5, noise={"v": 0.3})
    run = dz.simulate(model, 1000, dt=0.25, seed=2)
    intervals = np.diff(run.spike_times) - 0.5
    assert (intervals.mean(), intervals.std()) == pytest.approx((1, 0.3), abs=0.04)
    since = run.t - run.spike_times[run.spike_times.searchsorted(run.t) - 1]
    assert not run["v"][(since > 0) & (since < 0.5)].any()


def test_sources_are_independent_and_increments_exact():
    model = dz.Model({"a": "I", "b": "0"}, {"I": 0}, noise={"a": 2, "b": 2})
    run = dz.simulate(model, 50, dt=0.01, seed=0, inputs={"I": lambda t: 100.0})
    steps = np.diff(run.x, axis=0) - [1, 0]
    np.testing.assert_allclose(np.cov(steps.T), 0.04 * np.eye(2), atol=0.003)
    assert abs(steps.mean()) < 0.01
    assert (run.model.noise, list(run.inputs)) == (model.noise, ["I"])


def test_a_seed_repeats_and_none_keeps_the_mean():
    first, again, other = (dz.simulate(growth("ito"), 1, seed=seed).final for seed in (1, 1, 2))
    assert first == again != other
    assert dz.simulate(growth("ito"), 1).final == {"x": 1, "w": 0}


def test_noise_that_is_not_a_factor_is_reported():
    with pytest.warns(dz.DynalyzeWarning, match="line 2: the noise .* is set to zero"):
        assert not from_ode("wiener w\nx'=tanh(w) - x").noise
    with pytest.raises(dz.DynalyzeError, match="line 1: xi must"):
        dz.Model.from_brian2("dx/dt = xi**2 : 1")


def test_slopes_agree_with_the_jacobian():
    equations = {"x": "0", "y": "0"} | {f"f{n}": text for n, text in enumerate(ALL_FUNCTIONS)}
    model = dz.Model(equations, initial={"x": 0.3, "y": -0.7})
    slopes = [model.evaluate(slope(value, "x", {})) for value in model.equations.values()]
    np.testing.assert_allclose(slopes, model.jacobian()[:, 0], rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dz.Model({"x": "0"}, noise={"y": 1}), "'y' is not one"),
        (lambda: dz.Model({"x": "0"}, noise={"x": "q"}), "in the noise of x"),
        (lambda: growth("Ito's"), "calculus is"),
        (lambda: dz.simulate(growth("ito"), 1, seed=1.5), "whole number"),
        (lambda: dz.simulate(growth("ito"), 1, noise_dt=0.1), "needs a seed"),
        (lambda: dz.simulate(growth("ito"), 1, seed=1, noise_dt=1e-9), "limit"),
    ],
)
def test_bad_noise_is_refused(make, cause):
    with pytest.raises(dz.DynalyzeError, match=cause):
        make()
